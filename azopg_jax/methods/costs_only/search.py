"""How a search stands, and the function that it is minimising for now."""

import dataclasses
import math
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, Int

from azopg_jax.methods import trials
from azopg_jax.methods.base import Brief, Gain, Steps
from azopg_jax.traits import PlantTrait

Vector = Float[np.ndarray, " d"]
Table = Float[np.ndarray, "points starts"]

STEADY = 3
"""The doublings that a lasting cost is followed for."""
LEAST_NOISE = 1e-13
_FRESH = 64
_NUDGE = 1e-6
_HOPELESS = 1e4
"""A rollout that costs this many times the whole sample may be given up."""


def _empty() -> Any:
    return dataclasses.field(default_factory=lambda: np.zeros(0))


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Search:
    """A step changes a copy of this, and replaces its arrays whole."""

    gain: Gain
    free: Int[np.ndarray, " d"]
    """The flat indices of its entries that may change."""
    axes: Float[np.ndarray, "d d"]
    """Its columns are the directions of the search, each about as long as is useful."""
    fallback: Gain
    """An earlier gain that was good."""
    descended: Gain
    """Where the descent had got to, when the evolution strategy took over."""
    costs: Float[np.ndarray, " starts"] = _empty()
    """Of the gain, from each start of the sample."""
    measured: float = math.nan
    aim: Float[np.ndarray, "2"] = _empty()
    """The tolerance and the horizon that were asked for."""

    horizon: float = 1.0
    size: float = 1.0
    """The factor on the initial states."""
    offset: float = 0.0
    """Zero while the log of the cost is minimised, and else the scale of its inverse sinh."""
    tail: float = math.inf
    """The log of the factor by which doubling the horizon last changed the cost."""
    timed: bool = True
    """Whether the plant takes any notice of the horizon."""
    tail_doubt: float = 0.0
    paced: bool = False
    """Whether the horizon has been seen to reach the plant's own time scale."""
    forced: int = 0
    """How often it has been lengthened though the cost then grew steeply."""
    earned: float = 0.0
    earned_before: float = 0.0
    """The falls at this horizon, and at the one before."""
    fallen: float = 0.0
    """The falls since it was last asked whether a shorter horizon would do."""
    rewinds: int = 0
    steady: float = 0
    """Doublings of the horizon in a row, after which the cost still grew in step with it."""

    noise: float = 0.0
    """The relative error of one cost."""
    narrowing: float = 1.0
    """A factor on the radius, for a cost that is too lopsided for the usual one."""
    random: bool = False
    """Whether a repeated call gives another cost."""
    varied: bool = True
    """Whether another start does."""
    linear: bool = True
    """Until the cost is seen not to go with the square of the states."""
    driven: bool = False
    """Whether it fails to, however small they are, as with a set point or a disturbance."""
    first_cost: float = math.nan

    slopes: Vector = _empty()
    """Along the axes, before the last move, if the objective has not changed since."""
    move: Vector = _empty()
    trusted: bool = False
    """Whether the axes are scaled well enough for one-sided differences."""
    moved: bool = False
    falls: Float[np.ndarray, " steps"] = _empty()
    """Since the last attempt to verify the gain."""
    stalls: int = 0
    descents: int = 0

    rough: bool = False
    """Whether the evolution strategy has taken over."""
    doubted: bool = False
    """Whether it has once handed back to the descent."""
    path: Vector = _empty()
    generation: int = 0
    draws: int = 1
    """The starts that a generation is ranked on."""
    flat: int = 0
    """Generations in a row whose better half cost the same."""
    landmark: Float[np.ndarray, " starts"] = _empty()
    """The costs when progress was last looked at."""

    outcome: str = ""
    """Once it has ended, the key of its message."""
    bound: float = math.inf
    checked: Float[np.ndarray, "2"] = _empty()
    """The cost that the final check found, and its standard error."""

    @property
    def point(self) -> Vector:
        return self.point_of(self.gain)

    @point.setter
    def point(self, point: Vector) -> None:
        self.gain = self.gains_at(point[None])[0]

    def point_of(self, gain: Gain) -> Vector:
        return gain.ravel()[self.free]

    def gains_at(self, points: Float[np.ndarray, "points d"]) -> Float[np.ndarray, "points m p"]:
        gains = np.tile(self.gain.ravel(), (len(points), 1))
        gains[:, self.free] = points
        return gains.reshape(-1, *self.gain.shape)

    @property
    def level(self) -> float:
        return float(self.values(self.costs))

    @property
    def frozen(self) -> bool:
        """Whether the horizon stays as it is, since the cost will never settle."""
        return self.steady >= STEADY

    @property
    def unlike_lqr(self) -> bool:
        """Whether the cost is known not to be that of a linear plant's initial state alone."""
        return self.driven or not self.linear

    @property
    def unit(self) -> float:
        """The change in the mean cost that changes the level by one."""
        return math.hypot(self.costs.mean(), self.offset) or 1e-300

    @property
    def level_noise(self) -> float:
        return self.noise / math.sqrt(len(self.costs))

    def values(self, costs: Float[np.ndarray, "*points starts"]) -> Float[np.ndarray, "*points"]:
        """What is minimised. In the log, an unstable gain has a slope of ordinary size."""
        with np.errstate(all="ignore"):
            mean = costs.mean(axis=-1)
            values = (
                np.arcsinh(mean / self.offset) if self.offset else np.log(np.maximum(mean, 1e-300))
            )
        return np.where(np.isfinite(mean), values, math.inf)

    def forget_slopes(self) -> None:
        self.slopes = np.zeros(0)


