"""The kernel for a problem. This is where A and B go in, and no method looks inside."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from azopg_jax.errors import InputError, describe
from azopg_jax.problems.lqr import LQR
from azopg_jax.problems.unmodelled import Dynamics, Problem, Simulator
from azopg_jax.rollouts.pairs import LARGEST_FUSED
from azopg_jax.runtime import Runtime
from azopg_jax.settings import Diffrax, Exact


def make_rollouts(
    problem: Problem, settings: Diffrax | Exact | None, runtime: Runtime, states_each: int = 1
) -> Any:
    """`states_each` is how many initial states a pair of nonlinear rollouts will have."""
    # Each kernel is imported only when chosen: diffrax alone takes longer than a short run.
    if isinstance(problem, Simulator):
        from azopg_jax.rollouts.simulator import SimulatorRollouts

        return SimulatorRollouts(problem.function)

    weights = runtime.put(problem.Q), runtime.put(problem.R), runtime.put(problem.N)
    on_cpu = runtime.home.platform == "cpu"
    if isinstance(problem, LQR):
        matrices = runtime.put(problem.A), runtime.put(problem.B), *weights
        tile = _cpu_tile(problem.n) if on_cpu else max(1, min(8192, 2**24 // problem.n**2))
        fused = on_cpu and max(problem.n, problem.m) <= LARGEST_FUSED
        if isinstance(settings, Diffrax):
            from azopg_jax.rollouts.ode import DiffraxKernel

            solver = _solver(settings, "taylor", runtime)
            fused = fused and solver["solver"] == "taylor"
            return DiffraxKernel(*matrices, **solver, tile=tile, fused=fused)
        from azopg_jax.rollouts.exact import ExactKernel

        return ExactKernel(*matrices, tile=tile, fused=fused)

    if not isinstance(settings, Diffrax) or settings.solver == "taylor":
        raise InputError(
            "rollout=exact and rollout.solver=taylor need a linear plant. For your own dynamics, "
            "use rollout=diffrax with tsit5, dopri5, dopri8 or kvaerno5."
        )
    from azopg_jax.rollouts.nonlinear import NonlinearKernel

    return NonlinearKernel(
        *weights,
        **_solver(settings, "tsit5", runtime),
        function=_checked_function(problem),
        tile=max(1, (128 if on_cpu else 8192) // states_each),
    )


def _cpu_tile(n: int) -> int:
    """Small plants are vectorised across a tile that fits the cache. Large ones go one by one."""
    return 16 if n <= 12 else 8 if n <= LARGEST_FUSED else 1


def _solver(settings: Diffrax, default: str, runtime: Runtime) -> dict[str, Any]:
    reachable = 4 * np.finfo(runtime.dtype).eps  # The default is too tight for float32.
    return {
        "solver": settings.solver or default,
        "rtol": runtime.put(max(settings.rtol, reachable)),
        "atol": runtime.put(settings.atol),
        "max_steps": settings.max_steps,
    }


def _checked_function(problem: Dynamics) -> Callable[..., Any]:
    function, n = problem.function, problem.n

    def velocity(t: jax.Array, x: jax.Array, u: jax.Array) -> jax.Array:
        return jnp.asarray(function(t, x, u))

    arguments = [jax.ShapeDtypeStruct(shape, float) for shape in ((), (n,), (problem.m,))]
    try:
        returned = jax.eval_shape(velocity, *arguments)
    except Exception as error:
        raise InputError(
            f"JAX cannot trace the plant's f(t, x, u) with {n} states and {problem.m} inputs "
            f"({describe(error).splitlines()[0]}). Write it with jax.numpy, and jnp.where in "
            "place of `if`, or pass a Simulator."
        ) from error
    if returned.shape != (n,) or not jnp.issubdtype(returned.dtype, jnp.floating):
        raise InputError(
            f"The plant's f(t, x, u) must return {n} real derivatives, one for each row of Q, but "
            f"it returns {returned.dtype} of shape {returned.shape}. Check both."
        )
    # Compiled code is reused for an equal function. Any but the package's own may read values
    # that have changed since, so it goes in a fresh wrapper.
    built_in = dataclasses.is_dataclass(function) and function.__module__.startswith("azopg_jax.")
    return function if built_in else velocity  # type: ignore[return-value]
