"""Octave's own text format, which its `save` writes by default."""

import functools
import math
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from azopg_jax.errors import InputError
from azopg_jax.problems.files.text import to_matrix
from azopg_jax.problems.files.variables import MAX_DEPTH, Variables
from azopg_jax.problems.matrices import Matrix, check_size

_NEXT_ENTRY = re.compile(r"\n[#%] name: (?=.*\n[#%] type: )")
_LONGEST_HEADER = 2000
_REAL = re.compile(
    r"(global )?((float|bool|u?int\d+|sparse|diagonal|null_) ?)*(scalar|matrix|bool)"
)


class _Entry(NamedTuple):
    name: str
    header: dict[str, str]
    block: str

    @property
    def lines(self) -> list[str]:
        return [line for line in self.block.split("\n")[1:] if line.strip() and line[0] not in "#%"]

    @property
    def shape(self) -> tuple[int, ...]:
        if "ndims" in self.header:
            return tuple(map(int, self.lines[0].split()))
        return int(self.header.get("rows", 1)), int(self.header.get("columns", 1))

    @property
    def children(self) -> int:
        """How many of the entries that follow lie inside this one."""
        kind = self.header.get("type", "")
        if kind.endswith("cell"):
            return math.prod(self.shape)
        nests = kind.endswith(("struct", "class", "function handle"))
        return int(self.header.get("length", 0)) if nests else 0


def is_octave_text(text: str) -> bool:
    return bool(re.search(r"(?m)^[#%] name: .*\n[#%] type: ", text))


def read_octave(text: str) -> Variables:
    entries = map(_parse, _NEXT_ENTRY.split(f"\n{text}")[1:])
    variables: Variables = {}

    def visit(entry: _Entry, prefix: str | None, rest: Iterator[_Entry]) -> None:
        name = f"{prefix}{entry.name}"
        fields = entry.header["type"].endswith(("scalar struct", "class"))
        opened = prefix is not None and fields and name.count(".") < MAX_DEPTH
        # An object, such as an `ss` model, wraps each of its fields in a cell.
        wrapped = prefix is not None and entry.header["type"] == "cell" and entry.children == 1
        for _ in range(entry.children):
            child = next(rest)
            if wrapped:
                visit(child._replace(name=entry.name), prefix, rest)
            else:
                visit(child, f"{name}." if opened else None, rest)
        if prefix is not None and not (opened or wrapped):
            variables[name] = functools.partial(_matrix, name, entry)

    for entry in entries:
        visit(entry, "", entries)
    return variables


def _parse(block: str) -> _Entry:
    name = block[:_LONGEST_HEADER].partition("\n")[0]
    header = dict(re.findall(r"(?m)^[#%] (\w+): (.*?)\s*$", block[:_LONGEST_HEADER]))
    return _Entry(name.strip(), header, block)


def _matrix(name: str, entry: _Entry) -> Matrix:
    kind = entry.header["type"]
    shape = entry.shape
    if not _REAL.fullmatch(kind):
        raise InputError(f"{name} is of type {kind!r}. Save it as a real, full matrix.")
    check_size(name, shape)
    lines = entry.lines["ndims" in entry.header :]
    if not math.prod(shape) or entry.header.get("nnz") == "0":
        return np.zeros(shape)
    by_rows = not ("sparse" in kind or "diagonal" in kind or "ndims" in entry.header)
    if by_rows:
        numbers = to_matrix(name, {f"row {i}": line.split() for i, line in enumerate(lines, 1)})
        return numbers.reshape(shape)
    numbers = np.array([line.split() for line in lines], float)
    if "ndims" in entry.header:
        return numbers.reshape(shape, order="F")
    matrix = np.zeros(shape)
    if "diagonal" in kind:
        matrix[np.diag_indices(min(shape))] = numbers.reshape(min(shape))
    else:
        rows, columns, values = numbers.reshape(int(entry.header["nnz"]), 3).T
        matrix[rows.astype(int) - 1, columns.astype(int) - 1] = values
    return matrix
