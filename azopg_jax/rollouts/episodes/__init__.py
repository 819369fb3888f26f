"""Episodes of an environment: Gymnasium's as calls, and those written in JAX as a kernel."""
