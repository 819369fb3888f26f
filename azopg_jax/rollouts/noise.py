"""Process noise. In continuous time it is a train of impulses, with the noise's own intensity.

That is Strang's splitting of dx = f dt + G dB: the plant moves freely between the impulses. On a
linear plant each impulse adds its own cost, so the long-run mean is tr(PW) at any spacing, however
stiff the plant. Otherwise its error is of the second order. The impulses depend on the seed and
the horizon alone, so rollouts under different gains meet the same ones.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, Integer

from azopg_jax.jax_support.runtime import Runtime, pytree
from azopg_jax.rollouts.base import Scalar
from azopg_jax.units import square_root

_SPACING = 0.25
"""Of the impulses, in time constants of the fastest mode."""
_WIDEST_RATIO = 30
"""A mode that is this much faster than the slowest averages its noise out within the others'."""
_FEWEST_IMPULSES = 64
_TIME_CONSTANTS = 100
"""Of the slowest mode, over which a mean is about a hundredth short of its limit."""


@pytree
class Noise:
    factor: Float[Array, "n rank"]
    """G, with GGᵀ = W."""
    spacing: Scalar
    most_impulses: Scalar
    horizon: Scalar
    """One that is long enough to average over."""

    @classmethod
    def of(
        cls,
        W: Float[np.ndarray, "n n"],
        rates: tuple[float, float],
        runtime: Runtime,
        spacing: float | None = None,
        most_impulses: float = 2**30,
    ) -> "Noise":
        """`rates` are the closed loop's slowest and fastest. `spacing` is the user's own."""
        slowest, fastest = rates if rates[1] else (1.0, 1.0)
        factor = square_root(W)
        factor = factor[:, factor.any(axis=0)]
        usual = _SPACING / min(fastest, _WIDEST_RATIO * slowest)
        horizon = _TIME_CONSTANTS / slowest
        horizon = round(horizon, 1 - math.floor(math.log10(horizon)))
        most = 2**30 if spacing else most_impulses
        return cls(*map(runtime.put, (factor, spacing or usual, most, horizon)))

    def grid(self, horizon: Scalar) -> tuple[Int[Array, ""], Float[Array, ""]]:
        """The number of impulses, and the time between two."""
        count = jnp.ceil(horizon / self.spacing).clip(_FEWEST_IMPULSES, self.most_impulses)
        return count.astype(jnp.int32), jnp.asarray(horizon / count)

    def draw(self, seeds: Integer[Array, " lanes"], index: Array) -> Float[Array, "n lanes"]:
        """With the covariance W."""

        def normals(seed: Array) -> Array:
            # With a zero, the key would be the one that draws that seed's initial state.
            words = jnp.stack([seed.astype(jnp.uint32), index.astype(jnp.uint32) + 1])
            key = jax.random.wrap_key_data(words, impl="threefry2x32")
            # Single precision is quicker, and gives both precisions the same draws.
            return jax.random.normal(key, self.factor.shape[1:], jnp.float32)

        drawn = jax.vmap(normals, out_axes=1)(seeds).astype(self.factor.dtype)
        return (self.factor[..., None] * drawn).sum(axis=1)

    def impulse(
        self, seeds: Integer[Array, " lanes"], index: Array, interval: Scalar
    ) -> Float[Array, "n lanes"]:
        """At the start of that interval. The first stands for half of one, as in a trapezoid."""
        return jnp.sqrt(jnp.where(index == 0, interval / 2, interval)) * self.draw(seeds, index)
