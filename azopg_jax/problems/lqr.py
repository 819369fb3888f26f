"""The linear quadratic regulator."""

from __future__ import annotations

import copy
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float

from azopg_jax.errors import InputError, check_choice
from azopg_jax.problems.base import DISTRIBUTIONS, QuadraticProblem, as_sample_time, cost_weights
from azopg_jax.problems.matrices import GainLike, Matrix, MatrixLike, as_plant
from azopg_jax.problems.structure import check_no_feedthrough
from azopg_jax.traits import PlantTrait
from azopg_jax.units import state_scales

if TYPE_CHECKING:
    from azopg_jax.jax_support.runtime import Runtime
    from azopg_jax.rollouts.choices import Diffrax, Exact
    from azopg_jax.rollouts.linear.kernel import LinearKernel

_FAR_APART = 1e4


class LQR(QuadraticProblem):
    """Minimise E ∫ xᵀQx + uᵀRu + 2xᵀNu dt over u = −Kx, where ẋ = Ax + Bu.

    Matrices may be lists, or NumPy, JAX or SciPy sparse arrays.

    >>> LQR([[0, 1], [0, 0]], [0, 1], Q=[1, 0], R=1)
    LQR(n=2, m=1)

    Args:
        A: n×n.
        B: n×m, or for one input a vector.
        Q: The weight on the states: a matrix, a diagonal or a scalar. None is the identity.
        R: The same for the inputs. It must be positive definite.
        N: The cross weight, n×m. None is zero.
        initial_gain: K to begin with, or an earlier result. None is zero.
        initial_states: `normal`, or `uniform` in a cube (the paper's Assumption 1).
        outputs: A p×n matrix C. The law is then u = −KCx, and the gain is m×p.
        pattern: Entries of K where this is 0 keep their initial value.
        covariance: That of x(0), which may be singular. None is the identity. Equally it is that of
            white noise on ẋ, which makes the cost the squared H₂ norm.
        dt: A sample time. The plant is then x⁺ = Ax + Bu, and the cost the plain sum, as in `dlqr`.
        noise: W, the intensity of white noise on ẋ, or with `dt` the covariance of noise on x⁺. A
            rollout's cost is then its mean per unit of time, or per step, whose limit is tr(PW).
    """

    traits = frozenset(PlantTrait) - {PlantTrait.TUNED, PlantTrait.ENSEMBLE}
    stored = ("A", "B", *QuadraticProblem.stored)

    A: Matrix
    B: Matrix

    def __init__(
        self,
        A: MatrixLike,
        B: MatrixLike,
        Q: MatrixLike | None = None,
        R: MatrixLike | None = None,
        N: MatrixLike | None = None,
        *,
        initial_gain: GainLike | None = None,
        initial_states: str = "normal",
        outputs: MatrixLike | None = None,
        pattern: MatrixLike | None = None,
        covariance: MatrixLike | None = None,
        dt: float | None = None,
        noise: MatrixLike | None = None,
    ) -> None:
        if hasattr(A, "A") and hasattr(A, "B"):
            raise InputError("A is a whole system. Use LQR.from_system(system, Q, R).")
        self.A, self.B = as_plant(A, B)
        self.n, self.m = self.B.shape
        self.Q, self.R, self.N = cost_weights(Q, R, N, self.n, self.m)
        self._set_structure(outputs, pattern, covariance, initial_gain)
        self.dt = as_sample_time(dt)
        self._set_noise(noise)
        if self.seeded:
            self.traits -= {PlantTrait.GRAMIANS}
        if self.structured:
            self.traits -= {PlantTrait.MODEL}
        if self.dt:
            self.traits -= {PlantTrait.CONTINUOUS}
        if not isinstance(initial_states, str):
            raise InputError(
                "An LQR's initial_states is 'normal' or 'uniform', since its optimal gain does "
                "not depend on them. For states of your own, use Dynamics."
            )
        check_choice("initial_states", initial_states, DISTRIBUTIONS)
        self.initial_states = initial_states

    @classmethod
    def from_system(
        cls,
        system: Any,
        Q: MatrixLike | None = None,
        R: MatrixLike | None = None,
        N: MatrixLike | None = None,
        **options: Any,
    ) -> "LQR":
        """The problem for a state-space system, in continuous or in discrete time.

        >>> import scipy.signal
        >>> LQR.from_system(scipy.signal.StateSpace(-1, 1, 1, 0), Q=1, R=1, outputs="C")
        LQR(n=1, m=1)

        Args:
            system: python-control's or `scipy.signal`'s.
            Q: As for an `LQR`, like `R` and `N`.
            options: Its other keywords. `outputs="C"` feeds back the system's own outputs.
        """
        if not (hasattr(system, "A") and hasattr(system, "B")):
            raise InputError(
                f"A {type(system).__name__} has no states for a gain to act on. Convert it to "
                "state-space form, with control.ss(system) or system.to_ss()."
            )
        options["dt"] = _sample_time(system, options.get("dt"))
        outputs = options.get("outputs")
        if outputs is True or (isinstance(outputs, str) and outputs == "C"):
            options["outputs"] = system.C
        elif outputs is False:
            options["outputs"] = None
        problem = cls(system.A, system.B, Q, R, N, **options)
        if problem.outputs is not None and np.array_equal(problem.outputs, getattr(system, "C", 0)):
            check_no_feedthrough(system.D)
        return problem

    @property
    def models(self) -> tuple[LQR, ...]:
        return (self.noise_free,)

    @property
    def noise_free(self) -> LQR:
        """tr(PW) is also the cost of all time from initial states of covariance W."""
        if self.noise is None:
            return self
        plain = copy.copy(self)
        plain.traits = self.traits | {PlantTrait.GRAMIANS}
        plain.covariance = self.noise
        plain._set_noise(None)
        return plain

    @property
    def unstructured(self) -> LQR:
        """The same plant and cost, under full state feedback."""
        full = copy.copy(self)
        full.initial_gain = self.on_states(self.initial_gain)
        full.traits = self.traits | {PlantTrait.MODEL}
        full.outputs = None
        full.pattern = None
        return full

    @property
    def drift(self) -> Matrix:
        """The change of the state without any input: in unit time, or in one step."""
        return self.A - np.eye(self.n) if self.dt else self.A

    @property
    def state_sizes(self) -> Float[np.ndarray, " n"] | None:
        sizes = state_scales(self.drift, self.B, self.Q, self.R)
        return sizes if sizes.max() > _FAR_APART * sizes.min() else None

    def rollouts(self, choice: Diffrax | Exact | None, runtime: Runtime) -> LinearKernel:
        assert choice is not None
        matrices = self.drift, self.B, self.outputs, *self.weights
        if self.noise is not None:
            from azopg_jax.rollouts.linear.noisy import noisy_kernel

            spacing = getattr(choice, "max_step", None)
            return noisy_kernel(matrices, self.noise, self.dt, spacing, runtime)
        if not self.dt:
            return choice.linear_kernel(matrices, runtime)
        from azopg_jax.rollouts.linear.sampled import SampledKernel

        return SampledKernel.of(matrices, runtime, dt=runtime.put(self.dt))


def _sample_time(system: Any, given: Any) -> float | None:
    """The system's own. `given` may state one that the system leaves open."""
    own = getattr(system, "dt", None)
    if own is None and any(kind.__name__ == "dlti" for kind in type(system).__mro__):
        own = True  # SciPy's class says that it is in discrete time.
    if given is None:
        return as_sample_time(own)
    wanted = as_sample_time(given)
    either_time_base = own is None and hasattr(system, "isdtime")  # As python-control has it.
    if either_time_base or (own is True and wanted) or wanted == as_sample_time(own):
        return wanted
    raise InputError(
        f"The system has dt={own}, and dt={given} does not change that. "
        "Leave it out, and to sample a system use control.c2d or to_discrete."
    )
