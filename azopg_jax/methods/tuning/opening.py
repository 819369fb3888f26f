"""The first trials: a step along each axis, and wider ones until enough of them work."""

import numpy as np

from azopg_jax.methods.base import flat_bounds
from azopg_jax.methods.shared.scales import Row, first_knees
from azopg_jax.methods.tuning.history import Purpose
from azopg_jax.methods.tuning.region import FIRST_RADIUS, Proposal
from azopg_jax.methods.tuning.situation import Situation
from azopg_jax.methods.tuning.standings import Standings

_REACHES, _BOLDER = (1, 2, 3), 0.7
"""Of the wider trials, in radii; and the share of that by which they lean to larger gains."""
_WIDENING = 0.15
"""With each trial that fails, while none has worked, they reach this many radii further."""
_PROBED = (0.3, 2.5)
"""An axis has been probed once a trial lies between so many radii along it."""
_KNEE_FACTOR, _MOST_FACTORS = 30.0, 4
_UNFELT, _VIOLENT = 1e-2, 10.0
"""Relative changes of the cost, which show that a step from zero was in the wrong units."""


def propose(standings: Standings, random: np.random.Generator) -> Proposal:
    scales, first = standings.scales, standings.points[0]
    centre = standings.points[standings.best] if standings.sound.any() else first
    outward = np.where(
        scales.parameters(first) < 0, -1, 1
    )  # A guess is more often timid than bold.
    if (unprobed := _unprobed(standings)).any():
        ends = (first + FIRST_RADIUS * np.array([outward, -outward])).clip(scales.low, scales.high)
        room = np.abs(ends - first)
        axis = np.arange(len(first)) == unprobed.argmax()
        end = np.where(room[0] < room[1] / 2, ends[1], ends[0])
        return Proposal(np.where(axis, end, centre), Purpose.PROBE)
    failed = standings.done.sum() * (not standings.sound.any())
    reach = FIRST_RADIUS * (random.choice(_REACHES) + _WIDENING * failed * random.random())
    middle = centre + _BOLDER * reach * outward * (not failed)
    low, high = np.array([middle - reach, middle + reach]).clip(scales.low, scales.high)
    return Proposal(low + (high - low) * random.random(len(low)), Purpose.WIDE)


def is_over(now: Situation) -> bool:
    standings = now.standings
    waiting = now.pending(Purpose.PROBE).any() and _unscaled(now).any()
    enough = standings.sound.sum() > 1 and standings.done.sum() > now.d
    return bool(enough and not (waiting or _unprobed(standings).any()))


def better_knees(now: Situation) -> Row:
    """A start at zero says nothing of a parameter's units, so its probe must."""
    history, standings, knees = now.history, now.standings, now.tuner.knees.copy()
    first = first_knees(now.info.initial_gain[0], flat_bounds(now.info.bounds, now.d))
    for trial in np.flatnonzero((history.purposes == Purpose.PROBE) & standings.done).tolist():
        origin = int(now.tuner.origins[trial])
        moves = np.abs(standings.points[trial] - standings.points[origin])
        axis, change = int(moves.argmax()), -standings.fall(origin, trial)
        current = _PROBED[0] < abs(standings.points[trial, axis]) / FIRST_RADIUS < _PROBED[1]
        if not (_unscaled(now)[axis] and current and standings.sound[origin]):
            continue
        factor = 1 / _KNEE_FACTOR if change > _VIOLENT else _KNEE_FACTOR ** (abs(change) < _UNFELT)
        sizes = np.abs(history.parameters[history.purposes == Purpose.PROBE, axis]) / knees[axis]
        ahead = (sizes > _KNEE_FACTOR / 3) if factor > 1 else (sizes > 0) & (sizes < 3 * factor)
        if factor != 1 and not ahead.any():
            spent = abs(np.log(knees[axis] / first[axis])) > (_MOST_FACTORS - 0.5) * np.log(
                _KNEE_FACTOR
            )
            knees[axis] = first[axis] if spent else factor * knees[axis]
    return knees


def _unscaled(now: Situation) -> np.ndarray:
    return np.asarray((now.info.initial_gain[0] == 0) & ~now.standings.scales.bounded.all(axis=0))


def _unprobed(standings: Standings) -> np.ndarray:
    along = np.abs(standings.points[standings.comparable] - standings.points[0]) / FIRST_RADIUS
    return np.asarray(~((_PROBED[0] < along) & (along < _PROBED[1])).any(axis=0))
