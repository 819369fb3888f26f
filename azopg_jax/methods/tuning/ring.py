"""Pairs of trials round the best one, which show whether a model of the signals is true there."""

import numpy as np

from azopg_jax.methods.tuning.history import History
from azopg_jax.methods.tuning.kriging import Points
from azopg_jax.methods.tuning.standings import Standings

RADIUS, _NEAR = 0.2, 0.02
"""The model is asked for better points within the one, and given slopes at the other."""
SHARE = 0.2
"""Of the tolerance: what a model may still promise, when there is taken to be nothing to gain."""
_RUNGS = (-8.0, -3.0, 2.0, 4.0, 7.0, 11.0)
_BENT = 0.3
"""Smooth signals lie nearer than this share of their change to a line through the near pair."""


def points(standings: Standings, centre: int) -> Points:
    """For each axis, one trial at the radius, and two close by. At a bound, all go inwards."""
    here, scales = standings.points[centre], standings.scales
    inward = np.where(here - scales.low < scales.high - here, 1.0, -1.0)
    cramped = np.minimum(here - scales.low, scales.high - here) < _NEAR
    steps = inward * RADIUS, inward * _NEAR, inward * _NEAR * np.where(cramped, 2, -1)
    return here + np.vstack([np.diag(step) for step in steps])


def ladders(standings: Standings, centre: int, far: np.ndarray, tolerance: float) -> Points:
    """Along each axis whose trial at the radius did nothing, as its scale may be far off."""
    here, scales = standings.points[centre], standings.scales
    unfelt = [abs(standings.fall(centre, trial)) < tolerance for trial in far.tolist()]
    moves = np.multiply.outer(_RUNGS, np.eye(len(here))[unfelt]).reshape(-1, len(here))
    rungs = np.unique((here + moves).clip(scales.low, scales.high), axis=0)
    return np.asarray(rungs[np.abs(rungs - here).max(axis=1) > RADIUS])


def is_smooth(history: History, standings: Standings, centre: int, trials: np.ndarray) -> bool:
    found = [history.signals_of(trial) for trial in (centre, *trials.tolist())]
    if None in found or not standings.sound[trials].all():
        return False
    own, *others = (np.hstack(rows) for rows in found if rows)
    changes = np.nan_to_num(np.array(others) - own, posinf=0, neginf=0)
    offsets = (standings.points[trials] - standings.points[centre]).sum(axis=1)
    far, first, second = np.split(changes / offsets[:, None], 3)
    for part in history.signal_parts():
        slopes, bends, wide = (
            np.linalg.norm(each[:, part], axis=1) for each in (first, first - second, far)
        )
        # A signal that moves only at the larger radius does so in steps.
        if np.linalg.norm(bends) > _BENT * np.linalg.norm(slopes) or (
            wide.any() and not slopes.any()
        ):
            return False
    return True
