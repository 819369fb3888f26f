"""Rollouts of a linear plant to round-off, by doubling.

One Taylor step over h = τ/2ᵏ gives E = exp(Mh) − I and X = ∫₀ʰ x xᵀ dt. Each doubling then sets
X ← X + (I + E) X (I + E)ᵀ and E ← 2E + E². Work grows with log τ, and an unstable gain gets its
true truncated cost. Carrying E, not exp(Mh), keeps the slow modes of a stiff plant accurate.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from azopg_jax.rollouts.base import Outcome, Scalar, Span, mark_failures
from azopg_jax.rollouts.linear import LinearKernel, taylor_step
from azopg_jax.rollouts.pairs import Pair, matmul, norm, spectral_bound
from azopg_jax.runtime import pytree

# With ‖Mh‖ ≤ _REACH, this degree and this many Gauss nodes are both good to about 10⁻¹².
_REACH, _DEGREE, _NODES = 2.0, 19, 8
_BLOCK = 4


@pytree
class ExactKernel(LinearKernel):
    def simulate_tile(
        self,
        gains: Float[Array, "batch m n"],
        directions: Float[Array, "batch m n"],
        states: Float[Array, "batch n s"],
        radius: Scalar,
        span: Span,
        precise: bool,
    ) -> Outcome:
        loop = self.close_loop(gains, directions, states, radius, span)
        bound = jnp.maximum(spectral_bound(loop.M.plus), spectral_bound(loop.M.minus(radius)))
        # A lane with an absurd gain is given up, lest the shared step underflow for the others.
        absurd = jnp.finfo(bound.dtype).max ** 0.5
        usable = (bound < absurd) & (jnp.isinf(span.horizon) | (bound * span.horizon < absurd))
        horizon, speed = span.bounded(jnp.max(jnp.where(usable, bound, 0)) / _REACH, 2.0**20)
        doublings = jnp.maximum(jnp.ceil(jnp.log2(speed * horizon)), 0).astype(jnp.int32)
        step = jnp.ldexp(horizon, -doublings)

        # What remains of the cost after exp(Mt) has shrunk to this is below round-off.
        settled = jnp.finfo(bound.dtype).eps ** 0.5

        def unfinished(carry: tuple[Array, Pair, Pair]) -> Array:
            done, E, _ = carry
            size = norm(E.shift(1).plus) + norm(E.shift(1).minus(radius))
            return (done < doublings) & jnp.any(usable & (size > settled) & (size < span.escape))

        def double(carry: tuple[Array, Pair, Pair]) -> tuple[Array, Pair, Pair]:
            done, E, X = carry
            moved = X.add(E.times(X, radius))
            moved = moved.add(moved.times(E.transpose(), radius))
            return done + 1, E.scale(2).add(E.times(E, radius)), X.add(moved)

        _, _, X = taylor_step(loop.M, loop.start, step, radius, _DEGREE, _NODES)
        E = _expm1(loop.M.scale(step), radius)
        done, E, X = jax.lax.while_loop(unfinished, double, (jnp.int32(0), E, X))

        final = matmul(E.shift(1).plus, loop.start.plus)
        # I + E holds no digits below round-off, so a smaller size would be noise.
        shrinkage = jnp.maximum(norm(final) / norm(loop.start.plus), settled**1.75)
        outcome = loop.outcome(X, shrinkage, jnp.ldexp(step, done))
        return mark_failures(outcome, solved=usable, overflowed=~usable)

    def explain_failure(self) -> str:
        return "the exact kernel overflowed. Lower method.step_size or method.horizon"


def _expm1(M: Pair, radius: Scalar) -> Pair:
    """exp(M) − I by its Taylor series, in the few products of Paterson and Stockmeyer."""
    square = M.times(M, radius)
    powers = [M, square, square.times(M, radius)]
    top = square.times(square, radius)
    coefficients = [0.0] + [1 / math.factorial(k) for k in range(1, _DEGREE + 1)]
    blocks = np.array(coefficients, M.plus.dtype).reshape(-1, _BLOCK)

    def polynomial(block: Float[Array | np.ndarray, " block"]) -> Pair:
        terms = [power.scale(block[k + 1]) for k, power in enumerate(powers)]
        return terms[0].add(terms[1]).add(terms[2]).shift(block[0])

    def horner(value: Pair, block: Array) -> tuple[Pair, None]:
        return top.times(value, radius).add(polynomial(block)), None

    return jax.lax.scan(horner, polynomial(blocks[-1]), blocks[:-1], reverse=True)[0]
