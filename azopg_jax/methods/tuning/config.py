"""What stays the same while a tuner runs."""

import dataclasses

import numpy as np
from jaxtyping import Bool, Float

from azopg_jax.methods.base import Vector
from azopg_jax.methods.shared.objective import Objective
from azopg_jax.methods.shared.scales import Scales
from azopg_jax.methods.tuning.fallback import FallbackSearch
from azopg_jax.methods.tuning.ranking import Ranking
from azopg_jax.methods.tuning.trial_log import Purpose, TrialLog


@dataclasses.dataclass(frozen=True, kw_only=True)
class Config:
    objective: Objective
    initial_guess: Vector
    bounds: Float[np.ndarray, "2 d"]
    tolerance: float
    seed: int
    seeded: bool
    """Whether the simulator takes a seed."""
    budget: int | None
    """Of calls."""
    search: FallbackSearch

    @property
    def d(self) -> int:
        return len(self.initial_guess)

    def comparable(self, log: TrialLog) -> Bool[np.ndarray, " trials"]:
        on_first_seed = log.seeds == self.search.first_seed
        return on_first_seed & ~log.outdated & (log.purposes != Purpose.REPEAT)

    def rank(self, log: TrialLog, asinh_scales: Vector) -> Ranking:
        scales = Scales(self.initial_guess, self.bounds, self.objective.logarithmic, asinh_scales)
        return Ranking(scales, scales.points(log.parameters), log.values, self.comparable(log))

    def random(self, log: TrialLog) -> np.random.Generator:
        """It depends on the log alone, so a resumed run goes on as it would have."""
        return np.random.default_rng([self.seed, len(log), 3])
