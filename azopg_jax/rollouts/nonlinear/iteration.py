"""The costs of a nonlinear plant in discrete time. It takes the place of an `Integrator`."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from azopg_jax.jax_support.runtime import pytree, static
from azopg_jax.rollouts.base import Scalar, steps_in
from azopg_jax.rollouts.nonlinear.runge_kutta import Costs, Loop, States

_BLOW_UP = 1e8
"""A state that has grown by this factor when the steps run out counts as an overflow."""


class _Iterate(NamedTuple):
    step: Float[Array, ""]
    x: States
    cost: Costs
    peak: Float[Array, "n lanes"]
    running: Bool[Array, " lanes"]
    sample: States | None


@pytree
class Iteration:
    dt: Scalar
    max_steps: int = static()
    uses_time: bool = static()

    def run(
        self, loop: Loop, start: States, horizon: Scalar, ceiling: Scalar
    ) -> tuple[Costs, States | None]:
        """The loop's `velocity` is the next state. A cost is ∞ past `ceiling`, NaN on failure.

        With noise, a cost is the mean over the steps.
        """
        steps = steps_in(horizon, self.dt)
        unit = steps if loop.noise else 1
        d = loop.scales[:, None]
        # Once every state is this share of its peak, the cost to come is lost in round-off.
        settled = float(jnp.finfo(start.dtype).eps) ** 0.45

        def advance(carry: _Iterate) -> _Iterate:
            step, x, cost, peak, running, sample = carry
            rate = loop.running_cost(x)
            left = steps - step
            after = loop.velocity(jnp.full(running.shape, step * self.dt), x)
            if loop.noise and loop.seeds is not None:
                after += loop.noise.draw(loop.seeds, step + 1)[:, None]
            size = jnp.maximum(jnp.abs(x), jnp.abs(after)).max(1)
            peak = jnp.where(running, jnp.maximum(peak, size), peak)
            ended = left <= 1
            share = jnp.minimum(left, 1)
            if not (self.uses_time or loop.noise):
                stuck = (after == x).all((0, 1))
                common = d * (peak / d).max(0)
                ended |= stuck | (
                    size <= settled * jnp.maximum(peak, 100 * settled**2 * common)
                ).all(0)
                share = jnp.where(stuck, left, share)
            cost = jnp.where(running, cost + share * rate / unit, cost)
            # An overflow turns to NaN a step later, and must not pass for a fault in f.
            abandoned = (cost.min(0) >= ceiling) | (size.max(0) > jnp.finfo(size.dtype).max ** 0.25)
            cost = jnp.where(running & abandoned & ~ended, jnp.inf, cost)
            running &= ~(ended | abandoned | jnp.isnan(cost).any(0))
            sample = loop.sampling(sample, step * self.dt, x)
            return _Iterate(step + 1, after, cost, peak, running, sample)

        sizes = jnp.abs(start).max(1)
        zero = jnp.zeros(())
        sample = loop.sampling(None, zero, start)
        first = _Iterate(zero, start, jnp.zeros(start.shape[1:]), sizes, sizes[0] >= 0, sample)
        last = jax.lax.while_loop(
            lambda carry: carry.running.any() & (carry.step < self.max_steps), advance, first
        )
        grown = (last.peak / d).max(0) > _BLOW_UP * (sizes / d).max(0)
        grown &= sizes.any(0)
        return jnp.where(last.running, jnp.where(grown, jnp.inf, jnp.nan), last.cost), last.sample
