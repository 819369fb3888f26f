"""How bad input is refused, and how a guess about the input is announced."""

import difflib
import importlib
import logging
import math
import numbers
from collections.abc import Callable, Collection, Sequence
from types import ModuleType
from typing import Any

log = logging.getLogger("azopg_jax")

CUSTOM = "custom"
"""Recorded in place of an optimizer or a function that came from the user's code."""


class InputError(ValueError):
    """Bad input. The message names the cause and the remedy.

    >>> import azopg_jax as az
    >>> try:
    ...     az.Stop(max_seconds=-1)
    ... except az.InputError as error:
    ...     print(error)
    stop.max_seconds is -1. Set it to a finite number above 0, or null.
    """


def describe(error: BaseException) -> str:
    """One line for an exception that is reported instead of raised."""
    return str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"


def import_extra(module: str, extra: str, user: str) -> ModuleType:
    """A module that comes with an extra. `user` is what needs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"{user} needs {module}. Install the `{extra}` extra, as in: pip install '.[{extra}]' "
            f"({error})"
        ) from None


def check_number(
    name: str,
    value: object,
    *,
    above: float | None = None,
    least: float | None = None,
    below: float | None = None,
    most: float | None = None,
    whole: bool = False,
    optional: bool = False,
) -> None:
    """Refuse `value` unless it is a finite number within the bounds."""
    if value is None and optional:
        return
    if (
        isinstance(value, numbers.Integral if whole else numbers.Real)
        and not isinstance(value, bool)
        and math.isfinite(number := float(value))
        and (above is None or number > above)
        and (least is None or number >= least)
        and (below is None or number < below)
        and (most is None or number <= most)
    ):
        return
    bounds = {"above": above, "of at least": least, "below": below, "of at most": most}
    wanted = " and ".join(
        f"{word} {bound:g}" for word, bound in bounds.items() if bound is not None
    )
    kind = f"a {'whole' if whole else 'finite'} number {wanted}".strip()
    raise InputError(f"{name} is {value!r}. Set it to {kind}{', or null' if optional else ''}.")


def check_choice(name: str, value: object, choices: Collection[object]) -> None:
    """Refuse `value` unless it is one of `choices`."""
    if value not in tuple(choices):
        names = ["null" if choice is None else str(choice) for choice in choices]
        raise InputError(
            f"{name} is {value!r}.{suggest(str(value), names)} Choose from: {', '.join(names)}."
        )


def check_function(name: str, value: object, form: str) -> None:
    """Refuse `value` unless it can be called. `form` shows how it is."""
    if isinstance(value, str) and value == CUSTOM:
        group = name.partition(".")[0]
        raise InputError(
            f"This run had a function of your own as {name}, and a checkpoint holds no code. Pass "
            f"it again, in {group}=."
        )
    if not callable(value):
        raise InputError(f"{name} is {value!r:.60}. Give a function, as in {form}.")


def named(option: str, function: object) -> str:
    """An option, and the name of the function that it was given."""
    name = getattr(getattr(function, "func", function), "__name__", "")
    return f"{option} ({name})" if name.isidentifier() else option


def non_negative(option: str, function: Callable[..., Any], case: str, *arguments: Any) -> float:
    """What a user's function gives for that case, which must be finite and not negative."""
    try:
        found = function(*arguments)
    except Exception as error:
        raise InputError(f"{named(option, function)} raised {describe(error)}, {case}.") from error
    is_real = isinstance(found, numbers.Real) or (
        getattr(found, "shape", None) == () and found.dtype.kind in "biuf"
    )
    if not (is_real and 0 <= float(found) < math.inf):
        raise InputError(
            f"{named(option, function)} gives {found!r:.60} {case}. It must give one finite "
            "number, which is not negative."
        )
    return float(found)


def words(text: str) -> frozenset[str]:
    """A long set of names, written shortly."""
    return frozenset(text.split())


def suggest(word: str, known: Collection[str]) -> str:
    """A sentence naming the nearest known word, or nothing."""
    close = difflib.get_close_matches(word, known, n=1)
    return f" Did you mean {close[0]}?" if close else ""


def listed(names: Sequence[str]) -> str:
    """As in "a, b and c"."""
    return f"{', '.join(names[:-1])} and {names[-1]}" if len(names) > 1 else names[0]
