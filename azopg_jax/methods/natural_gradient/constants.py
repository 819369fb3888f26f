"""The constants of the natural gradient method, with their reasons.

A radius of one changes each action by half of its range, or a tuning's parameters by their own
size. These were chosen on the tasks of `make networks` that are not held out.
"""

# The population

PAIRS = 32
"""In an update, on a CPU. Fewer would leave vector registers empty, and more take more episodes."""
COSTLY_CALL_SIZE = 256
"""A network has half as many where no more episodes fill a call, as they outweigh the update."""
MIN_PAIRS = 8
FEWEST_UPDATES = 100
"""A budget is spread over so many, however wide the device."""
CONTROL_PERIOD = 16
"""One estimate in so many is no pair. It runs the policy itself, on the seeds of the next two."""

# The radius

POLICY_RADIUS = 0.3
LINEAR_RADIUS = 0.5
TUNING_RADIUS = 0.2
"""At first."""
SUCCESS_TARGET = 0.6
"""The share of the pairs whose better side should beat the policy itself. It is one on a slope,
two thirds where the cost is chaotic, and zero where perturbations only do harm (Rechenberg)."""
STALLED_FAILURE_SHARE = 0.7
"""Each stall multiplies the rest by this. A wide radius optimises a smoothed cost, whose minimum
lies elsewhere."""
RADIUS_RATE = 0.15
LINEAR_RADIUS_RATE = 0.4
"""A linear gain is learned in tens of updates, so its radius has less time."""
RADIUS_SETTLING = 12.0
"""A policy's rate is halved once the radius has turned round so often, and falls on (Kesten).
Otherwise it would follow the policy into the first local minimum, which a wide one smooths over."""
SATURATING_RADIUS = 1.0
WIDE_SUCCESS_TARGET = 0.85
"""Beyond that radius limited actions saturate. Others may need more, but must show a true slope,
or the radius and the weights would outbid each other."""
MIN_RADIUS = 1e-7
MAX_RADIUS = 1e9

# The step

STEP = 0.35
"""In radii, for `PAIRS` pairs. It grows as the root of their number."""
MAX_STEP = 0.7
POLICY_STEP_FACTOR = 1.4
STEP_SETTLING = 70.0
"""A policy's step begins that much longer. After so many turns of the radius it falls as their
inverse root, since the noise of the estimates stays."""
TUNING_STEP_FACTOR = 3.0
"""A tuning's directions are not whitened, so they waste more, and its radius comes out smaller."""
BOUND_MARGIN = 0.2
"""Within this share of its size from a bound, a parameter is a parabola of its coordinate (Hansen).
At a kink both sides of every pair would be worse, and the radius would collapse."""
TRUST_RADIUS = 1.0
"""No update changes the action by more radii. Where few directions matter, all pairs push one way,
and the weights would jump to and fro across the minimum, however small the radius."""
WEIGHT_DECAY = 0.08
DECAY_RADIUS = 0.25
"""Of a network's last layer, for a step of one radius, where the radius is at least that. Without
it the weights drift upwards, until the actions saturate and perturbations show nothing."""
MOMENTUM = 0.3
"""More than this overshoots."""
STALENESS_SCALE = 3.0
"""An estimate that is d updates stale has the weight 1/√(1 + d/3)."""
AVERAGING_RATE = 0.1
AVERAGING_SHARE = 1 / 8
"""The result is a running mean of the weights: over ten updates, or that share of all if fewer."""

# Whitening

MOMENT_RATE = 0.2
DAMPING = 0.1
HIDDEN_DAMPING = 0.2
"""Of a layer's second moment, as a share of its mean eigenvalue. With less, most of a perturbation
goes to directions that its inputs hardly ever take."""
MAX_WHITENED = 512
"""A layer with more inputs is only scaled, as its factorisation would outweigh the rollouts."""
ISOTROPIC_SHARE = 0.02
"""Of the variance of a hidden layer's perturbation. The rest lies where the action is sensitive."""
HIDDEN_SHARE = 1.4
HIDDEN_RADIUS = 0.125
"""A hidden layer changes the action by so many radii, unless its units' inputs would then be
perturbed by more than this."""
MAX_FUSED_WIDTH = 32
"""On a CPU, a wider layer is quicker as a dense product than as part of one kernel."""
SENSITIVITY_SAMPLES = 16
SENSITIVITY_RATE = 0.05
CURVATURE_TARGET = 0.15
CURVATURE_ROUNDS = 3
MIN_TRUST = 1e-3
"""An array of a user's own policy is perturbed less until the even part of the action's change is
that share of the odd part."""
BLIND_RADIUS = 0.3
"""Times its size, for a parameter whose effect no derivative shows."""

# The observations

OUTLIER_SPREADS = 6.0
"""An observation counts as at most so far from the mean, so no exploding episode sets a scale."""
STEADY = 1e-5
"""An observation whose spread is less than this share of its mean is round-off, and is ignored."""
MIN_SPREAD_WITHOUT_OFFSET = 1e-2
"""The same share where no bias can subtract the mean, so that a steady one serves as an offset."""
LINEAR_STATISTICS_RATE = 0.2
"""A linear gain does not change with the statistics, so they can follow it closely."""
EXPLOSION = 6.0
CALM = 1.2
"""Rollouts explode if an observation is the first factor larger in their last quarter than in their
third, which no low power of time reaches. They are then halved, and grow again below the second."""
FURTHER_EXPLOSION = 2.0
"""Once they have exploded, they are halved down to this, or their ends would set the scales."""
LENGTHENING = 1.25
SLOW_LENGTHENING = 1.01
MAX_HALVINGS = 12

# Levelling off

WINDOW = 100
LINEAR_WINDOW = 15
WINDOW_SHARE = 0.25
"""The mean costs of two windows are compared. Each has so many updates, or that share of all."""
ANNEALING = 0.5
"""A window without progress multiplies the step by this, and one with progress divides it."""
STALLS = 5
STALLS_BEFORE_CMA = 2
"""So many more windows without progress than with it end the search. It ends sooner where CMA-ES
goes on from it."""
SHARE_BEFORE_CMA = 0.25
"""Of a budget, where CMA-ES learns the whole covariance, and so gets nearer in the end."""

# The end

FINAL_ROLLOUTS = 768
MIN_FINAL_ROLLOUTS = 16
CHOICE_SHARE = 0.6
"""Their share for the choice of the result. The rest are fresh, since the winner was lucky."""
