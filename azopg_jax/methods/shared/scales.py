"""The coordinates that models are fitted in. A step of one changes a parameter by a fair factor.

A gain acts by factors, even where its range holds zero. So a parameter that is not on a log scale
is on that of the inverse sinh, which is linear up to a knee, and logarithmic beyond.
"""

import numpy as np
from jaxtyping import Bool, Float

Row = Float[np.ndarray, " d"]
Rows = Float[np.ndarray, "*rows d"]

_LEAST_RANGE = 3.0
"""A narrow range is stretched to this many steps."""
_KNEE_OF_RANGE, _LEAST_KNEE = 1 / 30, 1e-3
"""Shares of the range: for a start at zero, and the least for any other."""
_FURTHEST = 60.0
"""No parameter goes more steps than this from its start, so none overflows."""
_ON_A_BOUND, _AT_THE_START = 1e-9, 1e-12
"""Distances that are only round-off."""


def first_knees(start: Row, bounds: Float[np.ndarray, "2 d"]) -> Row:
    low, high = bounds
    reach = np.where(np.isfinite([low, high]), np.abs([low - start, high - start]), 0).max(axis=0)
    bounded = np.isfinite(high - low) & (start != 0)
    usual = np.where(start != 0, np.abs(start), np.where(reach > 0, _KNEE_OF_RANGE * reach, 1))
    return np.where(
        bounded, np.maximum(usual, np.minimum(_LEAST_KNEE * reach, usual / _KNEE_OF_RANGE)), usual
    )


class Scales:
    """The start is at zero."""

    def __init__(
        self,
        start: Row,
        bounds: Float[np.ndarray, "2 d"],
        logarithmic: Bool[np.ndarray, " d"],
        knees: Row,
    ) -> None:
        low, high = bounds
        self._start, self.bounds, self._log, self._knees = start, (low, high), logarithmic, knees
        self._origin = self._warp(start)
        ends = np.where(np.isfinite([low, high]), self._warp(np.array([low, high])), [low, high])
        self._step = np.minimum((ends[1] - ends[0]) / _LEAST_RANGE, 1)
        self._ends = (ends - self._origin) / self._step
        self.bounded = np.isfinite(bounds)
        self.low, self.high = self._ends.clip(-_FURTHEST, _FURTHEST)

    def points(self, parameters: Rows) -> Rows:
        return (self._warp(parameters) - self._origin) / self._step

    def parameters(self, points: Rows) -> Rows:
        """Within the bounds. The start and the bounds are met exactly."""
        warped, sign = points * self._step + self._origin, np.sign(self._start)
        found = np.where(self._log, sign * np.exp(sign * warped), self._knees * np.sinh(warped))
        found = np.where(np.abs(points) < _AT_THE_START, self._start, found)
        for end, bound in zip(self._ends, self.bounds, strict=True):
            found = np.where(np.abs(points - end) < _ON_A_BOUND, bound, found)
        return found.clip(*self.bounds)

    def _warp(self, parameters: Rows) -> Rows:
        with np.errstate(divide="ignore", invalid="ignore"):
            logs = np.sign(self._start) * np.log(np.abs(parameters))
        return np.where(self._log, logs, np.arcsinh(parameters / self._knees))
