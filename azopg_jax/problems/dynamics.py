"""A plant given as its differential or difference equation, in JAX."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float

from azopg_jax.errors import InputError
from azopg_jax.problems.base import (
    QuadraticProblem,
    as_function,
    as_sample_time,
    as_states,
    cost_weights,
)
from azopg_jax.problems.bounds import BoundsLike, as_bounds
from azopg_jax.problems.matrices import GainLike, MatrixLike, as_array
from azopg_jax.problems.policies import PolicyLike
from azopg_jax.rollouts.choices import Diffrax, Exact
from azopg_jax.traits import PlantTrait

if TYPE_CHECKING:  # Importing these would import JAX.
    from jaxtyping import Array

    from azopg_jax.jax_support.runtime import Runtime
    from azopg_jax.rollouts.nonlinear.kernel import NonlinearKernel

Vector = Float[np.ndarray, " _"]


class Dynamics(QuadraticProblem):
    """Minimise E ∫ xᵀQx + uᵀRu + 2xᵀNu dt over u = −Kx, where ẋ = function(t, x, u) in JAX.

    >>> Dynamics(lambda t, x, u: -x**3 + u, Q=1, R=1, initial_states=[[1.0], [-2.0]])
    Dynamics(n=1, m=1)

    Args:
        function: Written with `jax.numpy`. The cost is charged on u before any saturation in it.
        Q: The weight on the states, as a matrix or a diagonal. Its size gives their number.
        R: The same for the inputs.
        N: The cross weight, n×m. None is zero.
        initial_gain: K to begin with, or an earlier result. None is zero.
        initial_states: An array with a state in each row, or `normal` or `uniform`.
        outputs: A p×n matrix C. The law is then u = −KCx, and the gain is m×p.
        pattern: Entries of K where this is 0 keep their initial value.
        covariance: Of initial states that are drawn. None is the identity.
        bounds: `(low, high)` for the entries of K. Each is None, a number or an array.
        dt: A sample time. The function then gives the next state, and the cost is the plain sum.
        trim: An operating point `(x0, u0)`. The law is then u = u0 − K(x − x0), and the cost is on
            the deviations. Your own initial states are absolute. Drawn ones lie round x0.
        policy: An `MLP` or a `Policy`, in place of u = −Kx. It needs `method.horizon`.
        noise: W, the intensity of white noise on ẋ, or with `dt` the covariance of noise on x⁺. A
            rollout's cost is then its mean per unit of time, or per step.
    """

    traits = frozenset({PlantTrait.COMPILED, PlantTrait.TIMED, PlantTrait.CONTINUOUS})
    stored = ("trim_point", *QuadraticProblem.stored)

    def __init__(
        self,
        function: Callable[[Float[Array, ""], Float[Array, " n"], Float[Array, " m"]], object],
        Q: MatrixLike,
        R: MatrixLike,
        N: MatrixLike | None = None,
        *,
        initial_gain: GainLike | None = None,
        initial_states: MatrixLike = "normal",
        outputs: MatrixLike | None = None,
        pattern: MatrixLike | None = None,
        covariance: MatrixLike | None = None,
        bounds: BoundsLike | None = None,
        dt: float | None = None,
        trim: tuple[MatrixLike, MatrixLike] | None = None,
        policy: PolicyLike | None = None,
        noise: MatrixLike | None = None,
    ) -> None:
        self.function = as_function(function, "f(t, x, u)")
        self.n, self.m = (max(np.atleast_1d(as_array(*w)).shape) for w in (("Q", Q), ("R", R)))
        self.Q, self.R, self.N = cost_weights(Q, R, N, self.n, self.m)
        self._set_structure(outputs, pattern, covariance, initial_gain, policy)
        self._set_noise(noise)
        if self.chosen_policy and bounds is not None:
            raise InputError("bounds is for a linear gain. Leave out either it or policy.")
        self.bounds = as_bounds(bounds, self.initial_gain, self.pattern)
        self.initial_states = as_states(initial_states, self.n)
        self.dt = as_sample_time(dt)
        if self.dt:
            self.traits -= {PlantTrait.CONTINUOUS}
        elif len(self.policy.initial_state):
            raise InputError(
                "A policy with state needs discrete time. Give dt, with a function that returns "
                "the next state. Or make the policy's state a part of the plant's."
            )
        self.trim_point = None if trim is None else _as_trim(trim, self.n, self.m)
        if self.trim_point is not None:
            self.origin = self.trim_point[: self.n]
        if covariance is not None and not isinstance(initial_states, str):
            raise InputError("Your own initial_states have their own covariance. Give only one.")

    @property
    def action_sizes(self) -> Vector:
        """Those that cost as much as a typical initial state."""
        states = self.starts
        moment = (
            self.state_covariance if isinstance(states, str) else states.T @ states / len(states)
        )
        cost = float(np.sum(self.Q * moment))
        return np.sqrt(cost / np.diag(self.R)) if cost > 0 else super().action_sizes

    @property
    def at_rest(self) -> tuple[Vector | float, Vector | float]:
        if self.trim_point is None:
            return super().at_rest
        x0, u0 = np.split(self.trim_point, [self.n])
        return x0 if self.outputs is None else self.outputs @ x0, u0

    def rollouts(self, choice: Diffrax | Exact | None, runtime: Runtime) -> NonlinearKernel:
        from azopg_jax.rollouts.nonlinear.kernel import NonlinearKernel

        assert isinstance(choice, Diffrax)
        function = self.function
        states = self.starts
        if isinstance(states, str):
            states = np.diag(np.sqrt(np.diag(self.state_covariance)))
        if self.trim_point is not None:
            x0, u0 = np.split(self.trim_point, [self.n])
            function = functools.partial(_in_deviations, function, x0, u0, bool(self.dt))
        plant = function, self.policy, self.weights, self.outputs, states
        return NonlinearKernel.of(*plant, choice, runtime, self.dt, self.noise)


def _in_deviations(
    function: Callable[..., Any], x0: Vector, u0: Vector, discrete: bool, t: Any, x: Any, u: Any
) -> Any:
    import jax.numpy as jnp

    found = jnp.asarray(function(t, x0 + x, u0 + u))
    return found - x0 if discrete and found.shape == x0.shape else found


def _as_trim(trim: Any, n: int, m: int) -> Vector:
    """The state, and then the input."""
    sizes = f"a state of {n} entries and an input of {m}"
    if not (isinstance(trim, tuple | list) and len(trim) == 2):
        raise InputError(f"trim is {trim!r:.60}. Give (x0, u0): {sizes}.")
    x0, u0 = (as_array(name, part).ravel() for name, part in zip(("x0", "u0"), trim, strict=True))
    if (len(x0), len(u0)) != (n, m):
        raise InputError(f"trim has {len(x0)} and {len(u0)} entries. Give (x0, u0): {sizes}.")
    return np.append(x0, u0)
