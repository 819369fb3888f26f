"""The constants of the paper's method. Its own are `Paper`'s keys, and these only judge a run."""

MIN_RADIUS = 4500
"""Times the precision. Below it, the difference of a pair's two costs is mostly round-off."""

# Without a model, the measured costs must say how the run is going.

WINDOW = 8
"""The updates whose measured costs are averaged, as one update's cost is too noisy to act on."""
PLATEAU_TEST_INTERVAL = 32
"""The fewest updates between two tests for a plateau, each of which could pass by chance."""
MIN_SAMPLES = 8
MAX_SAMPLES = 256
ROLLOUTS_PER_SAMPLE = 20
"""The fresh initial states that judge a gain: one for so many rollouts, within those limits."""
RECENT_SHARE = 0.25
"""The last part of the run, over which the trend of the parameters is taken."""
EXTRAPOLATION_FACTOR = 4.0
MAX_EXTRAPOLATIONS = 16
"""A short step falls slowly even on a steep slope, so that trend is followed in growing strides."""
BLOW_UP_FACTOR = 10
"""A recent cost of this many times the first has blown up."""
RUNAWAY_FACTOR = 1e3
"""A cost below minus this many times the first, and falling ever faster, has no lower bound."""
WITHOUT_BOUND = 1e9
"""A measured cost that reaches this many times the first is taken to have run away."""
