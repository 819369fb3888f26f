"""The coordinates that gains are drawn in. A step of one matters, whatever the user's units."""

import abc
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from azopg_jax.methods.base import Parameters, ProblemInfo, Vector, with_entries
from azopg_jax.methods.shared.scales import Scales, are_weights, initial_asinh_scales, weight_sizes

SomePoints = Float[np.ndarray, "*points d"]

_SATURATING = 2.0
"""A radius at which most actions are at their limits."""
_LINEAR_REACH = 100.0
"""A network's weights have linear coordinates up to so many times their size."""
_LEAST_SPREAD = 1e-3
"""Of an observation, as a share of its mean. A steadier one is all but the same as an offset."""


class ObservationStatistics(NamedTuple):
    """The running statistics of the observations."""

    steps: float
    mean: Float[np.ndarray, " n"]
    variance: Float[np.ndarray, " n"]

    @classmethod
    def of(cls, rows: Float[np.ndarray, "episodes width"]) -> "ObservationStatistics":
        """Of those episodes together. Each row has its steps, its means and its variances."""
        middle = rows.shape[1] // 2 + 1
        steps = rows[:, 0]
        means = rows[:, 1:middle]
        variances = rows[:, middle:]
        shares = steps / (steps.sum() or 1)
        mean = shares @ means
        return cls(float(steps.sum()), mean, shares @ (variances.clip(0) + (means - mean) ** 2))

    def including(self, other: "ObservationStatistics") -> "ObservationStatistics":
        steps = self.steps + other.steps
        share = other.steps / (steps or 1)
        shift = other.mean - self.mean
        variance = (1 - share) * (self.variance + share * shift**2) + share * other.variance
        return ObservationStatistics(steps, self.mean + share * shift, variance)


class Coordinates(abc.ABC):
    """A point stands for a gain. A step is a change of it, with the units taken out."""

    low: Vector
    high: Vector
    given: Bool[np.ndarray, "2 d"]
    """Which of those bounds are the user's."""
    radius: float
    """The first, in steps."""
    max_sigma = math.inf
    """No trend takes the radius beyond this."""

    @abc.abstractmethod
    def point(self, parameters: Parameters) -> Vector: ...

    @abc.abstractmethod
    def all_parameters(
        self, points: Float[np.ndarray, "points d"]
    ) -> Float[np.ndarray, "points size"]: ...

    def changes(self, statistics: ObservationStatistics, steps: SomePoints) -> SomePoints:
        return steps

    def steps(self, statistics: ObservationStatistics, changes: SomePoints) -> SomePoints:
        return changes

    def parameters(self, point: Vector) -> Parameters:
        return self.all_parameters(point[None])[0]


class OfParameters(Coordinates):
    """A tuning's, in which a step of one changes a parameter by a fair factor."""

    radius = 0.7

    def __init__(self, info: ProblemInfo) -> None:
        assert info.objective
        guess = info.initial_parameters
        asinh_scales = initial_asinh_scales(guess, info.limits)
        shapes = info.objective.form.shapes
        if are_weights(shapes) and info.bounds is None and not info.objective.logarithmic.any():
            asinh_scales = _LINEAR_REACH * weight_sizes(guess, shapes)
            self.radius /= _LINEAR_REACH
            # Saturated units of any size act alike, as saturated gains do.
            self.max_sigma = 1 / _LINEAR_REACH
        self._scales = Scales(guess, info.limits, info.objective.logarithmic, asinh_scales)
        self.low = self._scales.low
        self.high = self._scales.high
        self.given = self._scales.bounded

    def point(self, parameters: Parameters) -> Vector:
        return self._scales.points(parameters.clip(*self._scales.bounds)).clip(self.low, self.high)

    def all_parameters(
        self, points: Float[np.ndarray, "points d"]
    ) -> Float[np.ndarray, "points size"]:
        return self._scales.parameters(points)


class OfActions(Coordinates):
    """An episode's. A step of one in every entry changes each action by half of its range.

    So each observation is divided by its spread, as in ARS (Mania, Guy and Recht). Its mean cannot
    be subtracted unless there is an offset. Either way, a step is shortened along the means.
    """

    radius = 0.4

    def __init__(self, info: ProblemInfo) -> None:
        assert info.action_sizes is not None
        self._initial = info.initial_parameters
        self._free = info.free
        shape = info.initial_gain.shape
        self._rows, self._columns = np.unravel_index(self._free, shape)
        self._in_row = 1.0 * (self._rows[:, None] == np.arange(shape[0]))
        limited = np.isfinite(info.action_sizes)
        sizes = np.where(limited, info.action_sizes, 1)
        self._sizes = sizes[self._rows] / np.sqrt(self._in_row.sum(0))[self._rows]
        # Saturated gains of any size act alike, so gain and radius would outbid each other.
        self.max_sigma = _SATURATING if limited.all() else math.inf
        bounds = info.limits[:, self._free]
        self.low, self.high = bounds
        self.given = np.isfinite(bounds)

    def point(self, parameters: Parameters) -> Vector:
        return parameters[self._free].clip(self.low, self.high)

    def all_parameters(
        self, points: Float[np.ndarray, "points d"]
    ) -> Float[np.ndarray, "points size"]:
        return with_entries(self._initial, self._free, points)

    def changes(self, statistics: ObservationStatistics, steps: SomePoints) -> SomePoints:
        scales, means, shortening = self._metric(statistics)
        return scales * self._stretched(steps, means, 1 / shortening)

    def steps(self, statistics: ObservationStatistics, changes: SomePoints) -> SomePoints:
        scales, means, shortening = self._metric(statistics)
        return self._stretched(changes / np.where(scales > 0, scales, np.inf), means, shortening)

    def _metric(self, statistics: ObservationStatistics) -> tuple[Vector, Vector, Vector]:
        """For each entry: its scale, its share of the unit vector of means, and that one's factor.

        An entry whose observation has always been zero has no scale yet, and stays as it is.
        """
        mean, variance = (
            np.append(*part)[self._columns] for part in zip(statistics[1:], (1, 0), strict=True)
        )
        spread = np.sqrt(variance + (_LEAST_SPREAD * mean) ** 2)
        spread = np.where(spread > 0, spread, np.inf)
        means = mean / spread
        size = np.sqrt(means**2 @ self._in_row)[self._rows]
        scales = self._sizes / spread
        shortening = np.hypot(1, size)
        means = means / np.where(size > 0, size, 1)
        # Narrow bounds would clip every step to a corner.
        reach = scales * np.sqrt(np.maximum(1 - means**2, 0) + (means / shortening) ** 2)
        return scales / np.maximum(reach / (self.high - self.low), 1), means, shortening

    def _stretched(self, steps: SomePoints, along: Vector, factor: Vector) -> SomePoints:
        return steps + (factor - 1) * along * ((steps * along) @ self._in_row)[..., self._rows]
