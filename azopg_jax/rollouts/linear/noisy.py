"""Rollouts of a linear plant with process noise. Cost and Gramian are means over the time."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from azopg_jax.jax_support.runtime import Runtime, pytree
from azopg_jax.rollouts.base import steps_in
from azopg_jax.rollouts.gramians import Outcome, Span, mark_failures
from azopg_jax.rollouts.linear.exact import (
    ExactKernel,
    checked,
    double,
    first_step,
    integrated_form,
    then,
)
from azopg_jax.rollouts.linear.kernel import ClosedLoop, LinearKernel, Matrices
from azopg_jax.rollouts.linear.pairs import Pair
from azopg_jax.rollouts.linear.sampled import SampledKernel
from azopg_jax.rollouts.noise import Noise
from azopg_jax.units import optimal_rates

_MOST_IMPULSES = 2**16
"""Their spacing leaves the mean as it is, so a longer horizon only spreads them out."""


def noisy_kernel(
    matrices: Matrices,
    W: Float[np.ndarray, "n n"],
    dt: float | None,
    spacing: float | None,
    runtime: Runtime,
) -> LinearKernel:
    kernel: LinearKernel
    if dt:
        kernel = NoisySampledKernel.of(matrices, runtime, dt=runtime.put(dt))
    else:
        kernel = NoisyKernel.of(matrices, runtime)
    A, B, Q, R, d = (np.asarray(getattr(kernel, name), float) for name in (*"ABQR", "scales"))
    slowest, fastest = np.divide(optimal_rates(A, B, Q, R), dt or 1).tolist()
    noise = Noise.of(W / np.outer(d, d), (slowest, fastest), runtime, spacing, _MOST_IMPULSES)
    return dataclasses.replace(kernel, noise=noise)


@pytree
class NoisyKernel(ExactKernel):
    """It is exact between the impulses, so the states just after them give the whole Gramian."""

    def solve(self, loop: ClosedLoop, span: Span, precise: bool) -> Outcome:
        noise = self.noise
        seeds = loop.seeds
        assert noise
        assert seeds is not None
        radius = loop.radius
        count, interval = noise.grid(span.horizon)
        between = Span(interval)
        first = first_step(loop, between)
        F, _, _ = double(first, radius, between, True, lambda F, nothing: nothing, None)
        _, squares = _driven(loop, F, lambda index: noise.impulse(seeds, index, interval), count)
        X = integrated_form(loop.M.transpose(), squares, radius, first.length)
        _, X, _ = double(first, radius, between, True, lambda F, X: then(X, F, X, radius), X)
        return checked(_mean(loop, X.scale(1 / span.horizon), span), first)


@pytree
class NoisySampledKernel(SampledKernel):
    def solve(self, loop: ClosedLoop, span: Span, precise: bool) -> Outcome:
        noise = self.noise
        seeds = loop.seeds
        assert noise
        assert seeds is not None
        steps = steps_in(span.horizon, self.dt)
        whole = jnp.floor(steps)

        def added(index: Array) -> Array:
            return jnp.where(index > 0, noise.draw(seeds, index), 0)

        count = whole.astype(jnp.int32)
        x, X = _driven(loop, loop.M.shift(1), added, count)
        x = _moved(x, added(count))
        X = X.add(x.times(x.transpose(), loop.radius).scale(steps - whole))
        return mark_failures(_mean(loop, X.scale(1 / steps), span), True, False)


def _driven(
    loop: ClosedLoop, F: Pair, impulse: Callable[[Array], Array], count: Array
) -> tuple[Pair, Pair]:
    """The last state, and the sum of x xᵀ just after each impulse. F leads from one to the next."""

    def advance(index: Array, carry: tuple[Pair, Pair]) -> tuple[Pair, Pair]:
        x, squares = carry
        x = _moved(x, impulse(index))
        return F.times(x, loop.radius), squares.add(x.times(x.transpose(), loop.radius))

    nothing = F.constant(jnp.zeros_like(F.plus))
    return jax.lax.fori_loop(jnp.int32(0), count, advance, (loop.start, nothing))


def _moved(x: Pair, impulse: Float[Array, "n lanes"]) -> Pair:
    return x._replace(plus=x.plus + impulse[:, None])


def _mean(loop: ClosedLoop, gramian: Pair, span: Span) -> Outcome:
    """A driven state never dies out, so its shrinkage says nothing."""
    return loop.outcome(gramian, jnp.ones_like(gramian.plus[0, 0]), jnp.asarray(span.horizon))
