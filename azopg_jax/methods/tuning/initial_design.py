"""The first trials: a probe along each axis, and random ones until enough of them work."""

import numpy as np

from azopg_jax.methods.base import Vector
from azopg_jax.methods.shared.scales import initial_asinh_scales
from azopg_jax.methods.tuning import constants
from azopg_jax.methods.tuning.config import Config
from azopg_jax.methods.tuning.ranking import Ranking
from azopg_jax.methods.tuning.trial_log import Purpose, TrialLog
from azopg_jax.methods.tuning.trust_region import Proposal


def propose(ranking: Ranking, random: np.random.Generator) -> Proposal:
    scales = ranking.scales
    guess = ranking.points[0]
    centre = ranking.points[ranking.best] if ranking.finite.any() else guess
    outward = np.where(scales.parameters(guess) < 0, -1, 1)
    if (unprobed := _unprobed(ranking)).any():
        ends = guess + constants.INITIAL_RADIUS * np.array([outward, -outward])
        outer, inner = ends.clip(scales.low, scales.high)
        end = np.where(np.abs(outer - guess) < np.abs(inner - guess) / 2, inner, outer)
        axis = np.arange(ranking.d) == unprobed.argmax()
        return Proposal(np.where(axis, end, centre), Purpose.PROBE)
    failed = 0 if ranking.finite.any() else ranking.done.sum()
    radii = random.choice(constants.DESIGN_RADII) + constants.WIDENING * failed * random.random()
    radius = constants.INITIAL_RADIUS * radii
    middle = centre if failed else centre + constants.OUTWARD_BIAS * radius * outward
    low, high = np.array([middle - radius, middle + radius]).clip(scales.low, scales.high)
    return Proposal(low + (high - low) * random.random(ranking.d), Purpose.WIDE)


def is_complete(config: Config, log: TrialLog, ranking: Ranking) -> bool:
    may_rescale = log.pending_for(Purpose.PROBE).any() and _has_no_scale(config).any()
    enough = ranking.finite.sum() > 1 and ranking.done.sum() > ranking.d
    return bool(enough and not (may_rescale or _unprobed(ranking).any()))


def rescaled(config: Config, log: TrialLog, ranking: Ranking, asinh_scales: Vector) -> Vector:
    """A guess of zero says nothing of a parameter's units, so its probe must."""
    scales = asinh_scales.copy()
    initial = initial_asinh_scales(config.initial_guess, config.bounds)
    probes = log.purposes == Purpose.PROBE
    for trial in np.flatnonzero(probes & ranking.done).tolist():
        origin = int(log.origins[trial])
        axis = int(np.abs(ranking.points[trial] - ranking.points[origin]).argmax())
        on_this_scale = (
            constants.PROBED[0]
            < abs(ranking.points[trial, axis]) / constants.INITIAL_RADIUS
            < constants.PROBED[1]
        )
        if not (_has_no_scale(config)[axis] and on_this_scale and ranking.finite[origin]):
            continue
        rise = -ranking.reduction(origin, trial)
        sizes = np.abs(log.parameters[probes, axis]) / scales[axis]
        if rise > constants.TOO_LARGE_A_CHANGE:
            factor = 1 / constants.RESCALING
            tried = (sizes > 0) & (sizes < 3 * factor)
        elif abs(rise) < constants.TOO_SMALL_A_CHANGE:
            factor = constants.RESCALING
            tried = sizes > factor / 3
        else:
            continue
        if not tried.any():
            rescalings = abs(np.log(scales[axis] / initial[axis])) / np.log(constants.RESCALING)
            exhausted = round(rescalings) >= constants.MAX_RESCALINGS
            scales[axis] = initial[axis] if exhausted else factor * scales[axis]
    return scales


def _has_no_scale(config: Config) -> np.ndarray:
    return np.asarray((config.initial_guess == 0) & ~np.isfinite(config.bounds).all(axis=0))


def _unprobed(ranking: Ranking) -> np.ndarray:
    distances = (
        np.abs(ranking.points[ranking.comparable] - ranking.points[0]) / constants.INITIAL_RADIUS
    )
    return np.asarray(
        ~((constants.PROBED[0] < distances) & (distances < constants.PROBED[1])).any(axis=0)
    )
