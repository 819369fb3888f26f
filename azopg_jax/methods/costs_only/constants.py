"""The constants of the search from costs alone, with their reasons.

Reductions, rises and tails are differences of the log cost, so 0.01 is about 1% of the cost. The
tail is what doubling the horizon adds. Lengths and radii are in units of the descent's basis, along
which the log cost has a curvature of about one.
"""

# The driver

PATIENCE = 6
"""The stalls after which a stepper has given what it can."""
MAX_FORCED_EXTENSIONS = 24
"""A cost that still grows steeply after so many longer horizons is that of an unstable loop."""
MAX_IDLE_HORIZON = 4096.0
MAX_IDLE_GENERATIONS = 40
"""A cost that no gain changes in that time, and in so many generations, is taken to be constant."""
LASTING_TAIL = 0.05
"""A tail above this is that of a state that never dies out, however rough the cost."""
ZERO_COST = 1e-24
LATER_ZERO_COST = 1e-18
COLLAPSED_BASIS = 1e-8
"""A cost is zero at these shares of the first, now and over a longer horizon, once the basis has
shrunk to that share of the gain."""

# Noise

SIGNIFICANCE = 4.0
"""A difference of this many times the noise is taken to be real."""
CHANCE = 3.0
"""Two costs within this many times the noise are taken to be the same."""
MIN_NOISE = 1e-13
ROUNDINGS = 2
"""The least noise: at all, and in units of the precision, for a sum over many steps."""
ROUND_OFF_NOISE = 1e-11
"""Up to this noise, a cost is as smooth as arithmetic allows."""
SOLVER_NOISE = 1e-9
"""From this noise on, a prediction that fails is laid to jumps of the solver."""
FORWARD_DIFFERENCE_NOISE = 1e-7
"""Up to this noise, forward differences serve."""
HESSIAN_NOISE = 1e-4
"""Up to this noise, a few initial states show the Hessian."""
MAX_GRADIENT_NOISE = 0.02
"""With more noise than this, no radius shows a slope."""
NOISE_RISE = 3.0
MAX_NOISE_FALL = 10.0
"""A new estimate counts if it is that many times the last, and may lower it by this factor."""
NOISE_INTERVAL = 4
"""The steps between two estimates, which show whether roughness has passed."""
REPEATS = 5
NOISE_MEMORY = 8
"""The calls that first measure a random noise, and the calls that an earlier estimate is worth."""
LINE_POINTS = 8
MAX_LINE_SAMPLES = 16
"""ECnoise's points, which allow sixth differences; and its initial states, as jumps are rare."""
LINE_SPACING = 0.03
RELATIVE_LINE_SPACING = 1e-3
"""Of those points: in units of the basis, and as a share of the gain."""
SMOOTH_DECAY = 16
"""From the fourth differences to the sixth, those of a smooth function shrink by more than this."""
MAX_LINE_RISE = 0.2
MIN_LINE_LENGTH = 0.1
"""A line that changes the cost by more has curvature that would pass for noise, so is shortened."""
CURVATURE_DECAY = 10
"""At a third of the spacing, a sharp bend's share of the noise falls by far more than this."""

# Samples of initial states

MIN_SAMPLES = 4
SAMPLES_GROWTH = 4
"""The fewest that a gain is fitted to, and the most by which they grow in one step."""
SIMULATOR_SAMPLES_FACTOR = 16
"""A simulator gets up to this many times `method.samples`, where its noise needs them."""
VALIDATION_SAMPLES = 64
KERNEL_VALIDATION_FACTOR = 4
"""The fresh ones that judge a gain, and how many times as many a kernel can afford."""
SAMPLES_IF_ALIKE = 4
"""The fresh ones where they have seemed not to matter, or the first has failed."""
MIN_FRAMES_FOR_A_FIT = 4
MIN_FRAMES_FOR_AN_ERROR = 16
"""With fewer, the spread is itself too uncertain for an error to be given."""
REGULARISATION = 1e-6
"""The share of variance that is added to a singular covariance: enough for an unstable mode to
show, and too little to cost."""

# The oracle

CEILING = 1e4
"""A rollout that costs this many times the whole sample may be given up."""
KERNEL_PARALLELISM = 16
"""A kernel makes this many rollouts in the time of one."""
TRUNCATION_ERROR = 0.25
"""The share of the tolerance that the choice of a horizon leaves unknown, whatever the sample."""
MAX_EVALUATIONS = 40_000
"""Each checkpoint holds them all, so at this many the older half is let go."""
FAR_BOUND = 1e9
"""A bound this many times the guess away would cost the coordinate its digits, so it only clips."""

# Gradients

