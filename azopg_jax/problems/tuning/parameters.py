"""The parameters of a `Tuning`, from the form that the user gave to one flat row."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike

from azopg_jax.errors import InputError
from azopg_jax.problems.bounds import as_pair, real_numbers, warn_if_ambiguous
from azopg_jax.rollouts.calls.forms import Form

Row = Float[np.ndarray, " d"]


@dataclasses.dataclass(frozen=True, eq=False)
class Parameter:
    """One parameter of a `Tuning`, or an array of them.

    >>> Parameter(low=0.1, high=200, log=True)
    Parameter(start=None, low=0.1, high=200, log=True)

    Args:
        start: The first guess. None is the middle of the range, which then needs both bounds.
        low: The least that it may be, or None. No call is made below it.
        high: The most that it may be, or None.
        log: Whether to search by factors, as suits a range of several decades. The parameter then
            keeps its sign, and is never zero.
        integer: Whether it takes whole numbers only. The simulator and the result get it as an
            `int`, or as an array of them.
    """

    start: ArrayLike | None = None
    low: ArrayLike | None = None
    high: ArrayLike | None = None
    log: ArrayLike = False
    integer: ArrayLike = False

    def __repr__(self) -> str:
        shown = {name: value for name, value in vars(self).items() if name != "integer"}
        if np.any(self.integer):
            shown["integer"] = self.integer
        return f"Parameter({', '.join(f'{name}={value!r}' for name, value in shown.items())})"


@dataclasses.dataclass(frozen=True)
class ParameterSpace:
    form: Form
    initial_guess: Row
    low: Row
    high: Row
    log: Bool[np.ndarray, " d"]
    integer: Bool[np.ndarray, " d"]

    @classmethod
    def of(cls, given: object, bounds: object) -> "ParameterSpace":
        """`bounds` hold for each parameter that has none of its own."""
        named = isinstance(given, Mapping)
        parts = dict(given) if isinstance(given, Mapping) else {"x": given}
        for name in parts:
            if not isinstance(name, str):
                raise InputError(f"A parameter is named {name!r}. Name each with a string.")
        tables = [_table(name, part) for name, part in parts.items()]
        form = Form(tuple(parts), tuple(table.shape[1:] for table in tables), named)
        if not form.size:
            raise InputError("There is no parameter to tune. Give one, as in {'kp': 1.0}.")
        start, low, high, log, integer = np.hstack([table.reshape(5, -1) for table in tables])
        whole = [name for name, table in zip(parts, tables, strict=True) if table[4].all()]
        if integer.any():
            form = form.with_details(dtypes=dict.fromkeys(whole, "int64"))
        if bounds is not None:
            shape = (form.size,) if named else form.shapes[0]
            shared = as_pair(bounds, shape).reshape(2, -1)
            low, high = np.where(np.isinf([low, high]), shared, [low, high])
        low[integer > 0] = np.ceil(low[integer > 0])
        high[integer > 0] = np.floor(high[integer > 0])
        guess = start.copy()
        # A network has too many weights to name each one, only to find nothing wrong with it.
        unusual = np.flatnonzero(~((low < start) & (start < high)) | (log + integer > 0)).tolist()
        labels = form.labels() if unusual else []
        for i in unusual:
            guess[i] = _start(labels[i], start[i], low[i], high[i], bool(log[i]))
            if integer[i] and start[i] % 1 > 0:
                raise InputError(
                    f"{labels[i]} takes whole numbers, but starts at {start[i]:g}. Round that."
                )
        guess = np.where(integer, np.round(guess), guess)
        if bounds is not None:
            warn_if_ambiguous(bounds, guess)
        return cls(form, guess, low, high, log > 0, integer > 0)


def _table(name: str, given: Any) -> Float[np.ndarray, "5 ..."]:
    """The start, or NaN where there is none; the bounds; and 1 for a log scale and for integers."""
    if isinstance(given, list | tuple) and any(isinstance(each, Parameter) for each in given):
        tables = [_table(f"{name}[{index}]", each) for index, each in enumerate(given)]
        if len({table.shape for table in tables}) > 1:
            raise InputError(f"The entries of {name} differ in shape. Name them in a dict.")
        return np.stack(tables, axis=1)
    if isinstance(given, tuple) and len(given) == 2 and name != "x":
        raise InputError(
            f"{name} is {given!r}, which could be a range or two starts. For a range, write "
            f"az.Parameter(low={given[0]!r}, high={given[1]!r}). For two starts, write a list."
        )
    parameter = given if isinstance(given, Parameter) else Parameter(given)
    if _has_booleans(parameter.start):
        raise InputError(
            f"{name} is {parameter.start!r:.60}, but parameters are real numbers. Set a switch in "
            "the simulator, as with functools.partial, and tune once for each of its values."
        )
    missing = math.nan, -math.inf, math.inf, 0.0, 0.0
    fields = zip(vars(parameter).items(), missing, strict=True)
    rows = [_numbers(f"The {field} of {name}", value, none) for (field, value), none in fields]
    try:
        return np.stack(np.broadcast_arrays(*rows))
    except ValueError:
        shapes = ", ".join(str(row.shape) for row in rows[:3])
        raise InputError(
            f"The start and the bounds of {name} have the shapes {shapes}. Give each one number, "
            "or the shape of the start."
        ) from None


def _has_booleans(value: Any) -> bool:
    return any(isinstance(entry, bool | np.bool_) for entry in np.array(value, object).flat)


def _numbers(what: str, value: Any, none: float) -> np.ndarray:
    array = real_numbers(value, none)
    if array is None or any(isinstance(x, str | complex) for x in np.array(value, object).flat):
        raise InputError(f"{what} is {value!r:.60}. Give a real number, or an array of them.")
    return array


def _start(name: str, start: float, low: float, high: float, log: bool) -> float:
    """It checks the whole parameter."""
    if not low < high:
        raise InputError(
            f"{name} has the bounds {low:g} and {high:g}, which leave it no room. Give low below "
            "high. To hold it fixed, leave it out, and set it in the simulator."
        )
    if math.isnan(start) and math.isinf(high - low):
        raise InputError(f"{name} has no start. Give one, or else both low and high.")
    signs = {np.sign(value) for value in (start, low, high) if math.isfinite(value)}
    if log and signs not in ({1}, {-1}):
        raise InputError(
            f"{name} is on a log scale, which cannot reach zero, but its start and bounds are "
            f"{start:g}, {low:g} and {high:g}. Keep them to one side of zero, or leave out log."
        )
    if math.isnan(start):
        return math.copysign(math.sqrt(low * high), low) if log else (low + high) / 2
    if math.isinf(start) or not low <= start <= high:
        raise InputError(
            f"{name} starts at {start:g}, outside its bounds of {low:g} and {high:g}. Give a "
            "finite start within them, or widen them."
        )
    return start
