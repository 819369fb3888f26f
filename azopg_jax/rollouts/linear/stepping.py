"""The one call to `diffeqsolve`, and its step-size control."""

from collections.abc import Callable
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import Array

from azopg_jax.rollouts.base import Scalar
from azopg_jax.rollouts.linear.kernel import ClosedLoop
from azopg_jax.rollouts.linear.pairs import Pair

State = tuple[Pair, Pair]
"""x, and ∫ x xᵀ dt."""
Error = tuple[Pair, Array | None]
"""Of x, and of the Gramian's diagonal where the solver can tell it."""
Measure = Callable[[Array, State, State, Error], Array]
"""From the time, the states before and after a step, and its error: below 1 if it is kept."""


class _Controller(diffrax.AbstractAdaptiveStepSizeController):
    """The classical controller, on an error that the kernel measures.

    It supplies the first step itself, because diffrax checks a traced `dt0` in a host callback,
    which would keep the program out of the compilation cache.
    """

    first_step: Scalar
    max_step: Scalar
    measure: Measure
    # Diffrax asks for these on behalf of its implicit solvers, which are not used.
    rtol: float
    atol: float
    norm: Callable[[Array], Array]

    def wrap(self, direction: Any) -> "_Controller":
        return self

    def init(self, terms: Any, t0: Any, *args: Any, **kwargs: Any) -> tuple[Any, None]:
        return t0 + self.first_step, None

    def adapt_step_size(
        self, t0: Any, t1: Any, y0: Any, y1: Any, args: Any, error: Any, order: Any, state: None
    ) -> tuple[Any, Any, Any, bool, None, Any]:
        ratio = jnp.nan_to_num(self.measure(t1, y0, y1, error), nan=jnp.inf)
        keep = ratio < 1
        start = jnp.where(keep, t1, t0)
        step = (t1 - t0) * jnp.clip(0.9 * ratio ** (-1 / order), 0.2, 10)
        return (
            keep,
            start,
            start + jnp.minimum(step, self.max_step),
            False,
            None,
            diffrax.RESULTS.successful,
        )


def integrate(
    vector_field: Callable[..., State],
    solver: diffrax.AbstractSolver,
    start: State,
    args: ClosedLoop,
    *,
    horizon: Scalar,
    speed: Array,
    measure: Measure,
    finished: Callable[[Array, State], Array],
    max_step: Scalar,
    max_steps: int,
) -> tuple[State, Array, Array]:
    """Solve to the horizon, or until `finished(t, y)`: the last state, its time, and success.

    `speed` is about the fastest rate of change.
    """
    first_step = jnp.minimum(0.25 * (solver.order(None) or 1) / speed, max_step)
    controller = _Controller(
        first_step=first_step, max_step=max_step, measure=measure, rtol=0.0, atol=0.0, norm=jnp.abs
    )
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(vector_field),
        solver,
        t0=jnp.zeros_like(speed),
        t1=horizon,
        dt0=None,
        y0=start,
        args=args,
        stepsize_controller=controller,
        event=diffrax.Event(lambda t, y, args, **_: finished(t, y)),
        max_steps=max_steps,
        adjoint=diffrax.ForwardMode(),  # Nothing is differentiated, and this is a plain loop.
        throw=False,
    )
    assert solution.ts is not None
    final = jax.tree.map(lambda leaf: leaf[0], solution.ys)
    return final, solution.ts[0], diffrax.is_okay(solution.result)
