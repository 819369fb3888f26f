"""Matrix arithmetic on both rollouts of many pairs at once, without cancellation.

A quantity is carried as its value under K + rU and its difference quotient, so that no two nearly
equal numbers are ever subtracted, however small r is. The last axis runs over the pairs (the
lanes), where the compiler vectorises small matrix products.
"""

import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from azopg_jax.rollouts.base import Scalar

LARGEST_FUSED = 26
"""Up to this size, a product is plain arithmetic across the lanes, and not a library call."""


class Pair(NamedTuple):
    plus: Array
    """The value under K + rU."""
    slope: Any
    """(plus − minus) / 2r. It is None for a single rollout, which takes a third of the work."""

    def mean(self, radius: Scalar) -> Array:
        return self.plus if self.slope is None else self.plus - radius * self.slope

    def minus(self, radius: Scalar) -> Array:
        return self.mean(2 * radius)

    def constant(self, value: Array) -> "Pair":
        """A value that is the same under both gains, in this one's form."""
        return Pair(value, None if self.slope is None else jnp.zeros_like(value))

    def larger(self, radius: Scalar) -> Array:
        """Entry by entry, the larger magnitude under either gain."""
        return jnp.maximum(jnp.abs(self.plus), jnp.abs(self.minus(radius)))

    def map(self, linear: Callable[..., Array], *others: "Pair") -> "Pair":
        return jax.tree.map(linear, self, *others)

    def add(self, other: "Pair") -> "Pair":
        return self.map(operator.add, other)

    def scale(self, factor: Array | Scalar) -> "Pair":
        return self.map(lambda part: part * factor)

    def shift(self, amount: Array | Scalar) -> "Pair":
        """Add a multiple of the identity."""
        identity = np.eye(len(self.plus), dtype=self.plus.dtype)[..., None]
        return Pair(self.plus + amount * identity, self.slope)

    def combine(self, weights: Float[Array | np.ndarray, "*rows terms"]) -> "Pair":
        """Weighted sums of matrices that are stacked along the first axis."""
        weights = jnp.asarray(weights, self.plus.dtype)[..., None, None, None]
        return self.map(lambda part: (weights * part).sum(axis=-4))

    def transpose(self) -> "Pair":
        return self.map(lambda part: part.swapaxes(0, 1))

    def times(self, other: "Pair", radius: Scalar) -> "Pair":
        """The matrix product. Its quotient is exactly a′b₊ + a₋b′, or a′b₋ + a₊b′."""
        if self.slope is None:
            slope = None
        elif other.plus.shape[1] == 1:  # Without a₋, a small plant's matrices stay in the cache.
            slope = matmul(self.slope, other.minus(radius)) + matmul(self.plus, other.slope)
        else:
            slope = matmul(self.slope, other.plus) + matmul(self.minus(radius), other.slope)
        return Pair(matmul(self.plus, other.plus), slope)


def matmul(a: Float[Array, "i k #lanes"], b: Float[Array, "k j #lanes"]) -> Float[Array, "i j _"]:
    if len(a) <= LARGEST_FUSED:
        return (a[:, :, None] * b[None]).sum(axis=1)
    if a.shape[2] == b.shape[2] == 1:
        return (a[..., 0] @ b[..., 0])[..., None]
    return jnp.moveaxis(jnp.moveaxis(a, 2, 0) @ jnp.moveaxis(b, 2, 0), 0, 2)


def total(matrix: Float[Array, "i j lanes"]) -> Float[Array, " lanes"]:
    return matrix.sum(axis=(0, 1))


def larger_norm(pair: Pair, radius: Scalar) -> Float[Array, " lanes"]:
    """At least the Frobenius norm under either gain, and close to it where the two are alike."""
    return jnp.sqrt(total(pair.larger(radius) ** 2))


def spectral_bound(matrix: Float[Array, "n n lanes"]) -> Float[Array, " lanes"]:
    """The largest row sum, which no eigenvalue exceeds."""
    return jnp.abs(matrix).sum(axis=1).max(axis=0)
