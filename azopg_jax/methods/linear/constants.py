"""The constants of the two methods for a linear plant, with their reasons."""

SAFETY_FACTOR = 8.0
"""The gap is taken to be at most this many times the reduction that a Newton step predicts."""
OVERFLOW = 1e100
"""A slope beyond this has as good as overflowed."""

# Probes and the homotopy

DIED_OUT = 1e-5
"""The shrinkage of the states that proves stability. The cost still to come is its square."""
FIRST_ESCAPE = 1e3
"""The growth at which the initial gain is taken to need a discount."""
ESCAPE = 1e20
"""The growth at which any later probe is given up, well before it overflows."""
MARGIN_KEPT = 0.15
"""The share of the measured decay rate that is left when the discount is lowered."""
STUCK = 1e-2
"""The homotopy is stuck if the relative reduction, and the decay rate over σ, are both below it."""
PAIR_HORIZON = 2
SAME_GAIN_HORIZON = 4
NEW_GAIN_HORIZON = 100
"""Times the duration of the last probe: for a perturbed gain, the same gain, and a step or a lower
discount, which may be far slower. A rollout ends once it has died out, so these are only limits."""
MAX_BACKTRACKS = 6
"""Of a discount, a radius or a Newton step. Each one shrinks it severalfold."""

# Newton's method, for full state feedback

RADIUS = 1e-6
"""About the share by which a perturbation changes the cost."""
DISCRETE_RADIUS = 1e-3
"""In discrete time any radius is exact, and a small one would hide the curvature."""
MAX_SHARED_DIRECTION = 32
"""The most estimates along one direction. More would leave too few directions for the fit."""
NEAR_THE_END = 1.0
"""From this bound on the gap, every batch has spare rows, which measure the fit's error."""
BACKTRACKING_FACTOR = 4
NEWTON_PATIENCE = 10
"""The updates without progress that end a run."""

# L-BFGS, for a gain that sees outputs or has a pattern

GRADIENT_RADIUS = 1e-7
HESSIAN_RADIUS = 1e-5
"""Of finite differences, in whitened units. Those of gradients need the wider one."""
LBFGS_MEMORY = 60
MIN_CURVATURE = 1e-7
"""A whitened curvature below this cannot be told from none."""
SADDLE_CURVATURE = -1e-3
"""One below this is truly negative, so the step leaves along its direction."""
FULL_HESSIAN_SIZE = 50
"""Up to this many free entries, the whole Hessian is measured, and there are restarts."""
DEFAULT_RUNS = 3
SLOW_REDUCTION = 0.02
"""A stage of the homotopy has given what it can once a step saves less than this share."""
NEAR_A_MINIMUM = 0.3
"""A discount is large enough once a step predicts less than this share of the cost."""
REGULARISATION_FACTOR = 30
"""By which the variance that is added to every initial state falls in one stage."""
MAX_PROBES = 24
"""In one line search, or in raising the discount."""
MAX_STAGES = 150
STRUCTURED_PATIENCE = 12
"""The stages in all, and the updates without progress, that end a run."""
