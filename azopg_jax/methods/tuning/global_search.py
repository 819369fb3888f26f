"""Trials far from the best one, where another minimum may lie.

Some are local steps from the best point of another basin. The rest explore. A surrogate of all the
trials is too sure of itself for that, since most lie in one smooth basin. So theirs knows only a
few from each place, and is not asked about places that have been tried.
"""

import numpy as np
import scipy.spatial

from azopg_jax.methods.base import Points
from azopg_jax.methods.tuning import constants
from azopg_jax.methods.tuning.cost_surrogate import CostSurrogate, warped_outputs
from azopg_jax.methods.tuning.gaussian_process import GaussianProcess, KernelParameters
from azopg_jax.methods.tuning.ranking import Ranking, n_trials
from azopg_jax.methods.tuning.trial_log import Purpose
from azopg_jax.methods.tuning.trust_region import Proposal, TrustRegion


def propose(ranking: Ranking, random: np.random.Generator) -> Proposal:
    if random.random() < constants.BASIN_SHARE and (region := _another_basin(ranking)):
        step = CostSurrogate(ranking, region).propose(ranking.pending, random)
        return Proposal(step.point, Purpose.WIDE)
    return _explore(ranking, random)


def _another_basin(ranking: Ranking) -> TrustRegion | None:
    """Round the best point of the best other basin that has not been given up."""
    d = ranking.d
    order = ranking.order[: ranking.finite.sum()][: constants.MAX_RANKED]
    distances = scipy.spatial.distance.cdist(ranking.points[order], ranking.points)
    for rank, trial in enumerate(order.tolist()):
        if rank and distances[rank, order[:rank]].min() > constants.BASIN_SEPARATION:
            near = (distances[rank] < constants.BASIN_SEPARATION * np.sqrt(d)) & ranking.comparable
            tries = int(near[trial + 1 :].sum())
            if tries < n_trials(constants.BASIN_TRIALS, d):
                return TrustRegion.around(
                    d, trial, constants.BASIN_RADIUS * constants.BASIN_SHRINKAGE**tries
                )
    return None


def _explore(ranking: Ranking, random: np.random.Generator) -> Proposal:
    scales = ranking.scales
    trials = _spread_out(ranking)
    points = ranking.points[trials]
    best = points[0]
    below, above = np.where(scales.bounded, constants.BOUNDED_RANGE, constants.UNBOUNDED_RANGE)
    low = np.maximum(scales.low, best - below)
    high = np.minimum(scales.high, best + above)
    candidates = _candidates(points[: constants.PARENTS], low, high, random)
    distances = scipy.spatial.distance.cdist(candidates, ranking.points[ranking.comparable])
    untried = distances.min(axis=1) > constants.MIN_SEPARATION
    new = untried & (np.linalg.norm(candidates - best, axis=1) > constants.LOCAL_DISTANCE)

    outputs = warped_outputs(ranking.merits[trials])
    kernel = KernelParameters.isotropic(ranking.d, constants.GLOBAL_LENGTH_SCALE)
    noise_variances = np.full(len(trials), constants.GLOBAL_NOISE)
    process = GaussianProcess(
        points, outputs - np.median(outputs), kernel, noise_variances, ranking.pending
    )
    kappa = random.choice(constants.GLOBAL_KAPPAS)
    margins = kappa * (process.amplitude or 1) * process.posterior_std(candidates)
    order = np.lexsort((process.mean(candidates) - margins, ~new))
    return Proposal(candidates[order[0]], Purpose.WIDE)


def _spread_out(ranking: Ranking) -> list[int]:
    """Best first, and none near a better one."""
    left = ranking.order[ranking.done[ranking.order]]
    chosen: list[int] = []
    while len(left) and len(chosen) < constants.MAX_GLOBAL_TRAINING_SET:
        chosen.append(int(left[0]))
        distances = np.linalg.norm(ranking.points[left] - ranking.points[left[0]], axis=1)
        left = left[distances > constants.MIN_SEPARATION]
    return chosen


def _candidates(
    parents: Points, low: np.ndarray, high: np.ndarray, random: np.random.Generator
) -> Points:
    """Anywhere; good trials with one parameter anywhere; or near good trials."""
    d = len(low)
    chosen = parents[random.integers(len(parents), size=constants.CANDIDATES)]
    anywhere = random.uniform(low, high, (constants.CANDIDATES, d))
    one = np.arange(d) == random.integers(d, size=(constants.CANDIDATES, 1))
    near = chosen + random.normal(size=chosen.shape) * random.choice([0.5, 1.5]) / np.sqrt(d)
    return (anywhere, np.where(one, anywhere, chosen), near.clip(low, high))[random.integers(3)]
