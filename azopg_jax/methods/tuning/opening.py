"""The first trials: a step along each axis, and wider ones until enough of them work."""

import numpy as np

from azopg_jax.methods.tuning.history import History, Purpose
from azopg_jax.methods.tuning.region import Proposal
from azopg_jax.methods.tuning.scales import Row
from azopg_jax.methods.tuning.standings import Standings

_STEP = 1.0
_WIDENING = 0.25
"""With each trial that fails, the steps that are tried grow by this much."""
_KNEE_FACTOR, _MOST_FACTORS = 30.0, 5
_UNFELT, _VIOLENT = 1e-3, 10.0
"""Relative changes of the cost, which show that a step was in the wrong units."""


def propose(standings: Standings, random: np.random.Generator) -> Proposal:
    scales, points = standings.scales, standings.points[standings.comparable]
    centre = standings.points[standings.best] if standings.sound.any() else points[0]
    if len(untried := np.flatnonzero(np.ptp(points, axis=0) == 0)):
        axis = np.arange(len(centre)) == untried[0]
        # A guess is more often timid than bold.
        step = _STEP * axis * np.where(scales.parameters(centre) < 0, -1, 1)
        ends = np.array([centre + step, centre - step]).clip(scales.low, scales.high)
        room = np.abs(ends - centre).max(axis=1)
        return Proposal(ends[int(room[0] < room[1] / 2)], Purpose.PROBE)
    failed = (standings.done & ~standings.sound).sum() * (not standings.sound.any())
    reach = _STEP * (1 + _WIDENING * failed) * random.choice([1, 2])
    low, high = np.maximum(centre - reach, scales.low), np.minimum(centre + reach, scales.high)
    return Proposal(random.uniform(low, high), Purpose.WIDE)


def is_over(standings: Standings) -> bool:
    d = standings.points.shape[1]
    return bool(standings.sound.sum() > 1 and standings.done.sum() > d)


def better_knees(history: History, standings: Standings, knees: Row) -> Row | None:
    return None
