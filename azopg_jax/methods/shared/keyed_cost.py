"""One rollout as a function of a gain and a JAX key, which is how a user's own code sees it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, UInt32

from azopg_jax.errors import InputError
from azopg_jax.jax_support.batching import Function, on_one_row
from azopg_jax.methods.shared.sampling import Sampler
from azopg_jax.rollouts.base import Numbers, Scalar
from azopg_jax.traits import PlantTrait


class Rollout(NamedTuple):
    parameters: Float[Array, "*batch size"]
    bits: UInt32[Array, "*batch 2"]
    """From the user's key, which may be of any kind."""
    state: Float[Array, "*batch n"] | None
    """None if it is to be drawn."""


class Signature(NamedTuple):
    """What the function takes, on one problem."""

    shape: tuple[int, ...]
    """Of the gain."""
    origin: tuple[float, ...] | None
    """Of the states. None where the plant draws its own."""
    is_linear: bool

    @classmethod
    def on(
        cls, shape: tuple[int, ...], traits: frozenset[PlantTrait], origin: Any, n: int
    ) -> "Signature":
        origin = tuple(np.broadcast_to(origin, n).tolist()) if PlantTrait.TIMED in traits else None
        return cls(shape, origin, PlantTrait.LINEAR in traits)

    def rollout(self, gain: Any, key: Any, initial_state: Any, gramian: bool) -> Rollout:
        if gramian and not self.is_linear:
            raise InputError("Only a linear plant's rollouts give a Gramian. Leave gramian out.")
        return Rollout(flat_gain(gain, self.shape), _bits(key), self._state(initial_state))

    def _state(self, given: Any) -> Float[Array, " n"] | None:
        if given is None:
            return None
        if self.origin is None:
            raise InputError("This plant draws its own initial state. Leave initial_state out.")
        state = jnp.atleast_1d(jnp.asarray(given, float))
        if state.shape != (len(self.origin),):
            raise InputError(
                f"initial_state has the shape {state.shape}, and the plant has {len(self.origin)} "
                "states. Give one state, and use jax.vmap for a batch of them."
            )
        return state - jnp.array(self.origin)


def flat_gain(gain: Any, shape: tuple[int, ...]) -> Float[Array, " size"]:
    """A gain with one row or one column may be a vector."""
    try:
        array = jnp.asarray(gain, float)
    except (TypeError, ValueError):
        raise InputError(f"The gain is {gain!r:.60}. Give an array of shape {shape}.") from None
    if array.shape != shape and (array.ndim > 1 or array.size != np.prod(shape) or min(shape) > 1):
        raise InputError(
            f"The gain has the shape {array.shape}, where {shape} is needed. Give one gain, and "
            "use jax.vmap for a batch of them."
        )
    return array.ravel()


def _bits(key: Any) -> UInt32[Array, "2"]:
    try:
        return jax.random.bits(key, (2,), jnp.uint32)
    except (TypeError, ValueError):
        raise InputError(
            f"The key is {key!r:.60}. Give one of JAX's, such as jax.random.key(0), and use "
            "jax.vmap for a batch of them."
        ) from None


def drawn(sampler: Sampler, rollouts: Rollout) -> tuple[Numbers, Numbers]:
    """Their initial states and seeds."""
    draws = sampler.draw(rollouts.bits)
    return draws.states if rollouts.state is None else rollouts.state, draws.seeds


def run(
    kernel: Any,
    sampler: Sampler,
    horizon: Scalar,
    rollout: Rollout,
    gramian: bool,
    wrap: Callable[[Function], Function] | None = None,
) -> Any:
    """Its cost, or that and its Gramian. `wrap` is as for `on_one_row`."""

    def batch(shared: tuple[Any, Sampler, Scalar], rollouts: Rollout) -> Any:
        kernel, sampler, horizon = shared
        states, seeds = drawn(sampler, rollouts)
        simulate = kernel.gramians if gramian else kernel.costs
        return simulate(rollouts.parameters, states, horizon, seeds)

    return on_one_row(batch, (kernel, sampler, jnp.asarray(horizon, float)), rollout, wrap)
