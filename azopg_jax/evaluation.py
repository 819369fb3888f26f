"""Judging a given gain: by the model, or by rollouts."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from azopg_jax.analysis import traced, truth
from azopg_jax.analysis.wellposed import checked_optimum
from azopg_jax.assembly import Rig, settings_for
from azopg_jax.errors import InputError
from azopg_jax.jax_support.runtime import bind
from azopg_jax.methods.choices import Paper
from azopg_jax.methods.shared.initial_states import SEEDS
from azopg_jax.methods.shared.keyed_cost import flat_gain
from azopg_jax.problems.base import Problem, as_rows
from azopg_jax.problems.bounds import check_within
from azopg_jax.problems.ensemble import Ensemble
from azopg_jax.problems.given import as_problem
from azopg_jax.problems.lqr import LQR
from azopg_jax.problems.matrices import MatrixLike, as_matrix
from azopg_jax.rollouts.base import Kernel, Rollouts
from azopg_jax.rollouts.calls.batches import SimulatorRollouts
from azopg_jax.rollouts.choices import Diffrax, Exact
from azopg_jax.settings import Settings


def cost(problem: LQR | Ensemble, gain: MatrixLike) -> Any:
    """f(K), from the Lyapunov equation. It is infinite if the gain does not stabilise.

    It is a float, or under `jit`, `vmap` or `grad` an array. With noise, it is tr(PW).

    >>> import azopg_jax as az
    >>> round(az.cost(az.mass_spring_damper(), 0), 6)
    11.8

    Args:
        problem: An `LQR`, or an `Ensemble` of them.
        gain: K, with a row for each input.
    """
    models = _models(problem)
    if _is_traced(gain):
        K = _traced_gain(problem, gain)
        return sum(traced.cost(model, K) for model in models) / len(models)
    return sum(truth.cost(model, _gain(problem, gain)) for model in models) / len(models)


def gradient(problem: LQR | Ensemble, gain: MatrixLike) -> Float[Any, "m p"]:
    """∇f(K), from the model. It is zero outside the pattern, and NaN at an unstable gain.

    It works under `jit` and `vmap` too.

    >>> import azopg_jax as az
    >>> az.gradient(az.LQR(A=-1, B=1, Q=1, R=1), 0).round(6).tolist()
    [[-0.5]]

    Args:
        problem: An `LQR`, or an `Ensemble` of them.
        gain: K, with a row for each input.
    """
    models = _models(problem)
    if not _is_traced(gain):
        return np.mean([truth.gradient(model, _gain(problem, gain)) for model in models], axis=0)
    value, whole = jax.value_and_grad(lambda K: cost(problem, K))(_traced_gain(problem, gain))
    within = whole if problem.pattern is None else jnp.where(problem.pattern, whole, 0)
    return jnp.where(jnp.isfinite(value), within, jnp.nan)


def optimal_gain(problem: LQR) -> Float[np.ndarray, "m n"]:
    """K*, from the Riccati equation.

    >>> import azopg_jax as az
    >>> az.optimal_gain(az.LQR(A=0, B=1, Q=4, R=1)).round(6).tolist()
    [[2.0]]

    Args:
        problem: An `LQR` with full state feedback.
    """
    model, *others = _models(problem)
    if others or model.structured:
        raise InputError(
            "No Riccati equation gives the best gain with these outputs or this pattern, or for "
            "several plants. Use learn(problem), which finds a local minimum."
        )
    optimum = checked_optimum(model)
    if optimum is None:
        raise InputError("No Riccati solution could be verified. Rescale the states.")
    return optimum.gain


def rollout_costs(
    problem: Problem,
    gain: MatrixLike,
    initial_states: MatrixLike,
    horizon: float = Paper.horizon,
    *,
    rollout: Diffrax | Exact | str | None = None,
    precision: str = Settings.precision,
    device: str | None = None,
    seed: int = Settings.seed,
    offset: MatrixLike | None = None,
) -> Float[np.ndarray, " count"]:
    """The cost of a gain from each initial state: infinite after an overflow, NaN after a failure.

    >>> import azopg_jax as az
    >>> az.rollout_costs(az.LQR(-1, 1, 1, 1), 0, [1, 2], rollout="exact").round(6).tolist()
    [0.5, 2.0]

    Args:
        problem: Any but a `Tuning`.
        gain: K, with a row for each input. For a policy, a result's `gain`.
        initial_states: One in each row. An `Environment` takes only their number.
        horizon: The time up to which the cost is counted.
        rollout: `Diffrax()`, the default, or `Exact()`.
        precision: `float64` or `float32`.
        device: `cpu` or `gpu`. None is JAX's default.
        seed: A simulator that takes one, an `Environment` or process noise gets this for the first
            row, one more for the next, and so on. An `Ensemble`'s plant is the seed modulo their
            number.
        offset: For an `Environment` that has one.
    """
    problem = as_problem(problem)
    if problem.terms:
        raise InputError("A Tuning has no initial states. Call its simulator with the parameters.")
    paper = Paper(horizon=horizon)
    settings = settings_for(problem, paper, rollout, precision=precision, device=device, seed=seed)
    if problem.has_offset != (offset is not None):
        raise InputError("Give an offset if, and only if, the problem is made with offset=True.")
    if offset is None:
        gain = _gain(problem, gain)
    else:
        parts = (
            as_matrix("gain", gain, problem.m, problem.n),
            as_matrix("offset", offset, problem.m, 1),
        )
        gain = np.hstack([parts[0], -parts[1]])
    check_within(problem.bounds, gain, "The gain")
    states = as_rows(initial_states, problem.n) - problem.origin
    rig = Rig(problem, settings)
    parameters = np.broadcast_to(gain.ravel(), (len(states), gain.size))
    seeds = (seed + np.arange(len(states))) % SEEDS
    with rig.active():
        if isinstance(rig.rollouts, Kernel):
            put = rig.runtime.put
            costs = bind(_costs, rig.rollouts)(put(parameters), put(states), put(horizon), seeds)
            return np.array(costs, np.float64)
        return SimulatorRollouts(rig.rollouts).costs(parameters, states, horizon, seeds)


def _gain(problem: Problem, gain: MatrixLike) -> Float[np.ndarray, "m p"]:
    if problem.chosen_policy:
        return problem.chosen_policy.initial_row(gain)
    return as_matrix("gain", gain, *problem.initial_gain.shape)


def _costs(
    kernel: Rollouts, parameters: Array, states: Array, horizon: Array, seeds: Array
) -> Array:
    return kernel.costs(parameters, states, horizon, seeds)


def _is_traced(gain: object) -> bool:
    parts = jax.tree.leaves(gain) if isinstance(gain, list | tuple) else [gain]
    return any(isinstance(part, jax.core.Tracer) for part in parts)


def _traced_gain(problem: Problem, gain: object) -> Float[Array, "m p"]:
    shape = problem.initial_gain.shape
    return flat_gain(gain, shape).reshape(shape)


def _models(problem: object) -> tuple[LQR, ...]:
    if not (isinstance(problem, Problem) and problem.models):
        raise InputError(
            f"This needs an LQR, not a {type(problem).__name__}. Use cost_function or "
            "rollout_costs."
        )
    return problem.models
