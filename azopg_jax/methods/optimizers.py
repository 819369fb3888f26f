"""The optimizers that can be chosen by name."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from azopg_jax.errors import check_number

if TYPE_CHECKING:
    from optax import GradientTransformation

    from azopg_jax.rollouts.base import Scalar

    Optimizer = Callable[[Scalar], GradientTransformation] | GradientTransformation
else:
    Optimizer = Any


@dataclass(frozen=True)
class SGD:
    """Plain gradient descent, as in the paper."""

    def __call__(self, step_size: Scalar) -> GradientTransformation:
        import optax

        return optax.sgd(step_size)


@dataclass(frozen=True, kw_only=True)
class Momentum:
    """Gradient descent with a heavy ball."""

    decay: float = 0.9

    def __post_init__(self) -> None:
        check_number("optimizer.decay", self.decay, least=0, below=1)

    def __call__(self, step_size: Scalar) -> GradientTransformation:
        import optax

        return optax.sgd(step_size, momentum=self.decay)


@dataclass(frozen=True, kw_only=True)
class Adam:
    """Kingma and Ba's Adam, with optax's names for its constants."""

    b1: float = 0.9
    b2: float = 0.999
    eps: float = 1e-8

    def __post_init__(self) -> None:
        check_number("optimizer.b1", self.b1, least=0, below=1)
        check_number("optimizer.b2", self.b2, least=0, below=1)
        check_number("optimizer.eps", self.eps, above=0)

    def __call__(self, step_size: Scalar) -> GradientTransformation:
        import optax

        return optax.adam(step_size, self.b1, self.b2, self.eps)


BuiltIn = SGD | Momentum | Adam
