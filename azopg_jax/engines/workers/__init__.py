"""What a worker is, on any engine: it runs jobs on the plant, here or in another process."""
