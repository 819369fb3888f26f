"""One call of a `Tuning`'s simulator. Like `calling`, it keeps JAX out of the worker."""

import dataclasses
import math
import numbers
from collections.abc import Callable
from typing import Any

import numpy as np

from azopg_jax.rollouts.calls.caller import Loss, read_cost
from azopg_jax.rollouts.calls.forms import Form, flatten


class Response(float):
    """A call's signals. As a number it is their checksum, so an engine can tell two calls apart."""

    form: Form
    row: np.ndarray


@dataclasses.dataclass(frozen=True)
class ByName:
    """The user's function, as a simulator whose initial state is the number of a case."""

    function: Callable[..., object]
    form: Form
    cases: tuple[object, ...] | None

    def __call__(
        self, gain: np.ndarray, state: np.ndarray, horizon: float, **others: Any
    ) -> object:
        if self.cases is not None:
            others["case"] = self.cases[int(state[0])]
        return self.form.call(self.function, self.form.build(gain.ravel()), **others)


def read_number(returned: Any) -> float | Loss:
    if isinstance(returned, numbers.Real) or not hasattr(returned, "__len__"):
        return read_cost(returned)
    if isinstance(returned, dict | tuple) or np.size(returned) != 1:
        kind = type(returned).__name__
        return Loss(
            f"the simulator returned a {kind}, and not one number. If those are signals, say what "
            "they cost, with cost='squares' or cost=a function of them",
            misread=True,
        )
    return read_cost(returned)


def read_signals(returned: Any) -> float | Loss:
    if isinstance(returned, numbers.Real) and not math.isfinite(returned):
        return read_cost(returned)  # That is how it says that the plant fell over.
    try:
        form, row = flatten(returned)
    except TypeError as error:
        return Loss(
            f"the simulator's signals cannot be used, as {error}. Return an array, or a dict of "
            "arrays and numbers",
            misread=returned is not None,
        )
    tame = np.nan_to_num(row).clip(-1e100, 1e100)
    response = Response((2 * np.abs(tame) + tame) @ np.linspace(1, 2, len(row)))
    response.form, response.row = form, row
    return response
