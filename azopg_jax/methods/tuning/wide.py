"""Trials far from the best one, where another minimum may lie.

Some descend from a rival, which leads a hollow of its own. The rest explore. A model of all the
trials is too sure of itself for that, since most lie in one smooth hollow. So theirs knows only a
few from each place, and is not asked about places that have been tried.
"""

import numpy as np
import scipy.spatial

from azopg_jax.methods.tuning.cost_model import CostModel, levels
from azopg_jax.methods.tuning.history import Purpose
from azopg_jax.methods.tuning.kriging import Kriging, Points, Shape
from azopg_jax.methods.tuning.region import Proposal, Region
from azopg_jax.methods.tuning.standings import Standings

_APART, _MOST_POINTS = 0.5, 100
"""The least distance between the model's trials, and their number."""
_LENGTH, _NOISE = 2.0, 1e-3
_REACH, _UNBOUNDED_REACH = 6.0, 3.0
_KEEP_OUT = 0.7
"""The distance from the best trial, within which the local model is left to look."""
_RIVALS_SHARE, _OWN_HOLLOW, _MOST_RANKED = 0.6, 0.7, 500
"""This share of the trials descends from a rival, with no better trial within that distance."""
_TRIES, _RIVALS_RADIUS, _SHRINK = 2, 0.6, 0.8
"""A rival is given up after so many later trials near it, and one for each parameter."""
_CANDIDATES, _PARENTS = 100, 8
_BOLDNESS = (0.5, 1.0, 2.0)


def propose(standings: Standings, random: np.random.Generator) -> Proposal:
    if random.random() < _RIVALS_SHARE and (rival := _rival(standings)):
        step = CostModel(standings, rival).propose(standings.pending, random)
        return Proposal(step.point, Purpose.WIDE)
    return _explore(standings, random)


def _rival(standings: Standings) -> Region | None:
    """Round the best trial that leads a hollow of its own, and has not been given up."""
    points, order = standings.points, standings.order[: standings.sound.sum()][:_MOST_RANKED]
    d, away = points.shape[1], scipy.spatial.distance.cdist(points[order], points)
    for rank, trial in enumerate(order.tolist()):
        if rank and away[rank, order[:rank]].min() > _OWN_HOLLOW:
            near = (away[rank] < _OWN_HOLLOW * np.sqrt(d)) & standings.comparable
            if (tries := int(near[trial + 1 :].sum())) < _TRIES + d:
                return Region.first(d, trial, _RIVALS_RADIUS * _SHRINK**tries)
    return None


def _explore(standings: Standings, random: np.random.Generator) -> Proposal:
    trials, scales = _spread_out(standings), standings.scales
    points, best = standings.points[trials], standings.points[trials[0]]
    reach = np.where(scales.bounded, _REACH, _UNBOUNDED_REACH)
    low, high = np.maximum(scales.low, best - reach[0]), np.minimum(scales.high, best + reach[1])
    candidates = _candidates(points[:_PARENTS], low, high, random)
    tried = scipy.spatial.distance.cdist(candidates, standings.points[standings.comparable])
    new = (tried.min(axis=1) > _APART) & (np.linalg.norm(candidates - best, axis=1) > _KEEP_OUT)

    found, doubts = levels(standings.merits[trials]), np.full(len(trials), _NOISE)
    found -= np.median(found)
    model = Kriging(points, found, Shape.plain(len(best), _LENGTH), doubts, standings.pending)
    doubt = random.choice(_BOLDNESS) * (model.amplitude or 1) * model.uncertainty(candidates)
    order = np.lexsort((model.mean(candidates) - doubt, ~new))
    return Proposal(candidates[order[0]], Purpose.WIDE)


def _spread_out(standings: Standings) -> list[int]:
    """Best first, and none near a better one."""
    left = standings.order[standings.done[standings.order]]
    chosen: list[int] = []
    while len(left) and len(chosen) < _MOST_POINTS:
        chosen.append(int(left[0]))
        distances = np.linalg.norm(standings.points[left] - standings.points[left[0]], axis=1)
        left = left[distances > _APART]
    return chosen


def _candidates(
    parents: Points, low: np.ndarray, high: np.ndarray, random: np.random.Generator
) -> Points:
    """Anywhere; good trials with one parameter anywhere; or near good trials."""
    d, starts = len(low), parents[random.integers(len(parents), size=_CANDIDATES)]
    anywhere = random.uniform(low, high, (_CANDIDATES, d))
    one = np.arange(d) == random.integers(d, size=(_CANDIDATES, 1))
    near = starts + random.normal(size=starts.shape) * random.choice([0.5, 1.5]) / np.sqrt(d)
    return (anywhere, np.where(one, anywhere, starts), near.clip(low, high))[random.integers(3)]
