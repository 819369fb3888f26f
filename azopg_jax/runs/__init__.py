"""A run as seen from outside: its result, history, checkpoint, progress and plots."""
