"""The cost, as the parts of the search ask for it."""

import dataclasses
import math
from typing import TYPE_CHECKING, Any

import numpy as np

from azopg_jax.methods.base import ProblemInfo, Steps
from azopg_jax.methods.costs_only.evaluations import Evaluation, Evaluations
from azopg_jax.methods.costs_only.objective import Measured, Objective, Table
from azopg_jax.methods.costs_only.samples import Samples
from azopg_jax.methods.costs_only.space import Points, Space, Vector
from azopg_jax.methods.shared import trials
from azopg_jax.traits import PlantTrait

if TYPE_CHECKING:
    from azopg_jax.methods.costs_only.diagnosis import Diagnosis

_HOPELESS = 1e4
"""A rollout that costs this many times the whole sample may be given up."""
_KERNEL_WIDTH = 16
"""A kernel makes this many rollouts in the time of one."""
_CUT_OFF = 0.25
"""The share of the tolerance that the choice of a horizon leaves in doubt, whatever the sample."""


@dataclasses.dataclass(frozen=True)
class Oracle:
    info: ProblemInfo
    tolerance: float
    longest: float
    """The user's horizon, or infinity."""
    space: Space
    samples: Samples
    evaluations: Evaluations
    known: "Diagnosis"

    @property
    def compiled(self) -> bool:
        return PlantTrait.COMPILED in self.info.traits

    @property
    def width(self) -> int:
        """How many rollouts take no longer than one does."""
        return max(self.info.width, _KERNEL_WIDTH * self.compiled)

    @property
    def free_starts(self) -> int:
        """On a wide device, how many of them a two-sided gradient can have in one call."""
        fitting = self.info.width // (2 * self.space.d) if self.compiled else 0
        return min(fitting, self.samples.usual, self.most_starts)

    @property
    def wide(self) -> bool:
        return self.free_starts > 2

    @property
    def open_ended(self) -> bool:
        """Whether the horizon matters, and is the search's to choose."""
        return self.known.timed and self.longest == math.inf

    @property
    def most_starts(self) -> int:
        return self.samples.most(self.known.random, self.known.varied)

    def is_exact(self, count: int) -> bool:
        """Whether the mean over that many starts is that of all."""
        return self.most_starts == 1 or self.samples.covers_all(self.known.random, count)

    def noise(self, here: Measured) -> float:
        """Of its level."""
        return self.known.noise / math.sqrt(here.objective.count)

    def estimate(self, found: Measured) -> tuple[float, float]:
        """The mean cost of all starts, and its error, which is NaN if it cannot be told."""
        count = len(found.costs)
        if found.sound and (self.is_exact(count) or (count > 2 and not np.ptp(found.costs))):
            return found.cost, 0.0
        stream, linear = found.objective.stream, not self.known.unlike_lqr
        cost, error = self.samples.estimate(stream, found.costs, linear)
        return cost, max(error, _CUT_OFF * self.tolerance * abs(cost) * self.open_ended)

    def near(self, here: Measured, points: Points) -> Steps[Table]:
        """On its objective. Those that are far worse may be given as infinite."""
        ceiling = math.inf if here.objective.offset else _HOPELESS * here.cost * len(here.costs)
        return (yield from self.costs(points, here.objective, ceiling=ceiling))

    def at(self, point: Vector, objective: Objective, **options: Any) -> Steps[Measured]:
        (costs,) = yield from self.costs(point[None], objective, **options)
        return Measured.of(point, objective, costs)

    def again(self, here: Measured, keep_failures: bool = False, **changes: Any) -> Steps[Measured]:
        """The same gain, on its objective with those changes."""
        objective, own = here.objective._replace(**changes), here.costs
        if not (self.known.random and changes.keys() == {"count"}):
            return (yield from self.at(here.point, objective, keep_failures=keep_failures))
        (more,) = yield from self.costs(here.point[None], objective, first=len(own))
        return Measured.of(here.point, objective, np.append(own, more)[: objective.count])

    def calls_for(self, points: Points, objective: Objective) -> int:
        keys = set(self.evaluations.keys(points, objective))
        known = (len(self.evaluations.known(key)) * (not self.known.random) for key in keys)
        return sum(max(objective.count - count, 0) for count in known)

    def costs(
        self,
        points: Points,
        objective: Objective,
        first: int = 0,
        ceiling: float = math.inf,
        keep_failures: bool = False,
        repeat: bool = False,
    ) -> Steps[Table]:
        """From the starts from `first` on. A failure is infinite, or kept as NaN.

        A call that is known to repeat is not made again, unless `repeat` is the very purpose.
        """
        horizon, size, count, _, stream = objective
        keys, remember = self.evaluations.keys(points, objective), not (self.known.random or repeat)
        costs = np.full((len(points), max(count - first, 0)), math.nan)
        wanted, rows = np.ones(costs.shape, bool), list(range(len(points)))
        seen: dict[object, int] = {}
        for row, key in enumerate(keys if remember else ()):
            rows[row], known = seen.setdefault(key, row), self.evaluations.known(key)[first:count]
            if len(known) or rows[row] != row:
                costs[row, : len(known)] = known
                wanted[row, : len(known) if rows[row] == row else None] = False
        if wanted.any():
            states, seeds = self.samples.starts(stream, count)
            starts = size * states[first:], seeds[first:]
            options: dict[str, Any] = {
                "patient": False,
                "repeatable": self.compiled,
                "recorded": True,
            }
            found = yield from trials.measure(
                self.space.gains(points), *starts, horizon, ceiling, wanted=wanted, **options
            )
            costs = np.where(wanted, found, costs)
            for row in np.flatnonzero(wanted.any(axis=1)).tolist():
                made = Evaluation(points[row], horizon, size, stream, first, costs[row])
                self.evaluations.add(keys[row], made)
        costs = costs[rows]
        return costs if keep_failures else np.where(np.isnan(costs), math.inf, costs)
