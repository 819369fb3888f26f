"""A Gaussian process with a Matérn 5/2 kernel, for one output or for many that share it.

See Rasmussen and Williams, "Gaussian Processes for Machine Learning", chapters 2 and 5. It is
written out here because a step needs its gradients, in milliseconds, from state that is one array.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.optimize
from jaxtyping import Float

from azopg_jax.methods.base import Points, Vector
from azopg_jax.methods.tuning import constants

Gram = Float[np.ndarray, "n n"]


class KernelParameters(NamedTuple):
    length_scales: Vector
    shear: Float[np.ndarray, "d d"]
    """Of the axes, to follow a valley that lies between them."""
    noise_variance: float = constants.DEFAULT_NOISE
    """As a share of the signal variance."""

    @classmethod
    def isotropic(cls, d: int, length_scale: float) -> "KernelParameters":
        return cls(np.full(d, length_scale), np.zeros((d, d)))

    @property
    def metric(self) -> Float[np.ndarray, "d d"]:
        return (np.eye(len(self.length_scales)) + self.shear) / self.length_scales[:, None]

    def stretched(self, factor: float) -> "KernelParameters":
        return self._replace(length_scales=factor * self.length_scales)

    def pack(self) -> Float[np.ndarray, " _"]:
        logs = np.log(self.length_scales)
        return np.hstack([logs, self.shear.ravel(), math.log(self.noise_variance)])

    @classmethod
    def unpack(cls, packed: Float[np.ndarray, " _"]) -> "KernelParameters":
        d = math.isqrt(len(packed) - 1)
        return cls(np.exp(packed[:d]), packed[d:-1].reshape(d, d), math.exp(packed[-1]))


def _matern(first: Points, second: Points) -> tuple[np.ndarray, np.ndarray]:
    """The correlations, and their derivatives by half the squared distance."""
    squares = (first**2).sum(axis=1)[:, None] + (second**2).sum(axis=1) - 2 * first @ second.T
    distance = np.sqrt(5 * np.maximum(squares, 0))
    decay = np.exp(-distance)
    return (1 + distance + distance**2 / 3) * decay, -5 / 3 * (1 + distance) * decay


def kernel_matrix(points: Points, kernel: KernelParameters) -> Gram:
    scaled = points @ kernel.metric
    return _matern(scaled, scaled)[0]


def _cholesky(correlations: Gram, noise_variances: Float[np.ndarray, " n"]) -> Gram:
    matrix = correlations + constants.BIAS_VARIANCE
    matrix.flat[:: len(matrix) + 1] += noise_variances
    return scipy.linalg.cholesky(matrix, lower=True, check_finite=False)


def fit(
    points: Points,
    gram: Gram,
    last: KernelParameters,
    expected_length_scale: float,
    noise_variances: np.ndarray,
) -> KernelParameters:
    """The mode of the posterior near the last fit. `gram` holds the outputs' inner products.

    `noise_variances` add to the noise of single points.
    """
    if not gram.trace() > 0:
        return last
    gram = gram / gram.trace()
    count, d = points.shape
    off_diagonal = 1 - np.eye(d)

    def negative_log_posterior(packed: np.ndarray) -> tuple[float, np.ndarray]:
        kernel = KernelParameters.unpack(packed)
        metric = kernel.metric
        scaled = points @ metric
        correlations, derivatives = _matern(scaled, scaled)
        try:
            factor = _cholesky(correlations, kernel.noise_variance + noise_variances)
        except np.linalg.LinAlgError:
            return 1e10, np.zeros(len(packed))
        inverse_factor = scipy.linalg.lapack.dtrtri(factor, lower=True)[0]
        inverse = inverse_factor.T @ inverse_factor
        solved = inverse @ gram
        signal_variance = max(solved.trace() / count, 1e-300)
        value = count * math.log(signal_variance) / 2 + np.log(factor.diagonal()).sum()

        # The chain rule, from the kernel matrix's entries back to the parameters.
        by_entry = (inverse - solved @ inverse / signal_variance) / 2
        by_distance = by_entry * derivatives
        by_point = by_distance.sum(axis=1)[:, None] * scaled - by_distance @ scaled
        by_metric = 2 * points.T @ by_point
        by_length_scales = -(by_metric * metric).sum(axis=1)
        by_shear = by_metric / kernel.length_scales[:, None] * off_diagonal
        by_noise = by_entry.trace() * kernel.noise_variance
        gradient = np.hstack([by_length_scales, by_shear.ravel(), by_noise])

        mean_log = packed[:d].mean()
        anisotropy = (packed[:d] - mean_log) / constants.LENGTH_SCALE_PRIOR
        size = (mean_log - math.log(expected_length_scale)) / constants.MEAN_LENGTH_SCALE_PRIOR
        shear = packed[d:-1] * math.sqrt(d) / constants.SHEAR_PRIOR
        noise = (packed[-1] - math.log(constants.DEFAULT_NOISE)) / constants.NOISE_PRIOR
        gradient[:d] += (
            anisotropy / constants.LENGTH_SCALE_PRIOR + size / constants.MEAN_LENGTH_SCALE_PRIOR / d
        )
        gradient[d:-1] += shear * math.sqrt(d) / constants.SHEAR_PRIOR
        gradient[-1] += noise / constants.NOISE_PRIOR
        prior = sum(np.vdot(z, z) for z in (anisotropy, size, shear, noise)) / 2
        return value + prior, gradient

    shortest = np.full(d, expected_length_scale / constants.LENGTH_SCALE_RANGE)
    longest = np.full(d, expected_length_scale * constants.LENGTH_SCALE_RANGE)
    low = KernelParameters(
        shortest, -constants.MAX_SHEAR * off_diagonal, constants.MIN_NOISE
    ).pack()
    high = KernelParameters(longest, constants.MAX_SHEAR * off_diagonal, 1.0).pack()
    shortfall = expected_length_scale / last.length_scales.max()
    if shortfall > constants.FAR_TOO_SHORT:
        last = last.stretched(shortfall)
    found = scipy.optimize.minimize(
        negative_log_posterior,
        last.pack().clip(low, high),
        jac=True,
        method="L-BFGS-B",
        bounds=scipy.optimize.Bounds(low, high),
        options={
            "maxiter": constants.FIT_ITERATIONS,
            "maxfun": 2 * constants.FIT_ITERATIONS,
            "ftol": 1e-4,
        },
    )
    return KernelParameters.unpack(found.x)


class GaussianProcess:
    """`pending` points have no outputs yet, but lower the posterior variance near them."""

    def __init__(
        self,
        points: Points,
        outputs: Float[np.ndarray, "points *outputs"],
        kernel: KernelParameters,
        noise_variances: np.ndarray,
        pending: Points,
    ) -> None:
        count = len(points)
        self._metric = kernel.metric
        self._scaled = np.vstack([points, pending]) @ self._metric
        correlations = _matern(self._scaled, self._scaled)[0]
        noise_variances = np.append(noise_variances, np.zeros(len(pending)))
        jitter = kernel.noise_variance
        while True:
            try:
                factor = _cholesky(correlations, jitter + noise_variances)
                break
            except np.linalg.LinAlgError:
                jitter *= 10
        self._inverse_factor = scipy.linalg.lapack.dtrtri(factor, lower=True)[0]
        self._observed = self._inverse_factor[:count, :count]
        self._weights = self._observed.T @ (self._observed @ outputs)
        self.amplitude = self.amplitude_of(outputs) if outputs.ndim == 1 else math.nan

    def amplitude_of(self, output: Float[np.ndarray, " points"]) -> float:
        """The factor that takes `posterior_std` to the units of that output."""
        return float(np.sqrt(np.mean((self._observed @ output) ** 2)))

    def mean(self, points: Points) -> Float[np.ndarray, "points *outputs"]:
        observed = self._scaled[: len(self._observed)]
        return (
            _matern(points @ self._metric, observed)[0] + constants.BIAS_VARIANCE
        ) @ self._weights

    def posterior_std(self, points: Points) -> Float[np.ndarray, " points"]:
        covariances = _matern(points @ self._metric, self._scaled)[0] + constants.BIAS_VARIANCE
        explained = covariances @ self._inverse_factor.T
        return np.sqrt(np.maximum(1 + constants.BIAS_VARIANCE - (explained**2).sum(axis=1), 1e-16))

    def lower_confidence_bound(self, point: Vector, kappa: float) -> tuple[float, Vector]:
        """The mean of the one output, less κ standard deviations, with its gradient."""
        count = len(self._observed)
        scaled = point @ self._metric
        (correlations,), (derivatives,) = _matern(scaled[None], self._scaled)
        covariances = correlations + constants.BIAS_VARIANCE
        explained = self._inverse_factor @ covariances
        std = math.sqrt(max(1 + constants.BIAS_VARIANCE - explained @ explained, 1e-16))
        value = covariances[:count] @ self._weights - kappa * self.amplitude * std
        by_covariance = kappa * self.amplitude / std * (explained @ self._inverse_factor)
        by_covariance[:count] += self._weights
        gradient = self._metric @ ((by_covariance * derivatives) @ (scaled - self._scaled))
        return float(value), gradient
