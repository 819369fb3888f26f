"""The tuner's constants, with their reasons.

Distances are in the coordinates of `Scales`, where a step of one changes a parameter by a fair
factor. Reductions are shares of the cost. A pair (a, b) of counts stands for a + b·d trials.
"""

# The trust region

INITIAL_RADIUS = 1.0
RESTART_RADIUS = 0.3
MAX_RADIUS = 3.0
"""At the guess; round a point that another stage has found; and at most."""
MIN_RADIUS = 1e-7
"""Below it, a surrogate has nothing more to give."""
NOISY_RADIUS = 0.1
NOISY_SIGNAL_RADIUS = 0.2
"""Random noise would hide a shorter step. A regression of the signals needs a wide base."""
FALLBACK_RADIUS = 1e-3
"""Beside the fallback search, a smaller region would only repeat its work."""
MAX_ASPECT = 3.0
"""The region is at most this many times longer or shorter in one direction than on average."""
SHRINKAGE = 0.5
COST_GROWTH = 1.5
SIGNAL_GROWTH = 2.0
"""Factors on the radius. A surrogate of the signals is the more exact, so earns trust sooner."""
GOOD_RATIO = 0.5
POOR_RATIO = 0.1
"""Of the actual reduction to the predicted: one that grows the radius, and one that shrinks it."""
COST_FAILURES = (2.0, 0.5)
"""The failed steps that shrink it on a surrogate of the cost, which needs some just to learn."""
SNAP = 3e-3
"""A solver stops just short of a bound, so a step within this share of the radius is put on it."""
SIDESTEP = 0.1
SIDESTEP_GROWTH = 1.5
MAX_SIDESTEPS = 300
"""In radii, from a point that has been tried. It grows by that factor until it finds a new one."""
SAFE_INITIAL_RADIUS = 0.1
SAFE_MAX_RADIUS = 0.3
"""With `safe`. The first probes have no surrogate behind them, so they change a gain by a tenth."""
SAFE_MISS = 0.02
"""A trial that misses by this share of a constraint's size shrinks the region."""

# The stages

NOTABLE_REDUCTION = 0.01
"""One that is worth beginning again for."""
FIRST_PATIENCE = (3, 2)
"""The trials without progress before the first global search. A short budget must not polish."""
SIGNAL_PATIENCE = (8, 2)
COST_PATIENCE = (10, 4)
"""The same afterwards, on each surrogate."""
NOISY_PATIENCE = (20, 10)
MAX_NOISY_PATIENCES = 4
"""On noisy signals, where every trial sharpens the regression. Noise can pass for progress, so the
stage lasts at most so many times that."""
NOISY_NOTABLE_REDUCTION = 0.06
"""There, steps that predict less take turns with probes."""
PATIENCE_PER_WORKER = 2
"""Trials that were proposed side by side could not learn from each other."""
GLOBAL_TRIALS = (4, 18)
MAX_GLOBAL_DIMENSION = 8
"""The trials of the first global search and of the second, times d + 2 up to that limit."""
MAX_CHECKS = 2
"""The fallback search gets its turn after a final check that shows nothing, but not again."""
MAX_FALLBACKS = 8
"""How often the fallback search may begin again, with a heavier penalty or from a better point."""
INTEGER_STEPS = (1, 3, 10, 100, 1000)
MAX_INTEGER_MOVES = 30
"""The final check moves a whole number by those until it matters, and goes on so often."""
NEGLIGIBLE_SHARE = 0.2
"""Of the tolerance: what a surrogate may still predict, when there is nothing to gain."""

# The initial design

DESIGN_RADII = (1, 2, 3)
OUTWARD_BIAS = 0.7
"""Of the random trials; and the share by which they lean to larger gains, as guesses are timid."""
WIDENING = 0.15
"""With each trial that fails, while none has worked, they reach this many radii further."""
PROBED = (0.3, 2.5)
"""An axis has been probed once a trial lies between so many radii along it."""
TOO_SMALL_A_CHANGE = 1e-2
TOO_LARGE_A_CHANGE = 10.0
RESCALING = 30.0
MAX_RESCALINGS = 4
"""A probe from zero that changes the cost by those shares was in the wrong units. Its scale then
changes by that factor, at most so many times."""
NEGLIGIBLE_CHANGE = 1e-5
"""A guess whose probe changes every output by less is taken for zero."""

# The samples of seeds

ONE_SEED_SHARE = 0.35
"""Of a budget, where there are constraints."""
MIN_SAMPLE = 4
SECOND_SAMPLE = 16
SAMPLE_GROWTH = 4
MAX_SAMPLE = 1024
"""The surrogates search the second sample, and the final check alone any larger one."""
SIGNAL_TRIALS_ON_A_SAMPLE = (3, 1)
COST_TRIALS_ON_A_SAMPLE = (4, 4)
"""A sample is no larger than leaves so many trials in the budget."""

