"""The quasi-Newton stepper: slopes along its axes, BFGS to turn them, and a line search."""

import dataclasses
import math

import jax
import numpy as np
from jaxtyping import Float

from azopg_jax.methods.base import Steps, starts_empty
from azopg_jax.methods.costs_only import line_search, slopes
from azopg_jax.methods.costs_only.diagnosis import CLEAR, NOISIER, QUIET, ROUND_OFF
from azopg_jax.methods.costs_only.events import Event, Finding
from azopg_jax.methods.costs_only.objective import Measured
from azopg_jax.methods.costs_only.oracle import Oracle
from azopg_jax.methods.costs_only.slopes import Axes, Slopes
from azopg_jax.methods.costs_only.space import Space, Vector

SLOW = 1e-2
"""A fall in the level below this is slow progress."""
STUCK = 0.03
"""Below this, a gain that is not yet stable is not getting there."""
NEGLIGIBLE = 1e-2
"""A share of the tolerance."""
_ALIKE, _UNLIKE, _ALIEN = 0.01, 0.5, 3.0
"""If the objective changes the level by more, then the slopes, the axes' turn, and their scales
are of no more use."""
_IDLE = 0.1
"""With less of a fall on the last objective, the axes may be what held it up."""
_OWN_SCALE = 0.3
"""The share of an entry that an axis gets, where nothing better is known."""
_TRUSTED_STEPS = 50.0
"""A step within this factor of the model's shows that the axes are scaled well."""
_CONVEX, _FLATTER, _MOST_GROWTH = 1e-3, 1.1, 10.0
"""The least cosine between a move and its change of slope, and when and how far all axes grow."""
_PROMISE_KEPT = 0.05
_TOO_ROUGH = 0.02
"""With more noise than this, no radius shows a slope."""
_REMEASURE = 4
"""The steps between two looks at whether roughness has passed."""
_FEWEST_FOR_NEWTON, _MOST_FOR_A_HESSIAN = 4, 150
_LEAP, _LEAPS_SHARE = 30.0, 0.25
"""An entry that grows by this factor in one step must have earned this share of the fall."""
_NO_SLOPE = 1e-9
_AT_REST, _STILL = 0.05, 1e-4
"""Shares of the tolerance: for the falls of several steps together, and for that of one."""
_CALMING = 10.0
"""The most by which one look lowers the noise."""
_SETTLED_AXES = {"noisy": 1.9, "quiet": 4.0, "no slope": 30.0}
"""An axis that the Hessian stretches by more may hide a flatter valley still."""
_NARROWER, _NARROWEST = 1.5, 0.5
_SEEN = 3.0
"""BFGS learns from a move only if it is this many times what noise would give."""
_FEWEST_FOR_A_HESSIAN = 16


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Descent:
    axes: Axes
    left: Measured
    """Where it left off. What it remembers holds for that gain, on that objective."""
    along: Vector = starts_empty()
    """The slopes before its last move, and that move, in lengths of the axes."""
    move: Vector = starts_empty()
    trusted: bool = False
    """Whether the axes are scaled well enough for one-sided differences."""
    falls: Float[np.ndarray, " steps"] = starts_empty()
    """On these starts, since the gap was last measured."""
    earned: float = 0.0
    """The falls at this horizon."""
    steps: int = 0
    narrowing: float = 1.0
    """A factor on the radius, for a cost that is too lopsided for the usual one."""

    @classmethod
    def fresh(cls, space: Space, point: Vector) -> "Descent":
        return cls(np.diag(space.lengths(point, 1.0)), Measured(point))

    @property
    def scales(self) -> Vector:
        return np.linalg.norm(self.axes, axis=1)

    def radius(self, oracle: Oracle, here: Measured) -> float:
        return self.narrowing * slopes.radius(oracle.noise(here))

    def follow(self, oracle: Oracle, here: Measured) -> None:
        """Forget what no longer holds, if another part has changed the gain or the objective."""
        left, self.left = self.left, here
        if left is here or not len(left.costs):
            return
        now, then, excess = here.objective, left.objective, here.excess_over(left)
        jump = np.abs(here.point - left.point)
        resized = now.size != then.size
        same = (now.count, now.offset) == (then.count, then.offset) and abs(excess) <= _ALIKE
        if jump.any() or not same or (resized and not oracle.known.linear):
            self.along = np.zeros(0)
        if now.count != then.count:
            self.falls = np.zeros(0)
        own = oracle.space.sizes(here.point, _OWN_SCALE)
        if jump.any():
            self.trusted = False
            if np.linalg.norm(np.linalg.lstsq(self.axes, here.point - left.point)[0]) > _ALIKE:
                self.axes = np.diag(np.max([self.scales, jump, own], axis=0))
        elif resized and excess < -_ALIEN:  # The small states were ruled by a dead zone, say.
            self.axes, self.trusted = np.diag(own + oracle.space.lengths(here.point, 1e-3)), False
        elif now.horizon != then.horizon and abs(excess) > _UNLIKE:
            self.trusted = False
            if excess > 0 and self.earned < _IDLE:
                self.axes = np.diag(self.scales)
        self.earned *= now.horizon == then.horizon

    def step(self, oracle: Oracle, here: Measured, tail: float, stalled: bool) -> Steps[Finding]:
        """`tail` is what a longer horizon would add to the level, beyond doubt."""
        known, found = oracle.known, None
        self.follow(oracle, here)
        self.steps += 1
        rough = known.noise > max(ROUND_OFF, known.least_noise)
        if rough and not (known.random or stalled or self.steps % _REMEASURE):
            noise = yield from known.roughness(oracle, here, self.axes)
            known.note_noise(min(known.noise, max(2 * noise, known.noise / _CALMING)))
        # Once BFGS has had as many steps as the whole Hessian costs, that is the better buy.
        crawling = len(self.falls) % max(len(self.axes), _FEWEST_FOR_NEWTON) == 0 < len(self.falls)
        if crawling and known.noise < CLEAR and tail <= SLOW:
            found = yield from self.measure(oracle, here)
            along, _ = yield from self.whiten(oracle, found)
            return Finding(None, (yield from self.descend(oracle, found.here, along))[0])
        if self.trusted and known.noise <= QUIET:
            found = yield from slopes.one_sided(oracle, here, self.axes)
        careful = found is None
        found = found or (yield from self.measure(oracle, here))
        if found.stepped:
            return Finding(Event.ROUGH, found.here, "the cost moves in steps")
        along = self._learn_curvature(found)
        here, fall = yield from self.descend(oracle, found.here, along)
        steepness = float(along @ along)
        promising = steepness > NEGLIGIBLE * oracle.tolerance
        if promising and not (fall or careful):
            return Finding(None, here)
        # Slopes that promise a fall that is not there may be noise. So may a stall before the gain
        # is even stable, which would drive the horizon up for nothing.
        false_promise = promising and fall < min(_PROMISE_KEPT * steepness, SLOW)
        early_stall = fall < STUCK and tail > 1 and known.noise < QUIET
        if (false_promise or early_stall) and not known.random:
            noise = yield from known.roughness(oracle, here, self.axes)
            if noise > CLEAR and not careful:  # Axes that are too long can fake it.
                self.trusted = False
                return Finding(None, here)
            if noise > max(NOISIER * known.noise, ROUND_OFF):
                known.note_noise(noise)
                self.trusted, self.along = False, np.zeros(0)
                return Finding(Event.NOISY if noise > _TOO_ROUGH else None, here, "it is rough")
        if known.noise > QUIET and steepness < len(along) * found.error**2:
            self.falls[-1] = fall = 0.0  # The slopes are all noise.
        return Finding(Event.PROGRESS, here, fall=fall)

    def at_rest(self, oracle: Oracle, here: Measured) -> bool:
        """BFGS crawls along a curved valley, so one small fall proves nothing unless it is tiny."""
        falls, tolerance, count = self.falls, oracle.tolerance, len(here.costs)
        if oracle.samples.fixed and count < oracle.most_starts:
            return bool(falls[-1] < tolerance / 2)  # More starts are sure to follow.
        # It waits for about as long as measuring the gap would take.
        span = int(min(_hessian_starts(oracle) / count, 1) * len(self.axes)) // 2 + 2
        steady = len(falls) >= span and falls[-span:].sum() < _AT_REST * tolerance
        return bool(steady or falls[-1] < max(_STILL * tolerance, 2 * oracle.noise(here)))

    def measure(self, oracle: Oracle, here: Measured) -> Steps[Slopes]:
        found = yield from slopes.two_sided(oracle, here, self.axes, self.radius(oracle, here))
        self.axes = self.axes * found.scaling
        return found

    def whiten(self, oracle: Oracle, found: Slopes) -> Steps[tuple[Vector, bool]]:
        """The slopes along the Hessian's own axes, and whether the old ones were much like them."""
        part, along, few = found.here, found.along, _hessian_starts(oracle)
        if len(along) > _MOST_FOR_A_HESSIAN:
            return along, True
        if oracle.known.noise <= CLEAR and len(part.costs) > few:
            part = Measured.of(part.point, part.objective._replace(count=few), part.costs[:few])
            along = found.each[:, :few].mean(axis=1) * found.here.unit / part.unit
        change = yield from slopes.whitening(
            oracle, part, self.axes, along, self.radius(oracle, part)
        )
        if change is None:
            return found.along, False
        self.axes, along = self.axes @ change, found.along @ change
        quiet = "no slope" if along @ along < _NO_SLOPE else "quiet"
        limit = _SETTLED_AXES["noisy" if oracle.known.noise > QUIET else quiet]
        return along, bool(np.linalg.norm(change, axis=0).max() < limit)

    def descend(
        self, oracle: Oracle, here: Measured, along: Vector
    ) -> Steps[tuple[Measured, float]]:
        """To the best point found downhill, with the fall."""
        steepness, length, fall = float(along @ along), 0.0, 0.0
        if 0 < steepness < math.inf:
            direction = -self.axes @ along
            before = here
            here, length, fall = yield from line_search.search(oracle, here, direction, steepness)
            if (modest := (yield from self._without_leaps(oracle, before, here))) is not here:
                here, length, fall = modest, 0.0, before.level - modest.level
            self.trusted = 1 / _TRUSTED_STEPS < length < _TRUSTED_STEPS
        self.along, self.move = along if length else np.zeros(0), -length * along
        self.left, self.falls, self.earned = here, np.append(self.falls, fall), self.earned + fall
        return here, fall

    def take_falls(self) -> float:
        falls, self.falls = self.falls, np.zeros(0)
        return float(falls.sum())

    def narrow(self) -> None:
        self.narrowing = max(self.narrowing / _NARROWER, _NARROWEST)

    def _without_leaps(self, oracle: Oracle, before: Measured, here: Measured) -> Steps[Measured]:
        """In a rough cost, an entry that does little gets a long axis, and a slope by chance."""
        if oracle.known.random or oracle.known.noise <= QUIET:
            return here
        usual = np.maximum(
            oracle.space.sizes(before.point, 1), oracle.space.lengths(before.point, 1)
        )
        for entry in np.flatnonzero(np.abs(here.point - before.point) > _LEAP * usual):
            point = np.where(np.arange(len(usual)) == entry, before.point, here.point)
            there = yield from oracle.at(point, here.objective)
            if there.level - here.level < _LEAPS_SHARE * (before.level - here.level):
                here, self.axes = there, np.diag(np.where(point == here.point, self.scales, usual))
        return here

    def _learn_curvature(self, found: Slopes) -> Vector:
        """Turn the axes by BFGS, in product form. Returns the slopes along the new ones."""
        along = found.along
        if not len(self.along):
            return along
        move, change = self.move / found.scaling, along - self.along * found.scaling
        length, bend = float(np.linalg.norm(move)), float(move @ change)
        seen = length > _SEEN * found.error * math.sqrt(len(move))
        if not (seen and bend > _CONVEX * length * np.linalg.norm(change)):
            return along
        if _FLATTER * bend < length**2:
            # BFGS is slow to lengthen axes that are too short, so all grow (Oren and Luenberger).
            growth = min(length / math.sqrt(bend), _MOST_GROWTH)
            self.axes, along = self.axes * growth, along * growth
            move, length, change = move / growth, length / growth, change * growth
        turn = move / (length * math.sqrt(bend)) - change / bend
        self.axes = self.axes + np.outer(self.axes @ move, turn)
        return along + turn * (move @ along)


def _hessian_starts(oracle: Oracle) -> int:
    return max(2 * oracle.info.starts.n, _FEWEST_FOR_A_HESSIAN)
