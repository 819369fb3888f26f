"""How long the rollouts are: short while the gain is unstable, and then as long as matters."""

import dataclasses
import math

import jax
import numpy as np

from azopg_jax.methods.base import Steps
from azopg_jax.methods.costs_only import constants
from azopg_jax.methods.costs_only.measurement import Measurement
from azopg_jax.methods.costs_only.oracle import Oracle
from azopg_jax.methods.shared import statistics


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Horizon:
    tail: float = math.inf
    """The log of the factor by which doubling it last changed the cost."""
    tail_error: float = 0.0
    reached_time_scale: bool = False
    """Whether it has been seen to be long enough for the plant to move."""
    forced_extensions: int = 0
    """How often it has been extended though the cost then grew steeply."""
    steady_doublings: float = 0.0
    """Those in a row after which the cost still grew linearly with it."""
    reduction: float = 0.0
    previous_reduction: float = 0.0
    """Of the log cost: at this horizon, and at the one before."""
    reduction_since_rewind: float = 0.0
    """Since it was last asked whether a shorter one would do."""
    rewinds: int = 0

    @property
    def frozen(self) -> bool:
        """Whether it stays as it is, since the cost will never settle."""
        return self.steady_doublings >= constants.STEADY_DOUBLINGS

    @property
    def significant_tail(self) -> float:
        """What a longer one would add to the log cost, beyond its error."""
        return 0.0 if self.frozen else abs(self.tail) - self.tail_error

    def note_reduction(self, reduction: float) -> None:
        self.reduction += reduction
        self.reduction_since_rewind += reduction

    def forget_tail(self) -> None:
        """What was learned of it was for another gain, or other states."""
        self.tail = math.inf
        self.steady_doublings = 0.0

    def measure_tail(self, oracle: Oracle, incumbent: Measurement) -> Steps[Measurement]:
        """The same point over twice the horizon, where there is such a thing."""
        if incumbent.horizon >= oracle.max_horizon or not oracle.diagnosis.uses_horizon:
            self.tail = 0.0
            return incumbent
        longer = min(2 * incumbent.horizon, oracle.max_horizon)
        later = yield from oracle.again(incumbent, keep_failures=True, horizon=longer)
        failed = np.isnan(later.costs)
        out_of_steps = oracle.compiled and oracle.chooses_horizon and failed.any()
        if out_of_steps and abs(self.tail) < constants.LINEAR_TAIL:
            self.steady_doublings = constants.STEADY_DOUBLINGS
            return incumbent
        later = later.at(later.point, np.where(failed, math.inf, later.costs))
        self.tail = later.log_cost - incumbent.log_cost
        self.tail_error = tail_error(oracle, incumbent, later)
        if abs(abs(self.tail) - math.log(2)) > constants.TIME_SCALE_TAIL + self.tail_error:
            self.reached_time_scale = True
        if self.tail > constants.LINEAR_TAIL + self.tail_error:
            self.steady_doublings = 0.0
        return later

    def extend(
        self, oracle: Oracle, incumbent: Measurement, share: float, force: bool
    ) -> Steps[Measurement]:
        """Double it, if that adds more than `share` to the cost, and is bearable or forced."""
        first = incumbent
        least = oracle.info.least_horizon if oracle.max_horizon == math.inf else oracle.max_horizon
        for second_doubling in (False, True):
            earlier_tail = self.tail
            later = yield from self.measure_tail(oracle, incumbent)
            long_enough = incumbent.horizon >= least or later is incumbent
            if self.significant_tail <= share and long_enough:
                break
            if later.log_cost - first.log_cost > constants.STEEP_TAIL:
                if second_doubling or not force:
                    break
                self.forced_extensions += 1
                if self.tail > 2 * constants.STEEP_TAIL:
                    growth = 1 + max(2 * constants.STEEP_TAIL / self.tail, constants.MIN_EXTENSION)
                    longer = min(incumbent.horizon * growth, later.horizon)
                    later = yield from oracle.again(incumbent, horizon=longer)
                    if not later.finite:
                        break
            elif not second_doubling and oracle.chooses_horizon:
                yield from self._count_steady(oracle, incumbent, later, earlier_tail)
            incumbent = later
            # It doubles again only if it is too short for the gain to matter, or nearly enough.
            if (
                self.steady_doublings >= 1
                or min(self.reduction, self.tail) > constants.TIME_SCALE_TAIL
            ):
                break
        if incumbent is not first:
            self.previous_reduction = self.reduction
            self.reduction = 0.0
            if incumbent.horizon >= oracle.max_horizon:
                self.tail = 0.0
            if self.frozen:
                self.reduction_since_rewind = math.inf
        return incumbent

    def shorten(
        self, oracle: Oracle, incumbent: Measurement, share: float = constants.NO_CHANGE
    ) -> Steps[Measurement]:
        """A simulator's time goes with its horizon, which a better gain may no longer need."""
        if oracle.compiled or self.frozen or not oracle.chooses_horizon:
            return incumbent
        while incumbent.horizon > constants.MIN_HORIZON:
            quarter = yield from oracle.again(incumbent, horizon=incumbent.horizon / 4)
            if not alike(oracle, incumbent, quarter, share):
                break
            incumbent = yield from oracle.again(incumbent, horizon=incumbent.horizon / 2)
        return incumbent

    def rewind(self, oracle: Oracle, incumbent: Measurement) -> Steps[Measurement]:
        """Shorten one that is mostly rest, where the cost only shows where each state stuck."""
        allowed = oracle.chooses_horizon and self.rewinds < constants.MAX_REWINDS
        if not (allowed and self.reduction_since_rewind > constants.FEEDBACK_REDUCTION):
            return incumbent
        frozen = self.frozen
        # A reward changes its sign on the way, which can pass for coming to rest.
        if frozen and incumbent.fidelity.asinh_scale:
            return incumbent
        self.reduction_since_rewind = 0.0
        # What a disturbance costs in the long run matters, so it must not be cut short.
        rest = yield from _time_to_rest(oracle, incumbent, frozen and not oracle.diagnosis.driven)
        horizon = (constants.HORIZON_OVER_REST if frozen else 2) * rest
        if not horizon < incumbent.horizon:
            return incumbent
        self.tail = math.inf
        self.reached_time_scale = True
        self.reduction = 0.0
        self.rewinds += 1
        if not frozen:
            self.steady_doublings = 0.0
        return (yield from oracle.again(incumbent, horizon=horizon))

    def _count_steady(
        self, oracle: Oracle, incumbent: Measurement, later: Measurement, earlier_tail: float
    ) -> Steps[None]:
        """Note whether the cost seems to go on changing for ever, as a slow mode's would not."""
        tail = abs(self.tail)
        earlier_tail = abs(earlier_tail)
        if (
            not constants.FADING_TAIL * earlier_tail
            <= tail
            < constants.LINEAR_TAIL + self.tail_error
        ):
            self.steady_doublings = 0.0
            return
        growing = max(
            constants.GROWING_REDUCTION * self.previous_reduction, constants.IDLE_REDUCTION
        )
        if self.reduction > growing and tail < earlier_tail + self.tail_error:
            return
        if not (self.reached_time_scale or incumbent.horizon > constants.ENDLESS_HORIZON):
            return
        if self.tail > 0 and oracle.diagnosis.linear:
            # The late cost of a linear plant is a quarter as much from half the states.
            half = incumbent.fidelity.state_scale / 2
            near = yield from oracle.again(incumbent, state_scale=half)
            far = yield from oracle.again(later, state_scale=half)
            mismatch = abs(4 * (far.cost - near.cost) - (later.cost - incumbent.cost))
            if mismatch / incumbent.unit < constants.LINEAR_MISMATCH * tail + 2 * self.tail_error:
                if self.reduction < constants.IDLE_REDUCTION + oracle.noise(incumbent):
                    self.steady_doublings += constants.WEAK_DOUBLING
                return
        self.steady_doublings += 1


