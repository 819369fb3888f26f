"""How the trials rank, with their constraints taken into account."""

import dataclasses
import functools
import math
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from azopg_jax.methods.shared.scales import Scales
from azopg_jax.methods.tuning import constants
from azopg_jax.status import PLUNGE

ValueTable = Float[np.ndarray, "*trials outputs"]


@dataclasses.dataclass(frozen=True)
class Ranking:
    """Of the trials that can be compared, which are those of the current sample of seeds."""

    scales: Scales
    points: Float[np.ndarray, "trials d"]
    values: Float[np.ndarray, "trials outputs"]
    comparable: Bool[np.ndarray, " trials"]
    margins: Float[np.ndarray, " outputs"] | float = 0.0
    """They are part of the values, and keep a constraint from being missed on other seeds."""
    outside: Bool[np.ndarray, " trials"] | bool = False
    """Of the bounds, as an earlier experiment may be. Such a trial only informs a surrogate."""

    @property
    def d(self) -> int:
        return self.points.shape[1]

    @property
    def first(self) -> int:
        return int(self.comparable.argmax())

    @functools.cached_property
    def done(self) -> Bool[np.ndarray, " trials"]:
        return self.comparable & ~np.isnan(self.values[:, 0])

    @functools.cached_property
    def finite(self) -> Bool[np.ndarray, " trials"]:
        return self.comparable & np.isfinite(self.values[:, 0])

    @property
    def pending(self) -> Float[np.ndarray, "_ d"]:
        return self.points[self.comparable & ~self.done]

    @functools.cached_property
    def constraint_scales(self) -> Float[np.ndarray, " constraints"]:
        """What each constraint is measured in, so that violations can be added."""
        first = self.values[self.finite, 1:][: constants.CONSTRAINT_SCALE_TRIALS * (self.d + 1)]
        sizes = (np.abs(column[np.isfinite(column) & (column != 0)]) for column in first.T)
        return np.array([np.median(each) if len(each) else 1.0 for each in sizes])

    @functools.cached_property
    def is_zero(self) -> bool:
        """Whether the best cost seems to be nothing, so that no share of it is worth a step."""
        distances = np.abs(self.points - self.points[self.best]).max(axis=1)
        far = self.finite & (distances > constants.FAIR_STEP)
        # The first improvement is on an ordinary cost, even where the guess has met a penalty.
        records = np.unique(np.minimum.accumulate(self.values[self.finite, 0]))
        if not (self.feasible and far.any()):
            return False
        reference = min(self.values[far, 0].min(), records[-2:][0])
        return bool(0 <= self.values[self.best, 0] <= constants.ZERO_COST * reference)

    @property
    def has_plunged(self) -> bool:
        costs = self.values[self.finite, 0]
        first = np.abs(costs[: self.d + 1]).max(initial=0) or 1
        return self.feasible and bool(self.values[self.best, 0] < -PLUNGE * first)

    def constraint_violation(self, values: ValueTable) -> Float[np.ndarray, "*trials"]:
        violations = np.maximum(values[..., 1:], 0) / self.constraint_scales
        # One that is infinite must still rank above a failure, and leave a merit to be modelled.
        violations = np.nan_to_num(violations, nan=np.nan, posinf=constants.INFINITE_VIOLATION)
        return np.asarray(violations.sum(-1))

    @functools.cached_property
    def order(self) -> np.ndarray:
        """Best first: by their violation of the constraints, and then by cost."""
        violations = np.where(self.finite, self.constraint_violation(self.values), math.inf)
        costs = np.where(self.finite, self.values[:, 0], math.inf)
        return np.lexsort((costs, violations, ~self.eligible, ~self.finite))

    @property
    def eligible(self) -> Bool[np.ndarray, " trials"]:
        """To be the result."""
        return np.asarray(self.finite & np.logical_not(self.outside))

    @property
    def best(self) -> int:
        return int(self.order[0])

    @property
    def feasible(self) -> bool:
        return bool(self.eligible.any() and not self.constraint_violation(self.values[self.best]))

    @functools.cached_property
    def unit(self) -> float:
        """The size of the best merit, which a tolerance is a share of."""
        merits = np.abs(self.merits[self.order[: self.finite.sum()]])
        return float(next(iter(merits[merits > 0]), 1.0))

    @functools.cached_property
    def penalty(self) -> float:
        """What a violation of one costs. It is infinite until the constraints have been met."""
        if not self.feasible:
            return math.inf
        violations = self.constraint_violation(self.values[self.finite])
        violated = violations > 0
        best = self.values[self.best, 0]
        savings = (best - self.values[self.finite, 0])[violated] / violations[violated]
        return float(constants.PENALTY_MARGIN * savings.max(initial=0.1 * abs(best) or 1))

    def merit(self, values: ValueTable, penalty: float) -> Float[np.ndarray, "*trials"]:
        """An exact penalty function."""
        violations = self.constraint_violation(values)
        merit = violations if penalty == math.inf else values[..., 0] + penalty * violations
        return np.where(np.isfinite(values[..., 0]), merit, math.inf)

    @functools.cached_property
    def merits(self) -> Float[np.ndarray, " trials"]:
        return np.where(self.finite, self.merit(self.values, self.penalty), math.inf)

    def reduction(self, before: int, after: int) -> float:
        """From one trial to the other, as a share of the violation or else of the cost."""
        if not self.finite[before]:
            return math.inf if self.finite[after] else 0.0
        old, new = self.constraint_violation(self.values[[before, after]])
        if old or new:
            return float(1 - new / old) if 0 < old < math.inf else -math.inf
        old, new = self.values[[before, after], 0]
        return float((old - new) / (abs(old) or self.unit))

    def lenient_reduction(self, before: int, after: int) -> float:
        """With a slight violation forgiven, which the next step can mend."""
        if not self.finite[after] or self.constraint_violation(self.values[before]):
            return -math.inf
        old, new = self.values[[before, after], 0]
        charge = constants.LENIENCE * self.constraint_violation(self.values[after])
        return float((old - new) / self.unit - charge)

    def anchor(self, earlier: Bool[np.ndarray, " trials"]) -> int:
        """Where the initial design begins: at the best of those trials, or else at the first."""
        known = self.order[(earlier & self.eligible)[self.order]]
        inside = self.comparable & np.logical_not(self.outside)
        return int(known[0] if len(known) else inside.argmax())

    def nearest(self, centre: int, among: np.ndarray, metric: np.ndarray, most: int) -> np.ndarray:
        trials = np.flatnonzero(among)
        distances = np.linalg.norm((self.points[trials] - self.points[centre]) @ metric, axis=1)
        return trials[np.argsort(distances, kind="stable")[:most]]


def n_trials(count: tuple[float, float], d: int) -> Any:
    """A count from the table of constants, for d parameters."""
    return count[0] + count[1] * d
