"""Rollouts of a linear plant in discrete time, to round-off, in work that grows with log τ.

The horizon and the discount are in units of time, as for any plant. The cost is the plain sum over
the steps, of which a last one that the horizon cuts counts in part.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from azopg_jax.jax_support.runtime import pytree
from azopg_jax.rollouts.base import Scalar, steps_in
from azopg_jax.rollouts.gramians import Outcome, Span
from azopg_jax.rollouts.linear.exact import FirstStep, checked, double, then
from azopg_jax.rollouts.linear.kernel import ClosedLoop, LinearKernel
from azopg_jax.rollouts.linear.pairs import Pair, larger_norm, matmul

_AFFORDABLE = 2.0**20
_MOST_STEPS = 2.0**60
"""Time constants of the fastest mode, for a horizon that is left open; and steps, for any."""


@pytree
class SampledKernel(LinearKernel):
    """Its `A` is the plant's less the identity, which keeps the digits of slow modes."""

    dt: Float[Array, ""]

    def close_loop(self, radius: Scalar, span: Span, *batch: Any) -> ClosedLoop:  # type: ignore[override]
        """Its M is the step's matrix less the identity too."""
        loop = super().close_loop(radius, span._replace(discount=0.0), *batch)
        exponent = -span.discount * self.dt
        return loop._replace(M=loop.M.scale(jnp.exp(exponent)).shift(jnp.expm1(exponent)))

    def solve(self, loop: ClosedLoop, span: Span, precise: bool) -> Outcome:
        radius = loop.radius
        sizes = larger_norm(loop.M, loop.radius)
        usable = sizes < jnp.finfo(sizes.dtype).max ** 0.25
        speed = jnp.minimum(jnp.max(jnp.where(usable, sizes, 0)), 1) / self.dt
        steps = jnp.minimum(steps_in(span.bounded(speed, _AFFORDABLE)[0], self.dt), _MOST_STEPS)
        # A state can take a step for each of its entries to show that it dies out.
        doublings = jnp.ceil(jnp.log2(jnp.maximum(steps, 4 * len(self.A)))).astype(jnp.int32)
        first = FirstStep(loop.M, self.dt, doublings, usable)
        X = loop.start.times(loop.start.transpose(), radius)
        if precise:
            F, X, duration = double(
                first, radius, span, True, lambda F, X: then(X, F, X, radius), X
            )
        else:
            F, X = _exactly(first, steps, X, radius)
            duration = steps * self.dt
        outcome = loop.outcome(X, loop.shrinkage(matmul(F.plus, loop.start.plus)), duration)
        return checked(outcome._replace(upper_gramian=jnp.moveaxis(X.plus, 2, 0)), first)

    def explain_failure(self) -> str:
        return "the rollouts overflowed. Lower method.step_size or method.horizon"


def _exactly(first: FirstStep, steps: Array, one: Pair, radius: Scalar) -> tuple[Pair, Pair]:
    """The matrix and the Gramian of that many steps, from the highest binary digit down."""
    whole = jnp.floor(steps)
    M = first.E.shift(1)
    settled = jnp.finfo(steps.dtype).eps ** 0.4

    def unfinished(carry: tuple[Array, Pair, Pair]) -> Array:
        digit, E, _ = carry
        size = larger_norm(E.shift(1), radius)
        return (digit >= 1) & (first.usable & (size > settled) & jnp.isfinite(size)).any()

    def next_digit(carry: tuple[Array, Pair, Pair]) -> tuple[Array, Pair, Pair]:
        digit, E, X = carry
        X = then(X, E.shift(1), X, radius)
        E = E.scale(2).add(E.times(E, radius))
        E, X = jax.lax.cond(
            jnp.floor(whole / digit) % 2 == 1,
            lambda: (E.add(first.E).add(first.E.times(E, radius)), then(one, M, X, radius)),
            lambda: (E, X),
        )
        return digit / 2, E, X

    highest = jnp.ldexp(jnp.ones_like(whole), jnp.frexp(jnp.maximum(whole, 1))[1] - 1)
    start = highest, first.E.scale(0.0), one.scale(0.0)
    _, E, X = jax.lax.while_loop(unfinished, next_digit, start)
    return E.shift(1), then(X, E.shift(1), one.scale(steps - whole), radius)
