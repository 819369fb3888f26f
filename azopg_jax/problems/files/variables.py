"""What every reader gives: the variables of a file, each read only when it is asked for."""

import dataclasses
from collections.abc import Callable
from typing import Any, NoReturn

from azopg_jax.errors import InputError

Variables = dict[str, Callable[[], Any]]
"""By name. One inside a struct or a mapping is named by its path, as in `plant.A`."""

MAX_DEPTH = 4
MAX_VARIABLES = 10_000


@dataclasses.dataclass(frozen=True)
class Doubted:
    """A variable that the file itself uses in a way that the user should be asked about."""

    read: Callable[[], Any]
    as_plant: str | None
    as_weight: str | None
    sampled_by: str | None
    """The call that makes a discrete-time model of it."""

    def __call__(self) -> Any:
        return self.read()


def unreadable(message: str) -> Callable[[], NoReturn]:
    """A variable that is at fault, which blocks nothing unless it is needed."""

    def refuse() -> NoReturn:
        raise InputError(message)

    return refuse


def listing(variables: Variables) -> str:
    return f"It holds: {', '.join(list(variables)[:20]) or 'nothing'}."
