"""The continuous-time linear quadratic regulator."""

from typing import Any

import numpy as np

from azopg_jax.errors import InputError, check_choice
from azopg_jax.problems.matrices import Matrix, as_matrix, as_plant, as_weight, check_weights

DISTRIBUTIONS = ("normal", "uniform")


class LQR:
    """Minimise E ∫ xᵀQx + uᵀRu + 2xᵀNu dt over u = −Kx, where ẋ = Ax + Bu.

    Matrices may be lists, or NumPy, JAX or SciPy sparse arrays. Q and R may be scalars or
    diagonals, and default to the identity. Initial states have unit covariance, and are `normal`,
    or `uniform` in a cube (the paper's Assumption 1).

    >>> LQR([[0, 1], [0, 0]], [0, 1], Q=[1, 0], R=1)
    LQR(n=2, m=1)
    """

    A: Matrix
    B: Matrix

    def __init__(
        self,
        A: Any,
        B: Any,
        Q: Any = None,
        R: Any = None,
        N: Any = None,
        *,
        initial_gain: Any = None,
        initial_states: str = "normal",
    ) -> None:
        if hasattr(A, "A") and hasattr(A, "B"):
            raise InputError("A is a whole system. Use LQR.from_system(system, Q, R).")
        self.A, self.B = as_plant(A, B)
        self.n, self.m = self.B.shape
        self.Q, self.R, self.N = cost_weights(Q, R, N, self.n, self.m)
        self.initial_gain = as_gain(initial_gain, self.n, self.m)
        if not isinstance(initial_states, str):
            raise InputError(
                "An LQR's initial_states is 'normal' or 'uniform', since its optimal gain does "
                "not depend on them. For states of your own, use Dynamics."
            )
        check_choice("initial_states", initial_states, DISTRIBUTIONS)
        self.initial_states = initial_states

    @classmethod
    def from_system(
        cls, system: Any, Q: Any = None, R: Any = None, N: Any = None, **options: Any
    ) -> "LQR":
        """The problem for a python-control or `scipy.signal` state-space system."""
        if not (hasattr(system, "A") and hasattr(system, "B")):
            raise InputError(
                f"A {type(system).__name__} has no states for a gain to act on. Convert it to "
                "state-space form, with control.ss(system) or system.to_ss()."
            )
        check_continuous(getattr(system, "dt", None))
        return cls(system.A, system.B, Q, R, N, **options)

    def __repr__(self) -> str:
        return f"LQR(n={self.n}, m={self.m})"


def check_continuous(sample_time: Any) -> None:
    if sample_time:
        raise InputError(
            f"This is a discrete-time system (sample time {sample_time}), and azopg solves the "
            "continuous-time problem. Give the model as it was before it was sampled."
        )


def cost_weights(Q: Any, R: Any, N: Any, n: int, m: int) -> tuple[Matrix, Matrix, Matrix]:
    Q, R = as_weight("Q", Q, n), as_weight("R", R, m)
    N = np.zeros((n, m)) if N is None else as_matrix("N", N, n, m)
    check_weights(Q, R, N)
    return Q, R, N


def as_gain(gain: Any, n: int, m: int) -> Matrix:
    """An initial gain: zero by default, a matrix, or an earlier run's result."""
    if gain is None:
        return np.zeros((m, n))
    return as_matrix("initial_gain", getattr(gain, "gain", gain), m, n)
