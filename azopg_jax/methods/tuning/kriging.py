"""A Gaussian process with a Matérn kernel, for one output or for many that share it.

See Rasmussen and Williams, "Gaussian Processes for Machine Learning", chapters 2 and 5. It is
written out here because a step needs its gradients, in milliseconds, from state that is one array.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.optimize
from jaxtyping import Float

Point = Float[np.ndarray, " d"]
Points = Float[np.ndarray, "_points d"]
Square = Float[np.ndarray, "n n"]

_ITERATIONS = 8
"""A fit begins from the last one, so these are enough."""
_SPREAD_OF_LENGTHS, _SPREAD_OF_THEIR_MEAN, _SPREAD_OF_TURNS, _SPREAD_OF_NOISE = 0.7, 1.0, 0.5, 4.0
"""The standard deviations of the priors, on logs but for the turns."""
_USUAL_NOISE, _LEAST_NOISE = 1e-5, 1e-10
"""As shares of the variance."""
_FAR_TOO_SHORT = 20.0
"""With lengths this much shorter than expected, nothing is correlated, and a fit has no slope."""
_LEVEL = 1.0
"""The variance of the unknown constant."""


class Shape(NamedTuple):
    """How far the output must be followed, in each direction, before it changes."""

    lengths: Point
    turns: Float[np.ndarray, "d d"]
    """They shear the axes, to follow a valley that lies between them."""
    noise: float = _USUAL_NOISE

    @classmethod
    def plain(cls, d: int, length: float) -> "Shape":
        return cls(np.full(d, length), np.zeros((d, d)))

    @property
    def metric(self) -> Float[np.ndarray, "d d"]:
        return (np.eye(len(self.lengths)) + self.turns) / self.lengths[:, None]

    def pack(self) -> Float[np.ndarray, " _"]:
        return np.hstack([np.log(self.lengths), self.turns.ravel(), math.log(self.noise)])

    @classmethod
    def unpack(cls, packed: Float[np.ndarray, " _"]) -> "Shape":
        d = math.isqrt(len(packed) - 1)
        return cls(np.exp(packed[:d]), packed[d:-1].reshape(d, d), math.exp(packed[-1]))


def _matern(first: Points, second: Points) -> tuple[np.ndarray, np.ndarray]:
    """The correlations, and their derivatives by half the squared distance."""
    squares = (first**2).sum(axis=1)[:, None] + (second**2).sum(axis=1) - 2 * first @ second.T
    distance = np.sqrt(5 * np.maximum(squares, 0))
    decay = np.exp(-distance)
    return (1 + distance + distance**2 / 3) * decay, -5 / 3 * (1 + distance) * decay


def _factor(correlations: Square, noise: Float[np.ndarray, " n"] | float) -> Square:
    matrix = correlations + _LEVEL
    matrix.flat[:: len(matrix) + 1] += noise
    return scipy.linalg.cholesky(matrix, lower=True, check_finite=False)


def fit(points: Points, gram: Square, shape: Shape, length: float, doubts: np.ndarray) -> Shape:
    """The likeliest shape near that one. `gram` holds the inner products of the outputs.

    `length` is the one to expect, and `doubts` add to the noise of single points.
    """
    (count, d), off = points.shape, 1 - np.eye(points.shape[1])
    if not gram.trace() > 0:
        return shape
    gram = gram / gram.trace()

    def misfit(packed: np.ndarray) -> tuple[float, np.ndarray]:
        trial = Shape.unpack(packed)
        metric = trial.metric
        moved = points @ metric
        correlations, slopes = _matern(moved, moved)
        try:
            factor = _factor(correlations, trial.noise + doubts)
        except np.linalg.LinAlgError:
            return 1e10, np.zeros(len(packed))
        root = scipy.linalg.lapack.dtrtri(factor, lower=True)[0]
        inverse = root.T @ root
        solved = inverse @ gram
        variance = max(solved.trace() / count, 1e-300)
        by_entry = (inverse - solved @ inverse / variance) / 2
        pulls = by_entry * slopes
        by_metric = 2 * points.T @ (pulls.sum(axis=1)[:, None] * moved - pulls @ moved)
        by_turns = by_metric / trial.lengths[:, None] * off
        slope = np.hstack(
            [-(by_metric * metric).sum(axis=1), by_turns.ravel(), by_entry.trace() * trial.noise]
        )
        logs, mean = packed[:d], packed[:d].mean()
        priors = (
            (logs - mean) / _SPREAD_OF_LENGTHS,
            (mean - math.log(length)) / _SPREAD_OF_THEIR_MEAN,
            packed[d:-1] * math.sqrt(d) / _SPREAD_OF_TURNS,
            (packed[-1] - math.log(_USUAL_NOISE)) / _SPREAD_OF_NOISE,
        )
        slope[:d] += priors[0] / _SPREAD_OF_LENGTHS + priors[1] / _SPREAD_OF_THEIR_MEAN / d
        slope[d:-1] += priors[2] * math.sqrt(d) / _SPREAD_OF_TURNS
        slope[-1] += priors[3] / _SPREAD_OF_NOISE
        value = count * math.log(variance) / 2 + np.log(factor.diagonal()).sum()
        return value + sum(np.vdot(prior, prior) for prior in priors) / 2, slope

    low = Shape(np.full(d, length / 300), -3 * off, _LEAST_NOISE).pack()
    high = Shape(np.full(d, length * 300), 3 * off, 1.0).pack()
    if (shortfall := length / shape.lengths.max()) > _FAR_TOO_SHORT:
        shape = shape._replace(lengths=shortfall * shape.lengths)
    found = scipy.optimize.minimize(
        misfit,
        shape.pack().clip(low, high),
        jac=True,
        method="L-BFGS-B",
        bounds=scipy.optimize.Bounds(low, high),
        options={"maxiter": _ITERATIONS, "maxfun": 2 * _ITERATIONS, "ftol": 1e-4},
    )
    return Shape.unpack(found.x)


class Kriging:
    """`pending` points have no outputs yet, but leave less to be learned near them."""

    def __init__(
        self,
        points: Points,
        outputs: Float[np.ndarray, "points *outputs"],
        shape: Shape,
        doubts: np.ndarray,
        pending: Points,
    ) -> None:
        self._metric, count = shape.metric, len(points)
        self._moved = np.vstack([points, pending]) @ self._metric
        correlations, noise = _matern(self._moved, self._moved)[0], shape.noise
        while True:
            try:
                factor = _factor(correlations, noise + np.append(doubts, np.zeros(len(pending))))
                break
            except np.linalg.LinAlgError:
                noise *= 10
        self._root = scipy.linalg.lapack.dtrtri(factor, lower=True)[0]
        self._known = self._root[:count, :count]
        self._weights = self._known.T @ (self._known @ outputs)
        self.amplitude = self.amplitude_of(outputs) if outputs.ndim == 1 else math.nan

    def amplitude_of(self, output: Float[np.ndarray, " points"]) -> float:
        """The factor that takes `uncertainty` to the units of that output."""
        return float(np.sqrt(np.mean((self._known @ output) ** 2)))

    def mean(self, points: Points) -> Float[np.ndarray, "points *outputs"]:
        known = self._moved[: len(self._known)]
        return (_matern(points @ self._metric, known)[0] + _LEVEL) @ self._weights

    def uncertainty(self, points: Points) -> Float[np.ndarray, " points"]:
        explained = (_matern(points @ self._metric, self._moved)[0] + _LEVEL) @ self._root.T
        return np.sqrt(np.maximum(1 + _LEVEL - (explained**2).sum(axis=1), 1e-16))

    def hope(self, point: Point, boldness: float) -> tuple[float, Point]:
        """The mean of the one output, less so many standard deviations, with its gradient."""
        moved, count = point @ self._metric, len(self._known)
        (correlations,), (slopes,) = _matern(moved[None], self._moved)
        explained = self._root @ (correlations + _LEVEL)
        doubt = math.sqrt(max(1 + _LEVEL - explained @ explained, 1e-16))
        pulls = boldness * self.amplitude / doubt * (explained @ self._root)
        pulls[:count] += self._weights
        value = (correlations[:count] + _LEVEL) @ self._weights - boldness * self.amplitude * doubt
        return float(value), self._metric @ ((pulls * slopes) @ (moved - self._moved))
