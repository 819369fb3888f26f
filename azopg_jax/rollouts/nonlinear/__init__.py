"""The kernel for a user's own dynamics, in continuous or in discrete time."""
