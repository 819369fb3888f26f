"""An environment of Gymnasium's, or one written in JAX, as a plant."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from azopg_jax.errors import InputError, check_choice, check_number, describe, import_extra, log
from azopg_jax.problems.base import Problem, as_gain
from azopg_jax.problems.bounds import BoundsLike, as_bounds
from azopg_jax.problems.matrices import GainLike, Matrix, MatrixLike, as_array, as_matrix
from azopg_jax.problems.policies import ChosenPolicy, PolicyLike
from azopg_jax.problems.structure import as_pattern
from azopg_jax.rollouts.episodes.actions import Actions
from azopg_jax.rollouts.episodes.caller import EpisodeCaller, time_limit
from azopg_jax.system.references import Reference
from azopg_jax.traits import PlantTrait

if TYPE_CHECKING:  # Importing these would import JAX.
    from azopg_jax.jax_support.runtime import Runtime
    from azopg_jax.rollouts.episodes.kernel import EpisodeKernel


class Environment(Problem):
    """Maximise the return of an episode, whose actions are offset − K·observation, or a policy's.

    The cost is minus the return. Observations are flattened, and may be in any units. An action
    is clipped to the environment's `action_space`. A discrete one is the largest of the outputs.

    >>> import azopg_jax as az
    >>> az.Environment("Pendulum-v1", offset=True)
    Environment(n=3, m=1)

    Args:
        id: A Gymnasium id, or a function that makes the environment, which each worker calls. Or
            a JAX environment, whose episodes are compiled and run side by side: gymnax's, alone
            or as `(env, params)`, or one with `reset(key)` and `step(state, action)` that return
            a state with `obs`, `reward` and `done`, as Brax's and MuJoCo Playground's do.
        initial_gain: K, with a row for each action, or an earlier result. The default is zero.
        pattern: Entries of K where this is 0 keep their initial value.
        bounds: `(low, high)` for the entries of K. Each is None, a number or an array.
        offset: Whether to learn an offset too, which is then `result.offset`. An array is one to
            start from.
        steps: The most steps in an episode, in place of the environment's own limit.
        policy: An `MLP` or a `Policy`, in place of K. `initial_gain` may be a result of the same.
    """

    traits = frozenset()
    seeded = True

    def __init__(
        self,
        id: str | Callable[[], Any] | Any,
        *,
        initial_gain: GainLike | None = None,
        pattern: MatrixLike | None = None,
        bounds: BoundsLike | None = None,
        offset: bool | MatrixLike = False,
        steps: int | None = None,
        policy: PolicyLike | None = None,
    ) -> None:
        check_number("steps", steps, least=1, below=2**31, whole=True, optional=True)
        self._steps = steps
        self._rows = None
        if initial_gain is not None and policy is None:
            given = as_array("initial_gain", getattr(initial_gain, "gain", initial_gain))
            self._rows = len(np.atleast_2d(given))
        in_a_file = isinstance(id, str) and ".py:" in id
        self._make: Any = Reference("plant.id", str(id)) if in_a_file else id
        made = self._make if _is_jax(id) else self._first(id)
        self._in_jax = made if _is_jax(made) else None
        self._parts, self._actions = self._inspect_jax() if _is_jax(made) else self._inspect(made)
        self.n = sum(self._parts.values())
        self.m = len(self._actions.low)
        self.initial_states = "normal"
        if self._in_jax is None and list(self._parts) != sorted(self._parts):
            self.observation_keys = tuple(self._parts)
        if policy is not None:
            linear = {"pattern": pattern, "bounds": bounds, "offset": offset}
            self.chosen_policy = ChosenPolicy.of(policy, self.n, self._actions, **linear)
            self.initial_gain = self.chosen_policy.initial_row(initial_gain)
            return

        gain = as_gain(initial_gain, self.n, self.m)
        self.pattern = as_pattern(pattern, gain.shape)
        self.initial_gain = gain
        self.bounds = as_bounds(bounds, gain, self.pattern)
        if (start := self._first_offset(offset, getattr(initial_gain, "offset", None))) is not None:
            self.has_offset = True
            column = np.ones((self.m, 1), bool)
            self.initial_gain = np.hstack([gain, 0 - start])
            if self.pattern is not None:
                self.pattern = np.hstack([self.pattern, column])
            if self.bounds is not None:
                self.bounds = np.dstack([self.bounds, [-np.inf * column, np.inf * column]])

    @property
    def actions(self) -> Actions:
        return self._actions

    @property
    def remark(self) -> str:
        if len(self._parts) < 2:
            return ""
        parts = [f"{name} ({size})" if size > 1 else name for name, size in self._parts.items()]
        subject = "The policy's inputs" if self.chosen_policy else "The gain's columns"
        return f"{subject} are {', '.join(parts)}."

    def rollouts(self, choice: object, runtime: Runtime) -> EpisodeCaller | EpisodeKernel:
        if self._in_jax is None:
            return EpisodeCaller(self._make, self.policy, self._steps)
        from azopg_jax.rollouts.episodes.interfaces import interface
        from azopg_jax.rollouts.episodes.kernel import EpisodeKernel

        return EpisodeKernel.of(
            interface(self._in_jax, self._steps, self._rows), self.policy, runtime
        )

    def _first(self, id: object) -> Any:
        if isinstance(self._make, str):
            gymnasium = import_extra("gymnasium", "gymnasium", "An Environment")
            limit: dict[str, Any] = {"max_episode_steps": self._steps} if self._steps else {}
            self._make = functools.partial(gymnasium.make, id, **limit)
        elif not callable(id := self._make):
            raise InputError(
                f"Each worker needs an environment of its own, so {id!r:.60} will not do. Pass its "
                "id, or a function that makes it. A JAX environment needs reset and step."
            )
        try:
            made = self._make()
        except Exception as error:
            raise InputError(
                f"Cannot make the environment {id!r:.80} ({describe(error)})"
            ) from error
        if isinstance(id, str):  # Another process may not have registered the id.
            self._make = functools.partial(gymnasium.make, made.spec)
        return made

    def _inspect(self, made: Any) -> tuple[dict[str, int], Actions]:
        gymnasium = import_extra("gymnasium", "gymnasium", "An Environment")
        try:
            with contextlib.closing(made):
                actions = made.action_space
                space = made.observation_space
                named = space.spaces if isinstance(space, gymnasium.spaces.Dict) else {"": space}
                parts = {str(name): gymnasium.spaces.flatdim(part) for name, part in named.items()}
                limit = time_limit(made)
        except Exception as error:
            raise InputError(f"{made!r:.80} is no environment ({describe(error)})") from error
        self._check_lengthened(limit)
        return parts, Actions.of(actions)

    def _inspect_jax(self) -> tuple[dict[str, int], Actions]:
        from azopg_jax.rollouts.episodes import interfaces, transitions

        self.traits = frozenset({PlantTrait.COMPILED})
        found = interfaces.interface(self._in_jax, self._steps, self._rows)
        self._check_lengthened(found.wrapper_limit)
        return transitions.observed(found), found.actions

    def _check_lengthened(self, wrapper_limit: int | None) -> None:
        if self._steps and wrapper_limit and self._steps > wrapper_limit:
            log.warning(
                "steps=%d cannot lengthen an episode that a wrapper ends after %d steps. Raise "
                "the wrapper's own limit, or pass the environment without it.",
                self._steps,
                wrapper_limit,
            )

    def _first_offset(self, offset: Any, earlier: np.ndarray | None) -> Matrix | None:
        """`earlier` is that of a result that was given as the initial gain."""
        if offset is None or (isinstance(offset, bool | np.bool_) and not offset):
            if earlier is not None:
                raise InputError("The initial gain's result has an offset. Pass offset=True too.")
            return None
        if isinstance(offset, bool | np.bool_):
            offset = np.zeros(self.m) if earlier is None else earlier
        return as_matrix("offset", offset, self.m, 1)


def _is_jax(given: Any) -> bool:
    """A Gymnasium environment has `reset` and `step` too, but keeps its own state."""
    environment = given[0] if isinstance(given, tuple) and len(given) == 2 else given
    stateful = isinstance(environment, type) or (
        hasattr(environment, "close") and hasattr(environment, "spec")
    )
    return hasattr(environment, "reset") and hasattr(environment, "step") and not stateful


def from_gymnax(
    id: str,
    *,
    policy: PolicyLike | None = None,
    initial_gain: GainLike | None = None,
    offset: bool = False,
    steps: int | None = None,
) -> Environment:
    """One of gymnax's by its name, for the command line."""
    gymnax = import_extra("gymnax", "gymnax", "plant=gymnax")
    check_choice("plant.id", id, gymnax.registered_envs)
    made = gymnax.make(id)
    return Environment(made, policy=policy, initial_gain=initial_gain, offset=offset, steps=steps)
