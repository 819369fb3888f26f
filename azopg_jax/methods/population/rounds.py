"""A round of rollouts: some gains, each from the same seeds."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from azopg_jax.jax_support.runtime import pytree, static
from azopg_jax.methods.base import ProblemInfo, Rows, Steps, Trials
from azopg_jax.methods.costs_only.samples import widening
from azopg_jax.methods.population.coordinates import Seen
from azopg_jax.methods.population.state import Record
from azopg_jax.methods.shared import trials
from azopg_jax.methods.shared.cma import Vector
from azopg_jax.methods.shared.initial_states import SEEDS
from azopg_jax.rollouts.base import Numbers, OutcomeRollouts
from azopg_jax.traits import PlantTrait

Gains = Float[np.ndarray, "gains m p"]
Each = Float[np.ndarray, " gains"]

_TRIES = 3
_HUGE = 1e150
_FEWEST_FOR_AN_ERROR = 16


@pytree
class Outcomes:
    observations: int = static()

    def __call__(self, rollouts: OutcomeRollouts, _: object, inputs: tuple[Numbers, ...]) -> Rows:
        gains, seeds = inputs
        return rollouts.outcomes(gains, seeds, self.observations)


class Table(NamedTuple):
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

    def standings(self, margins: np.ndarray | float = 0.0) -> tuple[Each, Each, Each]:
        """The share of failures, by how much it misses the constraints, and the mean cost."""
        failures, means = trials.fitness(self.costs)
        if not self.constraints.size:
            return failures, np.zeros(len(means)), means
        with np.errstate(invalid="ignore", over="ignore"):
            values = np.nan_to_num(self.constraints + margins, nan=np.inf, posinf=np.inf)
            finite = np.where(np.isfinite(values), values, 0)
            units = np.abs(finite - finite.mean(axis=0)).mean(axis=0) + 1e-300
            return failures, (values.clip(0) / units).sum(axis=1), means

    def order(self, margins: np.ndarray | float = 0.0) -> Int[np.ndarray, " gains"]:
        """From the best. Of equals, the earlier comes first."""
        return np.lexsort(self.standings(margins)[::-1])

    def record(self, gain: int, point: Vector) -> Record:
        return Record(point, self.costs[gain], self.constraints[gain])

    def seen(self, gains: Int[np.ndarray, " some"]) -> Seen:
        rows = self.observed[gains].reshape(len(gains) * self.costs.shape[1], -1)
        sound = np.abs(rows) < _HUGE
        return Seen.of(rows if sound.all() else rows[sound.all(axis=1)])

    def estimate(self, gain: int, exact: bool) -> tuple[float, float]:
        """Its mean cost, and the error of that, which is NaN if the seeds are too few to tell."""
        costs = self.costs[gain]
        mean, error = trials.mean_and_error(costs)
        if math.isfinite(mean) and (exact or (len(costs) > 2 and not np.ptp(costs))):
            return float(costs[0]), 0.0
        known = len(costs) >= _FEWEST_FOR_AN_ERROR and math.isfinite(mean)
        return mean, error * widening(costs, len(costs) - 1) if known else math.nan


class Rounds:
    def __init__(self, info: ProblemInfo) -> None:
        terms, self._seed = info.terms, info.seed
        self.compiled = PlantTrait.COMPILED in info.traits
        self.each, self.constraints = (terms.cases, len(terms.constraints)) if terms else (1, 0)
        self.task = Outcomes(0 if terms else info.starts.n)

    def ask(self, gains: Gains, seeds: Int[np.ndarray, " gains"]) -> Trials:
        return Trials("outcomes", (), (gains, seeds), self.each, recorded=True)

    def run(self, gains: Gains, stream: tuple[int, int], count: int) -> Steps[Table]:
        """From that many seeds of the stream. A simulator's call that crashes is tried again."""
        seeds = np.random.default_rng([self._seed, *stream]).integers(SEEDS, size=count)
        inputs = gains.repeat(count, axis=0), np.tile(seeds, len(gains))
        rows = np.asarray((yield self.ask(*inputs)), float)
        for _ in range((_TRIES - 1) * (not self.compiled)):
            if (lost := np.isnan(rows[:, 0])).any():
                rows[lost] = yield self.ask(inputs[0][lost], inputs[1][lost])
        rows, first = rows.reshape(len(gains), count, -1), 1 + self.constraints
        return Table(rows[..., 0], rows[..., 1:first].max(axis=1), rows[..., first:])
