"""Rollouts of a linear plant by diffrax: one solve, with shared steps, for a whole tile."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from azopg_jax.rollouts import solvers, stepping
from azopg_jax.rollouts.base import Outcome, Scalar, Span, mark_failures
from azopg_jax.rollouts.linear import ClosedLoop, LinearKernel
from azopg_jax.rollouts.pairs import Pair, larger_norm, norm, spectral_bound
from azopg_jax.runtime import pytree, static

_OWN_SOLVERS = {"taylor": solvers.Taylor, "kvaerno5": solvers.LinearKvaerno5}


@pytree
class DiffraxKernel(LinearKernel):
    rtol: Scalar
    atol: Scalar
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
        loop = self.close_loop(gains, directions, states, radius, span)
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
        initial = norm(loop.start.plus)
        initial = jnp.where(initial > 0, initial, 1)
        # The cost still to come is of the order of the squared state, so this is within tolerance.
        settled = stepping.SETTLED if precise else 0.1 * jnp.sqrt(jnp.minimum(self.rtol, self.atol))
        atol = jnp.minimum(self.atol, self.rtol * settled) if precise else self.atol

        def size(state: solvers.State) -> Array:
            return larger_norm(state[0], loop.radius) / initial

        def live(size: Array) -> Array:
            return lanes & (size < _overflow(size))

        def measure(state: solvers.State, error: solvers.State) -> Array:
            ratio = size(error) / (atol + self.rtol * size(state))
            return jnp.max(jnp.where(live(size(state)), ratio, 0))

        def finished(time: Array, state: solvers.State) -> Array:
            now = size(state)
            return ~jnp.any(live(now) & (now > settled) & (now < span.escape))

        horizon, speed = span.bounded(jnp.max(jnp.where(lanes, speeds, 0)), 2.0**8)
        own = _OWN_SOLVERS.get(self.solver)
        zero = jnp.zeros_like(loop.M.plus)
        final, duration, solved = stepping.integrate(
            solvers.vector_field,
            own() if own else stepping.library_solver(self.solver),
            (loop.start, Pair(zero, zero)),
            loop,
            horizon=horizon,
            speed=speed,
            measure=measure,
            finished=finished,
            rtol=self.rtol,
            atol=atol,
            max_steps=self.max_steps,
        )
        return loop.outcome(final[1], size(final), duration), solved

    def explain_failure(self) -> str:
        return stepping.FAILURE


def _overflow(like: Array) -> float:
    """The growth at which a rollout counts as overflowed, short of where its cost really would."""
    return float(jnp.finfo(like.dtype).max) ** 0.4
