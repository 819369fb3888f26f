"""Rollouts of a user's own dynamics by diffrax. Every pair takes its own steps."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from azopg_jax.rollouts import stepping
from azopg_jax.rollouts.base import Kernel, Outcome, Scalar, Span, mark_failures
from azopg_jax.runtime import pytree, static

_OVERFLOW = 1e30
_BLOW_UP = 1e4  # A solver that stalls beyond this growth has met a finite escape time.
_LARGEST_EXPONENT = 200.0


class _State(NamedTuple):
    discounted: Float[Array, "2 n"]
    """exp(−σt) x under both gains, which stays small where x itself would overflow."""
    costs: Float[Array, "2"]
    gramian: Float[Array, "n n"]


@pytree
class NonlinearKernel(Kernel):
    Q: Float[Array, "n n"]
    R: Float[Array, "m m"]
    N: Float[Array, "n m"]
    rtol: Scalar
    atol: Scalar
    function: Callable[[Array, Array, Array], Array] = static()
    solver: str = static()
    max_steps: int = static()

    def simulate_tile(
        self,
        gains: Float[Array, "batch m n"],
        directions: Float[Array, "batch m n"],
        states: Float[Array, "batch n s"],
        radius: Scalar,
        span: Span,
        precise: bool,
    ) -> Outcome:
        def speed_at(gain: Array, state: Array) -> Array:
            velocity = self.function(jnp.zeros(()), state, -gain @ state)
            return jnp.nan_to_num(jnp.linalg.norm(velocity) / jnp.linalg.norm(state), posinf=0)

        def pairs(gain: Array, direction: Array, states: Array) -> Outcome:
            speed = jax.vmap(speed_at, (None, 1))(gain, states).max() + span.discount
            # An open-ended rollout is kept short, as this plant may swing for ever.
            horizon, speed = span.bounded(speed, 8.0)
            bounded = span._replace(horizon=horizon)
            pair = functools.partial(self._pair, gain, direction, radius, bounded, speed, precise)
            return jax.vmap(pair, 1)(states)

        each = jax.vmap(pairs)(gains, directions, states)
        return Outcome(
            cost=each.cost.sum(1),
            slope=each.slope.sum(1),
            gramian=each.gramian.sum(1),
            shrinkage=each.shrinkage.max(1),
            duration=each.duration.max(1),
        )

    def _pair(
        self,
        gain: Float[Array, "m n"],
        direction: Float[Array, "m n"],
        radius: Scalar,
        span: Span,
        speed: Array,
        precise: bool,
        start: Float[Array, " n"],
    ) -> Outcome:
        gains = jnp.stack([gain + radius * direction, gain - radius * direction])

        def rollout(t: Array, K: Array, y: Array) -> tuple[Array, Array]:
            growth = jnp.exp(jnp.minimum(span.discount * t, _LARGEST_EXPONENT))
            u = -(K * y).sum(1)
            velocity = jnp.asarray(self.function(t, growth * y, growth * u), y.dtype) / growth
            cost = _form(y, self.Q, y) + _form(u, self.R, u) + 2 * _form(y, self.N, u)
            return velocity - span.discount * y, cost + span.penalty * (y * y).sum()

        def vector_field(t: Array, state: _State, args: None) -> _State:
            y = state.discounted
            velocities, costs = jax.vmap(rollout, (None, 0, 0))(t, gains, y)
            return _State(velocities, costs, (y[:, :, None] * y[:, None]).mean(0))

        initial = jnp.linalg.norm(start)
        initial = jnp.where(initial > 0, initial, 1)
        atol = jnp.minimum(self.atol, self.rtol * stepping.SETTLED) if precise else self.atol

        def size(state: _State) -> Array:
            return jnp.linalg.norm(state.discounted, axis=1).max() / initial

        def measure(state: _State, error: _State) -> Array:
            return size(error) / (atol + self.rtol * size(state))

        def finished(t: Array, state: _State) -> Array:
            # A disturbance may yet come, so only a precise rollout ends once the state is small.
            settled = precise & (size(state) < stepping.SETTLED)
            return settled | ~(size(state) < jnp.minimum(span.escape, _OVERFLOW))

        first = _State(jnp.stack([start, start]), jnp.zeros(2), jnp.zeros((len(start),) * 2))
        final, duration, solved = stepping.integrate(
            vector_field,
            stepping.library_solver(self.solver),
            first,
            None,
            horizon=span.horizon,
            speed=speed,
            measure=measure,
            finished=finished,
            rtol=self.rtol,
            atol=atol,
            max_steps=self.max_steps,
        )
        plus, minus = final.costs
        slope = (plus - minus) / jnp.where(radius > 0, 2 * radius, 1)
        outcome = Outcome((plus + minus) / 2, slope, final.gramian, size(final), duration)
        return mark_failures(outcome, solved, size(final) >= jnp.where(solved, _OVERFLOW, _BLOW_UP))

    def explain_failure(self) -> str:
        return f"the dynamics returned NaN, or {stepping.FAILURE}"


def _form(left: Array, matrix: Array, right: Array) -> Array:
    return (left[:, None] * matrix * right).sum()
