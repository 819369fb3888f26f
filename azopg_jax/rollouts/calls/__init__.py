"""Calls of a user's simulator, and the signals that they return."""
