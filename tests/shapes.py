"""The type checker that jaxtyping is given while the tests run."""

from typing import Self

from beartype import BeartypeConf, beartype

CHECKED = [
    *("azopg_jax.analysis", "azopg_jax.rollouts", "azopg_jax.units"),
    *(f"azopg_jax.methods.{name}" for name in ("curvature", "newton", "paper", "probing")),
    *(f"azopg_jax.methods.{name}" for name in ("sampling", "starts", "stepping", "structured")),
]
_checked = beartype(conf=BeartypeConf(is_pep484_tower=True))


def check(function):
    """JAX builds pytrees from placeholders, and some names are imported for mypy alone."""
    hints = function.__annotations__.values()
    postponed = any(isinstance(hint, str) or hint is Self for hint in hints)
    return function if function.__name__ == "__init__" or postponed else _checked(function)
