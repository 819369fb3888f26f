"""A Gymnasium environment as a plant."""

from __future__ import annotations

import contextlib
import functools
import math
import threading
import weakref
from collections.abc import Callable
from typing import TYPE_CHECKING, cast

import numpy as np
from jaxtyping import Float

from azopg_jax.errors import InputError, describe, import_extra, log
from azopg_jax.problems.base import Problem, as_gain
from azopg_jax.problems.bounds import BoundsLike, as_bounds
from azopg_jax.problems.matrices import GainLike, MatrixLike
from azopg_jax.problems.structure import as_pattern
from azopg_jax.references import Reference
from azopg_jax.rollouts.calling import Caller

if TYPE_CHECKING:
    from gymnasium import Env

_STEPS_WITHOUT_A_LIMIT = 10_000


class Environment(Problem):
    """Minimise minus the return of an episode, with the action −K·observation clipped to its space.

    `id` is a Gymnasium id, or a function that makes the environment. Each worker makes its own.
    Observations are flattened. An episode runs from `reset(seed=…)` until it is terminated or
    truncated, so horizons and initial states play no part. `bounds` are as for a `Simulator`.
    """

    traits = frozenset()
    seeded = True

    def __init__(
        self,
        id: str | Callable[[], Env],
        *,
        initial_gain: GainLike | None = None,
        pattern: MatrixLike | None = None,
        bounds: BoundsLike | None = None,
    ) -> None:
        gymnasium = import_extra("gymnasium", "gymnasium", "An Environment")
        if not (isinstance(id, str) or callable(id)):
            raise InputError(
                f"Each worker needs an environment of its own, so {id!r:.60} will not do. Pass its "
                "id, or a function that makes it."
            )
        make = Reference("plant.id", id) if isinstance(id, str) and ".py:" in id else id
        try:
            made = gymnasium.make(make) if isinstance(make, str) else make()
            with contextlib.closing(made):
                actions, self.n = (
                    made.action_space,
                    gymnasium.spaces.flatdim(made.observation_space),
                )
        except Exception as error:
            raise InputError(
                f"Cannot make the environment {id!r:.80} ({describe(error)})"
            ) from error
        if not (isinstance(actions, gymnasium.spaces.Box) and actions.dtype.kind == "f"):
            raise InputError(
                f"A linear gain gives continuous actions, but this environment's are {actions}. "
                "Choose one with a Box of floats, or map them in a gymnasium.ActionWrapper."
            )
        # By its specification, since another process may not have registered the id.
        self._make = functools.partial(gymnasium.make, made.spec) if isinstance(make, str) else make
        self.m, self.initial_states = int(np.prod(actions.shape)), "normal"
        self.initial_gain = as_gain(initial_gain, self.n, self.m)
        self.pattern = as_pattern(pattern, self.initial_gain.shape)
        self.bounds = as_bounds(bounds, self.initial_gain, self.pattern)

    def rollouts(self, choice: object, runtime: object) -> Caller:
        episodes = _Episodes(self._make)
        return Caller(episodes, takes_seed=True, close=episodes.close)


class _Episodes:
    """Each thread has an environment of its own, which it keeps between its episodes."""

    def __init__(self, make: Callable[[], Env]) -> None:
        self._make, self._idle = make, dict[int, "Env"]()
        self._closed = self._warned = False
        # A cluster's worker may never be told that the run is over.
        weakref.finalize(self, _close_all, self._idle)

    def __reduce__(self) -> tuple[type, tuple[Callable[[], Env]]]:
        return _Episodes, (self._make,)

    def __call__(
        self, gain: Float[np.ndarray, "m n"], state: object, horizon: float, seed: int
    ) -> float:
        environment = self._idle.pop(threading.get_ident(), None) or self._make()
        try:
            cost = self._episode(environment, gain, seed)
        except BaseException:  # It may have been left in any state.
            _close_all({0: environment})
            raise
        self._idle[threading.get_ident()] = environment
        if self._closed:
            self.close()
        return cost

    def close(self) -> None:
        """One that is in use is closed when its episode ends."""
        self._closed = True
        _close_all(self._idle)

    def _episode(self, environment: Env, gain: Float[np.ndarray, "m n"], seed: int) -> float:
        from gymnasium import spaces

        actions, seen = cast(spaces.Box, environment.action_space), environment.observation_space
        flatten = (
            np.ravel if isinstance(seen, spaces.Box) else functools.partial(spaces.flatten, seen)
        )
        limit = _time_limit(environment)
        observation, cost = environment.reset(seed=seed)[0], 0.0
        for _ in range(limit or _STEPS_WITHOUT_A_LIMIT):
            action = (-gain @ flatten(observation)).reshape(actions.shape)
            action = action.clip(actions.low, actions.high).astype(actions.dtype)
            observation, reward, terminated, truncated, _ = environment.step(action)
            if not isinstance(reward, float):
                reward = math.nan if np.ma.is_masked(reward) else np.asarray(reward).item()
            cost -= reward
            if terminated or truncated:
                return cost
        if not (limit or self._warned):
            self._warned = True
            log.warning(
                "An episode was cut off after %s steps, as the environment has no time limit. For "
                "another length, wrap it in gymnasium.wrappers.TimeLimit.",
                f"{_STEPS_WITHOUT_A_LIMIT:,}",
            )
        return cost


def _time_limit(environment: Env) -> int | None:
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
