"""How long the rollouts are: short while the gain is unstable, and then as long as matters."""

import dataclasses
import math

import jax
import numpy as np

from azopg_jax.methods.base import Steps
from azopg_jax.methods.costs_only.diagnosis import SURE
from azopg_jax.methods.costs_only.objective import Measured
from azopg_jax.methods.costs_only.oracle import Oracle
from azopg_jax.methods.shared import trials

STEEP = 3.0
"""The log of the most that a longer horizon should raise the cost by."""
IN_STEP = 0.8
"""A cost that grows in step with the horizon has a tail of log 2 at most, which is below this."""
PAID = 0.3
"""A fall in the level that shows a gain to have had time to act."""
IDLE = 1e-4
"""A fall that shows nothing."""
NO_CHANGE = 1e-5
_STEADY = 3
"""The doublings that a lasting cost is followed for."""
_WEAK = 0.25
"""What a doubling counts for, if it may just be too soon to tell."""
_PACED = 0.1
"""A tail that differs from log 2 by this much shows that the plant has begun to move."""
_FADING, _NEARING = 0.4, 1.5
"""From one doubling to the next: a tail that dies out shrinks to less than this share, and a
horizon that nears some limit earns more than this many times as much."""
_AS_LINEAR = 0.05
_SHORTEST, _ENDLESS = 1e-8, 1e6
_MOST_HALVINGS, _MOST_REWINDS = 40, 4
_DIP, _NEAR_THE_DIP, _NOT_AT_REST = 0.08, 0.8, 0.25
"""Departures from growth in step: the least that shows a state coming to rest, the share of the
widest that still belongs to it, and one that shows that it is still on its way."""
_REST_TO_HORIZON = 16
_LEAST_STRETCH = 0.25
"""The share that a forced lengthening adds, however steeply the cost then grows."""
_BY_CHANCE, _LOPSIDED = 3.0, 10.0
"""Times the noise, for two like costs; and times the largest fall, for a rise by chance."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Horizon:
    tail: float = math.inf
    """The log of the factor by which doubling it last changed the cost."""
    doubt: float = 0.0
    paced: bool = False
    """Whether it has been seen to reach the plant's own time scale."""
    forced: int = 0
    """How often it has been lengthened though the cost then grew steeply."""
    steady: float = 0.0
    """Doublings in a row, after which the cost still grew in step with it."""
    earned: float = 0.0
    earned_before: float = 0.0
    """The falls at this horizon, and at the one before."""
    fallen: float = 0.0
    """The falls since it was last asked whether a shorter one would do."""
    rewinds: int = 0

    @property
    def frozen(self) -> bool:
        """Whether it stays as it is, since the cost will never settle."""
        return self.steady >= _STEADY

    @property
    def excess(self) -> float:
        """What a longer one would add to the level, beyond doubt."""
        return 0.0 if self.frozen else abs(self.tail) - self.doubt

    def note_fall(self, fall: float) -> None:
        self.earned, self.fallen = self.earned + fall, self.fallen + fall

    def reopen(self, paced: bool = True) -> None:
        """What was learned of the tail was for another gain, or other states."""
        self.tail, self.steady, self.paced = math.inf, 0.0, self.paced and paced

    def look_ahead(self, oracle: Oracle, here: Measured) -> Steps[Measured]:
        """The same gain over twice the horizon, where there is such a thing."""
        if here.horizon >= oracle.longest or not oracle.known.timed:
            self.tail = 0.0
            return here
        longer = min(2 * here.horizon, oracle.longest)
        later = yield from oracle.again(here, keep_failures=True, horizon=longer)
        failed = np.isnan(later.costs)
        if oracle.compiled and oracle.open_ended and failed.any() and abs(self.tail) < IN_STEP:
            self.steady = _STEADY  # The solver has not the steps for any longer.
            return here
        later = later.at(later.point, np.where(failed, math.inf, later.costs))
        self.tail, self.doubt = later.level - here.level, tail_doubt(oracle, here, later)
        self.paced |= abs(abs(self.tail) - math.log(2)) > _PACED + self.doubt
        if self.tail > IN_STEP + self.doubt:
            self.steady = 0.0
        return later

    def lengthen(
        self, oracle: Oracle, here: Measured, share: float, force: bool
    ) -> Steps[Measured]:
        """Double it, if that adds more than `share` to the cost, and is bearable or forced."""
        first = here
        least = oracle.info.least_horizon if oracle.longest == math.inf else oracle.longest
        for again in (False, True):
            earlier_tail = self.tail
            later = yield from self.look_ahead(oracle, here)
            if self.excess <= share and (here.horizon >= least or later is here):
                break
            if later.level - first.level > STEEP:
                if again or not force:
                    break
                self.forced += 1
                if self.tail > 2 * STEEP:
                    longer = here.horizon * (1 + max(2 * STEEP / self.tail, _LEAST_STRETCH))
                    later = yield from oracle.again(here, horizon=min(longer, later.horizon))
                    if not later.sound:
                        break
            elif not again and oracle.open_ended:
                yield from self._count_steady(oracle, here, later, earlier_tail)
            here = later
            # It doubles again only if it is too short for the gain to matter, or nearly enough.
            if self.steady >= 1 or min(self.earned, self.tail) > _PACED:
                break
        if here is not first:
            self.earned, self.earned_before = 0.0, self.earned
            self.tail *= here.horizon < oracle.longest
            self.fallen = math.inf if self.frozen else self.fallen
        return here

    def shorten(self, oracle: Oracle, here: Measured, share: float = NO_CHANGE) -> Steps[Measured]:
        """A simulator's time goes with its horizon, which a better gain may no longer need."""
        needless = oracle.open_ended and not (oracle.compiled or self.frozen)
        while needless and here.horizon > _SHORTEST:
            if not alike(
                oracle, here, (yield from oracle.again(here, horizon=here.horizon / 4)), share
            ):
                break
            here = yield from oracle.again(here, horizon=here.horizon / 2)
        return here

    def rewind(self, oracle: Oracle, here: Measured) -> Steps[Measured]:
        """Shorten one that is mostly rest, where the cost only shows where each start stuck."""
        free = oracle.open_ended and self.rewinds < _MOST_REWINDS and self.fallen > PAID
        # A reward changes its sign on the way, which can pass for coming to rest.
        if not free or (self.frozen and here.objective.offset):
            return here
        last, self.fallen = self.frozen, 0.0
        # What a disturbance costs in the long run matters, so it must not be cut short.
        rest = yield from _time_to_rest(oracle, here, last and not oracle.known.driven)
        if not (horizon := (_REST_TO_HORIZON if last else 2) * rest) < here.horizon:
            return here
        self.tail, self.paced, self.steady, self.earned = math.inf, True, self.steady * last, 0.0
        self.rewinds += 1
        return (yield from oracle.again(here, horizon=horizon))

    def _count_steady(
        self, oracle: Oracle, here: Measured, later: Measured, earlier_tail: float
    ) -> Steps[None]:
        """Note whether the cost seems to go on changing for ever, as a slow mode's would not."""
        tail, earlier_tail = abs(self.tail), abs(earlier_tail)
        lasting = _FADING * earlier_tail <= tail < IN_STEP + self.doubt
        gaining = self.earned > max(_NEARING * self.earned_before, IDLE)
        nearing = gaining and tail < earlier_tail + self.doubt
        if nearing or not (lasting and (self.paced or here.horizon > _ENDLESS)):
            self.steady *= lasting
            return
        if self.tail > 0 and oracle.known.linear:
            # The late cost of a linear plant is a quarter as much from half the states.
            near = yield from oracle.again(here, size=here.objective.size / 2)
            far = yield from oracle.again(later, size=here.objective.size / 2)
            mismatch = abs(4 * (far.cost - near.cost) - (later.cost - here.cost)) / here.unit
            if mismatch < _AS_LINEAR * tail + 2 * self.doubt:
                self.steady += _WEAK * (self.earned < IDLE + oracle.noise(here))
                return
        self.steady += 1


