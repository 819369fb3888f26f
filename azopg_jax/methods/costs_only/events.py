"""What a part of the search reports. The driver's table says what follows each."""

import enum
from typing import NamedTuple

from azopg_jax.methods.costs_only.objective import Measured


class Event(enum.Enum):
    PROGRESS = enum.auto()
    """A step was made, with that `fall`, which may be zero."""
    AT_REST = enum.auto()
    """The descent has all but stopped, on the real objective."""
    MINIMUM = enum.auto()
    """The gain seems the best. It may end with that `outcome`, within that `bound`."""
    STALL = enum.auto()
    """It is neither shown to be the best, nor bettered by much."""
    ROUGH = enum.auto()
    """Slopes are of no use here."""
    NOISY = enum.auto()
    """Nor is what they have shown of the gain's scales."""
    LEVEL = enum.auto()
    """Evolution finds the gains around this one all alike."""
    HARDER = enum.auto()
    """The search must go on with that `horizon` or that `count` of starts."""
    ENDED = enum.auto()
    """With that `outcome`."""


class Finding(NamedTuple):
    event: Event | None
    """None if nothing follows before the next step."""
    here: Measured
    reason: str = ""
    fall: float = 0.0
    horizon: float = 0.0
    count: int = 0  # type: ignore[assignment]
    outcome: str = ""
    bound: float = 0.0
    fails: bool = False
    """Whether more starts are wanted because the gain has failed a check."""
    fresh: Measured | None = None
    """The gain on fresh starts, once a check has tried them."""
