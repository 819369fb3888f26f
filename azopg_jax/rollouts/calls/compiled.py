"""The trials of a `Tuning` whose simulator is JAX, with its cost and constraints, side by side."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Integer

from azopg_jax.errors import InputError, describe
from azopg_jax.jax_support.frozen import Frozen, afresh, real
from azopg_jax.jax_support.runtime import Runtime, pytree, static
from azopg_jax.rollouts.base import Actors, Kernel, Sampled, in_tiles
from azopg_jax.rollouts.calls.forms import Form

Evaluators = dict[str, Callable[[Any], Any]]
"""From the signals to the cost, and then to each constraint, by what a message calls them."""

_CPU_CALL = 256
_CPU_TILE = 256
_GPU_TILE = 8192


@pytree
class TuningKernel(Kernel):
    trial: Frozen = static()
    """From the parameters and a seed to the cost and the constraints, over all the cases."""

    @classmethod
    def of(
        cls,
        simulate: Callable[[Any, object, Array], Any],
        form: Form,
        cases: tuple[object, ...],
        evaluators: Evaluators,
        worst: bool,
        runtime: Runtime,
    ) -> "TuningKernel":
        def one(row: Array, key: Array, case: object) -> Float[Array, " values"]:
            signals = _traced("the simulator", simulate, form.traced(row), case, key)
            return _evaluate(signals, evaluators)

        def trial(row: Array, seed: Array) -> Float[Array, " values"]:
            values = _over_cases(lambda case: one(row, jax.random.PRNGKey(seed), case), cases)
            return values.max(axis=0) if worst else values.max(0).at[0].set(values[:, 0].mean())

        examples = real(form.size), jax.ShapeDtypeStruct((), jnp.int32)
        with afresh():
            frozen = Frozen(trial, *examples)
        tile = _CPU_TILE if runtime.on_cpu else _GPU_TILE
        return cls(frozen, tile=tile, on_a_cpu=_CPU_CALL)

    def outcomes(
        self,
        parameters: Float[Array, "batch d"],
        seeds: Integer[Array, " batch"],
        observations: int,
        most_steps: object,
    ) -> Float[Array, "batch values"]:
        values = in_tiles(jax.vmap(self.trial), self.tile, parameters, seeds.astype(jnp.int32))
        # A constraint that is NaN marks bad parameters, and no fault of the simulator.
        return jnp.where(jnp.isnan(values[:, 1:]).any(axis=1, keepdims=True), math.inf, values)

    def costs(
        self,
        parameters: Float[Array, "batch d"],
        states: object,
        horizon: object,
        seeds: Integer[Array, " batch"],
    ) -> Float[Array, " batch"]:
        return self.outcomes(parameters, seeds, 0, None)[:, 0]

    def sampled(
        self, actors: Actors, seeds: Integer[Array, " batch"], states: object, longest: object
    ) -> Sampled:
        values = self.outcomes(actors.own, seeds, 0, None)
        return Sampled(values, jnp.zeros(len(seeds)), jnp.zeros((len(seeds), 0, 1)))

    @property
    def digest(self) -> str:
        return self.trial.digest.hex()

    def explain_failure(self) -> str:
        return "the cost was NaN"


def _over_cases(one: Callable[[object], Array], cases: tuple[object, ...]) -> Array:
    """Cases that are all numbers of one form are traced once, unless the simulator branches."""
    leaves = jax.tree.leaves(cases)
    if len(cases) > 1 and leaves and all(isinstance(x, float | np.ndarray | Array) for x in leaves):
        try:
            return jax.vmap(one)(jax.tree.map(lambda *parts: jnp.stack(parts), *cases))
        except (InputError, TypeError, ValueError):
            pass
    return jnp.stack(list(map(one, cases)))


def _evaluate(signals: Any, evaluators: Evaluators) -> Float[Array, " values"]:
    values: list[Array] = []
    for name, function in evaluators.items():
        found = _traced(name, lambda function=function: jnp.asarray(function(signals)))  # type: ignore[misc]
        if found.dtype.kind not in "iuf" or (not values and found.size != 1) or not found.size:
            wanted = "numbers that must be ≤ 0" if values else "one real number"
            raise InputError(
                f"{name.capitalize()} gives {found.dtype} of shape {found.shape}, and not "
                f"{wanted}. If a simulator returns signals, say what they cost, with cost=."
            )
        values.append(found.max().astype(float))
    found = jnp.stack(values)
    # A reward of −∞ is a failure too, and no bargain. So is a constraint that cannot be told.
    cost = jnp.where(jnp.isinf(found[0]), math.inf, found[0])
    return found.at[0].set(jnp.where(jnp.isnan(found).any() & (cost < math.inf), math.nan, cost))


def _traced(name: str, function: Callable[..., Any], *arguments: Any) -> Any:
    try:
        return function(*arguments)
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"With compiled=True, JAX must trace {name}, and cannot "
            f"({describe(error).splitlines()[0]}). Write it with jax.numpy, and jnp.where in place "
            "of `if`, or leave compiled out."
        ) from error


def itself(returned: Any) -> Any:
    if isinstance(returned, dict | tuple):
        raise InputError(
            f"The simulator returns a {type(returned).__name__}, and not one number. If those are "
            "signals, say what they cost, with cost='squares' or cost=a function of them."
        )
    return returned


def squares(signals: Any) -> Float[Array, ""]:
    return jnp.sum(jnp.array([jnp.sum(jnp.square(part)) for part in jax.tree.leaves(signals)]))
