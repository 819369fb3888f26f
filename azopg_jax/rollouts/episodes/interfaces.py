"""A JAX environment as two pure functions. Neither gymnax nor Brax is imported for it."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from azopg_jax.errors import InputError, describe
from azopg_jax.rollouts.episodes.actions import Actions

Observation = Float[Array, " n"]
Transition = tuple[Any, Observation, Float[Array, ""], Bool[Array, ""]]
"""The next state and its observation, the reward, and whether the episode is over."""

_STEP_STREAM = 0x5EED_57E9
"""Folded into the reset's key for the steps. A small number would give one of that key's splits."""
_GYMNAX_BASE = "gymnax.environments.environment"
_NOT_ON_WARP = (
    "MuJoCo Playground's default, impl='warp', needs Warp and a GPU. Load the environment with "
    "config_overrides={'impl': 'jax'}."
)
_WRONG_INTERFACE = (
    "It needs gymnax's interface, or reset(key) and step(state, action) in jax.numpy, whose state "
    "has obs, reward and done."
)


class Interface(NamedTuple):
    reset: Callable[[Array], tuple[Any, Observation]]
    """From a key."""
    step: Callable[[Any, Float[Array, " m"], Int[Array, ""]], Transition]
    """From the state, the policy's outputs and the number of the step."""
    actions: Actions
    steps: int
    observe: Callable[[Array], Any]
    """From a key to the first observation, before it is flattened."""
    wrapper_limit: int | None = None
    """The steps after which a wrapper ends an episode, whatever the user asks for."""
    remedy: str = _WRONG_INTERFACE
    """If it cannot be traced."""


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
    try:
        space = environment.action_space(parameters)
    except (AttributeError, TypeError) as error:
        raise InputError(
            f"An environment with parameters is taken to be gymnax's, but its action_space(params) "
            f"fails ({describe(error)}). {_WRONG_INTERFACE} Wrap it in a class that has one of "
            "those."
        ) from None
    actions = Actions.of(space)
    plain = _has_gymnax_own_step(environment)
    start = environment.reset_env if plain else environment.reset
    advance = environment.step_env if plain else environment.step

    def reset(key: Array) -> tuple[Any, Observation]:
        observation, state = start(key, parameters)
        return (jax.random.fold_in(key, _STEP_STREAM), state), flat_observation(observation)

    def step(carried: Any, action: Array, number: Array) -> Transition:
        # Unlike a key that is split and carried on, this costs nothing unless it is used.
        key = jax.random.fold_in(carried[0], number)
        action = actions.taken(action)
        observation, state, reward, *ends, _ = advance(key, carried[1], action, parameters)
        if plain and hasattr(environment, "is_truncated"):
            ends.append(environment.is_truncated(state, parameters))
        return (carried[0], state), flat_observation(observation), *_outcome(reward, *ends)

    def observe(key: Array) -> Any:
        return _for_the_policy(start(key, parameters)[0])

    return Interface(reset, step, actions, _length(steps or limit), observe)


def _has_gymnax_own_step(environment: Any) -> bool:
    """That adds only a time limit and a needless reset to `step_env`, so it can be passed over."""
    methods = (getattr(environment, name) for name in ("step", "reset"))
    inherited = all(getattr(method, "__module__", "") == _GYMNAX_BASE for method in methods)
    # A wrapper may pass these on to an environment of its own, and yet override `step_env`.
    return inherited and all(hasattr(type(environment), name) for name in ("step", "reset"))


def _like_brax(environment: Any, steps: int | None, rows: int | None) -> Interface:
    space = getattr(environment, "action_space", None)
    if hasattr(space, "shape"):
        actions = Actions.of(space)
    elif size := getattr(environment, "action_size", rows):
        actions = Actions.unlimited(int(size))
    else:
        raise InputError("The environment has no action_size. Add one, or give an initial_gain.")
    # MuJoCo Playground keeps these in a configuration, and leaves them to its training wrapper.
    config = getattr(environment, "_config", None)
    own_limit = getattr(environment, "episode_length", None)
    limit = own_limit or getattr(config, "episode_length", None)
    wrapped = bool(own_limit) and hasattr(environment, "env")
    repeats = 1 if wrapped else int(getattr(config, "action_repeat", 1))

    def reset(key: Array) -> tuple[Any, Observation]:
        state = environment.reset(key)
        return state, flat_observation(state.obs)

    def step(state: Any, action: Array, number: Array) -> Transition:
        rewards = []
        for _ in range(repeats):
            state = environment.step(state, actions.taken(action))
            rewards.append(state.reward)
        return (
            state,
            flat_observation(state.obs),
            *_outcome(sum(rewards[1:], rewards[0]), state.done),
        )

    return Interface(
        reset,
        step,
        actions,
        steps=math.ceil(_length(steps or limit) / repeats),
        observe=lambda key: _for_the_policy(environment.reset(key).obs),
        wrapper_limit=own_limit if wrapped else None,
        remedy=_NOT_ON_WARP if getattr(config, "impl", None) == "warp" else _WRONG_INTERFACE,
    )


def _length(steps: Any) -> int:
    if not steps:
        raise InputError("The environment does not say how long an episode is. Give steps=.")
    return int(steps)


def _for_the_policy(observation: Any) -> Any:
    """By MuJoCo Playground's convention, what is privileged is for a critic alone."""
    if isinstance(observation, Mapping) and {"state", "privileged_state"} <= observation.keys():
        return {name: part for name, part in observation.items() if name != "privileged_state"}
    return observation


def flat_observation(observation: Any) -> Observation:
    parts = jax.tree.leaves(_for_the_policy(observation))
    return jnp.concatenate([jnp.ravel(jnp.asarray(part)).astype(float) for part in parts])


def _outcome(reward: Any, *ends: Any) -> tuple[Float[Array, ""], Bool[Array, ""]]:
    if jnp.size(reward) != 1:
        raise InputError(
            f"The environment's reward has the shape {jnp.shape(reward)}. Pass one environment, "
            "and not a batch of them, with one reward for each step."
        )
    over = jnp.stack([jnp.asarray(end).reshape(()) != 0 for end in ends])
    return jnp.asarray(reward).reshape(()).astype(float), over.any()
