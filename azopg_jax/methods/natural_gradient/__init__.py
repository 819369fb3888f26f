"""The paper's two-point estimator along whitened directions, as pure functions of fixed shape."""
