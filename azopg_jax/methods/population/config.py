"""A population, with all that its steps need: the coordinates, the rollouts and their sizes."""

import dataclasses
import math

import numpy as np

from azopg_jax.methods.base import ProblemInfo
from azopg_jax.methods.population.coordinates import Coordinates
from azopg_jax.methods.population.rounds import Rounds
from azopg_jax.methods.population.state import Population
from azopg_jax.methods.shared import cma
from azopg_jax.methods.shared.constants import MAX_FULL_COVARIANCE, NOISY_TOLERANCE_FACTOR

GENERATION, CHECK, CHOICE, FRESH, FINAL_CHECK, MARGINS = range(6)
"""Streams of seeds."""
_FLAT = 0.25
_ON_A_RIDGE = 0.01
"""Costs within this share of the tolerance are alike. Where each is exact, the search can afford
the second, which it needs: along a ridge it creeps on long after its gains are all alike."""
_MOST_PAIRS = 512
_FEWEST_GENERATIONS = 40
"""However wide the device, a budget is spread over so many."""
_DOUBLING = 4
"""The generations in which a round doubles, until it fills the device."""
_SAMPLES_TO_A_DRAW = 8


@dataclasses.dataclass(frozen=True)
class PopulationConfig:
    info: ProblemInfo
    coordinates: Coordinates
    rounds: Rounds
    tolerance: float
    strict: bool
    """Whether the tolerance is the user's own, so that no noise can excuse more."""
    samples: int
    population: int | None
    """The user's, in place of the gains that suit the device."""

    @property
    def d(self) -> int:
        return len(self.coordinates.low)

    @property
    def initial_factor(self) -> cma.Factor:
        lengths = np.full(self.d, self.coordinates.radius)
        return np.diag(lengths) if self.d <= MAX_FULL_COVARIANCE else lengths

    def parallelism(self, state: Population) -> int:
        """The trials in a round. An easy problem is over before the device has to be filled."""
        affordable = (self.info.budget or math.inf) / (_FEWEST_GENERATIONS * self.rounds.each)
        grown = (
            self.info.initial_parallelism or self.info.parallelism
        ) << state.strategy.generation // _DOUBLING
        return max(int(min(self.info.parallelism, grown, affordable)), 1)

    @property
    def max_resampling_factor(self) -> int:
        return max(self.samples // _SAMPLES_TO_A_DRAW, 1)

    def allowed(self, state: Population) -> float:
        """The share of the cost that may be left to gain."""
        noisy = (
            self.info.seeded
            and state.resampling_factor >= self.max_resampling_factor
            and not self.strict
        )
        return max(self.tolerance * (NOISY_TOLERANCE_FACTOR if noisy else 1), self.info.resolution)

    def affordable(self, seeds: int, share: float) -> int:
        """So many, unless they would take more than that share of the budget."""
        return max(int(min(seeds, share * (self.info.budget or math.inf) / self.rounds.each)), 1)

    def alike(self, state: Population) -> float:
        """Costs within this share of each other are the same."""
        return max(
            (_FLAT if self.info.seeded else _ON_A_RIDGE) * self.allowed(state), self.info.resolution
        )

    def sizes(self, state: Population) -> tuple[int, int]:
        """Of a generation: its pairs of gains, and the seeds that they are ranked on."""
        if self.population:
            return self.population // 2, state.resampling_factor if self.info.seeded else 1
        usual = cma.default_pairs(self.d, state.strategy.generation)
        parallelism = self.parallelism(state)
        if not self.info.seeded:
            return max(
                min(max(usual, parallelism // 2) * state.resampling_factor, _MOST_PAIRS), usual
            ), 1
        # More gains show more directions, and more seeds show each more truly.
        n_seeds = 2 ** int(
            math.log2(max(min(parallelism / (2 * usual), math.sqrt(parallelism / 2)), 1))
        )
        return max(
            usual, min(parallelism // (2 * n_seeds), _MOST_PAIRS)
        ), n_seeds * state.resampling_factor

    def window(self, state: Population) -> int:
        """The generations between two checks of the progress (Hansen's)."""
        return 10 + 15 * self.d // self.sizes(state)[0]

    def check_seeds(self, state: Population) -> int:
        """Enough to compare two gains by."""
        return (
            max(self.parallelism(state) // 2, _SAMPLES_TO_A_DRAW) * state.resampling_factor
            if self.info.seeded
            else 1
        )
