"""Rollouts of a linear plant by diffrax: one solve, with shared steps, for a whole tile."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from azopg_jax.jax_support.runtime import pytree, static
from azopg_jax.rollouts.base import OUT_OF_STEPS, Scalar
from azopg_jax.rollouts.gramians import Outcome, Span, mark_failures
from azopg_jax.rollouts.linear.kernel import ClosedLoop, LinearKernel
from azopg_jax.rollouts.linear.pairs import Pair, spectral_bound, total

_PEAK_OVER_MEAN = 24
"""Of the square of a state that has decayed by 10⁵, which is about when a rollout ends."""
_SETTLED = 1e-6
"""A precise rollout ends once its state has shrunk by this factor."""


@pytree
class DiffraxKernel(LinearKernel):
    rtol: Scalar
    atol: Scalar
    max_step: Scalar
    solver: str = static()
    max_steps: int = static()

    def solve(self, loop: ClosedLoop, span: Span, precise: bool) -> Outcome:
        speeds = spectral_bound(loop.M.plus)
        sane = jnp.isfinite(speeds)

        # When the steps run out, the stiffest lanes are to blame. They fail, and the rest rerun.
        Attempt = tuple[Array, Array, Outcome]

        def attempt(carry: Attempt) -> Attempt:
            lanes = carry[0]
            outcome, solved = self._solve(loop, lanes, speeds, span, precise)
            milder = lanes & (speeds < jnp.max(jnp.where(lanes, speeds, 0)) / 2)
            return jnp.where(solved, lanes, milder), solved, outcome

        blank = loop.outcome(loop.M, speeds, speeds)
        lanes, _, outcome = jax.lax.while_loop(
            lambda carry: ~carry[1] & carry[0].any(), attempt, (sane, jnp.bool_(False), blank)
        )
        overflowed = ~sane | (lanes & ~(outcome.shrinkage < _overflow(speeds)))
        return mark_failures(outcome, solved=lanes, overflowed=overflowed)

    def _solve(
        self,
        loop: ClosedLoop,
        lanes: Bool[Array, " lanes"],
        speeds: Float[Array, " lanes"],
        span: Span,
        precise: bool,
    ) -> tuple[Outcome, Array]:
        # Only now, since diffrax is slow to load, and the compiled kernel may be in the cache.
        from azopg_jax.rollouts.linear import solvers, stepping

        # The cost still to come is of the order of the squared state, so this is within tolerance.
        settled = _SETTLED if precise else 0.25 * jnp.sqrt(jnp.minimum(self.rtol, self.atol))
        atol = jnp.minimum(self.atol, self.rtol * settled) if precise else self.atol
        initial = (loop.start.plus**2).sum(axis=1)
        limits = jnp.finfo(speeds.dtype)
        n, columns, _ = loop.start.plus.shape
        whole = initial.sum(axis=0) + limits.tiny
        # A state that only round-off has moved has no scale of its own.
        noise = jnp.minimum(100 * limits.eps / self.atol, 0.1) ** 2 * whole
        overflow = _overflow(speeds) ** 2 * whole

        def diagonal(gramian: Pair) -> Float[Array, "n lanes"]:
            return gramian.plus.reshape(n * n, -1)[:: n + 1]

        def squared_scales(time: Array, state: stepping.State) -> Float[Array, "n lanes"]:
            """For each state, from its start and its own mean square so far."""
            return (
                initial
                + diagonal(state[1]) * (_PEAK_OVER_MEAN / (time + limits.tiny**0.5))
                + limits.tiny
            )

        def size(x: Array, scales: Array) -> Array:
            each = jnp.sqrt((x * x / scales[:, None]).sum(axis=(0, 1)) / n)
            return jnp.maximum(each, loop.shrinkage(x)) if columns > 1 else each

        def measure(
            time: Array, before: stepping.State, after: stepping.State, error: stepping.Error
        ) -> Array:
            x = before[0].larger(loop.radius)
            scales = squared_scales(time, after) + noise
            ratio = size(error[0].larger(loop.radius), scales) / (
                atol + self.rtol * size(x, scales)
            )
            if error[1] is not None:  # A polynomial state has no error, but its square has.
                missed = jnp.abs(error[1]) / (time * scales)
                ratio = jnp.maximum(ratio, missed.max(axis=0) / (30 * self.rtol))
            return jnp.max(jnp.where(lanes & (total(x * x) < overflow), ratio, 0))

        def finished(time: Array, state: stepping.State) -> Array:
            x = state[0].larger(loop.radius)
            going = lanes & (total(x * x) < overflow)
            left = size(x, squared_scales(time, state))
            if precise:
                growth = loop.shrinkage(x)
                going = going & (growth < span.escape)
                left = jnp.maximum(left, growth)
            return ~jnp.any(going & ~(left <= settled))

        horizon, speed = span.bounded(jnp.max(jnp.where(lanes, speeds, 0)), 2.0**8)
        zero = jnp.zeros_like(loop.M.plus)
        final, duration, solved = stepping.integrate(
            solvers.vector_field,
            solvers.named(self.solver),
            (loop.start, loop.M.constant(zero)),
            loop,
            horizon=horizon,
            speed=speed,
            measure=measure,
            finished=finished,
            max_step=self.max_step,
            max_steps=self.max_steps,
        )
        x = final[0].larger(loop.radius)
        # A lane that overflowed has been left out of the error control since.
        shrinkage = jnp.where(total(x * x) < overflow, loop.shrinkage(x), jnp.inf)
        return loop.outcome(final[1], shrinkage, duration), solved

    def explain_failure(self) -> str:
        return OUT_OF_STEPS


def _overflow(like: Array) -> float:
    """The growth at which a rollout counts as overflowed, short of where its cost really would."""
    return float(jnp.finfo(like.dtype).max) ** 0.4
