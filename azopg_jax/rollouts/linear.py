"""The closed loop of a linear plant, and the Taylor step that both of its kernels take."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from azopg_jax.rollouts.base import Kernel, Outcome, Scalar, Span
from azopg_jax.rollouts.pairs import Pair, matmul, total
from azopg_jax.runtime import pytree


class ClosedLoop(NamedTuple):
    """ẋ = Mx, with running cost xᵀWx."""

    M: Pair
    W: Pair
    start: Pair
    radius: Scalar

    def outcome(self, gramian: Pair, shrinkage: Array, duration: Array) -> Outcome:
        cost = Pair(
            total(self.W.plus * gramian.plus),
            total(self.W.slope * gramian.plus + self.W.minus(self.radius) * gramian.slope),
        )
        return Outcome(
            cost=cost.mean(self.radius),
            slope=cost.slope,
            gramian=jnp.moveaxis(gramian.mean(self.radius), 2, 0),
            shrinkage=shrinkage,
            duration=jnp.broadcast_to(duration, shrinkage.shape),
        )


@pytree
class LinearKernel(Kernel):
    A: Float[Array, "n n"]
    B: Float[Array, "n m"]
    Q: Float[Array, "n n"]
    R: Float[Array, "m m"]
    N: Float[Array, "n m"]

    def close_loop(
        self,
        gains: Float[Array, "batch m n"],
        directions: Float[Array, "batch m n"],
        states: Float[Array, "batch n s"],
        radius: Scalar,
        span: Span,
    ) -> ClosedLoop:
        def lanes_last(array: Array) -> Array:
            return jnp.moveaxis(array, 0, 2)

        def constant(matrix: Array) -> Pair:
            return Pair(matrix[..., None], jnp.zeros_like(matrix[..., None]))

        def times_gain(matrix: Array) -> Pair:
            return K.map(lambda part: matmul(matrix[..., None], part))

        K = Pair(gains + radius * directions, directions).map(lanes_last)
        M = constant(self.A).add(times_gain(-self.B)).shift(-span.discount)
        # W need not be symmetric, since it only ever meets a symmetric Gramian.
        weighted = times_gain(self.R).add(constant(-2 * self.N.T))
        W = constant(self.Q).add(K.transpose().times(weighted, radius)).shift(span.penalty)
        start = Pair(states, jnp.zeros_like(states)).map(lanes_last)
        return ClosedLoop(M, W, start, radius)


@functools.cache
def _gauss_rule(degree: int, nodes: int) -> Float[np.ndarray, "nodes+1 degree+1"]:
    """Rows that evaluate a polynomial at Gauss nodes in [0, 1], times √weight, and then at 1."""
    points, weights = np.polynomial.legendre.leggauss(nodes)
    powers = np.vander(np.append((points + 1) / 2, 1), degree + 1, increasing=True)
    return np.sqrt(np.append(weights / 2, 1))[:, None] * powers


def taylor_step(
    M: Pair, state: Pair, step: Scalar, radius: Scalar, degree: int, nodes: int
) -> tuple[Pair, Pair, Pair]:
    """Advance ẋ = Mx by its Taylor series: the new state, its last term, and ∫ x xᵀ dt."""

    def next_term(term: Pair, factor: Array) -> tuple[Pair, Pair]:
        return M.times(term, radius).scale(factor), term

    dtype = state.plus.dtype
    last, terms = jax.lax.scan(next_term, state, step / np.arange(1, degree + 2, dtype=dtype))
    values = terms.combine(_gauss_rule(degree, nodes))
    n, _, lanes = state.plus.shape
    samples = values.map(lambda part: part[:-1].swapaxes(0, 1).reshape(n, -1, lanes))
    gramian = samples.times(samples.transpose(), radius).scale(step)
    return values.map(lambda part: part[-1]).add(last), last, gramian
