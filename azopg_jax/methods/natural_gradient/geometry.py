"""How weights are perturbed: the coordinates in which a step of one matters, whatever the units."""

from typing import Any, NamedTuple, Protocol, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Integer

from azopg_jax.jax_support.runtime import as_one_kernel, computes_on_cpu
from azopg_jax.methods.base import Parameters, Tree
from azopg_jax.rollouts.base import Actors, Scalar

Noise = Float[Array, "width count"]
"""A column for each direction, whose entries are independent, with unit variance."""


class Samples(NamedTuple):
    """Inputs that the policy has been given. Each weight is zero or one."""

    inputs: Float[Array, "n samples"]
    weights: Float[Array, " samples"]
    of_better_sides: Float[Array, " samples"]

    @property
    def shares(self) -> Float[Array, " samples"]:
        return self.weights / jnp.maximum(self.weights.sum(), 1)

    def root_mean_square(self, outputs: Float[Array, "m samples"]) -> Float[Array, ""]:
        return jnp.sqrt((outputs**2 * self.shares).sum() / len(outputs))


@runtime_checkable
class Geometry(Protocol):
    """A `@pytree`. Its weights are any pytree, and its metric is what it has learned of scales."""

    @property
    def width(self) -> int:
        """The random numbers in one direction."""

    def first(self, parameters: Parameters) -> tuple[Tree, Tree]:
        """The weights and the metric, in NumPy."""

    def flat(self, weights: Tree, metric: Tree) -> Float[Array, " size"]:
        """The parameters, in the user's units."""

    def observe(
        self,
        weights: Tree,
        metric: Tree,
        samples: Samples,
        radius: Scalar,
        age: Scalar,
        is_late: Scalar,
    ) -> Tree:
        """The next metric. `age` counts the earlier calls that it is to remember.

        Once `is_late`, steps are too short to undo any change that this makes to the policy.
        """

    def perturbed(
        self, weights: Tree, metric: Tree, radius: Scalar, noise: Noise, signs: Any
    ) -> Actors:
        """A policy for each direction, which is taken as often as its sign says."""

    def unperturbed(self, parameters: Float[Any, " size"], count: int) -> Actors: ...

    def change(
        self, metric: Tree, radius: Scalar, noise: Noise, factors: Float[Array, " count"]
    ) -> Tree:
        """That sum of the perturbations."""

    def distance(self, one: Tree, other: Tree, metric: Tree, samples: Samples) -> Float[Array, ""]:
        """Between two sets of weights, in the radius's units."""

    def regularised(self, weights: Tree, decay: Scalar) -> Tree:
        """After a step: within their bounds, and less that share where they are to decay."""


def noise_of(seeds: Integer[Any, " count"], width: int) -> Noise:
    """Each direction depends on its seed alone. Bytes are four times as quick to draw as floats."""

    def words(seed: Array) -> Array:
        key = jnp.stack([np.uint32(0xD12EC7), seed.astype(jnp.uint32)])
        key = jax.random.wrap_key_data(key, impl="threefry2x32")
        return jax.random.bits(key, (-(-width // 4),), jnp.uint32)

    draw = jax.vmap(words, out_axes=1)
    bits = (as_one_kernel(draw) if computes_on_cpu() else draw)(seeds)
    shifts = np.arange(0, 32, 8, dtype=np.uint32)[:, None, None]
    numbers = ((bits >> shifts) & 255).astype(jnp.int32).reshape(-1, len(seeds))[:width]
    return (numbers.astype(float) - 127.5) / float(np.arange(256).std())
