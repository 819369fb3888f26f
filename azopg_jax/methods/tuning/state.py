"""How a tuning stands between two results."""

import copy
import dataclasses
import enum

import jax
import numpy as np
from jaxtyping import Float, Int

from azopg_jax.methods.base import Gain, starts_empty
from azopg_jax.methods.shared.scales import Row
from azopg_jax.methods.tuning.fallback import Fallback
from azopg_jax.methods.tuning.history import History
from azopg_jax.methods.tuning.region import Region


class Stage(enum.IntEnum):
    OPENING = enum.auto()
    """The start, and a step along each axis."""
    SIGNALS = enum.auto()
    COSTS = enum.auto()
    """Steps from a model of the one or of the other."""
    WIDE = enum.auto()
    """A look for a better minimum, over the whole range."""
    CHECK = enum.auto()
    """Whether the model of the signals can be believed when it sees nothing better."""
    SEARCH = enum.auto()
    """The search that needs no model, with its own checks."""
    MEASURE = enum.auto()
    """Repeats, for the cost that a noisy result is said to have."""
    ENDED = enum.auto()


class Noise(enum.IntEnum):
    UNKNOWN = enum.auto()
    NONE = enum.auto()
    SEEDED = enum.auto()
    """Another seed gives another cost."""
    RANDOM = enum.auto()
    """A call does not repeat."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Progress:
    """What the stages decide by."""

    stage: int = Stage.OPENING
    began: int = 0
    """The first trial of this stage."""
    landmark: int = 0
    """The best trial when progress was last seen."""
    idle: int = 0
    """The trials that have come back since."""
    looks: int = 0
    """The wide looks that have found nothing."""
    checks: int = 0
    searches: int = 0
    rough: bool = False
    """Whether the signals have proved too rough to model, or there are none."""
    poor_step: bool = False
    """Whether the last trial to come back was a step that did not keep its promise."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Tuner:
    gain: Gain
    """The parameters to return if the run ended now."""
    history: History
    knees: Row
    region: Region
    fallback: Fallback
    progress: Progress = dataclasses.field(default_factory=Progress)
    origins: Int[np.ndarray, " trials"] = starts_empty(int)
    promises: Float[np.ndarray, " trials"] = starts_empty()
    """The best trial when each was proposed, and the share by which it was to be better."""
    noise: int = Noise.UNKNOWN
    flaky: int = 0
    """The retries that have worked, less those that have not."""
    width: int = 1
    tolerance: float = 0.0
    fault: str = ""
    """Why the run cannot go on until the user has mended something."""

    def copy(self) -> "Tuner":
        own = copy.copy(self)
        for part in ("history", "region", "fallback", "progress"):
            setattr(own, part, copy.copy(getattr(self, part)))
        return own
