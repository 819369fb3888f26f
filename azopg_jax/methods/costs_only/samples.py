"""The starts that a cost is averaged over, and what their mean says of all starts."""

import functools
import math

import numpy as np
import scipy
from jaxtyping import Float

from azopg_jax.methods.base import ProblemInfo
from azopg_jax.methods.costs_only.objective import Costs
from azopg_jax.methods.shared import trials
from azopg_jax.traits import PlantTrait

HIDDEN = -1
"""The stream of small states that a singular covariance never gives."""
_NUDGE = 1e-6
"""Their share of the variance: enough for an unstable mode to show, and too little to cost."""
_FEWEST = 4
_FRESH = 64
_CHEAP = 4
"""A kernel can afford this many times the fresh starts of a simulator."""
_BEYOND_SAMPLES = 16
"""A simulator gets up to this many times `method.samples`, where its noise needs them."""
_FRAMES_FOR_A_FIT, _DRAWS_FOR_AN_ERROR = 4, 16
"""With fewer, the spread is itself too uncertain for an error to be given."""
_THREE_SIGMA = 0.99865


class Samples:
    """Endless, seeded streams of starts."""

    def __init__(self, info: ProblemInfo, samples: int) -> None:
        self._info, self.usual, starts = info, samples, info.starts
        self._compiled = PlantTrait.COMPILED in info.traits
        self.fixed = self._compiled and PlantTrait.LINEAR not in info.traits
        """Whether the problem is that of `samples` starts, and not of their distribution."""
        spanning = starts.n if starts.group > 1 else 2 * starts.n
        self.least = max(_FEWEST, spanning * info.timed)
        """Enough to excite every mode of a linear plant."""
        self.source = starts.nudged(_NUDGE)
        self._drawn = functools.lru_cache(maxsize=16)(self._draw)

    def starts(self, stream: int, count: int) -> trials.StartsDrawn:
        states, seeds = self._drawn(stream, (count - 1).bit_length())
        return states[:count], seeds[:count]

    @property
    def hidden(self) -> int:
        """How many states the stream `HIDDEN` has."""
        return 0 if self.source is self._info.starts else self.source.n

    def most(self, random: bool, varied: bool) -> int:
        """Beyond these, more starts would tell nothing new."""
        table, most = self.source.table, self.usual * (1 if self.fixed else _BEYOND_SAMPLES)
        if random or (self._info.seeded and varied):
            return most
        if table is None:
            return most if varied else 1
        return min(len(table), most)

    def covers_all(self, random: bool, count: int) -> bool:
        table = self.source.table
        return not (random or self._info.seeded) and table is not None and count >= len(table)

    def fresh(self, count: int) -> int:
        """How many new starts it takes to judge a gain that was fitted to that many."""
        group = self.source.group
        count = max(_FRESH * (_CHEAP if self._compiled else 1), _FRAMES_FOR_A_FIT * group, count)
        return -(-count // group) * group

    def estimate(self, stream: int, costs: Costs, linear: bool) -> tuple[float, float]:
        """The mean cost of all starts, and its error, which is NaN if these are too few to tell."""
        starts, group = self._info.starts, self.source.group
        frames = len(costs) // group
        if not (frames and np.isfinite(costs).all()):
            return trials.mean_and_error(costs)[0], math.nan
        # The states of a frame share a radius, so only the frames are independent.
        means = costs[: frames * group].reshape(frames, group).mean(axis=1)
        normal = starts.table is None and starts.source == "normal" and starts.covariance is None
        if normal and not self.fixed:
            states = self.starts(stream, frames * group)[0]
            sizes = (states**2).reshape(frames, -1).mean(axis=1)
            if frames >= _FRAMES_FOR_A_FIT:
                return _at_the_mean_size(means, sizes)
            if linear:
                return float(means.sum() / sizes.sum()), math.nan
        mean, error = trials.mean_and_error(means)
        if frames < _DRAWS_FOR_AN_ERROR:
            return mean, math.nan
        return mean, error * widening(means, frames - 1)

    def _draw(self, stream: int, doublings: int) -> trials.StartsDrawn:
        if stream == HIDDEN:
            assert self.source.covariance is not None
            added = np.diag(self.source.covariance - self._info.starts.covariance)
            return np.diag(np.sqrt(added)), np.zeros(len(added), int)
        seed = self._info.seed
        random = np.random.default_rng([seed, stream, 1] if stream else seed)
        states, seeds = self.source.spread(random, 1)
        while len(states) < 2**doublings:  # In the same steps, however many are wanted.
            more = self.source.spread(random, len(states))
            states, seeds = np.vstack([states, more[0]]), np.hstack([seeds, more[1]])
        return states, seeds


def _at_the_mean_size(
    means: Float[np.ndarray, " frames"], sizes: Float[np.ndarray, " frames"]
) -> tuple[float, float]:
    """The squared size of a state has a known mean, and explains all of a linear plant's cost."""
    design = np.column_stack([np.ones(len(sizes)), sizes - 1])
    fit = np.linalg.lstsq(design, means)[0]
    residuals, freedom = means - design @ fit, len(means) - 2
    variance = residuals @ residuals / freedom * np.linalg.inv(design.T @ design)[0, 0]
    round_off = 1e-9 * abs(fit[0])
    return float(fit[0]), max(math.sqrt(variance) * widening(means, freedom), round_off)


def widening(draws: Float[np.ndarray, " draws"], freedom: int) -> float:
    """So that three errors cover the truth as often as they should, with few and skewed draws."""
    scaled = (draws - draws.mean()) / (np.ptp(draws) or 1)
    skew = abs(np.mean(scaled**3)) / (np.mean(scaled**2) ** 1.5 or 1)
    student = scipy.special.stdtrit(freedom, _THREE_SIGMA) / 3
    return float(student * (1 + 2 * (1 + skew) / math.sqrt(len(draws))))