class Objective:
    """The mean cost over the first starts of one endless, seeded sequence."""

    def __init__(self, brief: Brief, longest: float | None, samples: int) -> None:
        self.brief, self.longest, self.samples = brief, longest or math.inf, samples
        self.compiled = PlantTrait.COMPILED in brief.traits
        self.fixed_sample = self.compiled and PlantTrait.LINEAR not in brief.traits
        """Whether the problem is that of `samples` starts, and not of their distribution."""
        self.width = max(brief.width, 16 * self.compiled)
        """How many rollouts take no longer than one does."""
        # Enough to excite every mode of a linear plant.
        self.least_starts = (
            max(4, brief.starts.n if brief.starts.group > 1 else 2 * brief.starts.n)
            if brief.timed
            else 4
        )
        self._random = np.random.default_rng(brief.seed)
        self.source = brief.starts.nudged(_NUDGE)
        """Where rollouts start. It excites every state, so that no unstable mode can hide."""
        self._states, self._seeds = self.source.spread(self._random, 1)

    def most_starts(self, search: Search) -> int:
        """Beyond these, more starts would tell nothing new."""
        table, most = (
            self.brief.starts.table,
            self.samples if self.fixed_sample else 16 * self.samples,
        )
        if search.random or (self.brief.seeded and search.varied):
            return most
        if not search.varied and table is None:
            return 1
        return most if table is None else min(len(table), most)

    def covers_all(self, search: Search, count: int) -> bool:
        table, repeatable = self.brief.starts.table, not (search.random or self.brief.seeded)
        return repeatable and table is not None and count >= len(table)

    def fresh(self, search: Search, most: float) -> trials.StartsDrawn:
        """Starts that the gain has not been fitted to, unless there are no others."""
        starts, random = (
            self.source,
            np.random.default_rng([self.brief.seed, search.stalls, 1]),
        )
        count = max(_FRESH * (4 if self.compiled else 1), 4 * starts.group, len(search.costs))
        if self.most_starts(search) == 1:
            count = 4
        elif starts.table is not None and self.covers_all(search, 4 * count):
            count = max(len(starts.table), 2)
        count = int(min(-(-count // starts.group) * starts.group if count > 4 else count, most))
        states, seeds = starts.spread(random, max(count, 1))
        return states[:count], seeds[:count]

    def estimate(
        self,
        search: Search,
        states: Float[np.ndarray, "starts n"],
        costs: Float[np.ndarray, " starts"],
    ) -> tuple[float, float]:
        """The mean cost, and its standard error."""
        mean, error = trials.mean_and_error(costs)
        n, frames = self.brief.starts.n, len(costs) // self.brief.starts.n
        if self.covers_all(search, len(costs)) or (math.isfinite(mean) and not np.ptp(costs)):
            return mean, 0.0
        starts = self.brief.starts
        normal = starts.table is None and starts.source == "normal" and starts.covariance is None
        if self.fixed_sample or not (normal and frames >= 4 and math.isfinite(mean)):
            return mean, error
        # The squared size of a state has a known mean, and explains all of a linear plant's cost.
        means, sizes = (
            x[: frames * n].reshape(frames, n).mean(axis=1)
            for x in (costs, (states**2).sum(axis=1))
        )
        design = np.column_stack([np.ones(frames), sizes - n])
        fit = np.linalg.lstsq(design, means)[0]
        variance = np.sum((design @ fit - means) ** 2) / (frames - 2)
        return float(fit[0]), math.sqrt(variance * np.linalg.inv(design.T @ design)[0, 0])

    def starts(self, first: int, last: int) -> trials.StartsDrawn:
        while len(self._states) < last:
            states, seeds = self.source.spread(self._random, len(self._states))
            self._states, self._seeds = (
                np.vstack([self._states, states]),
                np.hstack([self._seeds, seeds]),
            )
        return self._states[first:last], self._seeds[first:last]

    def costs(
        self,
        search: Search,
        points: Float[np.ndarray, "points d"] | None = None,
        starts: trials.StartsDrawn | None = None,
        horizon: float | None = None,
        size: float | None = None,
        keep_failures: bool = False,
    ) -> Steps[Table]:
        """What is not given is as the search has it. A failure is infinite, or kept as NaN."""
        ceiling = math.inf
        if starts is None and horizon is None and size is None and not search.offset:
            ceiling = _HOPELESS * search.costs.sum()
        gains = search.gain[None] if points is None else search.gains_at(points)
        states, seeds = starts or self.starts(0, len(search.costs))
        states = states * (search.size if size is None else size)
        costs = yield from trials.measure(
            gains,
            states,
            seeds,
            horizon or search.horizon,
            ceiling,
            patient=False,
            repeatable=self.compiled,
            recorded=True,
        )
        return costs if keep_failures else np.where(np.isnan(costs), math.inf, costs)

    def own(self, search: Search, **changes: Any) -> Steps[Float[np.ndarray, " starts"]]:
        """The costs of the search's own gain."""
        return (yield from self.costs(search, **changes))[0]
