"""The initial states that a cost is averaged over, and what their mean says of all."""

import functools
import math

import numpy as np
from jaxtyping import Float

from azopg_jax.methods.base import ProblemInfo
from azopg_jax.methods.costs_only import constants
from azopg_jax.methods.costs_only.measurement import Costs
from azopg_jax.methods.shared import statistics, trials
from azopg_jax.traits import PlantTrait

UNEXCITED = -1
"""The stream of small states that a singular covariance never gives."""


class Samples:
    """Endless, seeded streams of initial states, each state with a seed."""

    def __init__(self, info: ProblemInfo, requested: int) -> None:
        states = info.initial_states
        self._info = info
        self._compiled = PlantTrait.COMPILED in info.traits
        self.requested = requested
        """`method.samples`."""
        self.fixed = self._compiled and PlantTrait.LINEAR not in info.traits and not info.seeded
        """Whether the problem is that of so many initial states, and not of their distribution."""
        spanning = states.n if states.group > 1 else 2 * states.n
        self.fewest = max(constants.MIN_SAMPLES, spanning if info.timed else 0)
        """Enough to excite every mode of a linear plant."""
        self.source = states.regularised(constants.REGULARISATION)
        self._drawn = functools.lru_cache(maxsize=16)(self._draw)

    def first(self, stream: int, count: int) -> trials.Sample:
        states, seeds = self._drawn(stream, (count - 1).bit_length())
        return states[:count], seeds[:count]

    @property
    def n_unexcited(self) -> int:
        """How many states the stream `UNEXCITED` has."""
        return 0 if self.source is self._info.initial_states else self.source.n

    def most(self, nondeterministic: bool, stochastic: bool) -> int:
        """Beyond these, more would tell nothing new."""
        most = self.requested * (1 if self.fixed else constants.SIMULATOR_SAMPLES_FACTOR)
        if nondeterministic or (self._info.seeded and stochastic):
            return most
        if self.source.table is None:
            return most if stochastic else 1
        return min(len(self.source.table), most)

    def covers_all(self, nondeterministic: bool, count: int) -> bool:
        table = self.source.table
        random = nondeterministic or self._info.seeded
        return not random and table is not None and count >= len(table)

    def for_validation(self, count: int) -> int:
        """How many fresh ones it takes to judge a gain that was fitted to that many."""
        group = self.source.group
        usual = constants.VALIDATION_SAMPLES * (
            constants.KERNEL_VALIDATION_FACTOR if self._compiled else 1
        )
        count = max(usual, constants.MIN_FRAMES_FOR_A_FIT * group, count)
        return -(-count // group) * group

    def estimate(self, stream: int, costs: Costs, linear: bool) -> tuple[float, float]:
        """The mean cost of all initial states, and its error, which is NaN if these are too few."""
        given = self._info.initial_states
        group = self.source.group
        frames = len(costs) // group
        if not (frames and np.isfinite(costs).all()):
            return statistics.mean_and_error(costs)[0], math.nan
        # The states of a frame share a radius, so only the frames are independent.
        means = costs[: frames * group].reshape(frames, group).mean(axis=1)
        normal = given.table is None and given.source == "normal" and given.covariance is None
        if normal and not self.fixed:
            states = self.first(stream, frames * group)[0]
            squares = (states**2).reshape(frames, -1).mean(axis=1)
            if frames >= constants.MIN_FRAMES_FOR_A_FIT:
                return _with_control_variate(means, squares)
            if linear:
                return float(means.sum() / squares.sum()), math.nan
        mean, error = statistics.mean_and_error(means)
        if frames < constants.MIN_FRAMES_FOR_AN_ERROR:
            return mean, math.nan
        return mean, error * statistics.error_inflation(means, frames - 1)

    def _draw(self, stream: int, doublings: int) -> trials.Sample:
        if stream == UNEXCITED:
            assert self.source.covariance is not None
            added = np.diag(self.source.covariance - self._info.initial_states.covariance)
            return np.diag(np.sqrt(added)), np.zeros(len(added), int)
        seed = self._info.seed
        random = np.random.default_rng([seed, stream, 1] if stream else seed)
        states, seeds = self.source.stratified(random, 1)
        while len(states) < 2**doublings:  # In the same steps, however many are wanted.
            more_states, more_seeds = self.source.stratified(random, len(states))
            states = np.vstack([states, more_states])
            seeds = np.hstack([seeds, more_seeds])
        return states, seeds


def _with_control_variate(
    means: Float[np.ndarray, " frames"], squares: Float[np.ndarray, " frames"]
) -> tuple[float, float]:
    """The squared size of a state has a known mean, and explains all of a linear plant's cost."""
    design = np.column_stack([np.ones(len(squares)), squares - 1])
    fit = np.linalg.lstsq(design, means)[0]
    residuals = means - design @ fit
    freedom = len(means) - 2
    variance = residuals @ residuals / freedom * np.linalg.inv(design.T @ design)[0, 0]
    error = math.sqrt(variance) * statistics.error_inflation(means, freedom)
    round_off = 1e-9 * abs(fit[0])
    return float(fit[0]), max(error, round_off)
