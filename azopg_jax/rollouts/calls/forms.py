"""Named arrays as one flat row, and back. Parameters go to a simulator so, and signals return."""

import functools
import itertools
import json
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

Shape = tuple[int, ...]


@dataclass(frozen=True)
class Form:
    names: tuple[str, ...]
    shapes: tuple[Shape, ...]
    named: bool = True
    """Otherwise it is one array, or one number."""
    kind: str = ""
    """What holds the named arrays, if not a dict: `records`, `frame` or `attributes`."""

    @classmethod
    def read(cls, text: str) -> "Form":
        names, shapes, *rest = json.loads(text)
        return cls(tuple(names), tuple(map(tuple, shapes)), *rest)

    def text(self) -> str:
        return json.dumps([self.names, self.shapes, self.named, self.kind])

    @functools.cached_property
    def slices(self) -> list[slice]:
        ends = itertools.accumulate(map(math.prod, self.shapes), initial=0)
        return list(itertools.starmap(slice, itertools.pairwise(ends)))

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    def labels(self) -> list[str]:
        """Of each entry of the row."""
        return [
            f"{name}{list(index) or ''}"
            for name, shape in zip(self.names, self.shapes, strict=True)
            for index in np.ndindex(shape)
        ]

    def parts(self, row: np.ndarray) -> dict[str, Any]:
        """Views of the row, and floats for its single numbers."""
        return {
            name: row[part].reshape(shape) if shape else float(row[part.start])
            for name, shape, part in zip(self.names, self.shapes, self.slices, strict=True)
        }

    def build(self, row: np.ndarray) -> Any:
        """As the user has it. It is a copy, which their code may change."""
        parts = self.parts(row.copy())
        if not self.named:
            return parts[self.names[0]]
        if self.kind == "records":
            depth = min(map(len, self.shapes))
            fields = [(name, float, np.shape(part)[depth:]) for name, part in parts.items()]
            records = np.empty(self.shapes[0][:depth], fields)
            for name, part in parts.items():
                records[name] = part
            return records.view(np.recarray)
        if self.kind == "frame":
            import pandas

            index = parts.pop(INDEX)
            return pandas.DataFrame(parts, index=index)
        return _Attributes(parts) if self.kind == "attributes" else parts

    def call(self, function: Callable[..., Any], given: Any, **others: Any) -> Any:
        """With parameters of this form: by their names, or as one argument."""
        return function(**given, **others) if self.named else function(given, **others)

    def difference(self, other: "Form") -> str:
        """How the other differs from this one."""
        own, theirs = (dict(zip(form.names, form.shapes, strict=True)) for form in (self, other))
        if self.named != other.named:
            return f"they were {self._outline()}, and are now {other._outline()}"
        for name in own | theirs:
            if own.get(name) != theirs.get(name):
                was, now = (_shape(shapes.get(name)) for shapes in (own, theirs))
                return f"{repr(name) if self.named else 'the array'} was {was}, and is now {now}"
        return "they are now held in another kind of object"

    def _outline(self) -> str:
        return f"named {', '.join(self.names)}" if self.named else _shape(self.shapes[0])


INDEX = "(index)"
"""The name under which a DataFrame's index is kept."""


class _Attributes(dict[str, Any]):
    def __getattr__(self, name: str) -> Any:
        if name not in self:
            raise AttributeError(f"The signals have no {name!r}, but only {', '.join(self)}.")
        return self[name]


def flatten(signals: Any) -> tuple[Form, np.ndarray]:
    """It raises a TypeError, which says why, for what is not signals."""
    kind, parts = _parts(signals)
    arrays = {name: _numbers(name, part) for name, part in (parts or {"signal": signals}).items()}
    if kind in ("", "attributes"):  # A dict may be filled in any order.
        arrays = dict(sorted(arrays.items()))
    form = Form(tuple(arrays), tuple(part.shape for part in arrays.values()), bool(parts), kind)
    if not form.size:
        raise TypeError("they are empty")
    return form, np.concatenate([part.ravel() for part in arrays.values()])


def _parts(signals: Any) -> tuple[str, dict[str, Any]]:
    if isinstance(signals, np.ndarray) and signals.dtype.names:
        return "records", {name: signals[name] for name in signals.dtype.names}
    if hasattr(signals, "columns") and hasattr(signals, "index"):
        index = signals.index if signals.index.dtype.kind in "iuf" else np.arange(len(signals))
        return "frame", _named({INDEX: index} | dict(signals.items()))
    if hasattr(signals, "outputs") and hasattr(signals, "time"):  # python-control's response.
        known = ((name, getattr(signals, name)) for name in ("time", "outputs", "states", "inputs"))
        return "attributes", {name: part for name, part in known if part is not None}
    if hasattr(signals, "_asdict"):
        return "attributes", signals._asdict()
    if isinstance(signals, Mapping) and hasattr(signals, "t") and hasattr(signals, "y"):
        return "attributes", {"t": signals.t, "y": signals.y}  # From solve_ivp.
    return "", _named(signals) if isinstance(signals, Mapping) else {}


def _named(parts: Mapping[Any, Any]) -> dict[str, Any]:
    for name in parts:
        if not isinstance(name, str):
            raise TypeError(f"one is named {name!r}, which is not a string")
    return dict(parts)


def _numbers(name: str, value: Any) -> np.ndarray:
    try:
        array = np.ma.asarray(value) if np.ma.isMaskedArray(value) else np.asarray(value)
    except ValueError:
        raise TypeError(f"the parts of {name!r} differ in shape, so need a name each") from None
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{name!r} is {value!r:.60}, which is not real numbers")
    return np.ma.filled(array.astype(float), math.nan)


def _shape(shape: Shape | None) -> str:
    return "absent" if shape is None else f"of shape {shape}" if shape else "one number"
