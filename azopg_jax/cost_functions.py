"""A plant's rollouts as a pure JAX function, for a researcher's own code."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from azopg_jax.assembly import Rig, settings_for
from azopg_jax.errors import InputError
from azopg_jax.jax_support.portable import portable
from azopg_jax.jax_support.runtime import Runtime
from azopg_jax.jax_support.user_settings import uses_float64
from azopg_jax.methods.choices import Paper
from azopg_jax.methods.shared import keyed_cost
from azopg_jax.methods.shared.keyed_cost import Signature
from azopg_jax.methods.shared.sampling import Sampler
from azopg_jax.problems.base import Problem
from azopg_jax.problems.given import as_problem
from azopg_jax.rollouts.choices import Diffrax, Exact
from azopg_jax.traits import PlantTrait


def cost_function(
    problem: Problem,
    horizon: float = Paper.horizon,
    *,
    rollout: Diffrax | Exact | str | None = None,
) -> Callable[..., Any]:
    """`cost(gain, key)`, which makes one rollout. The key draws its initial state, noise and plant.

    It is pure, and computes in the caller's precision. Under `vmap` it runs the batched kernel. A
    cost is infinite after an overflow, and NaN after a failure. `initial_state=` replaces the drawn
    state. On a linear plant, `gramian=True` returns the cost and ∫ x xᵀ dt. For a policy or a
    `Tuning`, the gain is a result's `gain` or its `parameters`.

    >>> import jax
    >>> import azopg_jax as az
    >>> cost = az.cost_function(az.LQR(A=-1, B=1, Q=1, R=1), rollout="exact")
    >>> round(float(cost([[0.0]], jax.random.key(0), initial_state=[2.0])), 3)
    2.0

    Args:
        problem: Any that is compiled: an `LQR`, a `Dynamics`, an `Ensemble`, a JAX `Environment`,
            or a `Tuning` with `compiled=True`.
        horizon: The time up to which the cost is counted. An episode or a `Tuning` sets its own.
        rollout: `Diffrax()`, the default, or `Exact()`.
    """
    problem = as_problem(problem)
    if PlantTrait.COMPILED not in problem.traits:
        raise InputError(
            f"This {type(problem).__name__} runs in Python, so it cannot be a JAX function. Use "
            "rollout_costs, or pass your estimator to Paper, which calls the simulator for it."
        )
    paper = Paper(horizon=horizon)
    signature = Signature.on(problem.initial_gain.shape, problem.traits, problem.origin, problem.n)

    @functools.cache
    def compiled(in_float64: bool) -> Callable[..., Any]:
        precision = "float64" if in_float64 else "float32"
        rig = Rig(problem, settings_for(problem, paper, rollout, precision=precision))
        # The first call in a precision may come from inside the caller's own trace.
        with jax.core.eval_context(), rig.active():
            kernel = rig.rollouts
        sampler = Sampler.of_states(rig.initial_states)
        run = functools.partial(keyed_cost.run, kernel, sampler, horizon)

        def one(gain: Any, key: Any, initial_state: Any, gramian: bool) -> Any:
            rollout = signature.rollout(gain, key, initial_state, gramian)
            return run(rollout, gramian, functools.partial(_for_the_caller, rig.runtime))

        return jax.jit(one, static_argnums=3)

    def cost(gain: Any, key: Any, initial_state: Any = None, gramian: bool = False) -> Any:
        if problem.chosen_policy or problem.terms:
            gain = _as_row(problem, gain)
        return compiled(uses_float64())(gain, key, initial_state, bool(gramian))

    compiled(uses_float64())  # A plant that cannot be traced is refused here.
    return cost


def _for_the_caller(runtime: Runtime, batch: Callable[..., Any]) -> Callable[..., Any]:
    """It is traced in our settings, and compiled in the caller's."""
    return runtime.active()(portable(batch) if runtime.on_cpu else batch)


def _as_row(problem: Problem, given: Any) -> Float[Array, "..."]:
    """From the form of `result.parameters`. A row is returned as it is."""
    shape = problem.initial_gain.shape
    if getattr(given, "shape", None) in (shape, shape[1:]):
        return given
    # Each learned leaf of these holds the indices of its own entries.
    indices = np.arange(shape[1], dtype=float)[None]
    with jax.core.eval_context():
        places, structure = jax.tree.flatten(problem.as_given(indices))
        shifted = jax.tree.leaves(problem.as_given(indices + 1))
    leaves, given_structure = jax.tree.flatten(given)
    if [given_structure, *map(np.shape, leaves)] == [structure, *map(np.shape, places)]:
        each = zip(leaves, places, shifted, strict=True)
        learned = [(leaf, place) for leaf, place, other in each if not np.array_equal(place, other)]
        order = np.concatenate([np.ravel(np.asarray(place)) for _, place in learned])
        if np.array_equal(np.sort(order), indices[0]):
            return jnp.concatenate([jnp.ravel(leaf) for leaf, _ in learned])[order.argsort()]
    raise InputError(
        f"The gain is neither one row of {shape[1]:,} numbers, nor in the form of a result's "
        "`parameters`. Give one of those, and use jax.vmap for a batch of them."
    )
