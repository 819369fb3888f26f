"""What one call of a simulator can give: a cost, signals, an episode, or a failure."""

import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from azopg_jax.rollouts.calls.forms import Form
from azopg_jax.status import Failures

SAMPLES = 8
"""The inputs that an `Episode` gives."""


class Failure(NamedTuple):
    """A call that gave no cost."""

    cause: str
    failures: Failures = Failures(errors=1)
    misread: bool = False
    """Whether the simulator seems to misread its arguments, so that no call can work."""


class Signals(NamedTuple):
    """What a `Tuning`'s simulator returned, flattened."""

    form: Form
    row: np.ndarray
    pickled: bytes | None = None
    """The object itself, where there may be more to it than its form and its numbers."""


class SignalRows(dict[int, Float[np.ndarray, " _"]]):
    """By call. They are one leaf of a method's state, which is stored in a file of its own."""


class Episode(NamedTuple):
    cost: float
    statistics: np.ndarray
    """Its steps. Under a linear gain, then the mean of each observation and the variance of each.
    Under another policy, then some of its inputs, each followed by its step."""


CallResult = float | Signals | Episode | Failure


def read_cost(
    cost: Any, source: str = "the simulator", nan: float | None = None
) -> float | Failure:
    """NaN is a failure, unless `nan` says what it stands for."""
    if not isinstance(cost, float):
        if np.ma.is_masked(cost):  # NumPy would read it as zero.
            return Failure(f"{source} returned a masked value")
        array = np.asarray(cost)
        if array.size != 1 or array.dtype.kind not in "iuf":
            return Failure(f"{source} must return one real number, but gave {cost!r:.80}")
        cost = array.item()
    if not math.isnan(cost):
        return float(cost)
    return Failure(f"{source} returned NaN") if nan is None else nan


def cost_of(result: float | Episode | Failure) -> float:
    """NaN for a failure. A cost of −∞ is no bargain, so it is given as +∞."""
    if isinstance(result, Failure):
        return math.nan
    cost = result.cost if isinstance(result, Episode) else result
    return math.inf if math.isinf(cost) else cost


def fingerprint(result: CallResult) -> float:
    """One number that tells whether a call has repeated: its cost, or a checksum of its signals."""
    if not isinstance(result, Signals):
        return cost_of(result)
    clipped = np.nan_to_num(result.row).clip(-1e100, 1e100)
    # Positive terms cannot cancel, and unequal weights notice a change of sign or of order.
    return float((2 * np.abs(clipped) + clipped) @ np.linspace(1, 2, len(clipped)))
