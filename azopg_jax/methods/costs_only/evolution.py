"""For costs with steps and cliffs, where only a wide radius sees a slope: CMA-ES as a stepper."""

import dataclasses
import math

import jax
import numpy as np

from azopg_jax.methods.base import Steps, Vector
from azopg_jax.methods.costs_only import constants
from azopg_jax.methods.costs_only.gradients import Basis
from azopg_jax.methods.costs_only.measurement import Measurement
from azopg_jax.methods.costs_only.oracle import Oracle
from azopg_jax.methods.costs_only.space import Space
from azopg_jax.methods.shared import cma, statistics

_FIRST_STREAM = 2**20
"""Each generation has a stream of initial states of its own, from this one on."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Evolution:
    strategy: cma.Strategy
    first_mean: Vector
    mean_at_last_progress: Vector
    last_check: Measurement
    """The mean when progress was last checked."""
    n_samples: int = 1
    """The initial states that a generation is ranked on."""

    @classmethod
    def at(cls, space: Space, point: Vector, basis: Basis | None = None) -> "Evolution":
        """`basis` is a descent's, if it shows the gain's scales."""
        sigmas = space.lengths(point, constants.INITIAL_SIGMA)
        if basis is not None:  # An entry that moves alone can go less far than along a valley.
            stiffness = np.linalg.norm(np.linalg.pinv(basis, 0), axis=0)
            sigmas = np.divide(
                constants.SIGMA_FROM_BASIS, stiffness, out=sigmas, where=stiffness > 0
            )
        sigmas = np.maximum(sigmas, space.relative_lengths(point, constants.RELATIVE_SIGMA))
        return cls(cma.Strategy.around(point, np.diag(sigmas)), point, point, Measurement(point))

    def after(self, earlier: "Evolution", informative: bool) -> "Evolution":
        generation = earlier.strategy.generation
        strategy = self.strategy._replace(generation=generation, informative=informative)
        return dataclasses.replace(self, strategy=strategy, n_samples=earlier.n_samples)

    @property
    def window(self) -> int:
        """The generations between two checks of the progress."""
        return 20 + 3 * len(self.first_mean)

    @property
    def is_flat(self) -> bool:
        return self.strategy.informative and self.strategy.flat_generations >= self.window // 2

    @property
    def has_just_gone_flat(self) -> bool:
        return self.is_flat and self.strategy.flat_generations == self.window // 2

    @property
    def check_is_due(self) -> bool:
        return self.strategy.generation % self.window == 0 or self.has_just_gone_flat

    def double_samples(self, oracle: Oracle) -> None:
        self.n_samples = min(
            2 * self.n_samples, constants.MAX_GENERATION_SAMPLES, oracle.max_samples
        )

    def step(self, oracle: Oracle, incumbent: Measurement) -> Steps[tuple[Vector, float]]:
        """One generation, at that horizon. It gives the best of its points, with that cost."""
        strategy = self.strategy
        random = np.random.default_rng([oracle.info.seed, strategy.generation])
        pairs = cma.default_pairs(oracle.space.d, strategy.generation)
        normals = cma.ask(strategy, random, max(pairs, oracle.parallelism // (2 * self.n_samples)))
        if oracle.is_exact(self.n_samples):
            fidelity = incumbent.fidelity._replace(n_samples=oracle.max_samples)
        else:
            stream = _FIRST_STREAM + strategy.generation
            fidelity = incumbent.fidelity._replace(n_samples=self.n_samples, stream=stream)
        points = strategy.mean + strategy.steps(normals)
        failure_rates, means = statistics.fitness((yield from oracle.costs(points, fidelity)))
        fitness = cma.Fitness(failure_rates, np.zeros(len(means)), means)
        share = constants.FLAT_IF_EXACT if oracle.max_samples == 1 else constants.FLAT
        self.strategy = cma.tell(
            strategy, normals, fitness, fitness.is_flat(share * oracle.tolerance)
        )
        best = fitness.order[0]
        return points[best], math.inf if failure_rates[best] else float(means[best])

    def has_progressed(self, oracle: Oracle, at_mean: Measurement) -> bool:
        """Since the last check. The mean is measured on at least the sample of that check."""
        before = self.last_check
        self.last_check = at_mean
        if self.has_just_gone_flat:
            return False
        same_horizon = before.n_samples and before.horizon == at_mean.horizon
        comparable = same_horizon and before.fidelity.state_scale == at_mean.fidelity.state_scale
        if comparable and not _improved(before.costs, at_mean.costs, oracle.tolerance):
            return False
        self.mean_at_last_progress = self.strategy.mean
        return True

    def move_to(self, incumbent: Measurement) -> None:
        self.strategy = self.strategy._replace(mean=incumbent.point)
        self.last_check = incumbent

    def leave_plateau(self, oracle: Oracle, incumbent: Measurement) -> Steps[Measurement]:
        """Past saturation, all large gains cost the same. Go back to where a slope can show."""
        if not incumbent.finite:
            return incumbent
        space = oracle.space
        smallest = incumbent
        lowest = incumbent.log_cost
        for steps in range(constants.MAX_PLATEAU_STEPS):
            smaller = yield from oracle.at(space.scaled(smallest.point, 1 / 4), incumbent.fidelity)
            if smaller.log_cost <= lowest + oracle.tolerance + constants.CHANCE * oracle.noise(
                incumbent
            ):
                smallest = smaller
                lowest = min(lowest, smaller.log_cost)
                continue
            if steps:
                default = space.relative_lengths(smallest.point, constants.RELATIVE_SIGMA)
                sigmas = np.maximum(self.strategy.standard_deviations / 4**steps, default)
                self.strategy = self.strategy._replace(
                    mean=smallest.point,
                    covariance_factor=np.diag(sigmas),
                    flat_generations=0,
                    informative=True,
                )
            return smallest
        return incumbent  # If the way back never ends, the gain is no better than none.


def _improved(before: np.ndarray, after: np.ndarray, tolerance: float) -> bool:
    after = after[: len(before)]
    both = np.isfinite(before) & np.isfinite(after)
    cured = int(np.isfinite(after).sum() - np.isfinite(before).sum())
    if cured or not both.any():
        return cured > 0
    reduction, error = statistics.mean_and_error(before[both] - after[both])
    return bool(
        reduction > constants.FLAT * tolerance * abs(after[both].mean()) + np.nan_to_num(error)
    )
