"""How the trials rank, with their constraints taken into account."""

import dataclasses
import functools
import math

import numpy as np
from jaxtyping import Bool, Float

from azopg_jax.methods.shared.scales import Scales

Column = Float[np.ndarray, " trials"]
Table = Float[np.ndarray, "*trials values"]

_FIRST_TRIALS = 3
"""The sizes of the constraints are taken from the first so many trials for each parameter."""
_FAR, _NOTHING = 0.3, 1e-9
_LENIENCE = 0.2
"""What a miss costs a step, as a share of the cost, when the trust region is resized."""
_PENALTY_MARGIN = 2.0
"""The charge for a miss is this many times the most that any miss has been seen to save."""


@dataclasses.dataclass(frozen=True)
class Standings:
    """Of the trials that can be compared, which are those of the first seed."""

    scales: Scales
    points: Float[np.ndarray, "trials d"]
    values: Float[np.ndarray, "trials values"]
    comparable: Bool[np.ndarray, " trials"]

    @functools.cached_property
    def done(self) -> Bool[np.ndarray, " trials"]:
        return self.comparable & ~np.isnan(self.values[:, 0])

    @functools.cached_property
    def sound(self) -> Bool[np.ndarray, " trials"]:
        return self.comparable & np.isfinite(self.values[:, 0])

    @property
    def pending(self) -> Float[np.ndarray, "_ d"]:
        return self.points[self.comparable & ~self.done]

    @functools.cached_property
    def sizes(self) -> Float[np.ndarray, " constraints"]:
        """What each constraint is measured in, so that misses can be added."""
        first = self.values[self.sound, 1:][: _FIRST_TRIALS * (self.points.shape[1] + 1)]
        usual = (np.abs(column[np.isfinite(column) & (column != 0)]) for column in first.T)
        return np.array([np.median(sizes) if len(sizes) else 1.0 for sizes in usual])

    @functools.cached_property
    def is_zero(self) -> bool:
        """Whether the best cost is nothing beside that of any trial a fair step away."""
        far = self.sound & (np.abs(self.points - self.points[self.best]).max(axis=1) > _FAR)
        others = self.values[far, 0].min() if far.any() else 0.0
        return self.feasible and bool(0 <= self.values[self.best, 0] < _NOTHING * others)

    def misses(self, values: Table) -> Float[np.ndarray, "*trials"]:
        return np.asarray((np.maximum(values[..., 1:], 0) / self.sizes).sum(axis=-1))

    @functools.cached_property
    def order(self) -> np.ndarray:
        """Best first: by how far they miss the constraints, and then by cost."""
        misses = np.where(self.sound, self.misses(self.values), math.inf)
        return np.lexsort((np.where(self.sound, self.values[:, 0], math.inf), misses))

    @property
    def best(self) -> int:
        return int(self.order[0])

    @property
    def feasible(self) -> bool:
        return bool(self.sound.any() and not self.misses(self.values[self.best]))

    @functools.cached_property
    def unit(self) -> float:
        """The size of the best merit, which a tolerance is a share of."""
        merits = np.abs(self.merits[self.order[: self.sound.sum()]])
        return float(next(iter(merits[merits > 0]), 1.0))

    @functools.cached_property
    def penalty(self) -> float:
        """What a miss of one costs. It is infinite until the constraints have been met."""
        if not self.feasible:
            return math.inf
        misses, best = self.misses(self.values[self.sound]), self.values[self.best, 0]
        savings = (best - self.values[self.sound, 0])[misses > 0] / misses[misses > 0]
        return float(_PENALTY_MARGIN * savings.max(initial=0.1 * abs(best) or 1))

    def merit(self, values: Table, penalty: float) -> Float[np.ndarray, "*trials"]:
        """One number to minimise."""
        misses = self.misses(values)
        merit = misses if penalty == math.inf else values[..., 0] + penalty * misses
        return np.where(np.isfinite(values[..., 0]), merit, math.inf)

    @functools.cached_property
    def merits(self) -> Column:
        return np.where(self.sound, self.merit(self.values, self.penalty), math.inf)

    def fall(self, before: int, after: int) -> float:
        """By what share the one trial is bettered by the other."""
        if not self.sound[before]:
            return math.inf if self.sound[after] else 0.0
        misses = self.misses(self.values[[before, after]])
        if misses.any():
            return float(1 - misses[1] / misses[0]) if 0 < misses[0] < math.inf else -math.inf
        costs = self.values[[before, after], 0]
        return float((costs[0] - costs[1]) / (abs(costs[0]) or self.unit))

    def lenient_fall(self, before: int, after: int) -> float:
        """With a slight miss forgiven, which the next step can mend."""
        if not self.sound[after] or self.misses(self.values[before]):
            return -math.inf
        costs = self.values[[before, after], 0]
        return float(
            (costs[0] - costs[1]) / self.unit - _LENIENCE * self.misses(self.values[after])
        )

    def nearest(self, centre: int, among: np.ndarray, metric: np.ndarray, most: int) -> np.ndarray:
        trials = np.flatnonzero(among)
        distances = np.linalg.norm((self.points[trials] - self.points[centre]) @ metric, axis=1)
        return trials[np.argsort(distances, kind="stable")[:most]]
