"""Trials round the best one, which show whether the surrogate of the signals is true there."""

import numpy as np

from azopg_jax.methods.base import Points
from azopg_jax.methods.tuning import constants
from azopg_jax.methods.tuning.ranking import Ranking
from azopg_jax.methods.tuning.trial_log import TrialLog


def points(ranking: Ranking, centre: int) -> Points:
    """For each axis, one trial at the radius, and two close by. At a bound, all go inwards."""
    point = ranking.points[centre]
    below = point - ranking.scales.low
    above = ranking.scales.high - point
    inward = np.where(below < above, 1.0, -1.0)
    inner = inward * constants.INNER_STENCIL_RADIUS
    other = inner * np.where(np.minimum(below, above) < constants.INNER_STENCIL_RADIUS, 2, -1)
    return point + np.vstack(
        [np.diag(step) for step in (inward * constants.STENCIL_RADIUS, inner, other)]
    )


def far_probes(ranking: Ranking, centre: int, outer: np.ndarray, tolerance: float) -> Points:
    """Along each axis whose trial at the radius did nothing, as its scale may be far off."""
    point = ranking.points[centre]
    idle = [abs(ranking.reduction(centre, trial)) < tolerance for trial in outer.tolist()]
    steps = np.multiply.outer(constants.FAR_PROBES, np.eye(ranking.d)[idle]).reshape(-1, ranking.d)
    probes = np.unique((point + steps).clip(ranking.scales.low, ranking.scales.high), axis=0)
    return np.asarray(probes[np.abs(probes - point).max(axis=1) > constants.STENCIL_RADIUS])


def is_smooth(log: TrialLog, ranking: Ranking, centre: int, trials: np.ndarray) -> bool:
    kept = [log.signals_of(trial) for trial in (centre, *trials.tolist())]
    if None in kept or not ranking.finite[trials].all():
        return False
    own, *others = (np.hstack(rows) for rows in kept if rows)
    changes = np.nan_to_num(np.array(others) - own, posinf=0, neginf=0)
    steps = (ranking.points[trials] - ranking.points[centre]).sum(axis=1)
    outer, inner, other = np.split(changes / steps[:, None], 3)
    for part in log.signal_parts():
        slopes = np.linalg.norm(inner[:, part], axis=1)
        nonlinearity = np.linalg.norm((inner - other)[:, part], axis=1)
        if np.linalg.norm(nonlinearity) > constants.MAX_NONLINEARITY * np.linalg.norm(slopes):
            return False
        if outer[:, part].any() and not slopes.any():  # It moves in steps.
            return False
    return True
