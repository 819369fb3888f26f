"""The linear gain."""

from __future__ import annotations

import dataclasses
import math
from typing import TYPE_CHECKING, Any

from azopg_jax.rollouts.policies.base import Parametrisation, product

if TYPE_CHECKING:
    from jaxtyping import Float


@dataclasses.dataclass(frozen=True)
class LinearGain(Parametrisation):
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
        self, weights: Float[Any, "m p *lanes"], inputs: Float[Any, "n *lanes"]
    ) -> Float[Any, "m *lanes"]:
        if self.offset:
            return -product(weights[:, :-1], inputs) - weights[:, -1]
        return -product(weights, inputs)

    def as_given(self, parameters: Float[Any, " size"]) -> None:
        """A result has it as `gain`."""

    def on_states(
        self, weights: Float[Any, "*batch m p"], C: Float[Any, "p n"] | None
    ) -> Float[Any, "*batch m n"]:
        """The weights that act on x as these do on the outputs Cx."""
        return weights if C is None else (weights[..., None] * C).sum(axis=-2)
