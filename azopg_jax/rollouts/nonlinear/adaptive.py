"""Nonlinear rollouts from start to end: their step sizes, and when each may stop.

Every state is judged on its own scale, which is the largest value that it has had.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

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

_BLOW_UP = 1e4  # A solver that stalls beyond this growth has met a finite escape time.
_STEPS_WITH_TIME = 1000
_WINDOW = 64
"""Attempts at a step, which are more than it takes to cross one jump of f."""
_SLIDING = 8
_CYCLE = 16
"""Windows in a row at a pace that would never reach the horizon, before rough steps are taken,
and before fine ones are tried again. Only those can show that the state has stuck."""
_ROUGH_ERROR = 1e-3
_COST_LEEWAY = 30
"""The estimate is that of a lower order, and a square has twice the frequency."""

Sizes = Float[Array, "n lanes"]
Flags = Bool[Array, " lanes"]


class _Chatter(NamedTuple):
    """For an f that jumps, as dry friction does: how long the state has slid along a jump."""

    windows: Int[Array, " lanes"]
    since: Lanes
    state: States


class _Carry(NamedTuple):
    attempts: Int[Array, ""]
    t: Lanes
    h: Lanes
    x: States
    velocity: States
    cost: Costs
    peak: Sizes
    stalled: Int[Array, " lanes"]
    chatter: _Chatter | None
    running: Flags
    finished: Flags
    sample: States | None


@pytree
class Integrator:
    rtol: Scalar
    atol: Scalar
    max_step: Scalar
    """Zero leaves it to the solver."""
    rate: Scalar
    solver: str = static()
    max_steps: int = static()
    uses_time: bool = static()
    jumps: bool = static()

    def run(
        self, loop: Loop, start: States, horizon: Scalar, ceiling: Scalar
    ) -> tuple[Costs, States | None]:
        """The sides of a lane share their steps. A cost is ∞ past `ceiling`, and NaN on failure."""
        d = loop.scales[:, None]
        default = horizon / min(_STEPS_WITH_TIME, self.max_steps / 4) if self.uses_time else horizon
        longest = jnp.where(self.max_step > 0, self.max_step, default)
        zero = jnp.zeros(start.shape[-1])
        overflow = min(1e30, jnp.finfo(start.dtype).max ** 0.4)
        initial = (_size(start) / d).max(0)
        initial = jnp.where(initial > 0, initial, 1)

        def growth(carry: _Carry) -> Lanes:
            return (carry.peak / d).max(0) / initial

        def attempt(carry: _Carry) -> _Carry:
            after = self._attempt(loop, carry, horizon, longest)
            abandoned = ~(growth(after) < overflow) | ~(after.cost.min(0) < ceiling)
            cost = jnp.where(abandoned, jnp.inf, after.cost)
            running = after.running & ~(after.finished | abandoned) & (after.stalled < _WINDOW)
            finished = after.finished | abandoned
            sample = loop.sampling(carry.sample, after.t, after.x)
            return after._replace(cost=cost, running=running, finished=finished, sample=sample)

        count = jnp.zeros(len(zero), jnp.int32)
        first = _Carry(
            attempts=jnp.int32(0),
            t=zero,
            h=zero + jnp.minimum(0.1 / jnp.maximum(self.rate, 1 / horizon), longest),
            x=start,
            velocity=loop.velocity(zero, start),
            cost=jnp.zeros(start.shape[1:]),
            peak=_size(start),
            stalled=count,
            chatter=_Chatter(count, zero, start) if self.jumps else None,
            running=zero == 0,
            finished=zero != 0,
            sample=loop.sampling(None, zero, start),
        )
        last = jax.lax.while_loop(
            lambda carry: carry.running.any() & (carry.attempts < self.max_steps), attempt, first
        )
        unfinished = jnp.where(growth(last) > _BLOW_UP, jnp.inf, jnp.nan)
        return jnp.where(last.finished, last.cost, unfinished), last.sample

    def _attempt(self, loop: Loop, carry: _Carry, horizon: Scalar, longest: Array) -> _Carry:
        t = carry.t
        h = jnp.minimum(carry.h, horizon - carry.t)
        step = take_step(self.solver, loop, t, h, carry.x, carry.velocity)
        size = _size(step.state)
        d = loop.scales[:, None]
        peak = jnp.maximum(carry.peak, size)
        limits = jnp.finfo(size.dtype)
        eps = float(limits.eps)
        tiny = float(limits.tiny / limits.eps)
        # A state that only round-off has moved has no scale of its own.
        common = d * (peak / d).max(0)
        scale = jnp.maximum(peak, max(1e-4, 1e5 * eps) * common + tiny)
        error = (_size(step.error) / scale).max(0)
        left = (size / scale).max(0)
        # With time in f, a small state may grow again, so its digits still matter.
        atol = jnp.maximum(self.atol * left, eps / 2) if self.uses_time else self.atol
        # A state that is a polynomial in t has no error, however long the step, but its cost has.
        usual = h * (jnp.abs(loop.weights)[:, None] * scale**2).sum(0)
        so_far = (jnp.abs(carry.cost) + jnp.abs(step.cost)).max(0) + usual
        cost_error = jnp.abs(step.cost_error).max(0) / (_COST_LEEWAY * self.rtol * so_far + tiny)
        ratio = jnp.maximum(error / (atol + self.rtol * left), cost_error)
        ratio = jnp.nan_to_num(ratio, nan=jnp.inf)

        # No step can be shorter than the spacing of times, so one that short crosses any jump.
        least = max(1e-14, 2 * eps) * t + 1e-30 * horizon
        keep = carry.running & ((ratio < 1) | ((h <= least) & jnp.isfinite(error + left)))
        proposed = h * step_factor(self.solver, ratio)
        rough = jnp.minimum(
            4 * horizon / self.max_steps, 0.02 / jnp.maximum(self.rate, 1 / horizon)
        )
        if carry.chatter is not None:
            sliding = carry.chatter.windows >= _SLIDING
            # The stages of a rough step overshoot, and some weigh less than zero. Its ends do not.
            ends = h * (loop.running_cost(carry.x) + loop.running_cost(step.state)) / 2
            step = step._replace(cost=jnp.where(keep, step.cost, ends))
            keep |= carry.running & sliding & (h <= rough) & (error < _ROUGH_ERROR)
            coarse = jnp.minimum(rough, h * step_factor(self.solver, error / _ROUGH_ERROR))
            proposed = jnp.where(sliding, jnp.fmax(proposed, coarse), proposed)

        arrived = keep & (h >= horizon - t)
        if not self.uses_time:
            # The cost still to come is of the order of the squared state. The velocity shows that
            # the origin is where the state stays, and not just a point on its way.
            settled = 0.1 * jnp.sqrt(jnp.minimum(self.rtol, self.atol))
            remaining = size + (t + h) / 20 * _size(step.velocity)
            arrived |= keep & (
                (remaining / jnp.maximum(peak, 4500 * eps * common + tiny)).max(0) < settled
            )
        after = carry._replace(
            attempts=carry.attempts + 1,
            t=jnp.where(keep, t + h, t),
            h=jnp.clip(proposed, least, longest),
            x=jnp.where(keep, step.state, carry.x),
            velocity=jnp.where(keep, step.velocity, carry.velocity),
            cost=jnp.where(keep, carry.cost + step.cost, carry.cost),
            peak=jnp.where(keep, peak, carry.peak),
            stalled=jnp.where(h <= least, carry.stalled + 1, 0),
            finished=carry.finished | arrived,
        )
        return self._follow_chatter(loop, after, horizon, rough, scale) if self.jumps else after

    def _follow_chatter(
        self, loop: Loop, carry: _Carry, horizon: Scalar, rough: Array, scale: Sizes
    ) -> _Carry:
        """A state that is stuck stays so. One that slides on gets `rough` steps, of low order."""
        assert carry.chatter is not None
        windows, since, anchor = carry.chatter
        window_ends = carry.attempts % _WINDOW == 0
        pace = (carry.t - since) / _WINDOW
        crawling = pace <= jnp.where(windows < _SLIDING, rough / 4, rough)
        now = _Chatter(jnp.where(crawling, (windows + 1) % _CYCLE, 0), carry.t, carry.x)
        chatter = jax.tree.map(
            lambda new, old: jnp.where(window_ends, new, old), now, carry.chatter
        )
        if self.uses_time:
            return carry._replace(chatter=chatter)
        speed = jnp.abs(carry.velocity)
        rest = horizon - carry.t
        still = speed * jnp.minimum(rest, 100 / self.rate) <= _ROUGH_ERROR * scale[:, None]
        shaking = jnp.abs(carry.x - anchor) < 0.1 * speed * (carry.t - since)
        stuck = (
            window_ends
            & crawling
            & (windows < _SLIDING)
            & (still | shaking).all((0, 1))
            & carry.running
            & ~carry.finished
        )
        cost = jnp.where(stuck, carry.cost + rest * loop.running_cost(carry.x), carry.cost)
        return carry._replace(chatter=chatter, cost=cost, finished=carry.finished | stuck)


def _size(x: States) -> Sizes:
    return jnp.abs(x).max(1)
