"""A round of rollouts: some gains, each from the same seeds."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from azopg_jax.jax_support.runtime import pytree, static
from azopg_jax.methods.base import ProblemInfo, Rows, Steps, Trials, Vector
from azopg_jax.methods.population.coordinates import ObservationStatistics
from azopg_jax.methods.shared import cma, statistics
from azopg_jax.methods.shared.initial_states import SEEDS
from azopg_jax.rollouts.base import Numbers, OutcomeRollouts
from azopg_jax.traits import PlantTrait

ParameterRows = Float[np.ndarray, "gains size"]

_TRIES = 3
_HUGE = 1e150
WHOLE = 2**31 - 1
"""No episode has more steps."""
_EXPLODING = 10.0
"""Times the usual spread of an observation."""
_NO_SEEDS = np.zeros(0, int)


@pytree
class Outcomes:
    observations: int = static()

    def __call__(
        self, rollouts: OutcomeRollouts, most_steps: Numbers, inputs: tuple[Numbers, ...]
    ) -> Rows:
        parameters, seeds = inputs
        return rollouts.outcomes(parameters, seeds, self.observations, most_steps)


class Candidate(NamedTuple):
    """A point, with what it cost on some seeds. None have been tried while `costs` is empty."""

    point: Vector
    costs: Float[np.ndarray, " seeds"] = np.zeros(0)
    constraints: Float[np.ndarray, " constraints"] = np.zeros(0)


class RoundResults(NamedTuple):
    costs: Float[np.ndarray, "gains seeds"]
    """Infinite after an overflow, and NaN after a failure."""
    constraints: Float[np.ndarray, "gains constraints"]
    """The worst that each has been."""
    observed: Float[np.ndarray, "gains seeds width"]

    def fitness(self, margins: np.ndarray | float = 0.0) -> cma.Fitness:
        failure_rates, means = statistics.fitness(self.costs)
        violations = cma.violations(self.constraints + margins)
        if self.observed.size:  # Of two gains that blow the plant up, the slower is the better.
            steps = np.maximum(self.observed[..., 0], 1)
            violations = np.where(np.isfinite(self.costs), 0, 1 / steps).mean(axis=1)
        return cma.Fitness(failure_rates, violations, means)

    def candidate(self, index: int, point: Vector) -> Candidate:
        return Candidate(point, self.costs[index], self.constraints[index])

    def observed_in(
        self, some: Int[np.ndarray, " some"], usual: ObservationStatistics | None = None
    ) -> ObservationStatistics:
        """One episode that has exploded, beside what is `usual`, would swamp all the others."""
        rows = self.observed[some].reshape(len(some) * self.costs.shape[1], -1)
        kept = np.isfinite(self.costs[some].ravel()) & (np.abs(rows) < _HUGE).all(axis=1)
        if usual is not None:
            variances = rows[:, 1 + len(usual.mean) :]
            kept &= ((variances <= _EXPLODING**2 * usual.variance) | (usual.variance == 0)).all(1)
        return ObservationStatistics.of(rows[kept])


class Rounds:
    def __init__(self, info: ProblemInfo) -> None:
        objective = info.objective
        self._seed = info.seed
        self.compiled = PlantTrait.COMPILED in info.traits
        self.each, self.constraints = (
            (objective.cases, len(objective.constraints)) if objective else (1, 0)
        )
        self.task = Outcomes(0 if objective else info.initial_states.n)

    def ask(
        self, parameters: ParameterRows, seeds: Int[np.ndarray, " gains"], most_steps: int = WHOLE
    ) -> Trials:
        inputs = parameters, seeds
        return Trials(
            "outcomes", np.asarray(most_steps, np.int32), inputs, self.each, recorded=True
        )

    def seeds(self, stream: tuple[int, int], count: int) -> Int[np.ndarray, " count"]:
        return np.random.default_rng([self._seed, *stream]).integers(SEEDS, size=count)

    def run(
        self,
        parameters: ParameterRows,
        stream: tuple[int, int],
        count: int,
        worst_seeds: Int[np.ndarray, " _"] = _NO_SEEDS,
        most_steps: int = WHOLE,
    ) -> Steps[RoundResults]:
        """On that many seeds of the stream. The constraints are those on `worst_seeds`, if any."""
        seeds = np.append(self.seeds(stream, count), worst_seeds)
        rows = yield from self.table(parameters, seeds, most_steps)
        first = 1 + self.constraints
        constraints = rows[:, -len(worst_seeds) :, 1:first].max(axis=1)
        return RoundResults(rows[:, :count, 0], constraints, rows[:, :count, first:])

    def table(
        self, parameters: ParameterRows, seeds: Int[np.ndarray, " seeds"], most_steps: int = WHOLE
    ) -> Steps[Float[np.ndarray, "gains seeds width"]]:
        """A simulator's call that crashes is tried again."""
        inputs = parameters.repeat(len(seeds), axis=0), np.tile(seeds, len(parameters))
        rows = np.asarray((yield self.ask(*inputs, most_steps)), float)
        for _ in range(0 if self.compiled else _TRIES - 1):
            if (lost := np.isnan(rows[:, 0])).any():
                rows[lost] = yield self.ask(inputs[0][lost], inputs[1][lost], most_steps)
        return rows.reshape(len(parameters), len(seeds), -1)
