"""CMA-ES on mirrored pairs like the paper's, as a pure `ask` and `tell`.

It is Beyer and Sendhoff's form, which adapts a factor of the covariance. It is written out here
because a checkpoint holds plain arrays, which pycma's state is not.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from azopg_jax.methods.base import Indices, Vector
from azopg_jax.methods.shared import constants

Normals = Float[np.ndarray, "population d"]
"""Standard normal vectors, which the covariance's factor turns into steps."""
Column = Float[np.ndarray, " population"]
Factor = Float[np.ndarray, "d *d_again"]
"""M, with covariance MMᵀ, step size included. For a diagonal covariance, just its diagonal."""


class Strategy(NamedTuple):
    mean: Vector
    covariance_factor: Factor
    path: Vector
    """The evolution path, in standard normal coordinates."""
    generation: int = 0
    flat_generations: int = 0
    """Those in a row whose better half cost about the same."""
    informative: bool = False
    """Whether any candidate has ranked above another."""
    median_cost: float = math.nan
    """Of the last generation."""

    @classmethod
    def around(cls, mean: Vector, covariance_factor: Factor) -> "Strategy":
        return cls(mean, covariance_factor, np.zeros(len(mean)))

    @property
    def standard_deviations(self) -> Vector:
        return _standard_deviations(self.covariance_factor)

    def steps(self, normals: Normals) -> Normals:
        factor = self.covariance_factor
        return normals @ factor.T if factor.ndim > 1 else normals * factor

    def scaled(self, factor: float) -> "Strategy":
        return self._replace(covariance_factor=self.covariance_factor * factor)