def alike(oracle: Oracle, here: Measured, other: Measured, share: float = NO_CHANGE) -> bool:
    """No noise excuses a cost that grows in step, or the horizon would shrink to nothing."""
    return abs(other.level - here.level) <= share + min(_BY_CHANCE * oracle.noise(here), PAID)


def tail_doubt(oracle: Oracle, here: Measured, later: Measured) -> float:
    """How much of a change with the horizon could be chance. A sum over time can only grow."""
    with np.errstate(invalid="ignore"):
        change, doubt = later.costs - here.costs, SURE * oracle.noise(here)
    if np.isfinite(change).all() and change.min() < 0 < change.max():
        # Chance would go both ways alike, so a fall by round-off excuses no rise.
        error = min(trials.mean_and_error(change)[1], -_LOPSIDED * change.min())
        return max(doubt, 2 * error / here.unit)
    return doubt


def _time_to_rest(oracle: Oracle, here: Measured, at_rest: bool) -> Steps[float]:
    """When the cost grows the least with the horizon. Long before and after, it grows in step."""
    rest, widest, least = math.inf, 0.0, _DIP + SURE * oracle.noise(here)
    for halvings in range(_MOST_HALVINGS):
        earlier = yield from oracle.again(here, horizon=here.horizon / 2)
        scale = abs(here.cost) + abs(earlier.cost) or math.nan
        departure = 1.5 * (2 * earlier.cost - here.cost) / scale
        if not abs(departure) < (math.inf if halvings or at_rest else _NOT_AT_REST):
            break
        if departure > max(_NEAR_THE_DIP * widest, least):
            rest, widest = here.horizon, max(widest, departure)
        elif rest < math.inf or departure < -_NOT_AT_REST:
            break
        here = earlier
    return rest
