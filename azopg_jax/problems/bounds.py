"""Limits on the entries of a gain."""

from __future__ import annotations

from typing import TYPE_CHECKING, TypeAlias

import numpy as np
from jaxtyping import Float

from azopg_jax.errors import InputError, log
from azopg_jax.methods.base import Gain
from azopg_jax.problems.matrices import MatrixLike, show

if TYPE_CHECKING:
    from azopg_jax.problems.base import Problem

Bounds = Float[np.ndarray, "2 m p"]
"""The least and the greatest that each entry of a gain may be."""
BoundsLike: TypeAlias = tuple[MatrixLike | None, MatrixLike | None]
"""The lower bound and the upper. Each is None, a number, or an array of the gain's shape."""

_SIDES = ("lower", "upper")
_MOST_NAMED = 6


def as_bounds(bounds: object, gain: Gain, pattern: np.ndarray | None) -> Bounds | None:
    """`gain` is the initial one, which must lie within them."""
    if bounds is None:
        return None
    both = as_pair(bounds, gain.shape)
    if (empty := (both[0] >= both[1]) & (True if pattern is None else pattern)).any():
        entry = tuple(np.argwhere(empty)[0])
        raise InputError(
            f"The bounds of {_name(entry)} are {both[0][entry]:g} and {both[1][entry]:g}, which "
            "leaves it no room. Give (low, high), and hold an entry fixed with `pattern`."
        )
    check_within(both, gain, "The initial gain")
    warn_if_ambiguous(bounds, gain.ravel())
    return both if np.isfinite(both).any() else None


def as_pair(bounds: object, shape: tuple[int, ...]) -> Float[np.ndarray, "2 ..."]:
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):  # SciPy's.
        bounds = bounds.lb, bounds.ub
    if (
        not isinstance(bounds, tuple | list | np.ndarray)
        or len(np.atleast_1d(bounds) if isinstance(bounds, np.ndarray) else bounds) != 2
    ):
        raise InputError(
            f"bounds is {bounds!r:.60}. Give (low, high), where each is None, a number, or an "
            "array of the gain's shape. A list of (low, high) pairs becomes that with zip(*pairs)."
        )
    return np.stack([_side(side, bound, shape) for side, bound in enumerate(bounds)])


def warn_if_ambiguous(bounds: object, guess: Float[np.ndarray, " size"]) -> None:
    """For two entries, SciPy's list of (low, high) pairs has the same shape as (lows, highs)."""
    table = real_numbers(bounds, np.nan) if isinstance(bounds, tuple | list | np.ndarray) else None
    if table is None or table.shape != (2, 2) or len(guess) != 2:
        return
    meant = np.where(np.isnan(table), [[-np.inf], [np.inf]], table).T
    pairs = np.where(np.isnan(table), [-np.inf, np.inf], table)
    low, high = pairs.T
    if ((low <= guess) & (guess <= high) & (low < high)).all() and (pairs != meant).any():
        log.warning(
            "bounds is read as (lows, highs), so the two ranges are %s and %s. If you meant %s and "
            "%s, as in SciPy, pass tuple(zip(*pairs)).",
            *(f"[{first:g}, {last:g}]" for first, last in (*meant, *pairs)),
        )


def check_within(bounds: Bounds | None, gain: Gain, name: str) -> None:
    if bounds is not None and (outside := (gain < bounds[0]) | (gain > bounds[1])).any():
        entry = tuple(np.argwhere(outside)[0])
        raise InputError(
            f"{name} has {_name(entry)} = {gain[entry]:g}, outside its bounds of "
            f"{bounds[0][entry]:g} and {bounds[1][entry]:g}. Give a gain within them, or widen "
            "them."
        )


def bounds_reached(problem: Problem, gain: Gain) -> str:
    """A sentence that names the free entries which lie on a bound, or nothing."""
    if problem.bounds is None:
        return ""
    places = np.argwhere(
        (gain == problem.bounds) & (True if problem.pattern is None else problem.pattern)
    )
    names = [
        f"{problem.entry_name(*entry)} is on its {_SIDES[side]} bound of {gain[tuple(entry)]:g}"
        for side, *entry in places[:_MOST_NAMED]
    ]
    if len(places) > _MOST_NAMED:
        names.append(f"{len(places) - _MOST_NAMED} more entries are on theirs")
    return f"{'; '.join(names)}." if names else ""


def real_numbers(value: object, none: float) -> Float[np.ndarray, "..."] | None:
    """With `none` in the place of each None. None if any entry is no real number."""
    try:
        given = np.array(value, object)
        absent = np.equal(given, None)  # type: ignore[call-overload]
        array = np.where(absent, none, given).astype(float)
    except (TypeError, ValueError):
        return None
    return None if np.isnan(array[~absent]).any() else array


def _side(side: int, bound: object, shape: tuple[int, ...]) -> Gain:
    if (array := real_numbers(bound, np.inf if side else -np.inf)) is None:
        raise InputError(
            f"The {_SIDES[side]} bound is {bound!r:.60}. Give real numbers, with None or an "
            "infinity for no bound."
        )
    if array.size == 1:
        return np.full(shape, array.item())
    if array.shape == shape or (1 in shape and array.size == max(array.shape) == max(shape)):
        return array.reshape(shape)
    raise InputError(
        f"The {_SIDES[side]} bound is {show(array.shape)}, and the gain is {show(shape)}. Give one "
        "number, or one for each entry."
    )


def _name(entry: tuple[int, ...] | list[int]) -> str:
    return f"K[{entry[0]}, {entry[1]}]"