MAX_RADIUS = 0.5
MAX_NOISY_HESSIAN_RADIUS = 0.6
MAX_CENTRAL_HESSIAN_RADIUS = 0.1
"""Beyond these, the error of the differences outweighs the noise that they are widened for."""
MAX_RESCALINGS = 10
MAX_STRETCH = 30.0
"""The rounds that rescale the basis, and the stretch of a direction that shows nothing."""
JUMP = 1e-6
"""A cost that changes by more, where a shorter step showed nothing at all, moves in steps."""
WALL_ATTEMPTS = 3
"""If one side fails at this many radii in a row, the gain is on a wall, and the other must do."""
CREST_CURVATURE = 25
CREST_SLOPE = 1e-2
ESCAPE_SLOPE = 0.3
"""A crest, as on a bound that the gain should leave, curves down by that many times the least
measurable curvature. A slope there below the first is taken for the second."""
MAX_CURVATURE_FLOOR = 0.25
"""However noisy a whitened curvature is, one above this is believed."""

# The descent

SLOW_REDUCTION = 1e-2
"""A reduction below this is slow progress."""
STUCK_REDUCTION = 0.03
"""Below this, a gain that is not yet stable is not getting there."""
NEGLIGIBLE = 1e-2
"""A share of the tolerance."""
GRADIENT_EXPIRY = 0.01
ROTATION_EXPIRY = 0.5
SCALE_EXPIRY = 3.0
"""If another fidelity changes the log cost by more, then the gradient, the basis's directions, and
its lengths are of no more use."""
HELD_UP_REDUCTION = 0.1
"""With less at the last horizon, the basis may be what held the descent up."""
DEFAULT_BASIS_SCALE = 0.3
"""The share of an entry that its direction gets, where nothing better is known."""
WELL_SCALED_STEP = 50.0
"""A step within this factor of the quasi-Newton step shows that the basis is scaled well."""
MIN_CURVATURE_COSINE = 1e-3
MIN_STEP_OVER_NOISE = 3.0
"""BFGS skips a step that is so oblique to its change of gradient, or that noise could explain."""
SELF_SCALING_THRESHOLD = 1.1
MAX_SELF_SCALING = 10.0
"""The whole basis grows, by at most the second, if the curvature is lower by the first factor."""
MIN_REDUCTION_RATIO = 0.05
"""A smaller share of the predicted reduction suggests that the gradient was noise."""
MIN_STEPS_BEFORE_NEWTON = 4
MAX_HESSIAN_SIZE = 150
HESSIAN_SAMPLES = 16
"""The Hessian takes d²/2 points, so is measured only now and then, for small d, on few states."""
LEAP = 30.0
LEAP_SHARE = 0.25
"""An entry that grows by that factor in one step must account for this share of the reduction."""
ZERO_GRADIENT = 1e-9
"""Of its square."""
MAX_WHITENING_IF_NOISY = 1.9
MAX_WHITENING = 4.0
MAX_WHITENING_AT_ZERO_GRADIENT = 30.0
"""A direction that the Hessian stretches by more may hide a flatter valley still."""
AT_REST = 0.05
STILL = 1e-4
"""Shares of the tolerance: for the reductions of several steps together, and for that of one."""
RADIUS_SHRINKAGE = 1.5
MIN_RADIUS_FACTOR = 0.5
"""For a cost so lopsided that the usual radius biases its gradient."""

# The line search

MAX_FIRST_STEP = 4.0
"""The quadratic model is not believed any further."""
MAX_LINE_SEARCH_ROUNDS = 12
SPACING_POWERS = (0, 1, -1, 2, -2, 3, -3)
FINE_SPACING = 1.15
MEDIUM_SPACING = 1.6
COARSE_SPACING = 2.0
"""Workers try lengths at these ratios at once: within a bracket, if they are many, and if few."""
DEVICE_LENGTHS = tuple(range(-16, 8))
DEVICE_SPACING = 1.3
"""A wide device tries all these powers of that ratio in one call."""
BLIND_STEP = 0.7
MAX_BLIND_RISE = 1e-4
"""A step that noise would hide is taken at that length. A repeatable cost may rise by this much."""
CLIFF = 3.0
"""After a rise of this much, or this many times the reduction, a parabola says nothing."""
WIDE_BRACKET = 1.6
STILL_STEEP = 0.7
"""Before a cliff, it bisects if the bracket is that wide and this much of the slope is left."""
MIN_BACKTRACK = 0.1
MAX_BACKTRACK = 0.5
MAX_EXTRAPOLATION = 3
"""The usual safeguards on an interpolated length."""

# The bound on the gap

