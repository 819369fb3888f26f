"""The multilayer perceptron, whose weights are in the user's units."""

from __future__ import annotations

import dataclasses
import itertools
import math
from typing import TYPE_CHECKING, Any

import numpy as np

from azopg_jax.jax_support.rows import split_row
from azopg_jax.rollouts.policies.base import Parametrisation, product

if TYPE_CHECKING:
    from jaxtyping import Float

_WEIGHT_SCALE = 1.3
_BIAS_SCALE = 0.7
"""Of a hidden unit at first. Without biases the network would be an odd function, which takes
several times the episodes to learn its way out of."""


@dataclasses.dataclass(frozen=True)
class Network(Parametrisation):
    """Its hidden units are tanh. A layer is a matrix, whose last column is the bias."""

    widths: tuple[int, ...]
    """Of the observation, each hidden layer, and the action."""

    @property
    def shapes(self) -> list[tuple[int, int]]:
        return [(outputs, inputs + 1) for inputs, outputs in itertools.pairwise(self.widths)]

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    def unflatten(self, parameters: Float[Any, "*batch size"]) -> list[Any]:
        return split_row(parameters, self.shapes)

    def act(self, weights: list[Any], inputs: Float[Any, "n *lanes"]) -> Float[Any, "m *lanes"]:
        tanh = inputs.__array_namespace__().tanh
        for layer in weights[:-1]:
            inputs = tanh(product(layer[:, :-1], inputs) + layer[:, -1])
        return product(weights[-1][:, :-1], inputs) + weights[-1][:, -1]

    def as_given(self, parameters: Float[np.ndarray, " size"]) -> dict[str, np.ndarray]:
        return named_arrays(self.unflatten(parameters))

    def untrained(self, seed: int, action: Float[np.ndarray, " m"]) -> Float[np.ndarray, " size"]:
        """It gives that action, whatever it observes. Its hidden layers suit inputs of size one."""
        random = np.random.default_rng([seed, 5])
        layers = [random.standard_normal(shape) for shape in self.shapes[:-1]]
        for layer in layers:
            layer[:, :-1] *= _WEIGHT_SCALE / math.sqrt(layer.shape[1] - 1)
            layer[:, -1] *= _BIAS_SCALE
        last = np.zeros(self.shapes[-1])
        last[:, -1] = action
        return np.concatenate([layer.ravel() for layer in (*layers, last)])


def named_arrays(layers: list[np.ndarray]) -> dict[str, np.ndarray]:
    """W0, b0, W1, b1 and so on."""
    arrays = {}
    for index, layer in enumerate(layers):
        arrays[f"W{index}"] = layer[:, :-1].copy()
        arrays[f"b{index}"] = layer[:, -1].copy()
    return arrays
