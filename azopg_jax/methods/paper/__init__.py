"""The paper's method: two-point estimates, and an optax step on their mean."""
