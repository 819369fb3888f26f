"""Episodes of a Gymnasium environment, as the calls of a simulator."""

from __future__ import annotations

import functools
import math
import threading
import weakref
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from azopg_jax.errors import describe, log
from azopg_jax.rollouts.calls.caller import Arguments, Caller
from azopg_jax.rollouts.calls.results import SAMPLES, Episode, Failure, read_cost
from azopg_jax.rollouts.episodes.actions import Actions
from azopg_jax.rollouts.policies.base import Parametrisation
from azopg_jax.rollouts.policies.linear import LinearGain

if TYPE_CHECKING:
    from gymnasium import Env

_STEPS_WITHOUT_A_LIMIT = 10_000
_OVERFLOWING = 1e18
"""The square of such an observation is beyond float32, so a NaN after it is an overflow."""


class EpisodeCaller(Caller):
    """Each thread has an environment of its own, which it keeps between its episodes."""

    def __init__(self, make: Callable[[], Env], policy: Parametrisation, steps: int | None) -> None:
        self._make = make
        self._policy = policy
        self._steps = steps
        self._idle: dict[int, Env] = {}
        self._closed = False
        self._warned = False
        # A cluster's worker may never be told that the run is over.
        weakref.finalize(self, _close_all, self._idle)

    def __reduce__(self) -> tuple[type, tuple[Callable[[], Env], Parametrisation, int | None]]:
        return EpisodeCaller, (self._make, self._policy, self._steps)

    def call(self, arguments: Arguments) -> Episode | Failure:
        environment = self._idle.pop(threading.get_ident(), None) or self._make()
        try:
            episode = self._episode(environment, arguments)
        except BaseException:  # It may have been left in any state.
            _close_all({0: environment})
            raise
        self._idle[threading.get_ident()] = environment
        if self._closed:
            self.close()
        cost = read_cost(episode.cost, "an episode")
        return cost if isinstance(cost, Failure) else episode

    def close(self) -> None:
        """One that is in use is closed when its episode ends."""
        self._closed = True
        _close_all(self._idle)

    def _episode(self, environment: Env, arguments: Arguments) -> Episode:
        from gymnasium import spaces

        actions = Actions.of(environment.action_space)
        dtype = environment.action_space.dtype
        space = environment.observation_space
        flatten: Callable[[Any], Any] = (
            np.ravel if isinstance(space, spaces.Box) else functools.partial(spaces.flatten, space)
        )
        limit = self._steps or time_limit(environment)
        observation = environment.reset(seed=arguments.seed)[0]
        cost = 0.0
        observed = []
        weights = self._policy.unflatten(arguments.parameters)
        state = self._policy.initial_state
        steps = limit or _STEPS_WITHOUT_A_LIMIT
        for _ in range(min(steps, arguments.steps or steps)):
            observed.append(np.concatenate([flatten(observation), state], dtype=float))
            outputs = self._policy.act(weights, observed[-1])
            state = outputs[len(actions.low) :]
            action = actions.taken(outputs[: len(actions.low)]).astype(dtype)
            observation, reward, terminated, truncated, _ = environment.step(action)
            if not isinstance(reward, float):
                reward = math.nan if np.ma.is_masked(reward) else np.asarray(reward).item()
            cost -= reward
            if terminated or truncated or not math.isfinite(cost):
                break
        if math.isnan(cost) and not np.abs(observed[-1]).max() < _OVERFLOWING:
            cost = math.inf
        if len(observed) == steps and not (terminated or truncated or limit or self._warned):
            self._warned = True
            log.warning(
                "An episode was cut off after %s steps, as the environment has no time limit. For "
                "another length, give steps=, or wrap it in gymnasium.wrappers.TimeLimit.",
                f"{_STEPS_WITHOUT_A_LIMIT:,}",
            )
        return Episode(float(cost), self._statistics(np.array(observed), arguments.seed))

    def _statistics(self, observed: np.ndarray, seed: int) -> np.ndarray:
        steps = len(observed)
        if isinstance(self._policy, LinearGain):
            with np.errstate(all="ignore"):
                return np.hstack([steps, observed.mean(axis=0), observed.var(axis=0)])
        shares = (np.arange(SAMPLES) + np.random.default_rng(seed).random()) / SAMPLES
        times = (shares * steps).astype(int)
        return np.append(steps, np.column_stack([observed[times], times]))


def time_limit(environment: Env) -> int | None:
    """An environment that was not made from an id has no specification to show its wrapper's."""
    try:
        return int(environment.get_wrapper_attr("_max_episode_steps"))
    except (AttributeError, TypeError):
        return getattr(environment.spec, "max_episode_steps", None)


def _close_all(environments: dict[int, Env]) -> None:
    for thread in list(environments):
        try:
            if environment := environments.pop(thread, None):
                environment.close()
        except Exception as error:
            log.warning("An environment could not be closed (%s).", describe(error))
