"""From a flat vector of parameters to actions. Only `custom` and `trained` need JAX."""
