"""Checks of the source's annotations, with their array shapes, while the tests run."""

import collections
import functools
from typing import Self

import jaxtyping
from beartype import BeartypeConf, beartype

CHECKED = [f"azopg_jax.{name}" for name in ("analysis", "engines", "methods", "rollouts", "units")]
CHECKED += [f"azopg_jax.runs.{name}" for name in ("journal", "monitor", "referee", "result")]
_FIRST_CALLS = 2
"""A check takes longer than most calls, so each test checks only this many of a function's."""

calls = collections.defaultdict(int)
_typechecker, _jaxtyped = beartype(conf=BeartypeConf(is_pep484_tower=True)), jaxtyping.jaxtyped


def install():
    jaxtyping.jaxtyped = lambda **_: _sampled  # The hook puts this name on every function.
    jaxtyping.install_import_hook(CHECKED, None)


def _sampled(function):
    # JAX builds pytrees from placeholders, and some names are imported for mypy alone.
    if isinstance(function, type) or function.__name__ == "__init__":
        return function
    # A function that is defined within another is new at each call, and slow to prepare.
    if "<locals>" in function.__qualname__ or not function.__annotations__ or _postponed(function):
        return function
    checked = functools.cache(lambda: _jaxtyped(function, typechecker=_typechecker))

    @functools.wraps(function)
    def call(*arguments, **keywords):
        if calls[call] >= _FIRST_CALLS:
            return function(*arguments, **keywords)
        calls[call] += 1
        return checked()(*arguments, **keywords)

    return call


def _postponed(function):
    hints = function.__annotations__.values()
    return any(isinstance(hint, str) or hint is Self for hint in hints)
