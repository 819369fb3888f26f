"""The constants of the final check, with their reasons.

A direction's length is that at which its curvature raises the cost by the *target rise*. Radii are
in those lengths. A parameter's size is its own, or its distance from the guess if that is more.
"""

# What counts as a difference

SIGNIFICANCE = 4.0
"""A change of this many times the noise is real."""
MARGIN = 0.01
"""The share of the tolerance by which a point must be better. A straight step along a curved valley
saves far less than there is to gain."""
ROUGH_MARGIN = 0.1
"""The same for a whole run of CMA-ES, which follows such a valley."""
MIN_REDUCTION = 1e-4
"""The margin is a share of the reduction since the guess where that is less than the cost, so that
a constant in the cost changes nothing. A guess that is good already counts as this share."""
MAX_ROUNDS = 24
MAX_EVOLUTIONS = 4
"""With more of either, the search is the better one to go on."""
MAX_ROUNDS_ON_A_MODEL = 6
"""A quadratic of any condition takes three."""

# The target rise

MAX_TOLERANCE = 1e-3
"""A looser tolerance does not lengthen the stencil, which would no longer be quadratic."""
SIGNAL_RISES = (10.0, 1e-2)
COST_RISES = (0.1, 1e-4)
"""In tolerances. The second is tried if the model fails at the first. Signals are nearly linear,
so they can be measured further out, where a solver's error matters less."""
RISE_OVER_NOISE = 100.0
"""The least, in smallest real changes."""
MAX_SLOPE = 300.0
"""Where a constraint or a bound holds the cost on a slope, it may change by this many rises."""

# The length of a direction

FIRST_STEP = 0.03
MIN_STEP = 1e-7
"""Shares of a parameter's size. A cost is zero if it changes by more than itself at the second."""
FAR_STEPS = 100
"""A parameter has no effect if so many first steps change nothing, either way."""
MIN_STEP_FROM_ZERO = 1e-30
MAX_STEP = 1e12
"""For a parameter with no size; and in sizes, or in units where the size is less than one."""
MAX_STRETCH = 1e5
"""Of an oblique direction over the axes, which allows a condition number of 1e10."""
BAND = 10.0
"""A length stands if its rise is within this factor of the target."""
DECADES_ONE_BY_ONE = 3
LEAP = 1e3
"""While nothing changes, a step grows by a decade so many times, and then by this factor."""
MIN_BRACKET = 3.0
"""Lengths within this factor that give too little and too much have a jump between them."""
MIN_ROOM = 0.1
"""With less of a length between the point and a bound, both calls go the other way."""
SIGNAL_CHANGE = 1e-3
"""A step that changes the signals by this share is long enough, whatever the cost does."""

# The quadratic model

MAX_DIMENSION = 24
"""Its cross terms take d²/2 calls. With more parameters it goes without, unless calls are cheap."""
TEST_RADIUS = 0.2
TEST_PAIRS = 2
MAX_RESIDUAL = 0.02
"""It must predict so many mirrored pairs, at that radius, to this share of the target rise. A kink
misses by several times as much."""
MIN_EIGENVALUE = 0.05
EIGENVALUE_FLOOR = 1e-6
MAX_ROTATIONS = 4
"""A scaled Hessian with a smaller eigenvalue may hide a valley, so is measured again along its
eigenvectors, at most so often at one point."""
TRUST_RADIUS = 30.0
RELATIVE_TRUST_RADIUS = 0.5
"""Of its first step: in lengths, and on a model of the signals at least that share of each size."""
SHRINKAGE = 4.0
MIN_RADIUS = 0.5
"""After a step that is no better."""
CORRECTIONS = 2
CORRECTION_FACTOR = 1.5
"""A step that misses a constraint is made again so often, that many times its error further in."""
SNAP = 1e-3
"""A solver stops just short of a bound, so a step within this share of a length is put on it."""

# Following a fall

GROWTH = 3.0
MAX_DISTANCE = 1e30
"""A step that pays is lengthened by that factor and its powers. A cost that still falls as fast, so
many sizes or units away, has no bound."""
BISECTIONS = 4
"""Between a step that changes nothing or pays, and one that rises or fails."""

# CMA-ES, for a cost that is not smooth

SIGMA_IN_LENGTHS = 30.0
RELATIVE_SIGMA = 0.1
"""It begins at the larger of these, which is wide enough to see past a solver's jitter."""
NARROWING = 30.0
NARROWINGS = 4
"""A run that comes to rest in a worse basin shows nothing, so the next is that much narrower."""
FLAT_GENERATIONS = (5, 1)
MAX_GENERATIONS = (150, 60)
"""Each is a + b·d."""
ROOM_SAMPLES = (8, 4)
"""The same: the random points among which one must meet constraints that hold exactly."""
