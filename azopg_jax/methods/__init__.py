"""What a worker estimates, and how the master updates. A method never sees A or B."""
