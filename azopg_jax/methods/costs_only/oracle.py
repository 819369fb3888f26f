"""The cost, as the parts of the search ask for it."""

import dataclasses
import math
from typing import TYPE_CHECKING, Any

import numpy as np

from azopg_jax.methods.base import Points, ProblemInfo, Steps, Vector
from azopg_jax.methods.costs_only import constants
from azopg_jax.methods.costs_only.evaluations import Evaluation, Evaluations
from azopg_jax.methods.costs_only.measurement import CostTable, Fidelity, Measurement
from azopg_jax.methods.costs_only.samples import Samples
from azopg_jax.methods.costs_only.space import Space
from azopg_jax.methods.shared import trials
from azopg_jax.methods.shared.constants import RARE_EVENT_SAMPLES
from azopg_jax.traits import PlantTrait

if TYPE_CHECKING:
    from azopg_jax.methods.costs_only.diagnosis import Diagnosis


@dataclasses.dataclass(frozen=True)
class Oracle:
    info: ProblemInfo
    tolerance: float
    max_horizon: float
    """The user's horizon, or infinity."""
    space: Space
    samples: Samples
    evaluations: Evaluations
    diagnosis: "Diagnosis"

    @property
    def compiled(self) -> bool:
        return PlantTrait.COMPILED in self.info.traits

    @property
    def parallelism(self) -> int:
        """How many rollouts take no longer than one does."""
        return max(self.info.parallelism, constants.KERNEL_PARALLELISM if self.compiled else 0)

    @property
    def samples_per_call(self) -> int:
        """On a wide device, the initial states that central differences can have in one call."""
        fitting = self.info.parallelism // (2 * self.space.d) if self.compiled else 0
        return min(fitting, self.samples.requested, self.max_samples)

    @property
    def on_a_wide_device(self) -> bool:
        return self.samples_per_call > 2

    @property
    def chooses_horizon(self) -> bool:
        """Whether the horizon matters, and is the search's to choose."""
        return self.diagnosis.uses_horizon and self.max_horizon == math.inf

    @property
    def max_samples(self) -> int:
        return self.samples.most(self.diagnosis.nondeterministic, self.diagnosis.stochastic)

    @property
    def hessian_samples(self) -> int:
        """The initial states that show the curvature."""
        return max(2 * self.info.initial_states.n, constants.HESSIAN_SAMPLES)

    def is_exact(self, n_samples: int) -> bool:
        """Whether the mean over that many initial states is that of all."""
        covered = self.samples.covers_all(self.diagnosis.nondeterministic, n_samples)
        return self.max_samples == 1 or covered

    def noise(self, measurement: Measurement) -> float:
        """Of its log cost."""
        return self.diagnosis.noise / math.sqrt(measurement.fidelity.n_samples)

    def random_margin(self, measurement: Measurement) -> float:
        """By how much its log cost could differ if it were measured again."""
        return (
            constants.SIGNIFICANCE * self.noise(measurement)
            if self.diagnosis.nondeterministic
            else 0.0
        )

    def estimate(self, found: Measurement) -> tuple[float, float]:
        """The mean cost of all initial states, and its error, which is NaN if it cannot be told."""
        if found.finite:
            constant = found.n_samples > 2 and not np.ptp(found.costs)
            if constant and self.info.seeded and found.n_samples < RARE_EVENT_SAMPLES:
                return found.cost, math.nan
            if constant or self.is_exact(found.n_samples):
                return found.cost, 0.0
        linear = not self.diagnosis.nonlinear_or_driven
        cost, error = self.samples.estimate(found.fidelity.stream, found.costs, linear)
        if self.chooses_horizon:
            error = max(error, constants.TRUNCATION_ERROR * self.tolerance * abs(cost))
        return cost, error

    def near(self, incumbent: Measurement, points: Points) -> Steps[CostTable]:
        """At its fidelity. Those that are far worse may be given as infinite."""
        ceiling = math.inf
        if not incumbent.fidelity.asinh_scale:
            ceiling = constants.CEILING * incumbent.cost * incumbent.n_samples
        return (yield from self.costs(points, incumbent.fidelity, ceiling=ceiling))

    def at(self, point: Vector, fidelity: Fidelity, **options: Any) -> Steps[Measurement]:
        (costs,) = yield from self.costs(point[None], fidelity, **options)
        return Measurement.of(point, fidelity, costs)

    def again(
        self, earlier: Measurement, keep_failures: bool = False, **changes: Any
    ) -> Steps[Measurement]:
        """The same point, at its fidelity with those changes."""
        fidelity = earlier.fidelity._replace(**changes)
        if not (self.diagnosis.nondeterministic and changes.keys() == {"n_samples"}):
            return (yield from self.at(earlier.point, fidelity, keep_failures=keep_failures))
        (more,) = yield from self.costs(earlier.point[None], fidelity, first=earlier.n_samples)
        costs = np.append(earlier.costs, more)[: fidelity.n_samples]
        return Measurement.of(earlier.point, fidelity, costs)

    def calls_for(self, points: Points, fidelity: Fidelity) -> int:
        keys = set(self.evaluations.keys(points, fidelity))
        if self.diagnosis.nondeterministic:
            return len(keys) * fidelity.n_samples
        return sum(max(fidelity.n_samples - len(self.evaluations.known(key)), 0) for key in keys)

    def costs(
        self,
        points: Points,
        fidelity: Fidelity,
        first: int = 0,
        ceiling: float = math.inf,
        keep_failures: bool = False,
        repeat: bool = False,
    ) -> Steps[CostTable]:
        """On the sample from `first` on. A failure is infinite, or kept as NaN.

        A call that is known to repeat is not made again, unless `repeat` is the very purpose.
        """
        horizon, state_scale, n_samples, _, stream = fidelity
        keys = self.evaluations.keys(points, fidelity)
        costs = np.full((len(points), max(n_samples - first, 0)), math.nan)
        wanted = np.ones(costs.shape, bool)
        rows = list(range(len(points)))  # Each point's first twin, which is measured for both.
        if not (self.diagnosis.nondeterministic or repeat):
            first_rows: dict[object, int] = {}
            for row, key in enumerate(keys):
                rows[row] = first_rows.setdefault(key, row)
                known = self.evaluations.known(key)[first:n_samples]
                if len(known) or rows[row] != row:
                    costs[row, : len(known)] = known
                    wanted[row, : len(known) if rows[row] == row else None] = False
        if wanted.any():
            states, seeds = self.samples.first(stream, n_samples)
            found = yield from trials.measure(
                self.space.all_parameters(points),
                state_scale * states[first:],
                seeds[first:],
                horizon,
                ceiling,
                retry_infinite=False,
                repeatable=self.compiled,
                recorded=True,
                wanted=wanted,
            )
            costs = np.where(wanted, found, costs)
            for row in np.flatnonzero(wanted.any(axis=1)).tolist():
                made = Evaluation(points[row], horizon, state_scale, stream, first, costs[row])
                self.evaluations.add(keys[row], made)
        costs = costs[rows]
        return costs if keep_failures else np.where(np.isnan(costs), math.inf, costs)
