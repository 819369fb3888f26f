"""What the package asks of JAX: precision and devices, tracing a user's code, and fusing it."""