class Fitness(NamedTuple):
    """Of a generation. Candidates rank by the first of these in which they differ."""

    failure_rates: Column
    violations: Column
    costs: Column

    @property
    def order(self) -> Int[np.ndarray, " population"]:
        """From the best. Of equals, the earlier comes first."""
        return np.lexsort(self[::-1])

    @property
    def better_half(self) -> Indices:
        return self.order[: len(self.costs) // 2 + 1]

    @property
    def median_cost(self) -> float:
        failing = self.failure_rates[self.better_half].any()
        return math.inf if failing else float(np.median(self.costs))

    def is_flat(self, share: float) -> bool:
        """Whether the better half are feasible, and within that share of the best cost."""
        better = self.better_half
        if self.median_cost == math.inf or self.violations[better].any():
            return False
        return bool(np.ptp(self.costs[better]) <= share * abs(self.costs[better[0]]))


class Repair(NamedTuple):
    """For candidates that were moved after they were drawn, as into their bounds."""

    points: Normals
    normals: Normals
    """Those that lead to the points."""


def violations(constraints: Float[np.ndarray, "population constraints"]) -> Column:
    """Each constraint is measured in its own spread over the generation, so they can be added."""
    with np.errstate(invalid="ignore", over="ignore"):
        values = np.nan_to_num(constraints, nan=np.inf, posinf=np.inf)
        finite = np.where(np.abs(values) < 1e300, values, 0)
        units = np.abs(finite - finite.mean(axis=0)).mean(axis=0) + 1e-300
        return np.asarray((values.clip(0) / units).sum(axis=1))


def default_pairs(d: int, generation: int) -> int:
    """A search that is not over soon has local minima, which a larger population meets less."""
    first = 2 + int(1.5 * math.log(d))
    return min(first + generation // 3, 2 * first)


def ask(strategy: Strategy, random: np.random.Generator, pairs: int) -> Normals:
    """Mirrored pairs, in orthogonal blocks of d. The candidates are the mean plus their `steps`."""
    d = len(strategy.mean)
    normals = random.standard_normal((pairs, d))
    whole = pairs - pairs % d
    blocks = [normals[:whole].reshape(-1, d, d), normals[whole:]]
    directions = [np.linalg.qr(block.mT)[0].mT.reshape(-1, d) for block in blocks if block.size]
    orthogonal = np.vstack(directions) * np.linalg.norm(normals, axis=1, keepdims=True)
    return np.vstack([orthogonal, -orthogonal])


def tell(
    strategy: Strategy,
    normals: Normals,
    fitness: Fitness,
    is_flat: bool,
    repair: Repair | None = None,
    max_sigma: float = math.inf,
    widen_when_flat: bool = True,
) -> Strategy:
    """No trend takes the root mean square of the standard deviations beyond `max_sigma`."""
    strategy = strategy._replace(
        generation=strategy.generation + 1,
        flat_generations=strategy.flat_generations + 1 if is_flat else 0,
        median_cost=fitness.median_cost,
    )
    if all((key == key[0]).all() for key in fitness):
        if fitness.failure_rates[0] == 1:  # The units may be off either way.
            return strategy.scaled(_sweep(strategy.generation))
        if widen_when_flat or fitness.failure_rates[0]:
            return strategy.scaled(constants.SIGMA_GROWTH)
        return strategy
    strategy = strategy._replace(informative=True)
    better = fitness.better_half
    tied = fitness.costs[better[0]] == fitness.costs[better[-1]]
    on_a_plateau = tied and not fitness.violations[better].any()
    if on_a_plateau and strategy.flat_generations > constants.PLATEAU_GENERATIONS:
        # Only chance would move the mean, and it would drift without bound.
        return strategy.scaled(constants.SIGMA_SHRINKAGE)

    weights, covariance_weights = _recombination_weights(fitness)
    if repair is None:
        step = strategy.covariance_factor @ (weights @ normals)
    else:
        step = weights @ (repair.points - strategy.mean)
        # Repaired steps lean towards the thinnest axis, and a negative weight would thin it more.
        normals = np.where(weights[:, None] > 0, repair.normals, normals)
    factor, path = _adapt(strategy, normals, weights, covariance_weights)
    limit = max(max_sigma, _sigma(strategy.covariance_factor))
    factor = factor * min(limit / _sigma(factor), 1)
    return strategy._replace(mean=strategy.mean + step, covariance_factor=factor, path=path)


def _recombination_weights(fitness: Fitness) -> Float[np.ndarray, "2 population"]:
    """For the mean; and for the covariance, where the worse half get negative ones. Ties share."""
    order = fitness.order
    raw = math.log((len(order) + 1) / 2) - np.log(np.arange(1, len(order) + 1))
    positive = np.maximum(raw, 0) / np.maximum(raw, 0).sum()
    negative = np.minimum(raw, 0) / np.minimum(raw, 0).sum()
    ranked = np.array(fitness)[:, order]
    ties = np.append(0, (ranked[:, 1:] != ranked[:, :-1]).any(axis=0).cumsum())
    weights = np.empty((2, len(order)))
    for row, by_rank in enumerate((positive, positive - negative)):
        weights[row, order] = (np.bincount(ties, by_rank) / np.bincount(ties))[ties]
    return weights


def _adapt(
    strategy: Strategy, normals: Normals, weights: Column, covariance_weights: Column
) -> tuple[Factor, Vector]:
    """With the learning rates of Hansen's tutorial, but half the rank-one rate."""
    population, d = normals.shape
    mu_eff = 1 / (weights @ weights)
    c_sigma = (mu_eff + 2) / (d + mu_eff + 5)
    # The two of a pair cancel in part, so a step under random selection is shorter than usual.
    variance = max(1 / mu_eff - (1 - 1 / mu_eff) / (population - 1), 1e-2 / mu_eff)
    path_gain = math.sqrt(c_sigma * (2 - c_sigma) / variance)
    path = (1 - c_sigma) * strategy.path + path_gain * (weights @ normals)
    expected_norm = math.sqrt(d) * (1 - 1 / (4 * d) + 1 / (21 * d**2))
    d_sigma = 1 + c_sigma + 2 * max(0, math.sqrt((mu_eff - 1) / (d + 1)) - 1)
    log_sigma_change = min(c_sigma / d_sigma * (np.linalg.norm(path) / expected_norm - 1), 1)

    factor = strategy.covariance_factor
    if factor.ndim > 1:
        c_1 = 1 / ((d + 1.3) ** 2 + mu_eff)
        c_mu = min(1 - c_1, 2 * (mu_eff - 1.75 + 1 / mu_eff) / ((d + 2) ** 2 + mu_eff))
        rank_one = c_1 * (np.outer(path, path) - np.eye(d))
        rank_mu = c_mu * (normals.T * covariance_weights) @ normals
        eigenvalues, eigenvectors = np.linalg.eigh(rank_one + rank_mu)
        growth = np.exp(log_sigma_change + np.clip(eigenvalues, -1, 1) / 2)
        factor = factor @ (eigenvectors * growth) @ eigenvectors.T
        normals = normals @ (factor / _standard_deviations(factor)[:, None]).T
    else:
        factor = factor * math.exp(log_sigma_change)
    # The diagonal has few entries, so it can be learned faster (Akimoto and Hansen).
    log_diagonal_change = min(0.2, 2 / (d + 1)) * (covariance_weights @ (normals**2 - 1)) / 2
    return (factor.T * np.exp(log_diagonal_change)).T, path


def _standard_deviations(factor: Factor) -> Vector:
    return np.linalg.norm(factor, axis=1) if factor.ndim > 1 else factor


def _sigma(factor: Factor) -> float:
    return float(np.linalg.norm(factor)) / math.sqrt(len(factor)) or math.ulp(0)


def _sweep(generation: int) -> float:
    """Factors that take σ through 1, 4, 1/4, 16, 1/16 and so on, and then begin again."""

    def sigma(index: int) -> float:
        power = (index % constants.SWEEP_PERIOD + 1) // 2
        return constants.SWEEP_FACTOR ** (power if index % 2 else -power)

    return sigma(generation) / sigma(generation - 1)
