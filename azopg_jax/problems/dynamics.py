"""A plant given as its differential equation, in JAX."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float

from azopg_jax.problems.base import QuadraticProblem, as_function, as_gain, as_states, cost_weights
from azopg_jax.problems.matrices import as_array
from azopg_jax.rollouts.choices import Diffrax, Exact
from azopg_jax.traits import PlantTrait

if TYPE_CHECKING:  # Importing these would import JAX.
    from jaxtyping import Array

    from azopg_jax.rollouts.nonlinear import NonlinearKernel
    from azopg_jax.runtime import Runtime


class Dynamics(QuadraticProblem):
    """Minimise E ∫ xᵀQx + uᵀRu + 2xᵀNu dt over u = −Kx, where ẋ = function(t, x, u) in JAX.

    The sizes of Q and R, as matrices or diagonals, give the numbers of states and inputs.
    `initial_states` is an array with a state in each row, or `normal` or `uniform` with unit
    covariance. The cost is charged on the commanded input, before any saturation in `function`.

    >>> Dynamics(lambda t, x, u: -x**3 + u, Q=1, R=1, initial_states=[[1.0], [-2.0]])
    Dynamics(n=1, m=1)
    """

    traits = frozenset({PlantTrait.COMPILED, PlantTrait.TIMED})

    def __init__(
        self,
        function: Callable[[Float[Array, ""], Float[Array, " n"], Float[Array, " m"]], Any],
        Q: Any,
        R: Any,
        N: Any = None,
        *,
        initial_gain: Any = None,
        initial_states: Any = "normal",
    ) -> None:
        self.function = as_function(function, "f(t, x, u)")
        self.n, self.m = (max(np.atleast_1d(as_array(*w)).shape) for w in (("Q", Q), ("R", R)))
        self.Q, self.R, self.N = cost_weights(Q, R, N, self.n, self.m)
        self.initial_gain = as_gain(initial_gain, self.n, self.m)
        self.initial_states = as_states(initial_states, self.n)

    def rollouts(self, choice: Diffrax | Exact | None, runtime: Runtime) -> NonlinearKernel:
        from azopg_jax.rollouts.nonlinear import NonlinearKernel

        assert isinstance(choice, Diffrax)
        states = np.eye(self.n) if isinstance(self.initial_states, str) else self.initial_states
        return NonlinearKernel.of(self.function, self.weights, states, choice, runtime)
