"""What the workers estimate, and how the master steps."""

from dataclasses import dataclass
from typing import Any

from azopg_jax.errors import check_choice, check_number


@dataclass(frozen=True, kw_only=True)
class Paper:
    """Algorithm 1 of Sha, Zhao and You, with the constants of their experiment."""

    step_size: float = 2e-3
    radius: float = 1e-5
    horizon: float = 100.0
    batch_size: int | None = None
    """N, the estimates in an update. None is the number of entries in the gain."""
    estimator: str = "two_point"
    """`one_point` serves simulators that cannot repeat an initial state."""

    def __post_init__(self) -> None:
        check_number("method.step_size", self.step_size, above=0)
        check_number("method.radius", self.radius, above=0)
        check_number("method.horizon", self.horizon, above=0)
        check_number("method.batch_size", self.batch_size, least=1, whole=True, optional=True)
        check_choice("method.estimator", self.estimator, ("two_point", "one_point"))


@dataclass(frozen=True, kw_only=True)
class Auto:
    """The self-tuning method. It needs no step size, horizon, radius or stabilising gain."""

    tolerance: float = 1e-3
    """`converged` means (f − f*)/f* is at most this."""
    samples: int = 128
    """For a plant with its own dynamics: the initial states that the cost is averaged over."""

    def __post_init__(self) -> None:
        check_number("method.tolerance", self.tolerance, least=1e-10, most=0.1)
        check_number("method.samples", self.samples, least=1, whole=True)


@dataclass(frozen=True)
class SGD:
    """Plain gradient descent, as in the paper."""

    def __call__(self, step_size: Any) -> Any:
        import optax

        return optax.sgd(step_size)


@dataclass(frozen=True, kw_only=True)
class Momentum:
    """Gradient descent with a heavy ball."""

    decay: float = 0.9

    def __post_init__(self) -> None:
        check_number("optimizer.decay", self.decay, least=0, below=1)

    def __call__(self, step_size: Any) -> Any:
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

    def __call__(self, step_size: Any) -> Any:
        import optax

        return optax.adam(step_size, self.b1, self.b2, self.eps)
