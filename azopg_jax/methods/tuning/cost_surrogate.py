"""Steps from a surrogate of the cost alone: Bayesian optimisation within the trust region."""

import math

import numpy as np
import scipy.optimize
from jaxtyping import Float

from azopg_jax.methods.base import Indices, Vector
from azopg_jax.methods.tuning import constants, gaussian_process
from azopg_jax.methods.tuning.gaussian_process import GaussianProcess
from azopg_jax.methods.tuning.ranking import Ranking, n_trials
from azopg_jax.methods.tuning.trial_log import Purpose
from azopg_jax.methods.tuning.trust_region import Proposal, TrustRegion


def warped_outputs(merits: Float[np.ndarray, " trials"]) -> Float[np.ndarray, " trials"]:
    """Like the log of the cost. A failure, or a far worse cost, is only somewhat above the rest."""
    finite = np.isfinite(merits)
    best = merits[finite].min()
    excess = merits[finite] - best
    unit = max(abs(best), constants.MIN_WARP_UNIT * np.median(excess)) or excess.max() or 1.0
    with np.errstate(over="ignore"):
        logs = np.log1p(np.minimum((merits - best) / unit, 1e300))
    worse = logs[finite & (logs > 0)]
    ceiling = constants.WARP_CEILING * (np.median(worse) if len(worse) else 1.0)
    logs = ceiling * np.log1p(logs / ceiling)
    return np.minimum(logs, min(2 * logs[finite].max() or 1, 2 * ceiling))


class CostSurrogate:
    def __init__(self, ranking: Ranking, region: TrustRegion) -> None:
        trials = region.training_set
        if not len(trials):
            most = min(
                n_trials(constants.COST_TRAINING_SET, ranking.d), constants.MAX_COST_TRAINING_SET
            )
            trials = ranking.nearest(region.centre, ranking.done, region.kernel.metric, most)
        self._ranking = ranking
        self._origin = ranking.points[region.centre]
        self._points = ranking.points[trials] - self._origin
        warped = warped_outputs(ranking.merits[trials])
        self._outputs = warped - np.median(warped)
        self.region = region if len(region.training_set) else self._fit(region, trials)
        """The one that it was given, with its kernel fitted."""

    def best_posterior_mean(self) -> int:
        """The trial that is best once its noise is averaged out."""
        ranking = self._ranking
        trials = self.region.training_set
        means = self._process(self._points[:0]).mean(self._points)
        allowed = ranking.eligible[trials]
        if ranking.feasible:
            allowed &= ranking.constraint_violation(ranking.values[trials]) == 0
        if not allowed.any():
            return ranking.best
        return int(trials[np.where(allowed, means, math.inf).argmin()])

    def propose(self, pending: np.ndarray, random: np.random.Generator) -> Proposal:
        """Where the lower confidence bound is least."""
        factor = random.choice(constants.PARALLEL_RADII) if len(pending) else 1
        low, high = self.region.box(self._ranking, factor * self.region.radius)
        process = self._process(pending - self._origin)
        shares = random.choice(constants.CANDIDATE_SCALES, (constants.CANDIDATES, 1))
        candidates = shares * random.uniform(low, high, (constants.CANDIDATES, len(low)))
        margins = constants.KAPPA * process.amplitude * process.posterior_std(candidates)
        start = candidates[(process.mean(candidates) - margins).argmin()]
        size = (high - low).max()
        unit = process.amplitude or 1.0

        def acquisition(offset: Vector) -> tuple[float, Vector]:
            value, gradient = process.lower_confidence_bound(size * offset, constants.KAPPA)
            return value / unit, gradient * size / unit

        found = scipy.optimize.minimize(
            acquisition,
            start / size,
            jac=True,
            method="L-BFGS-B",
            bounds=scipy.optimize.Bounds(low / size, high / size),
            options={"maxiter": constants.ACQUISITION_ITERATIONS, "ftol": 1e-9, "gtol": 1e-9},
        )
        return Proposal(self._origin + size * found.x, Purpose.STEP)

    def _fit(self, region: TrustRegion, trials: Indices) -> TrustRegion:
        spread = max(np.median(np.linalg.norm(self._points, axis=1)), region.radius)
        gram = np.outer(self._outputs, self._outputs)
        kernel = gaussian_process.fit(
            self._points,
            gram,
            region.kernel,
            constants.COST_LENGTH_SCALE * spread,
            np.zeros(len(trials)),
        )
        return region.fitted(kernel, trials)

    def _process(self, pending: np.ndarray) -> GaussianProcess:
        noise_variances = np.zeros(len(self._points))
        kernel = self.region.kernel
        return GaussianProcess(self._points, self._outputs, kernel, noise_variances, pending)
