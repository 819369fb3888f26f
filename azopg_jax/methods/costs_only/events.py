"""What a part of the search reports. The driver's table says what follows each."""

import enum
from typing import NamedTuple

import numpy as np

from azopg_jax.methods.base import Indices
from azopg_jax.methods.costs_only.measurement import Measurement


class Event(enum.Enum):
    PROGRESS = enum.auto()
    """A step was made, with that `reduction`, which may be zero."""
    AT_REST = enum.auto()
    """The descent has all but stopped, at full fidelity."""
    MINIMUM = enum.auto()
    """The point seems the best. The search may end for that `reason`, within that `bound`."""
    STALL = enum.auto()
    """It is neither shown to be the best, nor bettered by much."""
    ROUGH = enum.auto()
    """Gradients are of no use here."""
    NOISY = enum.auto()
    """Nor is what they have shown of the gain's scales."""
    FLAT = enum.auto()
    """The evolution strategy's candidates all cost about the same."""
    REFINE = enum.auto()
    """The search must go on with that `horizon` or that `n_samples`."""
    ENDED = enum.auto()
    """For that `reason`."""


class Finding(NamedTuple):
    event: Event | None
    """None if nothing follows before the next step."""
    incumbent: Measurement
    note: str = ""
    """For the debug log."""
    reduction: float = 0.0
    horizon: float = 0.0
    n_samples: int = 0
    reason: str = ""
    bound: float = 0.0
    failed_check: bool = False
    """Whether more initial states are wanted because the point has failed a check."""
    idle: Indices = np.zeros(0, int)
    """The parameters that the final check has found to have no effect."""
    validation: Measurement | None = None
    """The point on fresh initial states, once a check has tried them."""
