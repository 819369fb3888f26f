"""The policies that a user may ask for in place of a linear gain."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Float

from azopg_jax.errors import InputError, check_number
from azopg_jax.problems.matrices import as_array
from azopg_jax.rollouts.episodes.actions import Actions
from azopg_jax.rollouts.policies.base import Parametrisation
from azopg_jax.rollouts.policies.network import Network
from azopg_jax.system.memory import check_fits

_BYTES_FOR_A_WEIGHT = 160
"""A run holds about twenty copies of each: in the method, its checkpoint and its result."""


@dataclasses.dataclass(frozen=True, init=False)
class MLP:
    """A neural network of tanh units, whose output is clipped to the actions' limits.

    >>> import azopg_jax as az
    >>> az.Environment("Pendulum-v1", policy=az.MLP(32, 32)).initial_gain.shape
    (1, 1217)

    Args:
        hidden: The units in each hidden layer. Observations and actions may be in any units.
    """

    hidden: tuple[int, ...]

    def __init__(self, *hidden: int) -> None:
        if not hidden:
            raise InputError("An MLP needs a hidden layer, as in MLP(32, 32). Or leave policy out.")
        for width in hidden:
            check_number("A hidden size, as in MLP(32, 32),", width, least=1, whole=True)
        object.__setattr__(self, "hidden", tuple(map(int, hidden)))

    def _parametrisation(self, n: int, actions: Actions) -> Network:
        return Network((n, *self.hidden, len(actions.low)))

    def _untrained(self, n: int, actions: Actions) -> Float[np.ndarray, " size"]:
        network = self._parametrisation(n, actions)
        what = f"A network of {network.size:,} weights"
        check_fits(_BYTES_FOR_A_WEIGHT * network.size, what, "Use smaller hidden layers.")
        return network.untrained(0, actions.centres)


@dataclasses.dataclass(frozen=True, eq=False, init=False)
class Policy:
    """A policy of your own, in JAX. It observes one flat vector, in the plant's own units.

    >>> import azopg_jax as az
    >>> def apply(params, observation):
    ...     return params["gain"] * observation[1] * observation[2]
    >>> az.Environment("Pendulum-v1", policy=az.Policy(apply, {"gain": 0.1})).initial_gain
    array([[0.1]])

    Args:
        apply: `action = apply(params, observation)`. Or a callable pytree, such as an Equinox
            module, which holds its own parameters. For discrete actions, it gives a score for each.
        params: Any pytree, which learning begins from. Its real numbers are learned.
        state: A pytree that the policy begins each episode with. It is then called as
            `state, action = apply(params, state, observation)`. Time must be discrete.
    """

    apply: Callable[..., Any]
    params: Any
    state: Any

    def __init__(self, apply: Callable[..., Any], params: Any = None, *, state: Any = None) -> None:
        from azopg_jax.jax_support.trees import Layout

        if not callable(apply):
            raise InputError(f"The policy is {apply!r:.60}. Give apply(params, observation).")
        if params is None:
            params = apply
            apply = _call_module
        layout = Layout.of(params)
        if not layout.size:
            raise InputError(
                "The policy has no real numbers to learn. Give Policy(apply, params), or a module "
                "that is a pytree of arrays of floats."
            )
        if not np.isfinite(layout.row()).all():
            raise InputError("Some of the policy's params are not finite. Initialise them all.")
        vars(self).update(apply=apply, params=params, state=state)

    def _parametrisation(self, n: int, actions: Actions) -> Any:
        from azopg_jax.jax_support.trees import Layout
        from azopg_jax.rollouts.policies.custom import CustomPolicy

        return CustomPolicy(self.apply, Layout.of(self.params), self.state, n, actions.shape)

    def _untrained(self, n: int, actions: Actions) -> Float[np.ndarray, " size"]:
        policy = self._parametrisation(n, actions)
        policy.check()
        return policy.layout.row()


def _call_module(module: Callable[..., Any], *arguments: Any) -> Any:
    return module(*arguments)


PolicyLike = MLP | Policy | list[int] | tuple[int, ...]
"""A list is the hidden sizes of an `MLP`, as on the command line."""


@dataclasses.dataclass(frozen=True)
class ChosenPolicy:
    """A user's choice, on a plant that gives n observations and takes those actions."""

    choice: MLP | Policy
    n: int
    actions: Actions

    @classmethod
    def of(cls, given: object, n: int, actions: Actions, **linear: object) -> ChosenPolicy:
        """`linear` are the problem's keywords that only a linear gain can have."""
        choice = MLP(*given) if isinstance(given, list | tuple) else given
        if not isinstance(choice, MLP | Policy):
            raise InputError(
                f"policy is {given!r:.60}. Give az.MLP(32, 32), az.Policy(apply, params) or "
                "az.Policy(module). On the command line, give hidden sizes, as in [32,32]."
            )
        for name, value in linear.items():
            if value is not None and value is not False:
                raise InputError(f"{name} is for a linear gain. Leave out either it or policy.")
        return cls(choice, n, actions)

    def parametrisation(self) -> Parametrisation:
        """A new one each time, since a value that the user's function reads may have changed."""
        return self.choice._parametrisation(self.n, self.actions)

    def initial_row(self, earlier: object) -> Float[np.ndarray, "1 size"]:
        """`earlier` is a result with the same policy, or its `gain`, or None."""
        untrained = self.choice._untrained(self.n, self.actions)
        if earlier is None:
            return untrained[None]
        row = as_array("initial_gain", getattr(earlier, "gain", earlier), limited=False)
        if row.shape not in (untrained.shape, (1, len(untrained))):
            raise InputError(
                f"initial_gain has the shape {row.shape}, and this policy has {len(untrained):,} "
                "weights in one row. Give a result of the same policy, or leave it out."
            )
        return row.reshape(1, -1)
