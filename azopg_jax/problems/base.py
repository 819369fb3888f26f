"""What every kind of plant says of itself."""

from __future__ import annotations

import abc
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
from jaxtyping import Float

from azopg_jax.errors import InputError, check_choice
from azopg_jax.methods.base import Weights
from azopg_jax.problems.matrices import Matrix, as_array, as_matrix, as_weight, check_weights, show
from azopg_jax.traits import PlantTrait

if TYPE_CHECKING:
    from azopg_jax.problems.lqr import LQR
    from azopg_jax.rollouts.base import Kernel
    from azopg_jax.rollouts.calling import Call
    from azopg_jax.rollouts.choices import Diffrax, Exact
    from azopg_jax.runtime import Runtime

DISTRIBUTIONS = ("normal", "uniform")


class Problem(abc.ABC):
    traits: ClassVar[frozenset[PlantTrait]] = frozenset({PlantTrait.TIMED})
    method: ClassVar[str] = "auto"
    """The one that it gets by default."""
    stored: ClassVar[tuple[str, ...]] = ("initial_gain", "initial_states")
    """The attributes that a checkpoint keeps, to tell it from another problem."""

    seeded: bool = False
    """Whether its rollouts depend on their seeds."""
    n: int
    """The entries of an initial state."""
    m: int
    initial_gain: Matrix
    initial_states: Matrix | str

    @property
    def model(self) -> LQR | None:
        """What its gains can be judged by, without rollouts."""
        return None

    @property
    def weights(self) -> Weights | None:
        return None

    @property
    def state_sizes(self) -> Float[np.ndarray, " n"] | None:
        """Typical ones, if they are so far apart that unit states would excite just a few."""
        return None

    @abc.abstractmethod
    def rollouts(self, choice: Diffrax | Exact | None, runtime: Runtime) -> Kernel | Call:
        """A kernel if it is `COMPILED`, and otherwise a call that can be sent to a worker."""

    def __repr__(self) -> str:
        return f"{type(self).__name__}(n={self.n}, m={self.m})"


class QuadraticProblem(Problem):
    stored: ClassVar[tuple[str, ...]] = ("Q", "R", "N", *Problem.stored)

    Q: Matrix
    R: Matrix
    N: Matrix

    @property
    def weights(self) -> Weights:
        return Weights(self.Q, self.R, self.N)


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


def as_function(function: Any, form: str) -> Any:
    if not callable(function):
        raise InputError(f"The plant's function is {function!r}. Give a callable {form}.")
    return function


def as_states(states: Any, n: int) -> str | Matrix:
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
