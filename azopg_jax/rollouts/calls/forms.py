"""Named arrays as one flat row, and back. Parameters go to a simulator so, and signals return."""

import functools
import itertools
import json
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from azopg_jax.jax_support.rows import split_row

Shape = tuple[int, ...]

INDEX = "(index)"
"""The name under which a DataFrame's index is kept."""
SECOND = np.timedelta64(10**9, "ns")
"""The unit in which an index of durations is kept."""


class Details(NamedTuple):
    """What else it takes to rebuild signals as they were. It may differ from call to call."""

    order: Sequence[str] = ()
    """Of the names."""
    dtypes: Mapping[str, str] = {}
    labels: Sequence[str | int | None] = ()
    """A DataFrame's own, of its index and then of each column. Two may be equal."""
    axis: str = INDEX
    """The part that only says when the others were sampled."""
    passed_over: Sequence[str] = ()
    """The names of those that were text."""
    along: Mapping[str, int] = {}
    """For a log, the parts that are sampled in time, each with that axis."""
    duration: float = 0.0
    """Of the grid that logs are resampled on."""


@dataclass(frozen=True)
class Form:
    names: tuple[str, ...]
    shapes: tuple[Shape, ...]
    named: bool = True
    """Otherwise it is one array, or one number."""
    kind: str = ""
    """What holds the named arrays, if not a dict: `records`, `frame` or `attributes`."""
    details: Details = field(default=Details(), compare=False)

    @classmethod
    @functools.lru_cache(maxsize=256)
    def read(cls, text: str) -> "Form":
        names, shapes, named, kind, *details = json.loads(text)
        return cls(tuple(names), tuple(map(tuple, shapes)), named, kind, Details(*details))

    def text(self) -> str:
        details = self.details if self.details != Details() else ()
        return json.dumps([self.names, self.shapes, self.named, self.kind, *details])

    def with_details(self, **changes: Any) -> "Form":
        return replace(self, details=self.details._replace(**changes))

    @functools.cached_property
    def slices(self) -> list[slice]:
        ends = itertools.accumulate(map(math.prod, self.shapes), initial=0)
        return list(itertools.starmap(slice, itertools.pairwise(ends)))

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    @property
    def grid(self) -> tuple[tuple[Shape, ...], float]:
        return self.shapes, self.details.duration

    @property
    def keywords(self) -> tuple[str, ...]:
        """Those by which a function takes these parameters. With none, it takes them whole."""
        return self.names if self.named else ()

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

    def sum_of_squares(self, row: np.ndarray) -> float:
        """Of the signals, without the index or the times at which they were sampled."""
        for name, part in zip(self.names[::-1], self.slices[::-1], strict=True):
            if name in (self.details.axis, INDEX):
                row = np.delete(row, part)
        return float(row @ row)

    def build(self, row: np.ndarray) -> Any:
        """As the user has it. It is a copy, which their code may change."""
        parts = self.parts(row.copy())
        for name, dtype in self.details.dtypes.items():
            if dtype != "float64":
                parts[name] = _restored(parts[name], np.dtype(dtype))
        if not self.named:
            return parts[self.names[0]]
        if self.kind == "records":
            return _records(parts, self.shapes[0][: min(map(len, self.shapes))])
        if self.kind == "frame":
            return _frame(parts, self.details.labels)
        parts = {name: parts[name] for name in self.details.order or self.names}
        return _Attributes(parts) if self.kind == "attributes" else parts

    def traced(self, row: Any) -> Any:
        """Parameters of this form, from a row of JAX's."""
        named = dict(zip(self.names, split_row(row, self.shapes), strict=True))
        return named if self.named else named[self.names[0]]

    def call(self, function: Callable[..., Any], given: Any, **others: Any) -> Any:
        """With parameters of this form: by their names, or as one argument."""
        return function(**given, **others) if self.keywords else function(given, **others)

    def difference(self, other: "Form") -> str:
        """How the other differs from this one."""
        own, theirs = (dict(zip(form.names, form.shapes, strict=True)) for form in (self, other))
        if self.named != other.named:
            return f"they were {self._outline()}, and are now {other._outline()}"
        for name in own | theirs:
            if own.get(name) != theirs.get(name):
                was, now = (_shape(shapes.get(name)) for shapes in (own, theirs))
                now = "text" if name in other.details.passed_over else now
                return f"{repr(name) if self.named else 'the array'} was {was}, and is now {now}"
        return "they are now held in another kind of object"

    def _outline(self) -> str:
        return f"named {', '.join(self.names)}" if self.named else _shape(self.shapes[0])


class _Attributes(dict[str, Any]):
    def __getattr__(self, name: str) -> Any:
        if name not in self:
            raise AttributeError(f"The signals have no {name!r}, but only {', '.join(self)}.")
        return self[name]


def _restored(numbers: np.ndarray | float, dtype: np.dtype) -> Any:
    """In the type that they came in. Predicted whole numbers stay floats, to keep their slopes."""
    array = np.asarray(numbers)
    if not np.isfinite(array).all():
        return numbers
    if dtype.kind == "m":
        return np.round(array * 1e9).astype("timedelta64[ns]").astype(dtype)
    if dtype.kind == "b":
        return array > 0.5 if array.ndim else bool(array > 0.5)
    if (array != np.round(array)).any():
        return numbers
    return array.astype(np.int64) if array.ndim else int(array)


def _records(parts: dict[str, Any], shape: Shape) -> np.recarray:
    fields = [
        (name, np.result_type(part), np.shape(part)[len(shape) :]) for name, part in parts.items()
    ]
    records = np.empty(shape, fields)
    for name, part in parts.items():
        records[name] = part
    return records.view(np.recarray)


def _frame(parts: dict[str, Any], labels: Sequence[str | int | None]) -> Any:
    import pandas

    index = parts.pop(INDEX)
    frame = pandas.DataFrame(parts, index=index)
    if labels:
        frame.index.name = labels[0]
        frame.columns = labels[1:]
    return frame


def _shape(shape: Shape | None) -> str:
    return "absent" if shape is None else f"of shape {shape}" if shape else "one number"
