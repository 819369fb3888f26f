"""The model-based truth. It measures a run, and never shapes an update."""
