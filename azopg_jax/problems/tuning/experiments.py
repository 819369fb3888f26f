"""Experiments that the user has made, from the form that they give to the tuner's."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Float

from azopg_jax.errors import InputError, suggest
from azopg_jax.problems.bounds import real_numbers
from azopg_jax.problems.tuning.parameters import ParameterSpace
from azopg_jax.rollouts.calls import tuning
from azopg_jax.rollouts.calls.results import Failure, Signals


def as_row(space: ParameterSpace, given: Any) -> Float[np.ndarray, " d"]:
    """They may lie outside the bounds, since that is what was run."""
    form = space.form
    parts = {form.names[0]: given}
    if form.named:
        if not hasattr(given, "keys"):
            raise InputError(
                f"The parameters are {given!r:.60}. Give a dict of {', '.join(form.names)}."
            )
        parts = dict(given)
        _check_names(parts, form.names)
    arrays = []
    for name, shape in zip(form.names, form.shapes, strict=True):
        array = real_numbers(parts[name], np.nan)
        if array is None or array.shape != shape or not np.isfinite(array).all():
            wanted = f"finite numbers of the shape {shape}" if shape else "one finite number"
            raise InputError(f"{name} is {parts[name]!r:.60}. Give {wanted}.")
        arrays.append(array.ravel())
    row = np.concatenate(arrays)
    for wrong, need in (
        (space.integer & (row % 1 > 0), "takes whole numbers"),
        (space.log & (row * space.initial_guess <= 0), "keeps its sign on a log scale"),
    ):
        if wrong.any():
            index = int(wrong.argmax())
            raise InputError(
                f"{form.labels()[index]} is {row[index]:g}, but {need}. Check the value, or "
                "change its Parameter."
            )
    return row


def as_result(given: Any, as_signals: bool, time: str | None) -> float | Signals:
    result = tuning.read(given, as_signals, time)
    if isinstance(result, Failure):
        cause = result.cause.replace("the simulator returned", "the experiment gave")
        cause = cause.replace("the simulator", "the experiment").replace(". Return", ". Give")
        raise InputError(f"{cause[0].upper()}{cause[1:]}. For one that tripped, give math.inf.")
    return result


def _check_names(parts: Mapping[Any, Any], names: tuple[str, ...]) -> None:
    for name in parts:
        if name not in names:
            raise InputError(
                f"There is no parameter {name!r}, but only {', '.join(names)}."
                f"{suggest(str(name), names)}"
            )
    if missing := [name for name in names if name not in parts]:
        raise InputError(f"The parameters lack {', '.join(missing)}. Give a value for each.")
