"""A tuning's cases, as a table names them and as a later run knows them again."""

import contextlib
import functools
import hashlib
import itertools
import numbers
import types
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from azopg_jax.errors import InputError
from azopg_jax.methods.shared.objective import CaseName

_LONGEST_LABEL = 60
_DEEPEST = 8
_MOST_PIECES = 10**5


def as_cases(cases: Any) -> tuple[Any, ...] | None:
    if cases is None:
        return None
    listed = isinstance(cases, Iterable) and not isinstance(cases, str | Mapping | set)
    if not (listed and (found := tuple(cases))):
        raise InputError(f"cases is {cases!r:.60}. Give a list of one or more, in a fixed order.")
    return found


def names(cases: tuple[Any, ...] | None) -> tuple[CaseName, ...]:
    if cases is None:
        return (CaseName(),)
    return tuple(CaseName(digest(case), _label(index, case)) for index, case in enumerate(cases))


def position(cases: tuple[Any, ...] | None, case: Any) -> int:
    """In the list, of the case that an experiment was made in."""
    if cases is None:
        if case is not None:
            raise InputError(f"The case is {case!r:.60}, but there are no cases. Leave it out.")
        return 0
    if case is None and len(cases) == 1:
        return 0
    for index, each in enumerate(cases):
        if each is case:
            return index
    known = list(map(digest, cases))
    if digest(case) not in known:
        raise InputError(f"The case is {case!r:.60}. Give one of the cases, {cases!r:.200}.")
    return known.index(digest(case))


def digest(case: Any) -> str:
    """Equal in every process for cases that hold the same values, as a pickle is not."""
    found = hashlib.blake2b(digest_size=8)
    for piece in itertools.islice(_pieces(case, _DEEPEST), _MOST_PIECES):
        found.update(piece + b"|")
    return found.hexdigest()


def _pieces(value: Any, depth: int) -> Iterator[bytes]:
    if isinstance(value, numbers.Real):
        yield float(value).hex().encode()
    elif (array := _as_array(value)) is not None and array.dtype.kind in "biufc":
        yield repr(array.shape).encode() + array.astype(complex).tobytes()
    elif (parts := _parts(value)) is None:
        text = str(value)
        yield (type(value).__name__ if " at 0x" in text else text).encode(errors="replace")
    elif depth:
        for part in parts:
            yield from _pieces(part, depth - 1)
        yield b"end"


def _parts(value: Any) -> list[Any] | None:
    if isinstance(value, Mapping):
        return sorted(value.items(), key=lambda item: str(item[0]))
    if isinstance(value, set | frozenset):
        return sorted(value, key=str)
    if isinstance(value, list | tuple):
        return list(value)
    if (array := _as_array(value)) is not None:
        return [array.tolist()]
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, types.FunctionType):
        code = value.__code__
        constants = [each for each in code.co_consts if not isinstance(each, types.CodeType)]
        return [value.__name__, code.co_names, constants, value.__defaults__, _enclosed(value)]
    if hasattr(value, "__dict__") and not isinstance(value, type | types.ModuleType):
        # python-control numbers the names of its systems in the order that they were made.
        return [type(value).__name__, {k: v for k, v in vars(value).items() if k != "name"}]
    return None


def _as_array(value: Any) -> np.ndarray | None:
    with contextlib.suppress(Exception):  # A key of JAX's, or a tensor on a GPU, refuses.
        return np.asarray(value) if hasattr(value, "__array__") else None
    return None


def _enclosed(function: types.FunctionType) -> list[Any]:
    values = []
    for cell in function.__closure__ or ():
        with contextlib.suppress(ValueError):  # It is empty.
            values.append(cell.cell_contents)
    return values


def _label(index: int, case: object) -> str | float:
    """The case itself, if it reads well, and else its place in the list."""
    if isinstance(case, numbers.Real):
        return int(case) if isinstance(case, numbers.Integral) else float(case)
    text = str(case)
    plain = len(text) <= _LONGEST_LABEL and "\n" not in text and " at 0x" not in text
    return text if plain else f"case {index + 1}"
