"""The scales of a policy's inputs, and the length of rollouts that do not explode."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from azopg_jax.methods.natural_gradient import constants
from azopg_jax.methods.natural_gradient.geometry import Samples
from azopg_jax.rollouts.base import Scalar

Inputs = Float[Array, "n samples"]


class Standardisation(NamedTuple):
    mean: Float[Any, " n"]
    variance: Float[Any, " n"]

    @classmethod
    def unknown(cls, n: int) -> "Standardisation":
        return cls(np.zeros(n), np.zeros(n))

    def including(self, samples: Samples, rate: Scalar) -> "Standardisation":
        """A rate of one forgets all that came before."""
        shares = samples.of_better_sides / jnp.maximum(samples.of_better_sides.sum(), 1)
        x = jnp.where(rate < 1, self.clipped(samples.inputs), samples.inputs)
        # The mean of equal numbers must be exactly that number, or it would seem to have a spread.
        anchor = x[:, shares.argmax()]
        mean = anchor + ((x - anchor[:, None]) * shares).sum(1)
        variance = ((x - mean[:, None]) ** 2 * shares).sum(1)
        shift = mean - self.mean
        variance = (1 - rate) * (self.variance + rate * shift**2) + rate * variance
        return Standardisation(jnp.where(rate < 1, self.mean + rate * shift, mean), variance)

    def clipped(self, x: Inputs) -> Inputs:
        reach = constants.OUTLIER_SPREADS * jnp.sqrt(self.variance)
        reach = jnp.where(self._scales(True) > 0, reach, math.inf)
        return x.clip((self.mean - reach)[:, None], (self.mean + reach)[:, None])

    def standardised(self, x: Inputs, centred: bool) -> Inputs:
        x = x - self.mean[:, None] if centred else x
        return x * self._scales(centred)[:, None]

    def folded(self, layer: Float[Any, "rows _"], has_bias: bool) -> Float[Array, "rows _"]:
        """The layer that does to the inputs what this one does to them once standardised."""
        matrix = layer[:, : len(self.mean)] * self._scales(has_bias)
        if not has_bias:
            return matrix
        return jnp.column_stack([matrix, layer[:, -1] - (matrix * self.mean).sum(1)])

    def _scales(self, centred: bool) -> Float[Array, " n"]:
        """Zero for an input that has never changed, of which nothing can be learned."""
        if centred:
            varies = self.variance > (constants.STEADY * self.mean) ** 2
            return jnp.where(varies, 1 / jnp.sqrt(self.variance), 0)
        square = self.variance + (constants.MIN_SPREAD_WITHOUT_OFFSET * self.mean) ** 2
        return jnp.where(square > 0, 1 / jnp.sqrt(square), 0)


class Length(NamedTuple):
    """Of the rollouts. If the first policy's explode, they begin short, and grow as it improves."""

    longest: Float[Any, ""]
    """In steps or in time. It is infinite for whole ones."""
    halvings: Float[Any, ""]

    @property
    def is_whole(self) -> Bool[Array, ""]:
        return jnp.isinf(self.longest)

    def halved(self, durations: Float[Array, " rollouts"]) -> "Length":
        return Length(durations.mean() / 2, self.halvings + 1)

    def grown(self, growth: Float[Array, ""], durations: Float[Array, " rollouts"]) -> "Length":
        calm = growth < constants.CALM
        factor = jnp.where(calm, constants.LENGTHENING, constants.SLOW_LENGTHENING)
        none_was_cut = durations.max() < self.longest
        return self._replace(longest=jnp.where(none_was_cut, math.inf, self.longest * factor))


def growth(samples: Samples, phases: Float[Array, " samples"]) -> Float[Array, ""]:
    """The most that an input's geometric mean grows, from a rollout's third quarter to its last."""
    sizes = jnp.abs(samples.inputs)
    logs = jnp.log(jnp.where(sizes > 0, sizes, 1))

    def mean(inside: Bool[Array, " samples"]) -> Float[Array, " n"]:
        weights = samples.weights * inside * (sizes > 0)
        return (logs * weights).sum(1) / weights.sum(1)

    change = mean(phases >= 0.75) - mean((phases >= 0.5) & (phases < 0.75))
    return jnp.exp(jnp.nan_to_num(change).max(initial=0))