# The ranking

CONSTRAINT_SCALE_TRIALS = 3
"""The sizes of the constraints are taken from the first so many trials for each parameter."""
INFINITE_VIOLATION = 1e6
"""In those sizes."""
ZERO_COST = 1e-9
FAIR_STEP = 0.3
"""A cost seems zero at that share of the cost of any trial that is this far away."""
LENIENCE = 0.2
"""What a violation costs a step, as a share of the cost, when the trust region is resized."""
PENALTY_MARGIN = 2.0
"""The penalty is this many times the most that any violation has been seen to save."""

# The Gaussian process

FIT_ITERATIONS = 8
"""A fit begins from the last one, so these are enough."""
LENGTH_SCALE_PRIOR = 0.7
MEAN_LENGTH_SCALE_PRIOR = 1.0
SHEAR_PRIOR = 0.5
NOISE_PRIOR = 4.0
"""Standard deviations, on logs but for the shear."""
DEFAULT_NOISE = 1e-5
MIN_NOISE = 1e-10
"""As shares of the signal variance."""
LENGTH_SCALE_RANGE = 300
MAX_SHEAR = 3
"""Bounds for the fit, which keep the kernel matrix well conditioned."""
FAR_TOO_SHORT = 20.0
"""With length scales so much shorter than expected, nothing correlates, and a fit is stuck."""
BIAS_VARIANCE = 1.0
"""Of the unknown constant."""

# The surrogate of the cost

COST_TRAINING_SET = (20, 5)
MAX_COST_TRAINING_SET = 160
"""The nearest trials. The fit takes of the order of their cube."""
COST_LENGTH_SCALE = 2.0
"""The one to expect, in spreads of those trials."""
WARP_CEILING = 3.0
"""The warped costs flatten out at this many times their median, so an outlier bends nothing."""
MIN_WARP_UNIT = 0.1
"""A best cost near zero is no unit for the rest, so this share of their median excess is."""
PARALLEL_RADII = (1, 2, 0.5)
KAPPA = 1.0
"""Factors on the radius, for workers that propose side by side; and the κ of the acquisition."""
CANDIDATES = 100
CANDIDATE_SCALES = (0.1, 0.3, 1)
ACQUISITION_ITERATIONS = 20
"""Random points, in those shares of the region, of which L-BFGS-B polishes the best."""

# The surrogate of the signals

SIGNAL_TRAINING_SET = (6, 4)
SIGNAL_LENGTH_SCALE = 15.0
"""As above. Signals are nearly linear in the parameters, so it is long."""
OUTLIER_RATE = 3.0
OUTLIER_VARIANCE = 0.1
MAX_OUTLIER_RATIO = 10.0
"""Signals that change that many times faster than most, as an unstable loop's do, are scaled down
and given noise, which grows with the square of the excess up to this limit."""
BACK_OFF = 0.1
SAFE_BACK_OFF = 3.0
"""A step keeps this many standard deviations inside each constraint; and with `safe`, any trial."""
MAX_SAFE_HALVINGS = 10
"""Of a probe's length, to find one that does."""
MISSES = 2
"""After so many steps in a row have missed one, the next keeps inside by the least of those."""
STEP_SHARE = 0.3
STEP_RADII = (1, 2, 0.5, 4, 0.25)
DISTINCT_STEPS = 0.2
"""Of many workers, that share makes steps, at those factors on the radius, if they differ by this
share. The rest probe."""
PROBE_RADIUS = 0.5
"""In radii."""
POISED_WITHIN = 2.0
MIN_POISEDNESS = 0.3
"""The trials within so many radii must spread this much in every direction, or a probe is due."""

# The regression of noisy signals

