"""Rollouts of a linear plant to round-off, by doubling.

One Taylor step over h = τ/2ᵏ gives E = exp(Mh) − I and X = ∫₀ʰ x xᵀ dt. Each doubling then sets
X ← X + (I + E) X (I + E)ᵀ and E ← 2E + E². Work grows with log τ, and an unstable gain gets its
true truncated cost. Carrying E, not exp(Mh), keeps the slow modes of a stiff plant accurate.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from azopg_jax.jax_support.runtime import pytree
from azopg_jax.rollouts.base import Scalar
from azopg_jax.rollouts.gramians import Outcome, Span, mark_failures
from azopg_jax.rollouts.linear.kernel import ClosedLoop, LinearKernel, taylor_step
from azopg_jax.rollouts.linear.pairs import Pair, larger_norm, matmul, spectral_bound

# With ‖Mh‖ ≤ _REACH, this degree and this many Gauss nodes are both good to about 10⁻¹².
_REACH = 2.0
DEGREE = 19
NODES = 8
_BLOCK = 4
_FORM_DEGREE = 27  # A quadratic form changes twice as fast as x.

Sums = TypeVar("Sums")


class FirstStep(NamedTuple):
    E: Pair
    length: Array
    doublings: Array
    usable: Bool[Array, " lanes"]


@pytree
class ExactKernel(LinearKernel):
    def solve(self, loop: ClosedLoop, span: Span, precise: bool) -> Outcome:
        first = first_step(loop, span)
        radius = loop.radius
        _, _, X = taylor_step(loop.M, loop.start, first.length, radius, DEGREE, NODES)
        F, X, duration = double(first, radius, span, precise, lambda F, X: then(X, F, X, radius), X)
        shrinkage = loop.shrinkage(matmul(F.plus, loop.start.plus))
        return checked(loop.outcome(X, shrinkage, duration), first)

    def explain_failure(self) -> str:
        return "the exact kernel overflowed. Lower method.step_size or method.horizon"


def first_step(loop: ClosedLoop, span: Span) -> FirstStep:
    radius = loop.radius
    bound = jnp.maximum(spectral_bound(loop.M.plus), spectral_bound(loop.M.minus(radius)))
    # A lane with an absurd gain is given up, lest the shared step underflow for the others.
    absurd = jnp.finfo(bound.dtype).max ** 0.5
    usable = (bound < absurd) & (jnp.isinf(span.horizon) | (bound * span.horizon < absurd))
    largest = jnp.max(jnp.where(usable, bound, 0))
    powers = _powers(loop.M.scale(1 / jnp.where(largest > 0, largest, 1)), radius)
    # ‖M⁴‖^¼ is nearer than ‖M‖ to the fastest rate, which saves a doubling or two.
    rate = jnp.max(jnp.where(usable, larger_norm(powers[-1], radius), 0)) ** (1 / _BLOCK)
    horizon, speed = span.bounded(largest * jnp.clip(rate, 1 / 8, 1) / _REACH, 2.0**20)
    doublings = jnp.maximum(jnp.ceil(jnp.log2(speed * horizon)), 0).astype(jnp.int32)
    step = horizon / 2.0**doublings
    E = _expm1(powers, jnp.where(largest > 0, largest * step, 0), radius)
    return FirstStep(E, step, doublings, usable)


def double(
    first: FirstStep,
    radius: Scalar,
    span: Span,
    precise: bool,
    extend: Callable[[Pair, Sums], Sums],
    sums: Sums,
) -> tuple[Pair, Sums, Array]:
    """The last exp(Mt), the sums up to t, and t. `extend` takes sums from t to 2t."""
    # The cost that remains after exp(Mt) has shrunk to this is of the order of its square.
    settled = jnp.finfo(first.length.dtype).eps ** (0.5 if precise else 0.4)

    def unfinished(carry: tuple[Array, Pair, Sums, Array]) -> Array:
        done, _, _, size = carry
        going = first.usable & (size > settled) & (size < span.escape)
        return (done < first.doublings) & going.any()

    def twice(carry: tuple[Array, Pair, Sums, Array]) -> tuple[Array, Pair, Sums, Array]:
        done, E, sums, _ = carry
        sums = extend(E.shift(1), sums)
        E = E.scale(2).add(E.times(E, radius))
        return done + 1, E, sums, larger_norm(E.shift(1), radius)

    start = jnp.int32(0), first.E, sums, jnp.ones_like(first.E.plus[0, 0])
    done, E, sums, _ = jax.lax.while_loop(unfinished, twice, start)
    return E.shift(1), sums, first.length * 2.0**done


def then(before: Pair, F: Pair, after: Pair, radius: Scalar) -> Pair:
    """The Gramian of some time, whose transition matrix is F, and then of some more."""
    return before.add(F.times(after, radius).times(F.transpose(), radius))


def integrated_form(M: Pair, W: Pair, radius: Scalar, step: Array) -> Pair:
    """P after one step, by the Taylor series of Ṗ = MᵀP + PM + W from zero."""

    def horner(P: Pair, order: Array) -> tuple[Pair, None]:
        half = P.times(M, radius).scale(2).add(W)
        return half.add(half.transpose()).scale(step / order / 2), None

    orders = jnp.arange(_FORM_DEGREE, 0, -1, dtype=step.dtype)
    return jax.lax.scan(horner, W.scale(0.0), orders)[0]


def checked(outcome: Outcome, first: FirstStep) -> Outcome:
    # I + E holds no digits below round-off, so a smaller size would be noise.
    shrinkage = jnp.maximum(outcome.shrinkage, 100 * jnp.finfo(outcome.cost.dtype).eps)
    return mark_failures(outcome._replace(shrinkage=shrinkage), first.usable, ~first.usable)


def _powers(M: Pair, radius: Scalar) -> list[Pair]:
    square = M.times(M, radius)
    return [M, square, square.times(M, radius), square.times(square, radius)]


def _expm1(powers: list[Pair], step: Array, radius: Scalar) -> Pair:
    """exp(M step) − I by its Taylor series, in the few products of Paterson and Stockmeyer."""
    orders = np.arange(DEGREE + 1)
    inverse_factorials = np.array([0] + [1 / math.factorial(k) for k in orders[1:]], step.dtype)
    blocks = (inverse_factorials * step**orders).reshape(-1, _BLOCK)

    def polynomial(block: Float[Array, " block"]) -> Pair:
        first, second, third = (powers[k].scale(block[k + 1]) for k in range(_BLOCK - 1))
        return first.add(second).add(third).shift(block[0])

    def horner(value: Pair, block: Array) -> tuple[Pair, None]:
        return powers[-1].times(value, radius).add(polynomial(block)), None

    return jax.lax.scan(horner, polynomial(blocks[-1]), blocks[:-1], reverse=True)[0]
