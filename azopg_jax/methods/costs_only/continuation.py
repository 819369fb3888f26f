"""From an easy objective to the real one: a longer horizon, larger states, and more of them.

Nothing else changes the objective, once the search has opened.
"""

import dataclasses
import math

import jax
import numpy as np

from azopg_jax.methods.base import Steps
from azopg_jax.methods.costs_only import walk
from azopg_jax.methods.costs_only.descent import SLOW, STUCK
from azopg_jax.methods.costs_only.diagnosis import SURE
from azopg_jax.methods.costs_only.horizon import IDLE, PAID, STEEP, Horizon
from azopg_jax.methods.costs_only.objective import Measured
from azopg_jax.methods.costs_only.opening import LADDER, SETTLED
from azopg_jax.methods.costs_only.oracle import Oracle
from azopg_jax.methods.costs_only.space import Vector

_SLOW_WHILE_GROWING, _SLOW_ON_A_SAMPLE = 0.2, 3e-4
"""Falls in the level, below which a short horizon, and a few starts, have given what they can."""
_TOO_EASY = 12.0
"""A fall at one horizon that shows it to be too short to charge for the gain."""
_SHORTEN_EVERY = 3
_DIED_OUT = 1e-8
_NONLINEAR_STARTS, _DOUBTING_STARTS = 16, 4
_LINEAR, _UNLIKE, _BEARABLE = 1e-6, 0.1, 0.5
"""Rises of the level with the size of the states, beyond a linear plant's."""
_NUDGE, _EDGE = 0.01, 1.0
"""A gain is on an edge if a change by this share raises the level by this much."""
_BEYOND_AN_EDGE = 4
_LEAST_GROWTH = 1.2
_WIDE = 4.0 ** np.arange(4)
_ONLY_REAL, _RESPONDS = 30, 0.02
"""A dead zone shows as this many times the response from real states, and at least this much."""
_ALL_BUT_IDLE = 10 * IDLE
_WASTED = 8
"""The factor by which small states that never die out have stretched the horizon."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Continuation:
    start: Vector
    """The search's first point."""
    horizon: Horizon = dataclasses.field(default_factory=Horizon)
    start_cost: float = -math.inf
    """The least that the start can cost now, from states of size 1. Longer rollouts add to it."""
    steps: int = 0

    @property
    def settled(self) -> bool:
        return self.horizon.excess <= SETTLED

    def advance(
        self, oracle: Oracle, here: Measured, fall: float, scales: Vector
    ) -> Steps[tuple[Measured, bool]]:
        """Make the objective more real, once progress is slow. True if it is the real one."""
        horizon, known, count = self.horizon, oracle.known, len(here.costs)
        least, self.steps = min(oracle.samples.least, oracle.most_starts), self.steps + 1
        horizon.note_fall(fall)
        held = fall < _SLOW_WHILE_GROWING and known.unlike_lqr
        if held and (shorter := (yield from horizon.rewind(oracle, here))) is not here:
            return shorter, False
        if not self.settled:
            # Behind a dead zone no slope shows the way, however long the horizon grows.
            stuck = held and horizon.earned < (STUCK if horizon.tail > PAID else IDLE)
            if stuck and (better := (yield from self.walk(oracle, here, scales, SLOW))):
                return better, False
            if fall < _SLOW_WHILE_GROWING or horizon.earned > _TOO_EASY:
                force = fall < STUCK or horizon.earned > _TOO_EASY
                here = yield from self._lengthen(oracle, here, scales, SETTLED, force)
                # A gain can hide an unstable mode from a few starts, but not from all.
                if horizon.tail > STEEP:
                    here = yield from self.resample(oracle, here, min(2 * count, least))
            return here, False
        if fall >= SLOW and self.steps % _SHORTEN_EVERY == 0 and not known.random:
            here = yield from horizon.shorten(oracle, here, SETTLED)
        if here.objective.size < 1 and known.linear:
            here = yield from self.enlarge(oracle, here)
        if fall >= SLOW:
            return here, False
        # On a wide device this look would be one call in three, and the last checks make it too.
        enough = horizon.excess < oracle.tolerance / 2 and here.horizon >= oracle.info.least_horizon
        if not (oracle.wide and enough and not horizon.frozen):
            longer = yield from self._lengthen(oracle, here, scales, oracle.tolerance / 2, True)
            if longer is not here:
                return longer, False
        if count < least:
            if fall < _SLOW_ON_A_SAMPLE or here.objective.size < 1:
                if abs(horizon.tail) < _DIED_OUT:
                    here = yield from horizon.shorten(oracle, here)
                here = yield from self.resample(oracle, here, min(2 * count, least))
            return here, False
        if here.objective.size < 1:
            return (yield from self.enlarge(oracle, here)), False
        return here, self.settled

    def resample(self, oracle: Oracle, here: Measured, count: int) -> Steps[Measured]:
        count = min(count, oracle.most_starts)
        return (yield from oracle.again(here, count=count)) if count > len(here.costs) else here

    def extend(self, oracle: Oracle, here: Measured, horizon: float) -> Steps[Measured]:
        """To a horizon that a check has found to matter, or that the user now asks for."""
        oracle.known.timed = oracle.info.timed
        self.horizon.reopen()
        return (yield from oracle.again(here, horizon=min(horizon, oracle.longest)))

    def enlarge(self, oracle: Oracle, here: Measured) -> Steps[Measured]:
        """Grow the states as far as the gain still copes, and at least a little."""
        known, small, size = oracle.known, here.objective.size, 1.0
        if not known.linear:
            here = yield from self.resample(oracle, here, _NONLINEAR_STARTS)
        while True:
            larger = yield from oracle.again(here, size=size)
            excess = larger.excess_over(here)
            if known.linear and abs(excess) > _LINEAR + SURE * oracle.noise(here):
                known.linear = False  # It pays to finish with the small states first.
                return here
            if excess < _BEARABLE or size < _LEAST_GROWTH * small:
                return larger
            size = max(math.sqrt(size * small), size / 2)

    def walk(
        self, oracle: Oracle, here: Measured, scales: Vector, least: float
    ) -> Steps[Measured | None]:
        better = yield from walk.walk(oracle, self.horizon, here, scales, least)
        self.horizon.fallen += here.level - better.level if better else 0
        return better

    def _lengthen(
        self, oracle: Oracle, here: Measured, scales: Vector, share: float, force: bool
    ) -> Steps[Measured]:
        horizon = self.horizon
        if (longer := (yield from horizon.lengthen(oracle, here, share, force))) is here:
            return here
        here = yield from self._doubt_small_states(oracle, longer, scales)
        if oracle.known.driven and horizon.paced and horizon.tail < math.inf:
            here = yield from self._off_an_edge(oracle, here, scales)
        misled = here.objective.size > longer.objective.size
        kept = yield from self._or_the_start(oracle, here, misled)
        if kept is here or not oracle.known.unlike_lqr:
            return kept
        # The same slopes would lead from the start to the same gain.
        return (yield from self.walk(oracle, kept, scales, PAID)) or kept

    def _off_an_edge(self, oracle: Oracle, here: Measured, scales: Vector) -> Steps[Measured]:
        """The descent would only tune the gain until its one start does not excite the mode."""
        factors = 1 + _NUDGE * np.cos(np.arange(len(here.point)))
        nudged = yield from oracle.at(oracle.space.scaled(here.point, factors), here.objective)
        if nudged.level - here.level > _EDGE:  # Given longer, no descent can find the way back.
            longer = min(_BEYOND_AN_EDGE * here.horizon, oracle.longest)
            nudged = yield from oracle.again(nudged, horizon=longer)
            self.horizon.reopen()
        elif self.horizon.tail > STEEP:
            nudged = here
        else:
            return here
        return (yield from self.walk(oracle, nudged, scales, SLOW)) or here

    def _or_the_start(self, oracle: Oracle, here: Measured, misled: bool) -> Steps[Measured]:
        """What an easy objective taught may be worth nothing, and may be an absurd gain."""
        early = oracle.known.unlike_lqr and not (self.horizon.forced or self.settled)
        margin = math.log(2) if misled else (SLOW if self.horizon.paced else PAID) if early else 0
        squared = here.objective.size**2
        clearly_worse = self.start_cost * squared > here.cost * math.exp(margin) > 0
        if np.array_equal(here.point, self.start) or (clearly_worse and not (early or misled)):
            return here
        first = yield from oracle.at(self.start, here.objective)
        self.start_cost = first.cost / squared
        noise = SURE * oracle.noise(here) * oracle.known.random
        if not first.level < here.level + margin - noise:
            return here
        if early or misled or here.level - first.level > _TOO_EASY:
            return first
        # An unstable start has less to offer at this horizon than a gain that is nearly stable.
        half = yield from oracle.again(first, horizon=first.horizon / 2)
        return first if first.level - half.level < PAID else here

    def _doubt_small_states(
        self, oracle: Oracle, here: Measured, scales: Vector
    ) -> Steps[Measured]:
        """After the horizon has grown. If only the real states can teach, it goes on with those."""
        horizon, idle = self.horizon, self.horizon.earned_before < IDLE
        # Small states that never move, or never die out, would drive the horizon up without end.
        endless = not horizon.paced or horizon.steady >= 1 or (horizon.steady > 0 and idle)
        if not (here.objective.size < 1 and oracle.known.linear and (endless or idle)):
            return here
        # Friction may hold the first one or two real states as well.
        small = yield from self.resample(oracle, here, _DOUBTING_STARTS)
        real = yield from oracle.again(small, size=1.0)
        unlike = endless and abs(real.excess_over(small)) > _UNLIKE + SURE * oracle.noise(here)
        if not unlike and horizon.earned_before <= _ALL_BUT_IDLE:
            unlike = yield from _only_real_states_respond(oracle, small, real, scales, self.steps)
        if not unlike:
            return here
        # The last doublings served only the small states, and the real ones may fall in that time.
        factor = _WASTED if horizon.steady >= 1 else 1
        for _ in range(LADDER):
            small = yield from oracle.again(small, horizon=small.horizon / factor)
            real, factor = (yield from oracle.again(small, size=1.0)), 2
            if not real.excess_over(small) > STEEP:
                break
        oracle.known.linear = False
        horizon.reopen(paced=False)
        return real


def _only_real_states_respond(
    oracle: Oracle, small: Measured, real: Measured, scales: Vector, turn: int
) -> Steps[bool]:
    """Without a gain, a dead zone does not show. So wide pairs are tried, on two axes at a time."""
    axes, largest = np.roll(np.diag(scales), 2 * turn, axis=0)[:2], int(real.costs.argmax())
    offsets, responses = (_WIDE[:, None, None] * axes).reshape(-1, len(scales)), []
    for each in (small, real):
        objective = each.objective._replace(count=largest + 1)
        costs = yield from oracle.costs(
            each.point + np.vstack([offsets, -offsets]), objective, largest
        )
        with np.errstate(all="ignore"):
            responses.append(np.abs(np.log(np.divide(*costs.reshape(2, -1)))))
    least = _RESPONDS + 1.5 * SURE * oracle.known.noise
    return bool((responses[1] > _ONLY_REAL * responses[0] + least).any())
