"""MATLAB's operators and constructors, on real matrices, within a budget of work."""

import math
from collections.abc import Callable, Sequence

import numpy as np
import scipy
from jaxtyping import Int

from azopg_jax.problems.matrices import MAX_STATES, Matrix

_MOST_ENTRIES = 16 * MAX_STATES**2
"""Over the whole script, which bounds both its time and its memory."""
_PRODUCT_STEPS_PER_ENTRY = 1000
_READS_PER_ENTRY = 10

_ELEMENTWISE: dict[str, Callable[[Matrix, Matrix], Matrix]] = {
    "+": np.add,
    "-": np.subtract,
    ".*": np.multiply,
    "./": np.divide,
    ".\\": lambda left, right: right / left,
    ".^": np.power,
}
_OF_EACH_ENTRY: dict[str, Callable[[Matrix], Matrix]] = {
    **{name: getattr(np, name) for name in ("sqrt", "exp", "log", "log10", "abs", "sign")},
    **{name: getattr(np, name) for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    **{name: getattr(np, name) for name in ("asin", "acos", "atan", "deg2rad", "rad2deg")},
    **{name: getattr(np, name) for name in ("floor", "ceil", "transpose")},
    **dict.fromkeys(("double", "full"), np.positive),
    "sind": lambda angle: scipy.special.sindg(angle),
    "cosd": lambda angle: scipy.special.cosdg(angle),
    "tand": lambda angle: scipy.special.tandg(angle),
}


class Unknown(Exception):
    """A value that is not worked out, and why. That matters only if the plant needs it."""


def scalar(number: float) -> Matrix:
    return np.full((1, 1), number, float)


def whole(value: Matrix) -> Int[np.ndarray, " count"]:
    """The entries, column by column, as sizes or indices."""
    if min(value.shape) > 1:
        raise Unknown("a size or an index is a matrix")
    if (value != value.round()).any() or np.abs(value).max(initial=0) > MAX_STATES**2:
        raise Unknown("a size or an index is not a whole number within the limits")
    return value.ravel("F").astype(int)


class Arithmetic:
    """Each method checks the size of its result before it allocates it."""

    def __init__(self) -> None:
        self._left = float(_MOST_ENTRIES)

    def spend(self, rows: int, columns: int, inner: int = 0) -> None:
        if max(rows, columns) > MAX_STATES:
            raise Unknown(f"a matrix is past the limit of {MAX_STATES:,} states")
        self._charge(rows * columns * (1 + inner / _PRODUCT_STEPS_PER_ENTRY))

    def _charge(self, work: float) -> None:
        if work > self._left + 1:
            raise Unknown("the script does too much arithmetic")
        self._left = max(self._left - work, 0)

    def operate(self, sign: str, left: Matrix, right: Matrix) -> Matrix:
        by_entry = {"*": 1 in (left.size, right.size), "/": right.size == 1, "\\": left.size == 1}
        if by_entry.get(sign) or (sign == "^" and left.size == right.size == 1):
            sign = f".{sign}"
        if sign in _ELEMENTWISE:
            self.spend(*np.broadcast_shapes(left.shape, right.shape))
            return _ELEMENTWISE[sign](left, right)
        if sign == "*":
            self.spend(len(left), right.shape[1], len(right))
            self._charge((left.size + right.size) / _READS_PER_ENTRY)
            return left @ right
        if sign == "^":
            power = whole(right).item()
            self.spend(len(left), len(left), 2 * abs(power).bit_length() * len(left))
            return np.linalg.matrix_power(self._inverse(left) if power < 0 else left, abs(power))
        return self._solve(left, right) if sign == "\\" else self._solve(right.T, left.T).T

    def count(self, first: float, step: float, last: float) -> Matrix:
        steps = (last - first) / step if step else -1
        size = max(math.floor(steps + 4e-16 * abs(steps)) + 1, 0)
        self.spend(1, size)
        return first + step * np.arange(size)[None]

    def join(self, parts: Sequence[Matrix], axis: int) -> Matrix:
        parts = [part for part in parts if part.size] or [np.zeros((0, 0))]
        self.spend(parts[0].shape[1 - axis], sum(part.shape[axis] for part in parts))
        return np.concatenate(parts, axis)

    def call(self, name: str, arguments: list[Matrix]) -> Matrix:
        match name, arguments:
            case "pi", []:
                return scalar(math.pi)
            case _, [matrix] if name in _OF_EACH_ENTRY:
                self.spend(*matrix.shape)
                return _OF_EACH_ENTRY[name](matrix)
            case "eye" | "zeros" | "ones", [_] | [_, _]:
                sizes = np.maximum(whole(self.join(arguments, 1)), 0).tolist()
                rows, columns = sizes * 2 if len(sizes) == 1 else sizes
                self.spend(rows, columns)
                shape = rows, columns
                return np.eye(*shape) if name == "eye" else np.full(shape, float(name == "ones"))
            case "diag", [matrix, *rest] if len(rest) < 2 and matrix.size:
                offset = whole(rest[0]).item() if rest else 0
                if 1 not in matrix.shape:
                    return np.diag(matrix, offset)[:, None].copy()
                self.spend(*[matrix.size + abs(offset)] * 2)
                return np.diag(matrix.ravel(), offset)
            case "blkdiag", [_, *_]:
                self.spend(*np.sum([part.shape for part in arguments], axis=0))
                return scipy.linalg.block_diag(*arguments)
            case "kron", [left, right]:
                self.spend(*np.multiply(left.shape, right.shape))
                return np.kron(left, right)
            case "inv", [matrix]:
                return self._inverse(matrix)
            case "size", [matrix]:
                return np.array([matrix.shape], float)
            case "size", [matrix, axis] if axis.item() in (1, 2):
                return scalar(matrix.shape[int(axis.item()) - 1])
            case "length", [matrix]:
                return scalar(max(matrix.shape) * bool(matrix.size))
            case "numel", [matrix]:
                return scalar(matrix.size)
        raise Unknown(f"{name} is neither a known value nor a function that is evaluated this way")

    def _inverse(self, matrix: Matrix) -> Matrix:
        self.spend(len(matrix), len(matrix))
        return self._solve(matrix, np.eye(len(matrix)))

    def _solve(self, matrix: Matrix, right: Matrix) -> Matrix:
        self.spend(len(matrix), len(matrix) + right.shape[1] - min(right.shape), 3 * len(matrix))
        return np.linalg.solve(matrix, right)
