"""How a population stands between two generations."""

import dataclasses
import math
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from azopg_jax.methods.base import Gain, starts_empty
from azopg_jax.methods.population.coordinates import Seen
from azopg_jax.methods.shared.cma import Axes, Vector


class Record(NamedTuple):
    """A point, with what it cost on some seeds. None have been tried while `costs` is empty."""

    point: Vector
    costs: Float[np.ndarray, " seeds"] = np.zeros(0)
    constraints: Float[np.ndarray, " constraints"] = np.zeros(0)


class Verdict(NamedTuple):
    outcome: str = ""
    """Once the search has ended, the key of its message."""
    cost: float = math.nan
    error: float = math.nan
    constraints: Float[np.ndarray, " constraints"] = np.zeros(0)


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Population:
    """Arrays are replaced whole, so a shallow copy is a state of its own."""

    gain: Gain
    """The one that it reports."""
    centre: Vector
    axes: Axes
    path: Vector
    seen: Seen
    best: Record
    """On the seeds that every look uses. Where seeds do not matter, the best of all rollouts."""
    margins: Float[np.ndarray, " constraints"]
    """How far inside each constraint it aims, so that it holds for other seeds too."""
    leaders: Float[np.ndarray, " _"] = starts_empty()
    """Rows of the typical cost of a generation and its centre, for the best few, flattened."""
    generation: int = 0
    effort: int = 1
    """A factor on the rollouts of a generation."""
    varied: bool = True
    """Whether the seed changes the cost."""
    moved: bool = False
    """Whether any gain has cost more than another."""
    typical: float = math.nan
    """The median cost in the last generation."""
    typical_then: float = math.nan
    """The same at the last look, where seeds do not matter."""
    flat: int = 0
    """Generations in a row whose better half cost the same."""
    looked: int = 0
    """The generation in which progress was last looked at."""
    stalls: int = 0
    """Looks in a row that have seen no progress."""
    landmark: Float[np.ndarray, " _"] = starts_empty()
    """This search's best point at its last look, if it has had one."""
    opinion: Float[np.ndarray, " _"] = starts_empty()
    """Where an earlier search came to rest, if this one is a second opinion."""
    retries: int = 0
    """How often fresh seeds have sent it back to work."""
    first_cost: float = math.nan
    tolerance: float = math.nan
    verdict: Verdict = Verdict()
