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

from azopg_jax.rollouts.base import Scalar
from azopg_jax.rollouts.linear import ClosedLoop, LinearKernel, taylor_step
from azopg_jax.rollouts.outcome import Outcome, Span, mark_failures
from azopg_jax.rollouts.pairs import Pair, larger_norm, matmul, spectral_bound
from azopg_jax.runtime import pytree

# With ‖Mh‖ ≤ _REACH, this degree and this many Gauss nodes are both good to about 10⁻¹².
_REACH, _DEGREE, _NODES = 2.0, 19, 8
_BLOCK = 4


@pytree
class ExactKernel(LinearKernel):
    def solve(self, loop: ClosedLoop, span: Span, precise: bool) -> Outcome:
        radius = loop.radius
        bound = jnp.maximum(spectral_bound(loop.M.plus), spectral_bound(loop.M.minus(radius)))
        # A lane with an absurd gain is given up, lest the shared step underflow for the others.
        absurd = jnp.finfo(bound.dtype).max ** 0.5
        usable = (bound < absurd) & (jnp.isinf(span.horizon) | (bound * span.horizon < absurd))
        largest = jnp.max(jnp.where(usable, bound, 0))
        unit = jnp.where(largest > 0, largest, 1)
        powers = _powers(loop.M.scale(1 / unit), radius)
        # ‖M⁴‖^¼ is nearer than ‖M‖ to the fastest rate, which saves a doubling or two.
        rate = jnp.max(jnp.where(usable, larger_norm(powers[-1], radius), 0)) ** (1 / _BLOCK)
        horizon, speed = span.bounded(largest * jnp.clip(rate, 1 / 8, 1) / _REACH, 2.0**20)
        doublings = jnp.maximum(jnp.ceil(jnp.log2(speed * horizon)), 0).astype(jnp.int32)
        step = horizon / 2.0**doublings

        # The cost that remains after exp(Mt) has shrunk to this is of the order of its square.
        settled = jnp.finfo(bound.dtype).eps ** (0.5 if precise else 0.4)

        def unfinished(carry: tuple[Array, Pair, Pair, Array]) -> Array:
            done, _, _, size = carry
            return (done < doublings) & jnp.any(usable & (size > settled) & (size < span.escape))

        def double(carry: tuple[Array, Pair, Pair, Array]) -> tuple[Array, Pair, Pair, Array]:
            done, E, X, _ = carry
            F = E.shift(1)
            X = X.add(F.times(X, radius).times(F.transpose(), radius))
            E = E.scale(2).add(E.times(E, radius))
            return done + 1, E, X, larger_norm(E.shift(1), radius)

        _, _, X = taylor_step(loop.M, loop.start, step, radius, _DEGREE, _NODES)
        E = _expm1(powers, jnp.where(largest > 0, largest * step, 0), radius)
        first = jnp.int32(0), E, X, jnp.ones_like(bound)
        done, E, X, _ = jax.lax.while_loop(unfinished, double, first)

        final = matmul(E.shift(1).plus, loop.start.plus)
        # I + E holds no digits below round-off, so a smaller size would be noise.
        shrinkage = jnp.maximum(loop.shrinkage(final), 100 * jnp.finfo(bound.dtype).eps)
        outcome = loop.outcome(X, shrinkage, step * 2.0**done)
        return mark_failures(outcome, solved=usable, overflowed=~usable)

    def explain_failure(self) -> str:
        return "the exact kernel overflowed. Lower method.step_size or method.horizon"


def _powers(M: Pair, radius: Scalar) -> list[Pair]:
    square = M.times(M, radius)
    return [M, square, square.times(M, radius), square.times(square, radius)]


def _expm1(powers: list[Pair], step: Array, radius: Scalar) -> Pair:
    """exp(M step) − I by its Taylor series, in the few products of Paterson and Stockmeyer."""
    orders = np.arange(_DEGREE + 1)
    inverse_factorials = np.array([0] + [1 / math.factorial(k) for k in orders[1:]], step.dtype)
    blocks = (inverse_factorials * step**orders).reshape(-1, _BLOCK)

    def polynomial(block: Float[Array, " block"]) -> Pair:
        first, second, third = (powers[k].scale(block[k + 1]) for k in range(_BLOCK - 1))
        return first.add(second).add(third).shift(block[0])

    def horner(value: Pair, block: Array) -> tuple[Pair, None]:
        return powers[-1].times(value, radius).add(polynomial(block)), None

    return jax.lax.scan(horner, polynomial(blocks[-1]), blocks[:-1], reverse=True)[0]
