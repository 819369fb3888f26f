"""A plant given as its differential equation, in JAX."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from azopg_jax.errors import InputError
from azopg_jax.problems.base import QuadraticProblem, as_function, as_states, cost_weights
from azopg_jax.problems.bounds import BoundsLike, as_bounds
from azopg_jax.problems.matrices import GainLike, MatrixLike, as_array
from azopg_jax.rollouts.choices import Diffrax, Exact
from azopg_jax.traits import PlantTrait

if TYPE_CHECKING:  # Importing these would import JAX.
    from jaxtyping import Array

    from azopg_jax.rollouts.nonlinear import NonlinearKernel
    from azopg_jax.runtime import Runtime


class Dynamics(QuadraticProblem):
    """Minimise E ∫ xᵀQx + uᵀRu + 2xᵀNu dt over u = −Kx, where ẋ = function(t, x, u) in JAX.

    The sizes of Q and R, as matrices or diagonals, give the numbers of states and inputs.
    `initial_states` is an array with a state in each row, or `normal` or `uniform`. The cost is
    charged on the commanded input, before any saturation in `function`. `outputs`, `pattern` and
    `covariance` are as for an `LQR`, but the covariance is only that of the initial state.
    `bounds` are on the gain, as for a `Simulator`.

    >>> Dynamics(lambda t, x, u: -x**3 + u, Q=1, R=1, initial_states=[[1.0], [-2.0]])
    Dynamics(n=1, m=1)
    """

    traits = frozenset({PlantTrait.COMPILED, PlantTrait.TIMED})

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
    ) -> None:
        self.function = as_function(function, "f(t, x, u)")
        self.n, self.m = (max(np.atleast_1d(as_array(*w)).shape) for w in (("Q", Q), ("R", R)))
        self.Q, self.R, self.N = cost_weights(Q, R, N, self.n, self.m)
        self._set_structure(outputs, pattern, covariance, initial_gain)
        self.bounds = as_bounds(bounds, self.initial_gain, self.pattern)
        self.initial_states = as_states(initial_states, self.n)
        if covariance is not None and not isinstance(initial_states, str):
            raise InputError("Your own initial_states have their own covariance. Give only one.")

    def rollouts(self, choice: Diffrax | Exact | None, runtime: Runtime) -> NonlinearKernel:
        from azopg_jax.rollouts.nonlinear import NonlinearKernel

        assert isinstance(choice, Diffrax)
        states = self.initial_states
        if isinstance(states, str):
            states = np.diag(np.sqrt(np.diag(self.state_covariance)))
        return NonlinearKernel.of(
            self.function, self.weights, self.outputs, states, choice, runtime
        )