NOISY_TRAINING_SET = (20, 10)
NOISY_LENGTH_SCALE = 5.0
"""The filter's, and the surrogate's least. With a shorter one, noise would pass for signal."""
NOISY_PROBES = (0.2, 0.4, 0.8, 1.4)
NOISY_PROBE_RISE = 0.4
NOISY_CANDIDATES = 20
"""A probe has the longest of those lengths that is predicted to cost at most that share more. Its
direction is an axis, or one of so many random ones."""
MIN_SAMPLES = 16
"""A shorter signal is not filtered over time."""
MAX_INTERLEAVED = 6
ROUGHNESS = 0.8
LEAST_NOISE = 1e-4
"""A signal looks noisy if its second differences, at every stride up to that, exceed those shares
of its first differences and of its spread."""
MIN_TRIALS_TO_COMPARE = 4
SHARED_SHAPE = 0.2
"""If every signal correlates less between so many trials, the cost is modelled in their place."""
REDUNDANCY = 0.02
"""Trials show slow noise once an eigenvalue of their kernel is below this share of the first."""
WINDOW = 4
"""Over which a signal's power is estimated, in an octave's own time scale."""
MEAN_THRESHOLD = 3.0
THRESHOLD = 4.0
"""The mean over the trials is kept where its power is so many times the noise's; and any other."""
QUIET_QUANTILE = 0.3
QUIET_FACTOR = 1.2
"""The noise is at most that factor times that quantile of the power in the smaller eigenvectors."""
LEAST_LEVEL = 0.05
"""A trial's noise is taken to be at least this share of the mean."""
STATIONARY_SHARE = 0.03
"""Of a signal's mean power, that it is taken to have at all times."""
NOISE_SAMPLES = 16
NOISE_SWAPS = 3
"""The trials whose noise is put on the centre's signals; and on those of every trial."""
MIN_REDUNDANCY = 3
TREND_EVIDENCE = 8.0
"""Noise depends on the parameters once that lowers the deviance so much, with so many trials to
spare."""
AMPLIFICATION = 3.0
"""It is charged in full if the centre's noise has so many times the power of another trial's."""
SMOOTHER_LENGTH_SCALE = 4.0
NOISY_NUGGET = 0.05
"""In mean distances of the trials, and as a share of the variance: the kernel of the errors."""
NOISE_MARGIN = 3.0
"""A constraint is kept inside by so many standard errors."""
SINGLE_MARGIN = 2.0
SINGLE_MARGIN_PRICE = 0.05
"""It is worth that share of the cost to keep inside by so many deviations of a single trial."""
CLEARLY_BETTER = 3.0
"""In deviations: how far the regression may put a cost from what was measured, and by how much a
trial that it does not cover must be better."""

# The ranges

RANGE_RISE = 0.05
RANGE_REACH = 2.0
"""A parameter's range ends where the cost has risen by that share, or at that distance."""
RANGE_GOOD_RISE = 0.1
RANGE_BEYOND_THE_TRIALS = 0.25
"""Nor does it reach that much further than the trials whose cost has risen by less."""
RANGE_FITTED_RISE = 1.0
MAX_FULL_QUADRATIC = 30
"""Without signals, a quadratic is fitted up to that rise. For more parameters it is diagonal."""
RANGE_STEPS = 24
RANGE_SEPARATION = 0.05
"""Trials that are nearer to a better one are left out, as they show nothing so far away."""

# The global search

BASIN_SHARE = 0.6
BASIN_SEPARATION = 0.7
"""That share of the trials are local steps from the best point of another basin, which is a trial
with no better one within this distance."""
MAX_RANKED = 500
"""The best trials, among which basins are looked for."""
BASIN_TRIALS = (2, 1)
BASIN_RADIUS = 0.6
BASIN_SHRINKAGE = 0.8
"""A basin is given up after so many later trials near it, each within a smaller radius."""
MIN_SEPARATION = 0.5
MAX_GLOBAL_TRAINING_SET = 100
"""The least distance between the trials that the global surrogate knows, and their number."""
GLOBAL_LENGTH_SCALE = 2.0
GLOBAL_NOISE = 1e-3
GLOBAL_KAPPAS = (0.5, 1.0, 2.0)
"""It has too few trials to be fitted, so these are fixed, and κ is drawn."""
BOUNDED_RANGE = 6.0
UNBOUNDED_RANGE = 3.0
"""How far it goes from the best trial. A bound is the user's word that the range is plausible."""
LOCAL_DISTANCE = 0.7
"""From the best trial. Within it, the local surrogate is left to search."""
PARENTS = 8
"""The best trials, near which candidates are drawn."""

# Repeats, failures and storage

NOISE_PATIENCE = (6, 1)
"""The trials without progress that could be the noise's doing, so that a repeat is due."""
REPEAT_SHARE = 0.1
SEEDED_REPEAT_SHARE = 0.2
MAX_REPEATS = 32
"""Of the budget, and in all, to measure a noisy cost at the end. A seed may hide a rare event, so
it gets more."""
ROUND_OFF = 1e-9
"""Two values that differ by a smaller share are the same."""
TRIALS_WORTH_AN_AUDIT = 20
"""A resumed noisy run spends no call to check its simulator, if fewer are left."""
DRIFT = 0.05
EDIT_IN_SCATTERS = 5.0
"""A call that differs by that share, and so many times as much as any repeat has, shows an edit."""
MAX_TRIES = 3
RETRIES_IN_VAIN = 3
"""Once this many more retries have failed than worked, errors are laid to the parameters."""
MAX_SIMULATOR_ERRORS = 12
MAX_COST_ERRORS = 3
MAX_INFINITE_TRIALS = 300
"""The run ends if the simulator has raised, the user's cost has raised, or the plant has fallen
over, in all of so many trials."""
MAX_STORED_NUMBERS = 2**25
MIN_STORED_TRIALS = 4
"""Beyond that many, the signals of the least use leave the memory, down to this many trials for
each parameter. A run's folder keeps them."""
