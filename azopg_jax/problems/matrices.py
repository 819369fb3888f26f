"""From whatever a user holds to checked float64 matrices."""

import numbers
import sys
from collections.abc import Sequence
from typing import Protocol, TypeAlias, cast

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from azopg_jax.errors import InputError, log

Matrix = Float[np.ndarray, "_rows _columns"]


class _Sparse(Protocol):
    def toarray(self) -> np.ndarray: ...


class _Learned(Protocol):
    @property
    def gain(self) -> Matrix: ...


MatrixLike: TypeAlias = ArrayLike | _Sparse
"""A number, a list, or a NumPy, JAX or sparse array."""
GainLike: TypeAlias = MatrixLike | _Learned
"""A matrix, or an earlier run's result."""

MAX_STATES = 2_000
_ROUND_OFF = 1e-10


def check_size(name: str, shape: Sequence[int]) -> None:
    """Refuse a matrix by its shape, before any memory is spent on it."""
    if len(shape) > 2 and sum(size != 1 for size in shape) > 2:
        raise InputError(f"{name} has shape {show(shape)}, but must be a matrix. Pick one slice.")
    if max(shape, default=0) > MAX_STATES:
        raise InputError(
            f"{name} is {show(shape)}, past the limit of {MAX_STATES:,} states or inputs. "
            "Reduce the model first."
        )


def check_count(name: str, count: int) -> None:
    """Refuse a table by its rows or its columns so far, before the rest is read."""
    if count > MAX_STATES:
        raise InputError(
            f"{name} is past the limit of {MAX_STATES:,} states or inputs. Reduce the model first."
        )


def show(shape: Sequence[int]) -> str:
    if len(shape) < 2:
        return f"a vector of {shape[0]}" if shape else "a scalar"
    return "×".join(map(str, shape))


def as_array(name: str, value: object, limited: bool = True) -> Float[np.ndarray, "..."]:
    """A finite, real float64 copy of a `MatrixLike`."""
    if limited and hasattr(value, "shape"):
        check_size(name, value.shape)
    if "scipy.sparse" in sys.modules and sys.modules["scipy.sparse"].issparse(value):
        value = cast(_Sparse, value).toarray()
    if np.ma.is_masked(value):
        raise InputError(f"{name} has masked entries. Fill them in.")
    try:
        array = np.asarray(value)
    except ValueError:
        raise InputError(f"The rows of {name} differ in length. Make it rectangular.") from None
    if array.dtype == object and all(isinstance(item, numbers.Number) for item in array.flat):
        array = array.astype(complex)
    if array.dtype.kind in "OUSMm" or array.dtype.names:
        raise InputError(f"{name} must hold numbers, but it is {_excerpt(value)}.")
    if limited:
        check_size(name, array.shape)
    if array.size == 0:
        raise InputError(f"{name} is empty. Give it at least one entry.")
    for faulty, fault in ((~np.isfinite(array), "not finite"), (array.imag != 0, "complex")):
        if faulty.any():
            place = np.argwhere(np.atleast_2d(faulty))[0]
            raise InputError(
                f"{name} is {fault} at row {place[-2] + 1}, column {place[-1] + 1} "
                f"({np.atleast_2d(array)[tuple(place)]}). Make it a finite real number."
            )
    array = np.array(array.real, dtype=np.float64, order="C")
    return array.squeeze() if array.ndim > 2 else array


def as_plant(A: object, B: object) -> tuple[Float[np.ndarray, "n n"], Float[np.ndarray, "n m"]]:
    """A, and B, which may be a row or a vector for a single input."""
    A = np.atleast_2d(as_array("A", A))
    B = np.atleast_2d(as_array("B", B))
    n = len(A)
    if A.shape != (n, n):
        raise InputError(
            f"A must be square, but it is {show(A.shape)}. Check its rows and columns."
        )
    if B.shape == (1, n):
        B = B.T
    if len(B) != n:
        raise InputError(
            f"B must have {n} rows, one for each state of A, but it is {show(B.shape)}."
            + (" Transpose it." if B.shape[1] == n else " Check its rows and columns.")
        )
    return A, B


def as_matrix(name: str, value: object, rows: int, columns: int) -> Matrix:
    """A matrix of that shape. A square one may be given as a scalar or as its diagonal."""
    array = as_array(name, value)
    flat = array.size == max(array.shape, default=1)
    if array.shape == (rows, columns):
        return array
    if flat and array.size == rows * columns and 1 in (rows, columns):
        return array.reshape(rows, columns)
    if flat and rows == columns and array.size in (1, rows):
        return np.eye(rows) * array.ravel()
    if array.size == 1 and array.item() == 0:
        return np.zeros((rows, columns))
    others = f", a diagonal of {rows} or a scalar" if rows == columns > 1 else ""
    remedy = "Transpose it." if array.shape == (columns, rows) else "Check its rows and columns."
    raise InputError(
        f"{name} must be {rows}×{columns}{others}, but it is {show(array.shape)}. {remedy}"
    )


def as_weight(name: str, value: object, size: int) -> Matrix:
    """A symmetric weight, the identity by default."""
    if value is None:
        log.warning("No %s was given, so it is the identity.", name)
        return np.eye(size)
    weight = as_matrix(name, value, size, size)
    single = getattr(value, "dtype", None) == np.float32
    asymmetry = np.abs(weight - weight.T)
    if asymmetry.max() > (1e-5 if single else 1e-8) * np.abs(weight).max():
        row, column = np.unravel_index(asymmetry.argmax(), weight.shape)
        raise InputError(
            f"{name} must be symmetric, but row {row + 1}, column {column + 1} is "
            f"{weight[row, column]:g} and its mirror is {weight[column, row]:g}. "
            f"Correct it, or use ({name} + {name}ᵀ)/2."
        )
    return (weight + weight.T) / 2


def check_weights(Q: Matrix, R: Matrix, N: Matrix) -> None:
    """Refuse an R that is not positive definite, and warn of a cost that can be negative."""
    # Scaled by its diagonal, so that the units of the inputs do not matter.
    scale = np.sqrt(np.abs(np.diag(R)))
    if not scale.all() or np.linalg.eigvalsh(R / np.outer(scale, scale))[0] < 1e-14:
        raise InputError(
            f"R must be positive definite, but its least eigenvalue is "
            f"{np.linalg.eigvalsh(R)[0]:.3g}. Give every input a positive cost."
        )
    least = np.linalg.eigvalsh(Q - N @ np.linalg.solve(R, N.T))[0]
    if least < -_ROUND_OFF * np.abs(Q).max():
        log.warning(
            "%s is indefinite (least eigenvalue %.3g), so the running cost can be negative.",
            "Q − N R⁻¹ Nᵀ" if N.any() else "Q",
            least,
        )


def _excerpt(value: object) -> str:
    text = " ".join(repr(value).split())
    return text if len(text) < 60 else f"{text[:57]}..."
