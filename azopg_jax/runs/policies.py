"""A result's policy and parameters: as a function, as plain arrays, and back from a folder."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

from azopg_jax.errors import InputError, describe
from azopg_jax.jax_support.trees import Layout
from azopg_jax.methods.base import Gain
from azopg_jax.problems.base import Problem
from azopg_jax.rollouts.episodes.actions import Actions
from azopg_jax.rollouts.policies.custom import CustomPolicy
from azopg_jax.rollouts.policies.network import Network
from azopg_jax.rollouts.policies.trained import TrainedFunction, TrainedLayers
from azopg_jax.system.atomic import replacing

POLICY = "policy.npz"

Stored = tuple[dict[str, Any], dict[str, np.ndarray]]
"""A checkpoint's header and arrays."""


def trained(problem: Problem, gain: Gain) -> Callable[..., Any] | None:
    """`gain` is as the run has it, with any offset."""
    if problem.terms:
        return None
    policy = problem.policy
    keys = problem.observation_keys
    if isinstance(policy, CustomPolicy):
        assert problem.chosen_policy
        plant = problem.actions, problem.chosen_policy.n, keys
        return TrainedFunction(*plant, policy.apply, problem.as_given(gain), *problem.at_rest)
    if isinstance(policy, Network):
        layers = policy.unflatten(gain.ravel().copy())
    else:
        layers = [_as_layer(*problem.split(gain))]
    return _about(layers, problem.actions, keys, *problem.at_rest)


def write(folder: Path, policy: Callable[..., Any] | None) -> None:
    if isinstance(policy, TrainedLayers):
        with replacing(folder / POLICY) as file:
            np.savez(file, allow_pickle=False, **policy.arrays())


def read(folder: Path, fields: Mapping[str, Any], stored: Stored | None) -> TrainedLayers | None:
    """`fields` are the result's. The user's own function is never stored."""
    path = folder / POLICY
    if not path.exists():
        is_linear = stored and fields["parameters"] is None
        return _of_an_earlier_release(fields, stored[1]) if stored and is_linear else None
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as arrays:
            return TrainedLayers.from_arrays(dict(arrays))
    except Exception as error:
        raise InputError(
            f"Cannot read {path} ({describe(error):.100}). Resuming the run writes it again."
        ) from None


def plain(parameters: Any) -> Any:
    """For JSON. Dicts keep their nesting, and any other pytree becomes a dict by path."""
    if isinstance(parameters, Mapping):
        return {str(name): plain(part) for name, part in parameters.items()}
    if parameters is None or isinstance(parameters, float | str | bool | int):
        return parameters
    if not hasattr(parameters, "dtype"):
        return by_path(parameters)
    return np.asarray(parameters, int if parameters.dtype.kind == "i" else float)


def by_path(parameters: Any) -> dict[str, np.ndarray]:
    """A flat dict keeps its order."""
    if isinstance(parameters, Mapping) and all(hasattr(x, "real") for x in parameters.values()):
        return dict(parameters)
    layout = Layout.of(parameters)
    return dict(zip(layout.names, layout.parts(layout.row()), strict=True))


def _as_layer(gain: Gain, offset: Float[np.ndarray, " m"] | None) -> Float[np.ndarray, "m _"]:
    return np.column_stack([0 - gain, np.zeros(len(gain)) if offset is None else offset])


def _about(
    layers: list[np.ndarray], actions: Actions, keys: tuple[str, ...], observed: Any, action: Any
) -> TrainedLayers:
    """With the operating point folded into the biases."""
    with np.errstate(all="ignore"):
        if np.any(observed):
            layers[0][:, -1] -= layers[0][:, :-1] @ observed
        layers[-1][:, -1] += action
    return TrainedLayers(actions, layers[0].shape[1] - 1, keys, layers)


def _of_an_earlier_release(
    fields: Mapping[str, Any], arrays: Mapping[str, np.ndarray]
) -> TrainedLayers:
    """It stored no limits of the actions, and an operating point only in its checkpoint."""
    layer = _as_layer(fields["gain"], fields["offset"])
    observed: Any = 0.0
    action: Any = 0.0
    if "problem.trim_point" in arrays:
        state, action = np.split(arrays["problem.trim_point"], [-len(layer)])
        observed = arrays.get("problem.outputs", np.eye(len(state))) @ state
    return _about([layer], Actions.unlimited(len(layer)), (), observed, action)
