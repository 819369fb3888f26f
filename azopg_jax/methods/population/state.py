"""How a population stands between two generations."""

import dataclasses
import math
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from azopg_jax.methods.base import Parameters, empty_array
from azopg_jax.methods.population.coordinates import ObservationStatistics
from azopg_jax.methods.population.rounds import WHOLE, Candidate
from azopg_jax.methods.shared import cma


class Verdict(NamedTuple):
    reason: str = ""
    """Once the search has ended, the key of its message."""
    cost: float = math.nan
    error: float = math.nan
    constraints: Float[np.ndarray, " constraints"] = np.zeros(0)
    n_seeds: int = 0
    """The fresh ones that those are from."""
    idle: Int[np.ndarray, " _"] = np.zeros(0, int)


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Population:
    """Arrays are replaced whole, so a shallow copy is a state of its own."""

    parameters: Parameters
    """Those that it reports."""
    strategy: cma.Strategy
    statistics: ObservationStatistics
    best: Candidate
    """On the seeds that every check uses. Where there are none, the best of all rollouts."""
    margins: Float[np.ndarray, " constraints"]
    """How far inside each constraint it aims, so that it holds for other seeds too."""
    leaders: Float[np.ndarray, " _"] = empty_array()
    """Rows of the median cost of a generation and its mean, for the best few, flattened."""
    most_steps: int = WHOLE
    """At which a generation's episodes are cut off, while whole ones would explode."""
    resampling_factor: int = 1
    """A factor on the rollouts of a generation."""
    worst_seeds: Int[np.ndarray, " _"] = empty_array(int)
    """For each constraint, the seed on which it is worst. Candidates must meet it on those."""
    median_cost_at_last_check: float = math.nan
    """It is known only where there are no seeds."""
    last_check: int = 0
    """The generation in which progress was last checked."""
    stalls: int = 0
    """Checks in a row that have seen no progress."""
    best_at_last_check: Float[np.ndarray, " _"] = empty_array()
    """This search's best point at its last check, if it has had one."""
    best_before_restart: Float[np.ndarray, " _"] = empty_array()
    """Where an earlier search came to rest, if this one is a restart from there."""
    retries: int = 0
    """How often fresh seeds have sent it back to work."""
    first_cost: float = math.nan
    tolerance: float = math.nan
    verdict: Verdict = Verdict()
