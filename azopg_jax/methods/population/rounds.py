"""A round of rollouts: some gains, each from the same seeds."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from azopg_jax.jax_support.runtime import pytree, static
from azopg_jax.methods.base import ProblemInfo, Rows, Steps, Trials, Vector
from azopg_jax.methods.population.coordinates import ObservationStatistics
from azopg_jax.methods.population.state import Candidate
from azopg_jax.methods.shared import cma, statistics
from azopg_jax.methods.shared.initial_states import SEEDS
from azopg_jax.rollouts.base import Numbers, OutcomeRollouts
from azopg_jax.traits import PlantTrait

ParameterRows = Float[np.ndarray, "gains size"]

_TRIES = 3
_HUGE = 1e150
_FEWEST_FOR_AN_ERROR = 16


@pytree
class Outcomes:
    observations: int = static()

    def __call__(self, rollouts: OutcomeRollouts, _: object, inputs: tuple[Numbers, ...]) -> Rows:
        parameters, seeds = inputs
        return rollouts.outcomes(parameters, seeds, self.observations)


class RoundResults(NamedTuple):
    costs: Float[np.ndarray, "gains seeds"]
    """Infinite after an overflow, and NaN after a failure."""
    constraints: Float[np.ndarray, "gains constraints"]
    """The worst that each has been."""
    observed: Float[np.ndarray, "gains seeds width"]

    @property
    def varies(self) -> bool:
        """Whether the seed has changed the cost of any gain."""
        known = np.where(np.isnan(self.costs), 0, self.costs)
        return bool((known != known[:, :1]).any())

    def fitness(self, margins: np.ndarray | float = 0.0) -> cma.Fitness:
        failure_rates, means = statistics.fitness(self.costs)
        if not self.constraints.size:
            return cma.Fitness(failure_rates, np.zeros(len(means)), means)
        with np.errstate(invalid="ignore", over="ignore"):
            values = np.nan_to_num(self.constraints + margins, nan=np.inf, posinf=np.inf)
            finite = np.where(np.isfinite(values), values, 0)
            units = np.abs(finite - finite.mean(axis=0)).mean(axis=0) + 1e-300
            return cma.Fitness(failure_rates, (values.clip(0) / units).sum(axis=1), means)

    def candidate(self, index: int, point: Vector) -> Candidate:
        return Candidate(point, self.costs[index], self.constraints[index])

    def observed_in(self, some: Int[np.ndarray, " some"]) -> ObservationStatistics:
        rows = self.observed[some].reshape(len(some) * self.costs.shape[1], -1)
        finite = np.abs(rows) < _HUGE
        return ObservationStatistics.of(rows if finite.all() else rows[finite.all(axis=1)])

    def estimate(self, index: int, exact: bool) -> tuple[float, float]:
        """Its mean cost, and the error of that, which is NaN if the seeds are too few to tell."""
        costs = self.costs[index]
        mean, error = statistics.mean_and_error(costs)
        if math.isfinite(mean) and (exact or (len(costs) > 2 and not np.ptp(costs))):
            return float(costs[0]), 0.0
        known = len(costs) >= _FEWEST_FOR_AN_ERROR and math.isfinite(mean)
        return mean, error * statistics.error_inflation(
            costs, len(costs) - 1
        ) if known else math.nan


class Rounds:
    def __init__(self, info: ProblemInfo) -> None:
        objective = info.objective
        self._seed = info.seed
        self.compiled = PlantTrait.COMPILED in info.traits
        self.each, self.constraints = (
            (objective.cases, len(objective.constraints)) if objective else (1, 0)
        )
        self.task = Outcomes(0 if objective else info.initial_states.n)

    def ask(self, parameters: ParameterRows, seeds: Int[np.ndarray, " gains"]) -> Trials:
        return Trials("outcomes", (), (parameters, seeds), self.each, recorded=True)

    def run(
        self, parameters: ParameterRows, stream: tuple[int, int], count: int
    ) -> Steps[RoundResults]:
        """From that many seeds of the stream. A simulator's call that crashes is tried again."""
        seeds = np.random.default_rng([self._seed, *stream]).integers(SEEDS, size=count)
        inputs = parameters.repeat(count, axis=0), np.tile(seeds, len(parameters))
        rows = np.asarray((yield self.ask(*inputs)), float)
        for _ in range(0 if self.compiled else _TRIES - 1):
            if (lost := np.isnan(rows[:, 0])).any():
                rows[lost] = yield self.ask(inputs[0][lost], inputs[1][lost])
        rows = rows.reshape(len(parameters), count, -1)
        first = 1 + self.constraints
        return RoundResults(rows[..., 0], rows[..., 1:first].max(axis=1), rows[..., first:])
