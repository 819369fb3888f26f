"""Plants with no linear model, and so no known optimum."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float

from azopg_jax.errors import InputError, check_choice
from azopg_jax.problems.lqr import DISTRIBUTIONS, LQR, as_gain, cost_weights
from azopg_jax.problems.matrices import Matrix, as_array, show

if TYPE_CHECKING:  # Importing it would import JAX.
    from jaxtyping import Array


class Dynamics:
    """Minimise E ∫ xᵀQx + uᵀRu + 2xᵀNu dt over u = −Kx, where ẋ = function(t, x, u) in JAX.

    The sizes of Q and R, as matrices or diagonals, give the numbers of states and inputs.
    `initial_states` is an array with a state in each row, or `normal` or `uniform` with unit
    covariance. The cost is charged on the commanded input, before any saturation in `function`.

    >>> Dynamics(lambda t, x, u: -x**3 + u, Q=1, R=1, initial_states=[[1.0], [-2.0]])
    Dynamics(n=1, m=1)
    """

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
        self.function = _as_function(function, "f(t, x, u)")
        self.n, self.m = (max(np.atleast_1d(as_array(*w)).shape) for w in (("Q", Q), ("R", R)))
        self.Q, self.R, self.N = cost_weights(Q, R, N, self.n, self.m)
        self.initial_gain = as_gain(initial_gain, self.n, self.m)
        self.initial_states = _as_states(initial_states, self.n)

    def __repr__(self) -> str:
        return f"Dynamics(n={self.n}, m={self.m})"


class Simulator:
    """Minimise the mean of `function(gain, initial_state, horizon)`, any Python callable.

    It gets NumPy arrays and returns a cost. It may be slow or noisy, and a call that raises is
    counted and left out. Threads call it at the same time. `initial_gain` sets the shape of the
    gain, and should stabilise the plant. `initial_states` is as for `Dynamics`.

    >>> Simulator(lambda gain, state, horizon: float((gain**2).sum()), initial_gain=[[1, 2]])
    Simulator(n=2, m=1)
    """

    def __init__(
        self,
        function: Callable[[Float[np.ndarray, "m n"], Float[np.ndarray, " n"], float], float],
        initial_gain: Any,
        *,
        initial_states: Any = "normal",
    ) -> None:
        self.function = _as_function(function, "f(gain, initial_state, horizon)")
        initial_gain = getattr(initial_gain, "gain", initial_gain)
        self.initial_gain = np.atleast_2d(as_array("initial_gain", initial_gain))
        self.m, self.n = self.initial_gain.shape
        self.initial_states = _as_states(initial_states, self.n)

    def __repr__(self) -> str:
        return f"Simulator(n={self.n}, m={self.m})"


Problem = LQR | Dynamics | Simulator


def _as_function(function: Any, form: str) -> Callable[..., Any]:
    if not callable(function):
        raise InputError(f"The plant's function is {function!r}. Give a callable {form}.")
    return function


def _as_states(states: Any, n: int) -> str | Matrix:
    if isinstance(states, str):
        check_choice("initial_states", states, DISTRIBUTIONS)
        return states
    return as_rows(states, n)


def as_rows(states: Any, n: int) -> Float[np.ndarray, "count n"]:
    """Initial states, one in each row."""
    array = as_array("initial_states", states, limited=False)
    rows = array.reshape(-1, 1) if n == 1 and array.ndim < 2 else np.atleast_2d(array)
    if rows.ndim != 2 or rows.shape[1] != n:
        raise InputError(
            f"initial_states must have a state of {n} entries in each row, but it is "
            f"{show(array.shape)}. Check it against the sizes of the weights and the gain."
        )
    return rows
