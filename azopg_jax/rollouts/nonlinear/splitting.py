"""Nonlinear rollouts with process noise: adaptive steps from each of its impulses to the next."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from azopg_jax.jax_support.runtime import pytree, static
from azopg_jax.rollouts.base import Scalar
from azopg_jax.rollouts.nonlinear.runge_kutta import (
    Costs,
    Lanes,
    Loop,
    States,
    step_factor,
    take_step,
)

USUAL_RTOL = 1e-4
"""The splitting's own error is about this, so a tighter default would only take longer."""
_STEPS_FOR_AN_IMPULSE = 32
"""On average, beyond `max_steps`. Where f jumps, no step is shorter, or it would chatter."""
_BLOW_UP = 1e8
"""Of a state, over its size after the first impulse."""


class _Carry(NamedTuple):
    attempts: Int[Array, ""]
    left: Lanes
    """The time until the next impulse. It is zero for a lane that has been given up."""
    h: Lanes
    x: States
    velocity: States
    cost: Costs
    peak: Float[Array, "n lanes"]


@pytree
class Splitting:
    rtol: Scalar
    solver: str = static()
    max_steps: int = static()
    uses_time: bool = static()
    jumps: bool = static()

    def run(
        self, loop: Loop, start: States, horizon: Scalar, ceiling: Scalar
    ) -> tuple[Costs, States | None]:
        """A cost is the mean over the time. It is ∞ past `ceiling`, and NaN on failure."""
        noise = loop.noise
        seeds = loop.seeds
        assert noise
        assert seeds is not None
        count, interval = noise.grid(horizon)
        d = loop.scales[:, None]
        first_impulse = jnp.sqrt(interval * (noise.factor**2).sum(1, keepdims=True))
        initial = ((jnp.abs(start).max(1) + first_impulse) / d).max(0)

        def has_blown_up(carry: _Carry) -> Array:
            return (carry.peak / d).max(0) > _BLOW_UP * initial

        def advance(outer: tuple[Array, _Carry, States | None]) -> tuple[Array, _Carry, object]:
            index, carry, sample = outer
            end = (index + 1) * interval
            x = carry.x + noise.impulse(seeds, index, interval)[:, None]
            t = jnp.full_like(carry.left, end - interval)
            left = jnp.where(jnp.isfinite(carry.cost).all(0), interval, 0)
            carry = carry._replace(left=left, x=x, velocity=loop.velocity(t, x))
            allowed = self.max_steps + _STEPS_FOR_AN_IMPULSE * (index + 1.0)

            def is_busy(carry: _Carry) -> Array:
                return (carry.left > 0).any() & (carry.attempts < allowed)

            def attempt(carry: _Carry) -> _Carry:
                after = self._attempt(loop, carry, end, interval)
                # A step that is too short to pass any time has met a NaN, or an escape.
                is_stuck = (after.left > 0) & ~(after.h > 1e-9 * interval)
                cost = jnp.where(is_stuck, jnp.nan, after.cost)
                cost = jnp.where(has_blown_up(after), jnp.inf, cost)
                left = jnp.where(jnp.isfinite(cost).all(0), after.left, 0)
                return after._replace(cost=cost, left=left)

            carry = jax.lax.while_loop(is_busy, attempt, carry)
            cost = jnp.where(carry.left > 0, jnp.nan, carry.cost)
            cost = jnp.where(cost.min(0) >= ceiling * horizon, jnp.inf, cost)
            return index + 1, carry._replace(cost=cost), loop.sampling(sample, t, x)

        def goes_on(outer: tuple[Array, _Carry, object]) -> Array:
            return (outer[0] < count) & jnp.isfinite(outer[1].cost).all(0).any()

        zero = jnp.zeros(start.shape[-1])
        nothing = jnp.zeros(start.shape[1:])
        sizes = jnp.abs(start).max(1)
        first = _Carry(jnp.int32(0), zero, zero + interval, start, start, nothing, sizes)
        outer = jnp.int32(0), first, loop.sampling(None, zero, start)
        _, last, sample = jax.lax.while_loop(goes_on, advance, outer)  # type: ignore[arg-type]
        escaped = jnp.isnan(last.cost) & ((last.peak / d).max(0) > _BLOW_UP**0.5 * initial)
        return jnp.where(escaped, jnp.inf, last.cost / horizon), sample

    def _attempt(self, loop: Loop, carry: _Carry, end: Array, interval: Array) -> _Carry:
        h = jnp.minimum(carry.h, carry.left)
        step = take_step(self.solver, loop, end - carry.left, h, carry.x, carry.velocity)
        d = loop.scales[:, None]
        peak = jnp.maximum(carry.peak, jnp.maximum(jnp.abs(carry.x), jnp.abs(step.state)).max(1))
        # A state that only round-off has moved has no scale of its own.
        scale = jnp.maximum(peak, 1e-3 * d * (peak / d).max(0) + jnp.finfo(h.dtype).tiny)
        ratio = (jnp.abs(step.error).max(1) / scale).max(0) / self.rtol
        ratio = jnp.nan_to_num(ratio, nan=jnp.inf, posinf=jnp.inf)
        least = interval / _STEPS_FOR_AN_IMPULSE if self.jumps else 0
        is_moving = carry.left > 0
        keep = is_moving & ((ratio < 1) | ((h <= least) & (ratio < jnp.inf)))
        proposed = h * step_factor(self.solver, ratio)
        # A step that the next impulse has cut short says nothing against a longer one.
        proposed = jnp.where(keep & (h < carry.h), jnp.maximum(proposed, carry.h), proposed)
        return _Carry(
            attempts=carry.attempts + 1,
            left=jnp.where(keep, carry.left - h, carry.left),
            h=jnp.where(is_moving, proposed.clip(least, interval), carry.h),
            x=jnp.where(keep, step.state, carry.x),
            velocity=jnp.where(keep, step.velocity, carry.velocity),
            cost=jnp.where(keep, carry.cost + step.cost, carry.cost),
            peak=jnp.where(keep, peak, carry.peak),
        )
