"""What is controlled: a linear plant, a user's dynamics or simulator, and their files."""
