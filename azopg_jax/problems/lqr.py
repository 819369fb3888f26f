"""The continuous-time linear quadratic regulator."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float

from azopg_jax.errors import InputError, check_choice
from azopg_jax.problems.base import DISTRIBUTIONS, QuadraticProblem, as_gain, cost_weights
from azopg_jax.problems.matrices import Matrix, as_plant
from azopg_jax.traits import PlantTrait
from azopg_jax.units import state_scales

if TYPE_CHECKING:
    from azopg_jax.rollouts.choices import Diffrax, Exact
    from azopg_jax.rollouts.linear import LinearKernel
    from azopg_jax.runtime import Runtime

_FAR_APART = 1e4


class LQR(QuadraticProblem):
    """Minimise E ∫ xᵀQx + uᵀRu + 2xᵀNu dt over u = −Kx, where ẋ = Ax + Bu.

    Matrices may be lists, or NumPy, JAX or SciPy sparse arrays. Q and R may be scalars or
    diagonals, and default to the identity. Initial states have unit covariance, and are `normal`,
    or `uniform` in a cube (the paper's Assumption 1).

    >>> LQR([[0, 1], [0, 0]], [0, 1], Q=[1, 0], R=1)
    LQR(n=2, m=1)
    """

    traits = frozenset(PlantTrait)
    stored = ("A", "B", *QuadraticProblem.stored)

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

    @property
    def model(self) -> LQR:
        return self

    @property
    def state_sizes(self) -> Float[np.ndarray, " n"] | None:
        sizes = state_scales(self.A, self.B, self.Q, self.R)
        return sizes if sizes.max() > _FAR_APART * sizes.min() else None

    def rollouts(self, choice: Diffrax | Exact | None, runtime: Runtime) -> LinearKernel:
        assert choice is not None
        return choice.linear_kernel((self.A, self.B, self.Q, self.R, self.N), runtime)


def check_continuous(sample_time: Any) -> None:
    if sample_time:
        raise InputError(
            f"This is a discrete-time system (sample time {sample_time}), and azopg solves the "
            "continuous-time problem. Give the model as it was before it was sampled."
        )
