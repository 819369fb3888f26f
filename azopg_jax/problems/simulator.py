"""A plant that is known only through a Python function that returns a cost."""

import functools
import inspect
from collections.abc import Callable

import numpy as np

from azopg_jax.errors import InputError
from azopg_jax.problems.base import Problem, as_function, as_states
from azopg_jax.problems.bounds import BoundsLike, as_bounds
from azopg_jax.problems.matrices import GainLike, MatrixLike, as_array
from azopg_jax.problems.structure import as_pattern
from azopg_jax.rollouts.calls.caller import SIGNATURE, GainCaller
from azopg_jax.system.references import Reference


class Simulator(Problem):
    """Minimise the mean of `function(gain, initial_state, horizon)`, any Python callable.

    Its default method is `Paper`. For a few named parameters, a `Tuning` takes far fewer calls.

    >>> Simulator(lambda gain, state, horizon: float((gain**2).sum()), initial_gain=[[1, 2]])
    Simulator(n=2, m=1)

    Args:
        function: It gets NumPy arrays and returns a cost, which is infinite if the plant fell over.
            It may be noisy, and a call that raises is counted and left out. If it takes `seed`,
            rollouts that are compared get the same one. Threads call it at the same time.
        initial_gain: It sets the shape of the gain too. It may be an earlier result.
        initial_states: An array with a state of any width in each row, or `normal` or `uniform`,
            with an entry for each column of the gain.
        pattern: Entries of the gain where this is 0 keep their initial value.
        bounds: `(low, high)`, outside which no call is made. Each is None, a number or an array.
    """

    method = "paper"

    def __init__(
        self,
        function: Callable[..., float],
        initial_gain: GainLike,
        *,
        initial_states: MatrixLike = "normal",
        pattern: MatrixLike | None = None,
        bounds: BoundsLike | None = None,
    ) -> None:
        self.function = as_function(function, SIGNATURE)
        self.seeded = _takes_seed(function)
        initial_gain = getattr(initial_gain, "gain", initial_gain)
        self.initial_gain = np.atleast_2d(as_array("initial_gain", initial_gain))
        _check_signature(function, self.seeded, self.initial_gain.shape)
        self.pattern = as_pattern(pattern, self.initial_gain.shape)
        self.bounds = as_bounds(bounds, self.initial_gain, self.pattern)
        self.m, self.n = self.initial_gain.shape
        if not isinstance(initial_states, str):
            shape = as_array("initial_states", initial_states, limited=False).shape
            # With one column in the gain, a flat list is many states, and otherwise it is one.
            if len(shape) > 1 or self.n > 1:
                self.n = shape[-1] if shape else 1
        self.initial_states = as_states(initial_states, self.n)

    def rollouts(self, choice: object, runtime: object) -> GainCaller:
        return GainCaller(self.function, self.linear_gain, self.seeded)


def _check_signature(function: Callable[..., float], seeded: bool, shape: tuple[int, ...]) -> None:
    function = function.function if isinstance(function, Reference) else function
    try:  # A decorator may take other arguments than the function that it wraps.
        signature = inspect.signature(function, follow_wrapped=False)
    except (TypeError, ValueError):
        return
    try:
        signature.bind(None, None, None, **{"seed": 0} if seeded else {})
    except TypeError as error:
        raise InputError(
            f"The simulator takes {signature}, but it is called as {SIGNATURE}, with a gain of "
            f"shape {shape} ({error}). For a function of flat parameters alone, use a Tuning, or "
            "pass lambda gain, initial_state, horizon: f(gain.ravel())."
        ) from None


def _takes_seed(function: Callable[..., float]) -> bool:
    if isinstance(function, functools.partial) and "seed" in function.keywords:
        return False  # The user has fixed it.
    try:
        signature = inspect.signature(function)
        signature.bind(None, None, None, seed=0)
    except (TypeError, ValueError):
        return False
    return "seed" in signature.parameters