def alike(
    oracle: Oracle, one: Measurement, other: Measurement, share: float = constants.NO_CHANGE
) -> bool:
    """No noise excuses a cost that grows linearly, or the horizon would shrink to nothing."""
    by_chance = min(constants.CHANCE * oracle.noise(one), constants.FEEDBACK_REDUCTION)
    return abs(other.log_cost - one.log_cost) <= share + by_chance


def tail_error(oracle: Oracle, earlier: Measurement, later: Measurement) -> float:
    """How much of a change with the horizon could be chance. A sum over time can only grow."""
    with np.errstate(invalid="ignore"):
        change = later.costs - earlier.costs
    by_noise = constants.SIGNIFICANCE * oracle.noise(earlier)
    if np.isfinite(change).all() and change.min() < 0 < change.max():
        # Chance would go both ways alike, so a fall by round-off excuses no rise.
        error = min(statistics.mean_and_error(change)[1], -constants.LOPSIDED * change.min())
        return max(by_noise, 2 * error / earlier.unit)
    return by_noise


def _time_to_rest(oracle: Oracle, later: Measurement, at_rest: bool) -> Steps[float]:
    """When the cost grows the least with the horizon. Long before and after, it grows linearly."""
    rest = math.inf
    deepest = 0.0
    least = constants.MIN_DIP + constants.SIGNIFICANCE * oracle.noise(later)
    for halvings in range(constants.MAX_HALVINGS):
        earlier = yield from oracle.again(later, horizon=later.horizon / 2)
        scale = abs(later.cost) + abs(earlier.cost) or math.nan
        dip = 1.5 * (2 * earlier.cost - later.cost) / scale
        if not abs(dip) < (math.inf if halvings or at_rest else constants.NOT_AT_REST):
            break
        if dip > max(constants.NEAR_THE_DIP * deepest, least):
            rest = later.horizon
            deepest = max(deepest, dip)
        elif rest < math.inf or dip < -constants.NOT_AT_REST:
            break
        later = earlier
    return rest
