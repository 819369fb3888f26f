"""A tuning's coordinates, in which a step of one changes a parameter by a fair factor.

A gain acts by factors, even where its range holds zero. So a parameter that is not on a log scale
is on that of asinh(x / scale), which is linear up to its scale, and logarithmic beyond.
"""

import math
from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float

from azopg_jax.jax_support.rows import split_row
from azopg_jax.methods.base import Vector
from azopg_jax.methods.shared import constants

Some = Float[np.ndarray, "*rows d"]


def plausible_bounds(guess: Vector, bounds: Float[np.ndarray, "2 d"]) -> Bool[np.ndarray, "2 d"]:
    """Those that say something of a parameter's size. "No bound" is often typed as ±1e9."""
    sizes = np.where(guess != 0, np.abs(guess), 1)
    return np.abs(bounds - guess) <= constants.MAX_REACH * sizes


def initial_asinh_scales(guess: Vector, bounds: Float[np.ndarray, "2 d"]) -> Vector:
    """The size of the guess, or where that is zero a share of the range."""
    plausible = plausible_bounds(guess, bounds)
    reach = np.where(plausible, np.abs(bounds - guess), 0).max(axis=0)
    from_zero = np.where(reach > 0, constants.ASINH_SCALE_OF_RANGE * reach, 1)
    scales = np.where(guess != 0, np.abs(guess), from_zero)
    least = np.minimum(constants.MIN_ASINH_SCALE * reach, scales / constants.ASINH_SCALE_OF_RANGE)
    bounded = plausible.all(axis=0) & (guess != 0)
    return np.where(bounded, np.maximum(scales, least), scales)


def are_weights(shapes: Sequence[tuple[int, ...]]) -> bool:
    """Whether parameters of those shapes are a network's, which do not act by factors."""
    return sum(map(math.prod, shapes)) > constants.MAX_GAINS and max(map(len, shapes)) > 1


def weight_sizes(guess: Vector, shapes: Sequence[tuple[int, ...]]) -> Vector:
    """The root mean square of each one's array. For zeros, that of a layer of that shape."""
    parts = split_row(guess, shapes)
    sizes = [
        math.sqrt(np.vdot(part, part) / max(part.size, 1)) or max((*part.shape, 1)) ** -0.5
        for part in parts
    ]
    return np.repeat(sizes, [part.size for part in parts])


class Scales:
    """The initial guess is at zero."""

    def __init__(
        self,
        guess: Vector,
        bounds: Float[np.ndarray, "2 d"],
        logarithmic: Bool[np.ndarray, " d"],
        asinh_scales: Vector,
        integer: Bool[np.ndarray, " d"] | None = None,
    ) -> None:
        self.integer = np.zeros(len(guess), bool) if integer is None else integer
        self._guess = guess
        self._logarithmic = logarithmic
        self._asinh_scales = asinh_scales
        self.bounds = bounds
        self.bounded = np.isfinite(bounds)
        self._origin = self._warp(guess)
        ends = np.where(self.bounded, self._warp(bounds), bounds)
        self._unit = np.minimum((ends[1] - ends[0]) / constants.MIN_RANGE, 1)
        self._ends = (ends - self._origin) / self._unit
        self.low, self.high = self._ends.clip(-constants.MAX_COORDINATE, constants.MAX_COORDINATE)

    def points(self, parameters: Some) -> Some:
        return (self._warp(parameters) - self._origin) / self._unit

    def parameters(self, points: Some) -> Some:
        """Within the bounds. The guess and the bounds are met exactly."""
        warped = points * self._unit + self._origin
        sign = np.sign(self._guess)
        found = np.where(
            self._logarithmic, sign * np.exp(sign * warped), self._asinh_scales * np.sinh(warped)
        )
        found = np.where(np.abs(points) < constants.AT_THE_GUESS, self._guess, found)
        for end, bound in zip(self._ends, self.bounds, strict=True):
            found = np.where(np.abs(points - end) < constants.ON_A_BOUND, bound, found)
        return found.clip(*self.bounds)

    def snapped(self, points: Some) -> Some:
        """With each whole-number parameter at the nearest one."""
        if not self.integer.any():
            return points
        return np.where(self.integer, self.points(np.round(self.parameters(points))), points)

    def neighbours(self, point: Vector) -> Float[np.ndarray, "2 d"]:
        """The coordinates of one less and one more, for whole numbers. Others keep theirs."""
        parameters = np.round(self.parameters(point))
        moved = (parameters + np.array([[-1], [1]])).clip(*self.bounds)
        moved = np.where(self._logarithmic & (moved == 0), parameters, moved)
        return np.where(self.integer, self.points(moved), point)

    def _warp(self, parameters: Some) -> Some:
        with np.errstate(divide="ignore", invalid="ignore"):
            logs = np.sign(self._guess) * np.log(np.abs(parameters))
        return np.where(self._logarithmic, logs, np.arcsinh(parameters / self._asinh_scales))
