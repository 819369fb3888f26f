"""A user's own estimator, `estimate(cost, gain, key)`, as a worker's task."""

import dataclasses
import itertools
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from azopg_jax.errors import InputError, describe, named
from azopg_jax.jax_support import jaxprs
from azopg_jax.jax_support.callbacks import on_the_host
from azopg_jax.jax_support.frozen import Frozen, afresh, real
from azopg_jax.jax_support.portable import portable
from azopg_jax.jax_support.runtime import pytree, static
from azopg_jax.methods.base import Draws, ProblemInfo, Rows
from azopg_jax.methods.shared import keyed_cost
from azopg_jax.methods.shared.keyed_cost import Rollout, Signature
from azopg_jax.methods.shared.sampling import Sampler, on_plant
from azopg_jax.rollouts.base import Kernel, Numbers, Scalar
from azopg_jax.traits import PlantTrait

Simulate = Callable[[Rollout, bool], Any]
"""From a rollout, and whether its Gramian is wanted, to what `cost` returns."""

_open_calls: dict[int, Callable[..., Any]] = {}
"""By token. A callback is compiled once for each function, so one function must serve them all."""
_tokens = itertools.count()
_drawn = jax.jit(portable(keyed_cost.drawn))


@dataclasses.dataclass(frozen=True)
class _Function:
    """Equal to another if it computes the same, whatever the values that it reads have become."""

    estimate: Callable[..., Any] = dataclasses.field(compare=False, repr=False)
    digest: bytes = b""


