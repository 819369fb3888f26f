"""The one call to `diffeqsolve`, and the step-size control that both diffrax kernels use."""

from collections.abc import Callable
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import Array

from azopg_jax.rollouts.base import Scalar

SETTLED = 1e-6
"""A precise rollout ends once its state has shrunk by this factor."""

FAILURE = (
    "diffrax ran out of steps. Raise rollout.max_steps, or for a stiff plant use "
    "rollout.solver=kvaerno5, or rollout=exact if it is linear"
)


def library_solver(name: str) -> diffrax.AbstractSolver:
    return getattr(diffrax, name.capitalize())()


class _Controller(diffrax.AbstractAdaptiveStepSizeController):
    """The classical controller, on an error that the kernel measures.

    It supplies the first step itself, because diffrax checks a traced `dt0` in a host callback,
    which would keep the program out of the compilation cache.
    """

    first_step: Scalar
    measure: Callable[[Any, Any], Array]
    # Diffrax's implicit solvers take these for their root finder.
    rtol: Scalar
    atol: Scalar
    norm: Callable[[Any], Array]

    def wrap(self, direction: Any) -> "_Controller":
        return self

    def init(self, terms: Any, t0: Any, *args: Any, **kwargs: Any) -> tuple[Any, None]:
        return t0 + self.first_step, None

    def adapt_step_size(
        self, t0: Any, t1: Any, y0: Any, y1: Any, args: Any, error: Any, order: Any, state: None
    ) -> tuple[Any, Any, Any, bool, None, Any]:
        ratio = jnp.nan_to_num(self.measure(y0, error), nan=jnp.inf)
        keep = ratio < 1
        start = jnp.where(keep, t1, t0)
        step = (t1 - t0) * jnp.clip(0.9 * ratio ** (-1 / order), 0.2, 10)
        return keep, start, start + step, False, None, diffrax.RESULTS.successful


def _largest(tree: Any) -> Array:
    return jnp.stack([jnp.abs(leaf).max() for leaf in jax.tree.leaves(tree)]).max()


def integrate(
    vector_field: Callable[[Any, Any, Any], Any],
    solver: diffrax.AbstractSolver,
    start: Any,
    args: Any,
    *,
    horizon: Scalar,
    speed: Array,
    measure: Callable[[Any, Any], Array],
    finished: Callable[[Any, Any], Array],
    rtol: Scalar,
    atol: Scalar,
    max_steps: int,
) -> tuple[Any, Array, Array]:
    """Solve to the horizon, or until `finished(t, y)`: the last state, its time, and success.

    A step is kept if `measure(y, error)` is below 1. `speed` is about the fastest rate of change.
    """
    first_step = 0.25 * (solver.order(None) or 1) / speed
    controller = _Controller(
        first_step=first_step, measure=measure, rtol=rtol, atol=atol, norm=_largest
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
