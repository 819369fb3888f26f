"""The constants of what the methods share, with their reasons."""

# Tolerances

NOISY_TOLERANCE_FACTOR = 10.0
"""Where noise or sampling is the limit, a default tolerance is widened by this factor."""
UNPROVEN_MARGIN = 1e-4
"""The share by which a restart that has not converged must beat one that has."""

# Repeated rollouts and their statistics

TRIES = 3
MAX_TRIES = 8
"""Of a rollout that fails: at first, and once a retry has been seen to work."""
OUTLIER_FACTOR = 100
"""Times the median absolute deviation. Skewed costs stay far below it, and a crash does not."""
THREE_SIGMA = 0.99865
"""The normal distribution's share below three standard deviations."""

# CMA-ES. Its learning rates are in `cma.py`, as they are formulae.

SIGMA_GROWTH = 1.5
"""When all candidates cost the same, so that only a wider sample can show a slope."""
SIGMA_SHRINKAGE = 0.7
PLATEAU_GENERATIONS = 2
"""When the better half have cost exactly the same for longer than that."""
SWEEP_FACTOR = 4.0
SWEEP_PERIOD = 24
"""When all candidates fail, σ goes up and down by powers of that factor, over seven decades."""

# A tuning's coordinates

MIN_RANGE = 3.0
"""A narrow range is stretched to this many units, so that a step of one does not cross it."""
ASINH_SCALE_OF_RANGE = 1 / 30
MIN_ASINH_SCALE = 1e-3
"""Shares of the range: the scale for a guess of zero, and the least for any other guess."""
MAX_COORDINATE = 60.0
"""No parameter goes further than this from its guess, so none overflows."""
ON_A_BOUND = 1e-9
AT_THE_GUESS = 1e-12
"""Distances that are only round-off, so that bounds and the guess are met exactly."""
