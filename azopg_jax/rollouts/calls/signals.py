"""From what a simulator returned to its form, and one flat row of its numbers."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from azopg_jax.rollouts.calls.forms import INDEX, SECOND, Details, Form


class _Contents(NamedTuple):
    kind: str = ""
    parts: Mapping[str, Any] = {}
    """Empty for a lone array."""
    details: Details = Details()


def flatten(signals: Any, time: str | None = None) -> tuple[Form, np.ndarray]:
    """It raises a TypeError, which says why, for what is not signals. `time` may name an index."""
    kind, parts, details = _contents(signals, time)
    parts = {name: _in_seconds(part) for name, part in parts.items()}
    numeric = {name: part for name, part in parts.items() if not _is_text(part)}
    if numeric.keys() - {INDEX}:
        details = _without(details, parts, [name for name in parts if name not in numeric])
        parts = numeric
    arrays = {name: _array(name, part) for name, part in (parts or {"signal": signals}).items()}
    # A dict may be filled in any order, and its row must not depend on that.
    names = tuple(sorted(arrays) if kind in ("", "attributes") else arrays)
    dtypes = {name: _dtype(array) for name, array in arrays.items()} | dict(details.dtypes)
    details = details._replace(order=tuple(arrays), dtypes=dtypes)
    form = Form(names, tuple(arrays[name].shape for name in names), bool(parts), kind, details)
    if not form.size:
        raise TypeError("they are empty")
    numbers = [np.ma.filled(arrays[name].astype(float), math.nan).ravel() for name in names]
    return form, np.concatenate(numbers)


def is_plain(signals: Any) -> bool:
    """Whether its form and its numbers are all there is to it. Lists count as arrays."""
    values = signals.values() if type(signals) is dict else [signals]
    return not any(hasattr(value, "iloc") or _contents(value).parts for value in values)


def is_failed_solution(signals: Any) -> bool:
    """Whether `solve_ivp` gave up, as it does when the state blows up."""
    return _is_solution(signals) and not getattr(signals, "success", True)


def _is_solution(signals: Any) -> bool:
    return isinstance(signals, Mapping) and hasattr(signals, "t") and hasattr(signals, "y")


def _contents(signals: Any, time: str | None = None) -> _Contents:
    if isinstance(signals, np.ndarray) and signals.dtype.names:
        return _Contents("records", {name: signals[name] for name in signals.dtype.names})
    if hasattr(signals, "columns") and hasattr(signals, "index"):
        return _of_frame(signals, time)
    if hasattr(signals, "outputs") and hasattr(signals, "time"):
        return _of_response(signals)
    if hasattr(signals, "_asdict"):
        return _Contents("attributes", signals._asdict())
    if _is_solution(signals):
        return _Contents("attributes", {"t": signals.t, "y": signals.y}, Details(axis="t"))
    if not isinstance(signals, Mapping):
        return _Contents()
    for name in signals:
        if not isinstance(name, str):
            raise TypeError(f"one is named {name!r}, which is not a string")
    return _Contents("", signals)


def _of_frame(frame: Any, time: str | None) -> _Contents:
    index = np.asarray(frame.index)
    dtypes = {}
    if index.dtype.kind == "m":
        dtypes[INDEX] = str(index.dtype)
        index = index / SECOND
    elif time is not None and time in (frame.index.name, "index"):
        index = np.asarray(_in_seconds(frame.index))
    elif index.dtype.kind not in "iuf":  # Time stamps would differ in every call.
        index = np.arange(len(frame))
    parts = {INDEX: index}
    for label, column in frame.items():
        if not isinstance(label, str | int):
            raise TypeError(f"a column is named {label!r}, which is not a string")
        name = str(label)
        while name in parts:
            name += "'"
        parts[name] = column
    index_name = frame.index.name if isinstance(frame.index.name, str) else None
    labels = (index_name, *frame.columns.tolist())
    return _Contents("frame", parts, Details(dtypes=dtypes, labels=labels))


def _of_response(response: Any) -> _Contents:
    """python-control's. It has no numbers for the states of some systems, or for an impulse."""
    parts = {name: getattr(response, name) for name in ("time", "outputs", "states", "inputs")}
    known = {name: part for name, part in parts.items() if np.asarray(part).dtype != object}
    return _Contents("attributes", known, Details(axis="time"))


def _in_seconds(part: Any) -> Any:
    """Durations, and time stamps from the first. All else is left as it is."""
    kind = getattr(getattr(part, "dtype", None), "kind", "")
    if kind == "m":
        return np.asarray(part) / SECOND
    if kind == "M" and np.size(part):
        stamps = np.asarray(part, "datetime64[ns]")
        return (stamps - stamps.flat[np.isnat(stamps).argmin()]) / SECOND
    return part


def _is_text(part: Any) -> bool:
    try:
        array = np.asarray(part)
    except ValueError:
        return False
    is_mixed = array.dtype == object and any(isinstance(entry, str) for entry in array.flat)
    return is_mixed or array.dtype.kind in "UST"


def _without(details: Details, parts: Mapping[str, Any], text: list[str]) -> Details:
    labelled = zip(details.labels, parts, strict=False)
    labels = tuple(label for label, name in labelled if name not in text)
    return details._replace(labels=labels, passed_over=tuple(text))


def _array(name: str, value: Any) -> np.ndarray:
    try:
        array = np.ma.asarray(value) if np.ma.isMaskedArray(value) else np.asarray(value)
    except ValueError:
        raise TypeError(f"the parts of {name!r} differ in shape, so need a name each") from None
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{name!r} is {value!r:.60}, which is not real numbers")
    return array


def _dtype(array: np.ndarray) -> str:
    """Floats are all rebuilt in double precision, since a surrogate's differences need it."""
    return "float64" if array.dtype.kind == "f" else array.dtype.name
