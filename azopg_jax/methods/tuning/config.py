"""What stays the same while a tuner runs."""

import dataclasses

import numpy as np
from jaxtyping import Bool, Float

from azopg_jax.methods.base import Vector
from azopg_jax.methods.shared import statistics
from azopg_jax.methods.shared.constants import NOISY_TOLERANCE_FACTOR
from azopg_jax.methods.shared.objective import Objective
from azopg_jax.methods.shared.scales import Scales
from azopg_jax.methods.tuning.fallback import FallbackSearch
from azopg_jax.methods.tuning.final_check import FinalCheck
from azopg_jax.methods.tuning.ranking import Ranking
from azopg_jax.methods.tuning.trial_log import Purpose, Sample, TrialLog


@dataclasses.dataclass(frozen=True, kw_only=True)
class Config:
    objective: Objective
    initial_guess: Vector
    bounds: Float[np.ndarray, "2 d"]
    tolerance: float
    strict: bool
    """Whether the tolerance is the user's own, so that no sampling error can excuse more."""
    seed: int
    seeded: bool
    """Whether the simulator takes a seed."""
    budget: int | None
    """Of calls."""
    search: FallbackSearch
    check: FinalCheck = dataclasses.field(default_factory=FinalCheck)
    is_study: bool = False
    """If so, it never ends and repeats nothing, and always has another trial to give."""

    @property
    def d(self) -> int:
        return len(self.initial_guess)

    @property
    def allowed(self) -> float:
        """The share of the cost that may be left to gain."""
        loose = self.seeded and not self.strict
        return self.tolerance * (NOISY_TOLERANCE_FACTOR if loose else 1)

    def rounded(self, parameters: Vector) -> Vector:
        return np.where(self.objective.integer, np.round(parameters), parameters)

    def rank(self, log: TrialLog, asinh_scales: Vector, sample: Sample) -> Ranking:
        objective = self.objective
        scales = Scales(
            self.initial_guess, self.bounds, objective.logarithmic, asinh_scales, objective.integer
        )
        comparable = (log.seeds == sample.seed) & log.complete & (log.purposes != Purpose.REPEAT)
        margins = np.zeros(self.objective.n_outputs)
        finite = np.flatnonzero(comparable & np.isfinite(log.costs))
        if sample.size > 1 and len(finite):
            by_seed = self.objective.by_seed(log.call_values[log.calls_of(finite[0])])
            margins[1:] = statistics.tail_margins(by_seed[:, 1:])
        points = scales.points(log.parameters)
        return Ranking(scales, points, log.values + margins, comparable, margins, self.outside(log))

    def outside(self, log: TrialLog) -> Bool[np.ndarray, " trials"]:
        low, high = self.bounds
        return np.asarray(((log.parameters < low) | (log.parameters > high)).any(axis=1))

    def random(self, log: TrialLog) -> np.random.Generator:
        """It depends on the log alone, so a resumed run goes on as it would have."""
        return np.random.default_rng([self.seed, len(log), 3])
