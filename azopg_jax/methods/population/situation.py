"""A population, with all that its steps need: the coordinates, the rollouts and their sizes."""

import dataclasses
import math

import numpy as np

from azopg_jax.methods.base import ProblemInfo
from azopg_jax.methods.costs_only.gap import NOISY_TOLERANCES
from azopg_jax.methods.population.coordinates import Coordinates
from azopg_jax.methods.population.rounds import Rounds
from azopg_jax.methods.population.state import Population
from azopg_jax.methods.shared import cma

GENERATION, LOOK, CHOICE, FRESH = range(4)
"""Streams of seeds."""
MOST_TURNED = 200
"""With more entries, turning the axes takes more generations and more time than it saves."""
_FLAT, _ON_A_RIDGE = 0.25, 0.01
"""Costs within this share of the tolerance are alike. Where each is exact, the search can afford
the second, which it needs: along a ridge it creeps on long after its gains are all alike."""
_MOST_PAIRS = 512
_FEWEST_GENERATIONS = 40
"""However wide the device, a budget is spread over so many."""
_DOUBLING = 4
"""The generations in which a round doubles, until it fills the device."""
_SAMPLES_TO_A_DRAW = 8


@dataclasses.dataclass(frozen=True)
class Situation:
    info: ProblemInfo
    coordinates: Coordinates
    rounds: Rounds
    tolerance: float
    strict: bool
    """Whether the tolerance is the user's own, so that no noise can excuse more."""
    samples: int

    @property
    def d(self) -> int:
        return len(self.coordinates.low)

    @property
    def first_axes(self) -> cma.Axes:
        lengths = np.full(self.d, self.coordinates.radius)
        return np.diag(lengths) if self.d <= MOST_TURNED else lengths

    def width(self, now: Population) -> int:
        """The trials in a round. An easy problem is over before the device has to be filled."""
        affordable = (self.info.budget or math.inf) / (_FEWEST_GENERATIONS * self.rounds.each)
        grown = (self.info.first_width or self.info.width) << now.generation // _DOUBLING
        return max(int(min(self.info.width, grown, affordable)), 1)

    @property
    def most_effort(self) -> int:
        return max(self.samples // _SAMPLES_TO_A_DRAW, 1)

    def allowed(self, now: Population) -> float:
        """The share of the cost that may be left to gain."""
        noisy = now.varied and now.effort >= self.most_effort and not self.strict
        return max(self.tolerance * (NOISY_TOLERANCES if noisy else 1), self.info.resolution)

    def alike(self, now: Population) -> float:
        """Costs within this share of each other are the same."""
        return max((_FLAT if now.varied else _ON_A_RIDGE) * self.allowed(now), self.info.resolution)

    def sizes(self, now: Population) -> tuple[int, int]:
        """Of a generation: its pairs of gains, and the seeds that they are ranked on."""
        usual, width = cma.usual_pairs(self.d, now.generation), self.width(now)
        if not now.varied:
            return max(min(max(usual, width // 2) * now.effort, _MOST_PAIRS), usual), 1
        # More gains show more directions, and more seeds show each more truly.
        draws = 2 ** int(math.log2(max(min(width / (2 * usual), math.sqrt(width / 2)), 1)))
        return max(usual, min(width // (2 * draws), _MOST_PAIRS)), draws * now.effort

    def window(self, now: Population) -> int:
        """The generations between two looks at the progress (Hansen's)."""
        return 10 + 15 * self.d // self.sizes(now)[0]

    def look_seeds(self, now: Population) -> int:
        """Enough to compare two gains by."""
        return max(self.width(now) // 2, _SAMPLES_TO_A_DRAW) * now.effort if now.varied else 1
