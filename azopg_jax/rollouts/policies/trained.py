"""What a result offers as `policy`: pure JAX, from an observation to an action."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from azopg_jax.errors import InputError
from azopg_jax.rollouts.episodes.actions import Actions
from azopg_jax.rollouts.episodes.interfaces import flat_observation
from azopg_jax.rollouts.policies.network import named_arrays


@dataclasses.dataclass(frozen=True, eq=False)
class _Trained:
    actions: Actions
    n: int
    keys: tuple[str, ...]
    """Of an observation that is a dict, if they are not flattened in sorted order."""

    def _inputs(self, observation: Any) -> Float[Array, " n"]:
        if self.keys and isinstance(observation, Mapping):
            observation = [observation[key] for key in self.keys]
        flat = flat_observation(observation)
        if len(flat) != self.n:
            raise InputError(
                f"The policy observes {self.n} numbers, and was given {len(flat)}. Pass one "
                "observation, or use jax.vmap for a batch of them."
            )
        return flat


@dataclasses.dataclass(frozen=True, eq=False)
class TrainedLayers(_Trained):
    """An `MLP`, or a linear gain, which is one with no hidden layer."""

    layers: list[np.ndarray]

    def __call__(self, observation: Any) -> Array:
        x = self._inputs(observation)
        for index, layer in enumerate(self.layers):
            x = jnp.tanh(x) if index else x
            x = jnp.matmul(layer[:, :-1], x, precision="highest") + layer[:, -1]
        return self.actions.taken(x)

    def arrays(self) -> dict[str, np.ndarray]:
        """For a file, which needs nothing but NumPy to run."""
        actions = self.actions
        arrays = named_arrays(self.layers)
        if actions.first_choice is None:
            arrays["low"] = actions.low.reshape(actions.shape)
            arrays["high"] = actions.high.reshape(actions.shape)
        else:
            arrays["first_choice"] = np.array(actions.first_choice)
        if self.keys:
            arrays["keys"] = np.array(self.keys)
        return arrays

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> "TrainedLayers":
        depth = sum(name.startswith("W") for name in arrays)
        layers = [np.column_stack([arrays[f"W{i}"], arrays[f"b{i}"]]) for i in range(depth)]
        if "first_choice" in arrays:
            actions = Actions.discrete(len(layers[-1]), int(arrays["first_choice"]))
        else:
            actions = Actions(arrays["low"].ravel(), arrays["high"].ravel(), arrays["low"].shape)
        keys = tuple(map(str, arrays.get("keys", ())))
        return cls(actions, layers[0].shape[1] - 1, keys, layers)

    def __repr__(self) -> str:
        return f"<policy of {sum(map(np.size, self.layers)):,} weights>"


@dataclasses.dataclass(frozen=True, eq=False)
class TrainedFunction(_Trained):
    """The user's own. With a state, it takes that first, and returns it first."""

    apply: Callable[..., Any]
    parameters: Any
    observed_at_rest: Float[np.ndarray, " n"] | float
    action_at_rest: Float[np.ndarray, " m"] | float

    def __call__(self, *arguments: Any) -> Any:
        *state, observation = arguments
        inputs = self._inputs(observation) - self.observed_at_rest
        returned = self.apply(self.parameters, *state, inputs)
        after, outputs = returned if state else (None, returned)
        action = self.actions.taken(jnp.ravel(outputs) + self.action_at_rest)
        return (after, action) if state else action

    def __repr__(self) -> str:
        sizes = [math.prod(getattr(x, "shape", (0,))) for x in jax.tree.leaves(self.parameters)]
        return f"<policy of {sum(sizes):,} weights>"
