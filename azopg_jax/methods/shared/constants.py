"""The constants of what the methods share, with their reasons."""

# Tolerances

NOISY_TOLERANCE_FACTOR = 10.0
"""Where noise or sampling is the limit, a default tolerance is widened by this factor."""
UNPROVEN_MARGIN = 1e-4
"""The share by which a restart that has not converged must beat one that has."""
SAME_VALUE = 1e-4
SINGLE_PRECISION = 1e-6
"""Signals are rebuilt in double precision, which may change a cost by that share of itself, and a
constraint by that share of the largest signal."""

# Repeated rollouts and their statistics

TRIES = 3
MAX_TRIES = 8
"""Of a rollout that fails: at first, and once a retry has been seen to work."""
OUTLIER_FACTOR = 100
"""Times the median absolute deviation. Skewed costs stay far below it, and a crash does not."""
MIN_SAMPLES_FOR_AN_ERROR = 4
RARE_EVENT_SAMPLES = 64
"""So many seeds miss an event of one in ten about once in a thousand times. No minimum is claimed
on fewer, and fewer equal costs give no error of zero."""
SAMPLING_LOSS_FACTOR = 4.0
"""What fitting to a sample really costs is seldom more than this many times what is expected."""
TAIL_RANK = 6
TAIL_SPACINGS = 2.0
TAIL_DEVIATIONS = 3.7
"""A constraint's margin: that many times the gap from its worst value to the one of that rank, or
up to so many standard deviations above its median."""
THREE_SIGMA = 0.99865
"""The normal distribution's share below three standard deviations."""

# CMA-ES. Its learning rates are in `cma.py`, as they are formulae.

MAX_FULL_COVARIANCE = 200
"""With more entries, a full covariance takes more generations and more time than it saves."""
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
MAX_REACH = 1e4
"""A bound this many times the guess away, or as many units from zero, may only stand for none."""
MAX_GAINS = 32
"""More parameters than this, with a matrix among them, are taken for a network's weights."""
MAX_COORDINATE = 60.0
"""No parameter goes further than this from its guess, so none overflows."""
ON_A_BOUND = 1e-9
AT_THE_GUESS = 1e-12
"""Distances that are only round-off, so that bounds and the guess are met exactly."""

# The subproblem: the least of a model, within a box and constraints

SUBPROBLEM_SAMPLES = 16
SAMPLE_SCALES = (0.1, 0.3, 1)
"""Random points, in those shares of the box, of which SLSQP goes on from the best."""
SLSQP_ITERATIONS = 15
DIFFERENCE_STEP = 1e-4
"""As a share of the box."""
THOROUGH_FACTOR = 4
CMA_GENERATIONS = 60
CMA_SIGMA = 0.03
"""A thorough solve has that many times the iterations, and then runs CMA-ES from this share of the
box, for kinks and stairs."""
INSIDE = 1e-6
"""The solver meets a constraint only to round-off, so it aims this far inside."""
NEARLY_VIOLATED = 0.05
"""While some constraint is violated, those this near to it are pushed away from too."""
MAX_VALUE = 1e6
"""In the units of each value. It stands for one that is infinite or unknown."""
