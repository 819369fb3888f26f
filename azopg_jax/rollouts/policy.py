"""The seam between a method and a plant: from a flat vector of parameters to actions.

A simulator's worker imports this, so it needs neither JAX nor jaxtyping.
"""

from __future__ import annotations

import abc
import dataclasses
import math
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from jaxtyping import Float

Weights = Any
"""A policy's parameters in its own form: an array, or a pytree of them."""


class Policy(abc.ABC):
    """It holds no parameters and is hashable, so it can be a static part of a kernel."""

    @property
    @abc.abstractmethod
    def size(self) -> int:
        """The length of its flat vector."""

    @abc.abstractmethod
    def unflatten(self, parameters: Float[Any, "*batch size"]) -> Weights:
        """Each array keeps the batch's axes in front."""

    @abc.abstractmethod
    def act(self, weights: Weights, observation: Float[Any, "n *lanes"]) -> Float[Any, "m *lanes"]:
        """Rollouts that run side by side lie along the last axes, of the weights too."""

    @abc.abstractmethod
    def on_states(self, weights: Weights, C: Float[Any, "p n"] | None) -> Weights:
        """The weights that act on x as these do on the outputs Cx."""


@dataclasses.dataclass(frozen=True)
class LinearGain(Policy):
    """u = −Kx. The parameters are the rows of K. With an `offset`, a last column acts on a 1."""

    n_actions: int
    n_observations: int
    offset: bool = False

    @property
    def shape(self) -> tuple[int, int]:
        return self.n_actions, self.n_observations + int(self.offset)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def unflatten(self, parameters: Float[Any, "*batch size"]) -> Float[Any, "*batch m p"]:
        return parameters.reshape(*parameters.shape[:-1], *self.shape)

    def act(
        self, weights: Float[Any, "m p *lanes"], observation: Float[Any, "n *lanes"]
    ) -> Float[Any, "m *lanes"]:
        gain = weights[:, :-1] if self.offset else weights
        if isinstance(observation, np.ndarray) and observation.ndim == 1:
            action = -(gain @ observation)
        else:  # XLA cannot fuse a dense product into a kernel.
            action = -(gain * observation).sum(1)
        return action - weights[:, -1] if self.offset else action

    def on_states(
        self, weights: Float[Any, "*batch m p"], C: Float[Any, "p n"] | None
    ) -> Float[Any, "*batch m n"]:
        return weights if C is None else (weights[..., None] * C).sum(axis=-2)