SAFETY_FACTOR = 100.0
NOISY_SAFETY_FACTOR = 5.0
"""The gap is taken to be at most this many times the reduction that a Newton step predicts, which
understates it in a curved valley. Noise adds to the prediction, so it then needs less."""
CAUTION = 10.0
"""A true minimum soon leaves this many times less to gain, which a long valley does not."""
CAUTIOUS_STALLS = 3
MAX_VALLEY_STALLS = 4
"""The stalls after which it is no longer that cautious, and no longer follows a flat valley."""
VALLEY_STEP = 0.05
"""The share of the gain by which a step along a flat valley moves it."""
DROWNED = 8.0
"""A prediction within this many times what noise alone would give says nothing."""
CONFIDENCE = 0.995
LOSS_MARGIN = 2.0
NOISY_LOSS_MARGIN = 4.0
"""The loss to a finite sample is taken at that quantile, and at least at these factors."""
FUTILE = 3 * SAFETY_FACTOR
"""A step is futile if it saves less than the tolerance over this."""

# The evolution strategy

INITIAL_SIGMA = 0.5
RELATIVE_SIGMA = 0.25
SIGMA_FROM_BASIS = 0.3
"""The first σ: with nothing known, as a share of an entry, and in units of a descent's basis."""
FLAT = 0.25
FLAT_IF_EXACT = 0.05
"""Costs within this share of the tolerance are alike. Where each is exact, the search can afford
the second, which it needs: along a ridge it creeps on long after its candidates are all alike."""
MAX_GENERATION_SAMPLES = 16
CHECK_SAMPLES_FACTOR = 8
"""The initial states that rank a generation, and how many times as many check its progress."""
MAX_PLATEAU_STEPS = 24
"""Each quarters the gain, so they cover fourteen decades."""

# The horizon

STEEP_TAIL = 3.0
"""The most that a longer horizon should add. Beyond it, an unstable mode is all that shows."""
LINEAR_TAIL = 0.8
"""A cost that grows linearly with the horizon has a tail of log 2 at most, which is below this."""
SETTLED_TAIL = 1e-2
"""A tail below this is that of a stable gain, over a horizon that is about long enough."""
DIED_OUT_TAIL = 1e-8
FEEDBACK_REDUCTION = 0.3
"""If the log cost drops by this much, the horizon is long enough for feedback to matter."""
IDLE_REDUCTION = 1e-4
"""If it drops by less, feedback has done nothing."""
NO_CHANGE = 1e-5
FAR = 8.0
"""A probe beyond the horizon goes this many times as far."""
STEADY_DOUBLINGS = 3
WEAK_DOUBLING = 0.25
"""The doublings that a lasting cost is followed for, and what one counts for on a linear plant,
where it may just be too soon to tell."""
TIME_SCALE_TAIL = 0.1
"""A tail that differs from log 2 by this much shows that the plant has begun to move."""
FADING_TAIL = 0.4
GROWING_REDUCTION = 1.5
"""From one doubling to the next: a tail that dies out shrinks to less than that share, and a
horizon that nears the plant's time scale allows more than this many times the reduction."""
LINEAR_MISMATCH = 0.05
"""The share of the tail by which a linear plant's may depart from the square of the states."""
MIN_HORIZON = 1e-8
ENDLESS_HORIZON = 1e6
MAX_HALVINGS = 40
MAX_REWINDS = 4
"""Limits that no plant in real units should meet."""
MIN_DIP = 0.08
NEAR_THE_DIP = 0.8
NOT_AT_REST = 0.25
"""Departures from linear growth: the least that shows a state coming to rest, the share of the
deepest that still belongs to it, and one that shows that it is still on its way."""
HORIZON_OVER_REST = 16
"""A state that never dies out is followed for this many times as long as it takes to stick."""
MIN_EXTENSION = 0.25
"""The share that a forced extension adds, however steeply the cost then grows."""
LOPSIDED = 10.0
"""A rise of this many times the largest fall is no chance."""

# The first fidelity

USUAL_HORIZON = 100.0
FALLBACK_HORIZONS = (2.0**-4, 2.0**-10, 2.0**-20, USUAL_HORIZON)
"""To try if the first gives no cost."""
MAX_SHORTENINGS = 12
INSTANT = 1e-9
"""A plant that costs the same over so short a horizon takes no notice of it."""
STABLE_TAIL = 0.3
STABILITY_HORIZON = 64
"""A gain is taken for stable if it has less than that tail, this many times further on."""
MIN_DRIVEN_HORIZON = 2.0**-12
SAME_GROWTH = 0.05
"""A driven plant's horizon is shortened down to that, while its tail stays the same within this."""
SMALL_STATES = 1e-2
MAX_STATE_SHRINKINGS = 7
NEARLY_LINEAR = 0.5
"""The states shrink by that factor, until the cost goes with their square to within this rise."""
COST_AT_REST = 1e-9
"""A plant that costs more than this share from a state of zero is driven."""
ASINH_RANGE = 4.0
MAX_ASINH_FALL = 10.0
MIN_ASINH_SCALE = 1e-9
"""The scale of asinh follows the cost once they differ by that factor, by at most the second factor
at once, and down to this share of the first cost."""

