"""The check that stands between a model-free search and `converged`. It goes by calls alone."""
