"""A JAX environment as two pure functions. Neither gymnax nor Brax is imported for it."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from azopg_jax.errors import InputError
from azopg_jax.rollouts.episodes.actions import Actions

Observation = Float[Array, " n"]
Transition = tuple[Any, Observation, Float[Array, ""], Bool[Array, ""]]
"""The next state and its observation, the reward, and whether the episode is over."""


class Interface(NamedTuple):
    reset: Callable[[Array], tuple[Any, Observation]]
    """From a key."""
    step: Callable[[Any, Float[Array, " m"], Int[Array, ""]], Transition]
    """From the state, the action and the number of the step."""
    actions: Actions
    steps: int


def interface(given: Any, steps: int | None, rows: int | None) -> Interface:
    """`steps` is the user's own limit, and `rows` are those of the gain that they gave."""
    environment, parameters = given if isinstance(given, tuple) else (given, None)
    if hasattr(environment, "default_params") or parameters is not None:
        parameters = environment.default_params if parameters is None else parameters
        return _like_gymnax(environment, parameters, steps)
    return _like_brax(environment, steps, rows)


def _like_gymnax(environment: Any, parameters: Any, steps: int | None) -> Interface:
    limit = getattr(parameters, "max_steps_in_episode", None)
    if steps and limit and steps > limit:
        parameters = parameters.replace(max_steps_in_episode=steps)
    actions = Actions.of(environment.action_space(parameters))
    plain = _only_resets(environment)
    start = environment.reset_env if plain else environment.reset
    advance = environment.step_env if plain else environment.step

    def reset(key: Array) -> tuple[Any, Observation]:
        observation, state = start(key, parameters)
        return (key, state), _flat(observation)

    def step(carried: Any, action: Array, number: Array) -> Transition:
        # Unlike a key that is split and carried on, this costs nothing unless it is used.
        key = jax.random.fold_in(carried[0], number)
        action = action.reshape(actions.shape)
        observation, state, reward, *ends, _ = advance(key, carried[1], action, parameters)
        return (carried[0], state), _flat(observation), *_outcome(reward, *ends)

    return Interface(reset, step, actions, _length(steps or limit))


def _only_resets(environment: Any) -> bool:
    """Whether `step` adds nothing else to `step_env`. A wrapper's, or a subclass's, may."""
    for kind in type(environment).__mro__:
        if "step_env" in vars(kind) and "reset_env" in dir(kind):
            return True
        if "step" in vars(kind) or "reset" in vars(kind):
            return False
    return False


def _like_brax(environment: Any, steps: int | None, rows: int | None) -> Interface:
    if hasattr(space := getattr(environment, "action_space", None), "shape"):
        actions = Actions.of(space)
    elif size := getattr(environment, "action_size", rows):
        actions = Actions(np.full(size, -math.inf), np.full(size, math.inf), (int(size),))
    else:
        raise InputError("The environment has no action_size. Add one, or give an initial_gain.")
    # MuJoCo Playground keeps them in its configuration.
    told = environment if hasattr(environment, "episode_length") else None
    limit = getattr(told or getattr(environment, "_config", None), "episode_length", None)

    def reset(key: Array) -> tuple[Any, Observation]:
        state = environment.reset(key)
        return state, _flat(state.obs)

    def step(state: Any, action: Array, number: Array) -> Transition:
        state = environment.step(state, action.reshape(actions.shape))
        return state, _flat(state.obs), *_outcome(state.reward, state.done)

    return Interface(reset, step, actions, _length(steps or limit))


def _length(steps: Any) -> int:
    if not steps:
        raise InputError("The environment does not say how long an episode is. Give steps=.")
    return int(steps)


def _flat(observation: Any) -> Observation:
    parts = [jnp.ravel(jnp.asarray(part)).astype(float) for part in jax.tree.leaves(observation)]
    return jnp.concatenate(parts)


def _outcome(reward: Any, *ends: Any) -> tuple[Float[Array, ""], Bool[Array, ""]]:
    if jnp.size(reward) != 1:
        raise InputError(
            f"The environment's reward has the shape {jnp.shape(reward)}. Pass one environment, "
            "and not a batch of them, with one reward for each step."
        )
    over = jnp.stack([jnp.asarray(end).reshape(()) != 0 for end in ends])
    return jnp.asarray(reward).reshape(()).astype(float), over.any()
