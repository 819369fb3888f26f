"""How rollouts rank, and what each pair then counts for in an update."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from azopg_jax.methods.natural_gradient.estimator import Pairs

_FEASIBLE, _VIOLATING, FAILED = range(3)


class Fitness(NamedTuple):
    """Rollouts rank by their tier, and then by their value in it."""

    tiers: Array
    values: Array

    @classmethod
    def of(cls, pairs: Pairs) -> "Fitness":
        failed = ~jnp.isfinite(pairs.costs)
        violating = pairs.violations > 0
        tiers = jnp.where(failed, FAILED, jnp.where(violating, _VIOLATING, _FEASIBLE))
        # Of two rollouts that blow up, the slower is the better.
        values = jnp.where(violating, pairs.violations, pairs.costs)
        return cls(tiers, jnp.where(failed, -pairs.durations, values))

    def at(self, *index: Any) -> "Fitness":
        return Fitness(self.tiers[index], self.values[index])

    def compared_with(self, other: "Fitness") -> Array:
        """One where this is the worse, minus one where it is the better, and zero for a tie."""
        same = self.tiers == other.tiers
        return jnp.nan_to_num(
            jnp.sign(jnp.where(same, self.values - other.values, self.tiers - other.tiers))
        )


def pair_weights(
    fitness: Fitness, signs: Float[Array, " count"], by_rank: Bool[Any, ""]
) -> Float[Array, " count"]:
    """Of unit length. Ranks ignore outliers, but only the slopes lead to the least mean cost."""
    slopes = jnp.where(signs == 0, 0, jnp.abs(fitness.values[:, 0] - fitness.values[:, 1]))
    is_steep = fitness.tiers.any(axis=1) & (signs != 0)
    order = jnp.argsort(jnp.where(is_steep, math.inf, slopes))
    ranks = jnp.zeros(len(signs)).at[order].set(jnp.arange(1.0, len(signs) + 1))
    steepest = slopes.max(where=~is_steep, initial=0)
    shares = jnp.where(is_steep | ~(slopes < steepest), 1, slopes / steepest)
    weights = signs * jnp.where(by_rank, ranks, shares)
    return weights / jnp.maximum(jnp.linalg.norm(weights), 1)