# The continuation

SLOW_WHILE_GROWING = 0.2
SLOW_ON_A_SAMPLE = 3e-4
"""Reductions below which a short horizon, and a few initial states, have given what they can."""
TOO_EASY = 12.0
"""A reduction at one horizon that shows it to be too short to charge for the gain."""
SHORTENING_INTERVAL = 3
NONLINEAR_SAMPLES = 16
FRICTION_SAMPLES = 4
"""A nonlinear plant's states differ in kind, and friction may hold the first one or two."""
LINEAR_EXCESS = 1e-6
NONLINEAR_EXCESS = 0.1
BEARABLE_EXCESS = 0.5
"""Rises with the size of the states, beyond a linear plant's."""
MIN_STATE_GROWTH = 1.2
EDGE_STEP = 0.01
EDGE_RISE = 1.0
EDGE_HORIZON = 4
"""A gain is on the edge of an unstable mode if a change by that share gives this rise. Over so many
times the horizon, no descent can find the way back."""
DEAD_ZONE_RADII = (1.0, 4.0, 16.0, 64.0)
DEAD_ZONE_RATIO = 30
DEAD_ZONE_RESPONSE = 0.02
"""A dead zone shows as that many times the response from real states, and at least this much."""
WASTED_HORIZON = 8
"""The factor by which small states that never die out have stretched the horizon."""

# Far probes

STRIDE_GROWTH = 2.5
MAX_STRIDES = 12
MAX_SWEEPS = 4
FLAT_STRIDE = 0.03
RIDGE = 1.0
"""Strides end once the log cost changes by less than the one, or has risen by the other."""
RESCALED_PROBES = 16
CONFIRMED_PROBES = 3
"""The best probes that are scaled up and down, and that are tried on the whole sample."""
SCREENING_SAMPLES = 4
STUCK_SCREENING_SAMPLES = 8
KERNEL_SCREENING_SAMPLES = 16
"""The initial states on which far probes are first tried."""

# The checks

IDLE_GAIN = 0.1
"""A gain this near to zero may be one that a dead zone hides everything from."""
CHECK_ROUNDS_ON_A_SAMPLE = 1
"""Further rounds of the final check would only fit the gain to those few initial states."""
SOLVER_JUMPS = 1e-6
"""The most roughness that the final check takes for noise."""
NEAR_A_BOUND = 2.0
"""An entry within this length of a bound is tried on it."""
TAIL_SAMPLES = 8
MAX_TAIL_PROBES = 4
MAX_TAIL_DOUBLINGS = 8
"""Long rollouts are dear, so a simulator's tail is checked on few states and few horizons."""
SLOW_MODE_GROWTH = 2.5
"""A slow mode's cost grows by this factor with each probe."""
SAME_FROM_REST = 0.25
SAME_RATE = 1.05
"""A disturbance costs as much from rest, within that share, and at one rate, within this factor."""
CREEPING_GROWTH = 1.9
"""With each doubling, a stuck state adds twice as much, and a creeping one less than this."""
DIED_OUT_SHARE = 0.25
"""Of what the last doubling added, and of the tolerance."""
HIDDEN_MODE_GROWTH = 1.01
"""The most by which a longer horizon multiplies the cost of a state that has died out."""

# The conclusion

COMPARISON_SAMPLES = 8
"""The initial states on which gains are first compared, and that it takes to believe a lead."""
CLOSE_LEAD = 0.5
CLEAR_LEAD = 2.0
"""One that a few states could reverse, and one that needs no more states."""
BACK_FROM_A_CLIFF = (0.9, 0.5)
"""A gain that is fitted up to a cliff fails from a few more states than it has seen."""
COMPARISON_HORIZON = 4
"""A horizon that is still growing could hide an instability, so gains are compared for longer."""
DRIFT = 100.0
"""An entry whose steps are this many times its guess, or one, is tried at its guess again."""
FAR_COMPARISON_CALLS = 2
"""A gain that no check has passed is compared with the initial one once more, far beyond that."""
STABILITY_PROBES = 3
"""The horizons at which the initial gain is tried. A disturbance's onset is steep only once."""