@pytree
class CustomEstimator:
    """An estimate is the row (mean cost, 1, gradient), which is how the paper's update reads it."""

    draws_directions: ClassVar[bool] = False
    horizon: Scalar
    sampler: Sampler
    bounds: Float[Numbers, "2 size"] | None
    function: _Function = static()
    signature: Signature = static()
    n_plants: int = static()
    """Of which each worker has one, or zero."""
    rollouts: int = static(default=1)

    @classmethod
    def checked(
        cls, estimate: Callable[..., Any], horizon: float, info: ProblemInfo
    ) -> "CustomEstimator":
        """It is tried on a stand-in for the plant, which counts its rollouts."""
        sampler = Sampler.of(info, directions=False)
        n_plants = info.n_plants if info.by_worker else 0
        shape = getattr(info.policy, "shape", (1, info.size))
        signature = Signature.on(shape, info.traits, info.origin, info.initial_states.n)
        task = cls(horizon, sampler, info.bounds, _Function(estimate), signature, n_plants)
        is_compiled = PlantTrait.COMPILED in info.traits
        try:
            return task._traced(info) if is_compiled else task._rehearsed(info)
        except jaxprs.Uncountable as error:
            raise InputError(
                f"{task._name} calls cost inside JAX's `{error}`, so its rollouts cannot be "
                "counted. Make a fixed number, with jax.vmap or jax.lax.scan."
            ) from None
        except Exception as error:
            if isinstance(error, InputError):
                raise InputError(f"{task._name} is refused. {error}") from None
            in_jax = " Write it with jax.numpy, as it is compiled." if is_compiled else ""
            raise InputError(
                f"{task._name} raised {describe(error).splitlines()[0].rstrip('.')}. It is called "
                f"as estimator(cost, gain, key), with a gain of shape {shape}.{in_jax}"
            ) from error

    def __call__(
        self, rollouts: Any, parameters: Float[Numbers, "*each size"], draws: Draws
    ) -> Rows:
        xp = draws.seeds.__array_namespace__()
        gains = xp.broadcast_to(parameters, (len(draws.seeds), parameters.shape[-1]))
        if isinstance(rollouts, Kernel):
            return jax.vmap(lambda *each: self._compiled_row(rollouts, *each))(gains, draws.seeds)
        each = zip(gains, draws.seeds, strict=True)
        return np.array([self._called_row(rollouts.costs, *own) for own in each])

    @property
    def _name(self) -> str:
        return named("method.estimator", self.function.estimate)

    def _gradient(self, simulate: Simulate, parameters: Any, seed: Any) -> Float[Any, " size"]:
        def cost(gain: Any, key: Any, initial_state: Any = None, gramian: bool = False) -> Any:
            rollout = self.signature.rollout(gain, key, initial_state, gramian)
            if self.bounds is not None:  # A plant may break outside them.
                rollout = rollout._replace(parameters=rollout.parameters.clip(*self.bounds))
            if self.n_plants:
                first = on_plant(rollout.bits[0], seed, self.n_plants)
                rollout = rollout._replace(bits=rollout.bits.at[0].set(first))
            return simulate(rollout, gramian)

        shape = self.signature.shape
        key = jax.random.key(seed, impl="threefry2x32")
        found = self.function.estimate(cost, jnp.asarray(parameters).reshape(shape), key)
        if getattr(found, "shape", None) != shape or found.dtype.kind not in "iuf":
            form = f"a {type(found).__name__}"
            form = f"{found.dtype} of shape {found.shape}" if hasattr(found, "shape") else form
            raise InputError(
                f"It returns {form}. Return one gradient estimate, in the gain's shape of {shape}."
            )
        return found.astype(float).ravel()

    def _marking(self, simulate: Simulate) -> Callable[[Array, Array], Array]:
        """The gradient as a function, in which every cost is marked."""

        def marked(rollout: Rollout, gramian: bool) -> Any:
            found = simulate(rollout, gramian)
            return (jaxprs.marked(found[0]), found[1]) if gramian else jaxprs.marked(found)

        return lambda parameters, seed: self._gradient(marked, parameters, seed)

    def _compiled_row(self, kernel: Kernel, parameters: Array, seed: Array) -> Array:
        def simulate(rollout: Rollout, gramian: bool) -> Any:
            return keyed_cost.run(kernel, self.sampler, self.horizon, rollout, gramian)

        with afresh():
            traced = jax.make_jaxpr(self._marking(simulate))(parameters, seed)
        (gradient,), total = jaxprs.with_marked_sum(traced, parameters, seed)
        if not jaxprs.count_marked(traced):
            total = simulate(_at(parameters, seed), False)
        return jnp.hstack([total / self.rollouts, 1.0, gradient])

    def _called_row(self, costs: Callable[..., Any], parameters: Any, seed: Any) -> np.ndarray:
        gradient, measured = self._called(costs, parameters, seed, self.rollouts)
        return np.hstack([np.mean(measured), 1.0, gradient])

    def _called(
        self, costs: Callable[..., Any], parameters: Any, seed: Any, most: float
    ) -> tuple[np.ndarray, list[float]]:
        """For a simulator, the function runs as plain Python. With the costs that it measured."""
        measured: list[float] = []

        def call(parameters: Any, states: Any, seeds: Any) -> np.float64:
            if len(measured) >= most:
                raise InputError(
                    f"{self._name} made {most} rollouts when it was tried, and now makes more. "
                    "Budgets count on that number, so keep it fixed."
                )
            (cost,) = costs(parameters, states, self.horizon, seeds)
            measured.append(cost)
            return np.float64(cost)

        token = next(_tokens) % 2**31

        def simulate(rollout: Rollout, gramian: bool) -> Any:
            rows = jax.tree.map(lambda part: part[None], rollout)
            arguments = rows.parameters, *_drawn(self.sampler, rows)
            if not any(isinstance(part, jax.core.Tracer) for part in arguments):
                return call(*jax.device_get(arguments))
            # The function has put `cost` under a `vmap`, a `scan` or a `jit` of its own.
            return on_the_host(_call_back, (), *arguments, token, vmap_method="sequential")

        _open_calls[token] = call
        try:
            gradient = np.asarray(self._gradient(simulate, parameters, seed))
        finally:
            del _open_calls[token]
        if not measured:
            simulate(_at(parameters, seed), False)
        return gradient, measured

    def _traced(self, info: ProblemInfo) -> "CustomEstimator":
        n = info.initial_states.n

        def stand_in(rollout: Rollout, gramian: bool) -> Any:
            cost = sum(part.astype(float).sum() for part in jax.tree.leaves(rollout))
            return (cost, cost * jnp.eye(n)) if gramian else cost

        examples = real(info.size), jax.ShapeDtypeStruct((), jnp.uint32)
        with afresh():
            frozen = Frozen(self._marking(stand_in), *examples)
        count = jaxprs.count_marked(jax.make_jaxpr(frozen)(*examples))
        function = _Function(self.function.estimate, frozen.digest)
        return dataclasses.replace(self, function=function, rollouts=max(count, 1))

    def _rehearsed(self, info: ProblemInfo) -> "CustomEstimator":
        random = np.random.default_rng(0)

        def stand_in(*arguments: object) -> np.ndarray:
            return random.uniform(1, 2, 1)

        _, measured = self._called(stand_in, info.initial_parameters, np.uint32(0), np.inf)
        return dataclasses.replace(self, rollouts=len(measured))


def _at(parameters: Any, seed: Any) -> Rollout:
    """It measures the cost, for an estimator that needs no rollout."""
    return Rollout(parameters, jnp.stack([seed, seed]), None)


def _call_back(*arguments: Any) -> Any:
    """The last is a token."""
    return _open_calls[int(arguments[-1])](*arguments[:-1])
