"""The surrogate of signals that are noisy. It passes through none of them, and knows its error.

Noise that is alike in all trials is taken for the sensors', and is left out of the cost. Where the
parameters change it, as a high gain amplifies it, that shows in the measured values and is charged.
"""

import dataclasses
import functools
import math

import numpy as np
from jaxtyping import Float

from azopg_jax.methods.base import Indices, Points, Vector
from azopg_jax.methods.shared.objective import Objective
from azopg_jax.methods.tuning import constants, denoising, gaussian_process
from azopg_jax.methods.tuning.gaussian_process import GaussianProcess, KernelParameters
from azopg_jax.methods.tuning.ranking import Ranking
from azopg_jax.methods.tuning.signal_surrogate import Row, SignalSurrogate
from azopg_jax.methods.tuning.trial_log import TrialLog
from azopg_jax.methods.tuning.trust_region import TrustRegion

Table = Float[np.ndarray, "points outputs"]

_QUARTILE = 0.6745
"""Of a standard normal variable."""
_NUGGETS = np.logspace(-5, 0, 11)


class SignalRegression(SignalSurrogate):
    _training_set = constants.NOISY_TRAINING_SET

    def __init__(
        self, objective: Objective, log: TrialLog, ranking: Ranking, region: TrustRegion
    ) -> None:
        super().__init__(objective, log, ranking, region)
        self._back_off = 0 * self._back_off
        rows = self._changes + self._centre
        measured = ranking.values[self.region.training_set]
        fitted = self._evaluate(rows)
        self._is_fitted = ~self._is_scaled & np.isfinite(fitted).all(axis=1)
        donors = np.flatnonzero(self._is_fitted | (np.arange(len(rows)) == 0))

        with_noise = self._evaluate(rows[0] + self._residuals[donors[: constants.NOISE_SAMPLES]])
        with_noise = np.nan_to_num(with_noise - fitted[0], posinf=0, neginf=0)
        spread = np.median(np.abs(with_noise - np.median(with_noise, axis=0)), axis=0) / _QUARTILE
        self.scatter = spread * math.sqrt(len(rows) / self._redundancy)
        """Of one trial's values."""

        # Every trial gets the same noise, and is compared with what it measured with its own.
        common = self._residuals[donors[: constants.NOISE_SWAPS]]
        expected = np.mean([self._evaluate(rows[donors] + each) for each in common], axis=0)
        self._trends = [self._trend(donors, each) for each in (measured[donors] - expected).T]
        trends = self._trend_at(self._points)
        self._least_trend = (
            trends[donors].min(axis=0) if self._is_amplified(donors) else trends[0].copy()
        )
        trends -= self._least_trend
        self._fitted = np.where(self._is_fitted[:, None], fitted + trends, measured)
        self._bias = np.maximum(np.median(with_noise, axis=0) - trends[0], 0)
        """What the noise that is left out adds to a measured value."""

    def predict(self, offsets: Points) -> Table:
        return super().predict(offsets) + self._trend_at(offsets) - self._least_trend

    def with_margins(self, offsets: Points) -> Table:
        return self._with_noise_margins(super().with_margins(offsets), offsets)

    def errors(self, offsets: Points) -> Table:
        """The standard error that the noise leaves in each prediction."""
        leverages = self._smoother.posterior_std(offsets) / math.sqrt(constants.NOISY_NUGGET)
        return leverages[:, None] * self.scatter

    @property
    def estimated(self) -> Ranking:
        """Of the regression's values, with their margins. Other trials must win by the noise."""
        ranking = self._ranking
        values = ranking.values + constants.CLEARLY_BETTER * self.scatter
        own = self._fitted.copy()
        # Where the regression is wrong by more than the noise, it is the measurement that counts.
        measured = ranking.values[self.region.training_set, 0] - self._bias[0]
        doubt = constants.CLEARLY_BETTER * self.scatter[0]
        own[:, 0] = own[:, 0].clip(measured - doubt, measured + doubt)
        own = self._with_noise_margins(own, self._points)
        values[self.region.training_set[self._is_fitted]] = own[self._is_fitted]
        return dataclasses.replace(ranking, values=values)

    @property
    def _values(self) -> Table:
        return self._fitted

    @property
    def _redundancy(self) -> int:
        """The trials beyond those that a linear model would pass through."""
        return max(len(self._points) - self._ranking.d - 1, 1)

    def _candidates(self, around: Vector, random: np.random.Generator) -> Points:
        """Noise hides a short probe, so each is as long as is predicted to cost little more."""
        shortest, *longer = constants.NOISY_PROBES
        count = 2 * len(around) + constants.NOISY_CANDIDATES
        found = self._on_a_sphere(around, shortest, random)[:count]
        directions = (found - around) / shortest
        (least,) = self.predict(around[None] - self._origin)[:, 0]
        going = np.arange(len(found))
        for length in longer:
            if self._objective.safe and length > constants.SAFE_MAX_RADIUS:
                break
            farther = self._within_bounds(around + length * directions[going])
            rises = self.predict(farther - self._origin)[:, 0] - least
            is_cheap = rises <= constants.NOISY_PROBE_RISE * abs(least)
            going = going[is_cheap]
            found[going] = farther[is_cheap]
        return found

    @functools.cached_property
    def _smoother(self) -> GaussianProcess:
        return self._explorer(self._points[:0])

    def _explorer(self, visited: Points) -> GaussianProcess:
        """One of a fixed nugget, which says how many trials stand behind a prediction."""
        kernel = self.region.kernel
        spread = np.linalg.norm(self._points @ kernel.metric, axis=1).mean() or 1.0
        kernel = kernel.stretched(spread * constants.SMOOTHER_LENGTH_SCALE)
        kernel = kernel._replace(noise_variance=constants.NOISY_NUGGET)
        points = self._points[self._inliers]
        return GaussianProcess(points, points[:, :0], kernel, np.zeros(len(points)), visited)

    def _with_noise_margins(self, values: Table, offsets: Points) -> Table:
        """A little of the cost is given up too, for single trials to keep inside, noise and all."""
        for_one = (self._bias + constants.SINGLE_MARGIN * self.scatter)[1:]
        shares = np.nan_to_num(1 + values[:, 1:] / for_one).clip(0, 1)
        margins = constants.NOISE_MARGIN * self.errors(offsets)
        if self._objective.safe and self._ranking.feasible:  # The noise may be a real disturbance.
            margins = np.maximum(margins, self._bias + self.scatter)
        unit = constants.SINGLE_MARGIN_PRICE * abs(self._fitted[0, 0])
        margins[:, 0] = unit * (shares**2).max(axis=1, initial=0)
        return values + margins

    def _fit(
        self, centre: Row, normalised: np.ndarray, trials: Indices, length_scale: float
    ) -> Row:
        kernel = self.region.kernel
        matrix = gaussian_process.kernel_matrix(self._points, kernel.stretched(_shortfall(kernel)))
        rows = self._changes + centre
        self.is_all_noise = denoising.is_all_noise(rows[: constants.NOISE_SAMPLES], self._series)
        smooth = denoising.denoised(rows, self._series, matrix + np.diag(self._noise_variances))
        self._residuals = np.nan_to_num(rows - smooth, posinf=0, neginf=0)
        self._centre = smooth[0]
        self._changes = np.nan_to_num(smooth - smooth[0], posinf=0, neginf=0)
        super()._fit(smooth[0], self._normalised(self._changes), trials, length_scale)
        kernel = self.region.kernel
        self.region = self.region.fitted(kernel.stretched(max(_shortfall(kernel), 1)), trials)
        return np.asarray(smooth[0])

    def _outlier_ratios(self, distances: np.ndarray) -> np.ndarray:
        """Near the centre, all of a change may be noise."""
        return super()._outlier_ratios(np.maximum(distances, np.quantile(distances, 0.75)))

    def _is_amplified(self, trials: Indices) -> bool:
        """Whether the centre is clearly noisier than some trial. If not, a trend is only misfit."""
        levels = (denoising.noise_levels(each.of(self._residuals[trials])) for each in self._series)
        return any((each[0] > constants.AMPLIFICATION * each.min(axis=0)).any() for each in levels)

    def _evaluate(self, rows: np.ndarray) -> Table:
        return self._objective.evaluate_rows(self._forms, rows)

    def _trend(self, trials: Indices, excess: Float[np.ndarray, " _"]) -> GaussianProcess | None:
        """How the excess depends on the parameters, if it clearly does."""
        excess = np.nan_to_num(excess, posinf=0, neginf=0)
        excess = excess - excess.mean()
        points = self._points[trials]
        spread = np.linalg.norm(points, axis=1).mean()
        if self._redundancy < constants.MIN_REDUNDANCY or not (excess.any() and spread):
            return None
        length_scale = constants.SMOOTHER_LENGTH_SCALE * spread
        kernel = KernelParameters.isotropic(points.shape[1], length_scale)
        eigenvalues, contrasts = denoising.contrasts(gaussian_process.kernel_matrix(points, kernel))
        squares = (contrasts.T @ excess) ** 2
        variances = eigenvalues + _NUGGETS[:, None]
        amplitudes = (squares / variances).mean(axis=1) / squares.mean()
        deviances = len(squares) * np.log(amplitudes) + np.log(variances).sum(axis=1)
        if deviances.min() > -constants.TREND_EVIDENCE:
            return None
        kernel = kernel._replace(noise_variance=float(_NUGGETS[deviances.argmin()]))
        return GaussianProcess(points, excess, kernel, np.zeros(len(points)), points[:0])

    def _trend_at(self, offsets: Points) -> Table:
        none = np.zeros(len(offsets))
        return np.column_stack([each.mean(offsets) if each else none for each in self._trends])


def _shortfall(kernel: KernelParameters) -> float:
    return constants.NOISY_LENGTH_SCALE / math.exp(np.log(kernel.length_scales).mean())
