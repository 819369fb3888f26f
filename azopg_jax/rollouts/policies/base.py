"""The seam between a method and a plant.

A simulator's worker imports this, so it needs neither JAX nor jaxtyping.
"""

from __future__ import annotations

import abc
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from jaxtyping import Float

Weights = Any
"""A policy's parameters in its own form: an array, or a pytree of them."""


class Parametrisation(abc.ABC):
    """A policy without its parameters. It is hashable, so it can be a static part of a kernel."""

    @property
    @abc.abstractmethod
    def size(self) -> int:
        """The length of its flat vector."""

    @property
    def initial_state(self) -> Float[np.ndarray, " memory"]:
        """The policy's own. `act` takes it after the observation, and gives it after the action."""
        return np.zeros(0)

    @property
    def digest(self) -> str:
        """Of what a user's function in it computes."""
        return ""

    @abc.abstractmethod
    def unflatten(self, parameters: Float[Any, "*batch size"]) -> Weights:
        """Each array keeps the batch's axes in front."""

    @abc.abstractmethod
    def act(self, weights: Weights, inputs: Float[Any, "n *lanes"]) -> Float[Any, "m *lanes"]:
        """Rollouts that run side by side lie along the last axes, of the weights too."""

    def as_given(self, parameters: Float[np.ndarray, " size"]) -> Any:
        """For `result.parameters`."""
        return self.unflatten(parameters.copy())


def product(
    matrix: Float[Any, "rows columns *lanes"], vector: Float[Any, "columns *lanes"]
) -> Float[Any, "rows *lanes"]:
    if isinstance(vector, np.ndarray) and vector.ndim == 1:
        return matrix @ vector
    return (matrix * vector).sum(1)  # XLA cannot fuse a dense product into a kernel.
