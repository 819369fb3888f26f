"""The first trials: a probe along each axis, and random ones until enough of them work."""

import numpy as np

from azopg_jax.methods.base import Vector
from azopg_jax.methods.shared.constants import ON_A_BOUND
from azopg_jax.methods.shared.scales import initial_asinh_scales, plausible_bounds
from azopg_jax.methods.tuning import constants
from azopg_jax.methods.tuning.config import Config
from azopg_jax.methods.tuning.ranking import Ranking
from azopg_jax.methods.tuning.trial_log import Purpose, TrialLog
from azopg_jax.methods.tuning.trust_region import Proposal


def lacks_the_guess(config: Config, log: TrialLog, ranking: Ranking, guess: Vector) -> bool:
    """Enough earlier experiments take its place, if one of them is fit to go on from."""
    if (ranking.comparable & (log.at(guess) | (log.purposes != Purpose.EARLIER))).any():
        return not (ranking.comparable & ~config.outside(log)).any()
    is_fit = ranking.feasible if config.objective.safe else ranking.eligible.any()
    return not (is_fit and (config.objective.safe or ranking.finite.sum() > ranking.d))


def propose(config: Config, log: TrialLog, ranking: Ranking, radius: float) -> Proposal:
    scales = ranking.scales
    random = config.random(log)
    guess = _anchor(log, ranking)
    centre = ranking.points[ranking.best] if ranking.eligible.any() else guess
    outward = np.where(scales.parameters(guess) < 0, -1, 1)
    if config.objective.safe:  # A smaller gain is more often the safer.
        outward = -outward
    if (unprobed := _unprobed(log, ranking, radius)).any():
        below, above = np.maximum(np.abs(scales.neighbours(guess) - guess), radius)
        ends = guess + np.where([outward > 0, outward < 0], above, -below)
        outer, inner = ends.clip(scales.low, scales.high)
        end = np.where(np.abs(outer - guess) < np.abs(inner - guess) / 2, inner, outer)
        axis = np.arange(ranking.d) == unprobed.argmax()
        return Proposal(np.where(axis, end, centre), Purpose.PROBE)
    if config.objective.safe:
        return Proposal(centre + radius * random.uniform(-1, 1, ranking.d) / 2, Purpose.PROBE)
    failed = 0 if ranking.finite.any() else ranking.done.sum()
    radii = random.choice(constants.DESIGN_RADII) + constants.WIDENING * failed * random.random()
    radius *= radii
    middle = centre if failed else centre + constants.OUTWARD_BIAS * radius * outward
    low, high = np.array([middle - radius, middle + radius]).clip(scales.low, scales.high)
    return Proposal(low + (high - low) * random.random(ranking.d), Purpose.WIDE)


def is_complete(config: Config, log: TrialLog, ranking: Ranking, radius: float) -> bool:
    has_no_scale = (config.initial_guess == 0) & _is_unbounded(config)
    may_rescale = log.pending_for(Purpose.PROBE).any() and has_no_scale.any()
    enough = ranking.eligible.any() and ranking.finite.sum() > 1 and ranking.done.sum() > ranking.d
    return bool(enough and not (may_rescale or _unprobed(log, ranking, radius).any()))


def axis_probes(log: TrialLog, ranking: Ranking) -> list[tuple[int, int, int]]:
    """The probes that are back and moved one parameter: each with its origin, and that axis."""
    probes = []
    for trial in np.flatnonzero((log.purposes == Purpose.PROBE) & ranking.done).tolist():
        origin = int(log.origins[trial])
        (moved,) = np.nonzero(np.abs(ranking.points[trial] - ranking.points[origin]) > ON_A_BOUND)
        if len(moved) == 1 and ranking.finite[origin]:
            probes.append((trial, origin, int(moved[0])))
    return probes


def rescaled(config: Config, log: TrialLog, ranking: Ranking, asinh_scales: Vector) -> Vector:
    """A guess of zero, or one too small to matter, says nothing of the units, so its probe must."""
    scales = asinh_scales.copy()
    guess = config.initial_guess
    initial = initial_asinh_scales(guess, config.bounds)
    probes = axis_probes(log, ranking)
    for trial, origin, axis in probes:
        on_this_scale = constants.PROBED[0] < abs(ranking.points[trial, axis]) < constants.PROBED[1]
        has_units = config.objective.logarithmic[axis] or config.objective.integer[axis]
        if has_units or not on_this_scale:
            continue
        along = [each for each, _, other in probes if other == axis]
        if guess[axis] and len(along) == 1:
            before, after = ranking.values[[origin, trial]]
            if np.allclose(after, before, rtol=constants.NEGLIGIBLE_CHANGE, atol=0):
                from_zero = initial_asinh_scales(0 * guess, config.bounds)[axis]
                scales[axis] = max(from_zero, constants.RESCALING * scales[axis])
            continue
        if not _is_unbounded(config)[axis] or (guess[axis] and scales[axis] == initial[axis]):
            continue
        rise = -ranking.reduction(origin, trial)
        sizes = np.abs(log.parameters[along, axis] - guess[axis]) / scales[axis]
        if rise > constants.TOO_LARGE_A_CHANGE:
            factor = 1 / constants.RESCALING
            tried = (sizes < 3 * factor) & (sizes > factor / 3)
        elif abs(rise) < constants.TOO_SMALL_A_CHANGE:
            factor = constants.RESCALING
            tried = sizes > factor / 3
        else:
            continue
        if not tried.any():
            exhausted = len(along) > constants.MAX_RESCALINGS
            scales[axis] = initial[axis] if exhausted else factor * scales[axis]
    return scales


def _is_unbounded(config: Config) -> np.ndarray:
    return np.asarray(~plausible_bounds(0 * config.initial_guess, config.bounds).all(axis=0))


def _anchor(log: TrialLog, ranking: Ranking) -> Vector:
    return np.asarray(ranking.points[ranking.anchor(log.purposes == Purpose.EARLIER)])


def _unprobed(log: TrialLog, ranking: Ranking, radius: float) -> np.ndarray:
    distances = np.abs(ranking.points[ranking.comparable] - _anchor(log, ranking)) / radius
    probed = (constants.PROBED[0] < distances) & (distances < constants.PROBED[1])
    probed |= ranking.scales.integer & (distances > 0)
    return np.asarray(~probed.any(axis=0))
