"""One call of a Python simulator. This is all that its worker needs, so JAX stays out."""

import abc
import dataclasses
import math
import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from azopg_jax.errors import describe
from azopg_jax.rollouts.calls.results import CallResult, Failure, read_cost
from azopg_jax.rollouts.policies.linear import LinearGain

SIGNATURE = "f(gain, initial_state, horizon)"
_TAKEN_FOR_FLAT = re.compile(
    r"values to unpack \(expected \d+, got 1\)|out of bounds for axis 0 with size 1$"
)
_ABOUT_SHAPES = re.compile(r"shape|dimension|unpack|scalar|axis|argument|sequence")


class Arguments(NamedTuple):
    """Of one call. A plant passes over those that it has no use for."""

    parameters: np.ndarray
    state: np.ndarray = np.zeros(0)
    """The initial state."""
    horizon: float = 0.0
    seed: int = 0
    case: int = 0
    """An index into a `Tuning`'s cases."""
    steps: int = 0
    """The most in an episode, if not zero."""


Call = Callable[[Arguments], CallResult]
"""A `Caller`, or something that passes its calls on to one."""


class Caller(abc.ABC):
    """One that has a `close` method is closed after the run, in each process that has called it."""

    def __call__(self, arguments: Arguments) -> CallResult:
        try:
            return self.call(arguments)
        except OverflowError:
            return math.inf
        except (Exception, SystemExit) as error:
            return self.failure(error, arguments)

    @abc.abstractmethod
    def call(self, arguments: Arguments) -> CallResult:
        """It may raise whatever the user's code does."""

    def failure(self, error: BaseException, arguments: Arguments) -> Failure:
        return Failure(f"the simulator raised {describe(error)}")


@dataclasses.dataclass(frozen=True)
class GainCaller(Caller):
    """For a function of the gain, the initial state and the horizon."""

    function: Callable[..., object]
    policy: LinearGain
    takes_seed: bool

    def call(self, arguments: Arguments) -> float | Failure:
        # Copies, since a simulator may well integrate its state in place.
        gain = self.policy.unflatten(arguments.parameters.copy())
        state = arguments.state.copy()
        keywords = {"seed": arguments.seed} if self.takes_seed else {}
        return read_cost(self.function(gain, state, arguments.horizon, **keywords))

    def failure(self, error: BaseException, arguments: Arguments) -> Failure:
        failure = super().failure(error, arguments)
        if not _ABOUT_SHAPES.search(str(error)):
            return failure
        cause = (
            f"{failure.cause.rstrip('. ')}. It is called as {SIGNATURE}, with a gain of shape "
            f"{self.policy.shape} and a state of shape {arguments.state.shape}. For a flat gain, "
            "use gain.ravel()"
        )
        misread = self.policy.n_actions == 1 and bool(_TAKEN_FOR_FLAT.search(str(error)))
        return Failure(cause, misread=misread)
