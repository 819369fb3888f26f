"""One call of a `Tuning`'s simulator. Like `caller`, it keeps JAX out of the worker."""

import dataclasses
import math
import numbers
from collections.abc import Callable
from typing import Any

import cloudpickle
import numpy as np

from azopg_jax.rollouts.calls.caller import Arguments, Caller
from azopg_jax.rollouts.calls.forms import Form
from azopg_jax.rollouts.calls.results import CallResult, Failure, Signals, read_cost
from azopg_jax.rollouts.calls.signals import flatten, is_failed_solution, is_plain


@dataclasses.dataclass(frozen=True)
class TuningCaller(Caller):
    function: Callable[..., object]
    form: Form
    """Of the parameters."""
    cases: tuple[object, ...] | None
    takes_seed: bool
    returns_signals: bool
    time: str | None = None

    def call(self, arguments: Arguments) -> CallResult:
        keywords: dict[str, object] = {}
        if self.takes_seed:
            keywords["seed"] = arguments.seed
        if self.cases is not None:
            keywords["case"] = self.cases[arguments.case]
        parameters = self.form.build(arguments.parameters)
        returned = self.form.call(self.function, parameters, **keywords)
        return read(returned, self.returns_signals, self.time)


def read(returned: Any, as_signals: bool, time: str | None) -> float | Signals | Failure:
    """What a simulator has returned, or an experiment has given."""
    return _read_signals(returned, time) if as_signals else _read_number(returned)


def _read_number(returned: Any) -> float | Failure:
    if isinstance(returned, numbers.Real) or not hasattr(returned, "__len__"):
        return read_cost(returned)
    if isinstance(returned, dict | tuple) or np.size(returned) != 1:
        kind = type(returned).__name__
        return Failure(
            f"the simulator returned a {kind}, and not one number. If those are signals, say what "
            "they cost, with cost='squares' or cost=a function of them",
            misread=True,
        )
    return read_cost(returned)


def _read_signals(returned: Any, time: str | None) -> float | Signals | Failure:
    if isinstance(returned, numbers.Real) and not math.isfinite(returned):
        return read_cost(returned)  # That is how it says that the plant fell over.
    if is_failed_solution(returned):
        return math.inf
    try:
        form, row = flatten(returned, time)
    except TypeError as error:
        return Failure(
            f"the simulator's signals cannot be used, as {error}. Return an array, or a dict of "
            "arrays and numbers",
            misread=returned is not None,
        )
    return Signals(form, row, None if time or is_plain(returned) else _pickled(returned))


def _pickled(returned: Any) -> bytes | None:
    """It is copied here, since the simulator's next call may write to the same object."""
    try:
        return bytes(cloudpickle.dumps(returned))
    except Exception:  # It may hold a lock or an open file.
        return None
