"""A bare `jit(vmap(scan))` of a task, which the peer runs on and all results are judged by."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

import azopg_jax as az
from azopg_jax.rollouts.episodes.interfaces import interface
from azopg_jax.rollouts.policies.network import Network

_JUDGED = 256


class Moments(NamedTuple):
    """Of observations, less a mean that was known before."""

    count: Array
    sums: Array
    squares: Array


class Task:
    """With no hidden layer, its network is a linear gain with an offset."""

    def __init__(self, environment: Any, hidden: tuple[int, ...]) -> None:
        options = {"policy": az.MLP(*hidden)} if hidden else {"offset": True}
        self.problem = az.Environment(environment, **options)
        self.interface = interface(environment, None, None)
        self.network = Network((self.problem.n, *hidden, self.problem.m))
        self.is_linear = not hidden

    def episode(
        self, act: Callable[[Array], Array], key: Array, mean: Any = 0.0
    ) -> tuple[Float[Array, ""], Moments]:
        """Its cost."""

        def advance(carry: tuple[Any, ...], number: Array) -> tuple[tuple[Any, ...], None]:
            state, observation, running, cost, seen = carry
            centred = jnp.where(running, observation - mean, 0)
            seen = Moments(seen.count + running, seen.sums + centred, seen.squares + centred**2)
            after, observation, reward, over = self.interface.step(state, act(observation), number)
            after = jax.tree.map(_like, after, state)
            cost -= jnp.where(running, reward, 0)
            return (after, observation, running & ~over, cost, seen), None

        state, observation = self.interface.reset(key)
        zero = jnp.zeros_like(observation)
        settled = jax.eval_shape(self.interface.step, state, jnp.zeros(self.problem.m), 0)[0]
        state = jax.tree.map(_like, state, settled)
        first = state, observation, True, jnp.zeros(()), Moments(jnp.zeros(()), zero, zero)
        return jax.lax.scan(advance, first, jnp.arange(self.interface.steps))[0][-2:]

    def act(self, parameters: Float[Array, " size"], x: Float[Array, " n"]) -> Float[Array, " m"]:
        for index, layer in enumerate(self.network.unflatten(parameters)):
            x = layer[:, :-1] @ (jnp.tanh(x) if index else x) + layer[:, -1]
        return x

    @functools.cached_property
    def shared_costs(self) -> Callable[[Array, Array], Array]:
        """Of one network, from each key."""

        def cost(parameters: Array, key: Array) -> Array:
            return self.episode(functools.partial(self.act, parameters), key)[0]

        return jax.jit(jax.vmap(cost, (None, 0)))

    def judge(self, parameters: Float[np.ndarray, " size"]) -> float:
        """The mean return on fresh episodes."""
        keys = jax.random.split(jax.random.PRNGKey(10**6), _JUDGED)
        costs = self.shared_costs(jnp.asarray(parameters, float), keys)
        return -float(jnp.nan_to_num(costs.mean(), nan=jnp.inf))

    @property
    def untrained(self) -> Float[np.ndarray, " size"]:
        return self.network.untrained(0, self.interface.actions.centres)


def _like(leaf: Any, other: Any) -> Array:
    if jnp.size(leaf) != jnp.size(other):
        return jnp.full(other.shape, leaf, other.dtype)
    return jnp.reshape(leaf, other.shape).astype(other.dtype)
