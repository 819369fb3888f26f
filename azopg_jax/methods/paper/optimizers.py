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
    """Plain gradient descent, as in the paper. Its learning rate is `Paper`'s `step_size`.

    >>> import azopg_jax as az
    >>> options = {"method": az.Paper(step_size=0.01), "optimizer": az.SGD()}  # For az.learn.
    """

    def __call__(self, step_size: Scalar) -> GradientTransformation:
        import optax

        return optax.sgd(step_size)


@dataclass(frozen=True, kw_only=True)
class Momentum:
    """Gradient descent with a heavy ball. Its learning rate is `Paper`'s `step_size`.

    >>> import azopg_jax as az
    >>> options = {"method": "paper", "optimizer": az.Momentum(decay=0.5)}  # For az.learn.

    Args:
        decay: The share of the last step that the next one keeps.
    """

    decay: float = 0.9

    def __post_init__(self) -> None:
        check_number("optimizer.decay", self.decay, least=0, below=1)

    def __call__(self, step_size: Scalar) -> GradientTransformation:
        import optax

        return optax.sgd(step_size, momentum=self.decay)


@dataclass(frozen=True, kw_only=True)
class Adam:
    """Kingma and Ba's Adam. Its learning rate is `Paper`'s `step_size`.

    >>> import azopg_jax as az
    >>> options = {"method": "paper", "optimizer": az.Adam(b1=0.8)}  # For az.learn.

    Args:
        b1: The decay of the mean gradient.
        b2: The decay of its mean square.
        eps: It is added to the root of that, so that nothing is divided by zero.
    """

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
