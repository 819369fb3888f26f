"""The search's own coordinates, in which every point is a gain within the pattern and the bounds.

A bounded entry is a square, or a squared sine, of its coordinate (as in James and Roos's MINUIT).
So a minimum on a bound is a smooth minimum, and no other part need know of bounds. An entry with
no bound is its own coordinate.
"""

import numpy as np
from jaxtyping import Float, Int

from azopg_jax.methods.base import Parameters, Points, Vector, bounds_or_infinite, with_entries
from azopg_jax.methods.costs_only import constants

Some = Float[np.ndarray, "*points d"]

_ROUND_OFF = 8 * np.finfo(float).eps


class Space:
    def __init__(
        self,
        initial: Parameters,
        free: Int[np.ndarray, " d"],
        bounds: Float[np.ndarray, "2 size"] | None,
    ) -> None:
        self._initial = initial
        self._free = free
        self._bounded = bounds is not None
        self.d = len(free)
        self._guess = initial[free]
        self.low, self.high = bounds_or_infinite(bounds, initial.size)[:, free]
        reach = constants.FAR_BOUND * np.maximum(np.abs(self._guess), 1)
        below = self._guess - self.low < reach
        above = self.high - self._guess < reach
        self._two_sided = below & above
        self._transformed = below | above
        self._anchor = np.where(below, self.low, np.where(above, self.high, 0))
        with np.errstate(invalid="ignore", over="ignore"):
            self._width = np.where(self._two_sided, self.high - self.low, np.where(below, 1, -1))
        self._origin = self._root(self._guess)

    def entries(self, points: Some) -> Some:
        """The parameters that are free."""
        if not self._bounded:
            return points
        # As differences from the guess, which is then met exactly.
        mirrored = points + 2 * self._origin
        change = np.where(self._two_sided, np.sin(points) * np.sin(mirrored), points * mirrored)
        entries = np.where(self._transformed, self._guess + self._width * change, points)
        for bound in (self.low, self.high):
            near = np.abs(entries - bound) < _ROUND_OFF * (np.abs(self._guess) + np.abs(bound))
            entries = np.where(near & (points != 0), bound, entries)
        return entries.clip(self.low, self.high)

    def points(self, entries: Some) -> Some:
        """Of those entries, or of the nearest within the bounds."""
        if not self._bounded:
            return entries
        entries = entries.clip(self.low, self.high)
        return np.where(self._transformed, self._root(entries) - self._origin, entries)

    def all_parameters(self, points: Points) -> Float[np.ndarray, "points size"]:
        return with_entries(self._initial, self._free, self.entries(points))

    def parameters(self, point: Vector) -> Parameters:
        return self.all_parameters(point[None])[0]

    def point(self, parameters: Parameters) -> Vector:
        return self.points(parameters[self._free])

    def scaled(self, points: Some, factors: Float[np.ndarray, "... d"] | float) -> np.ndarray:
        """Where the gain's entries are multiplied by those factors."""
        return self.points(self.entries(points) * factors)

    def lengths(self, point: Vector, changes: Vector | float) -> Vector:
        """The steps that change each entry by about that much."""
        if not self._bounded:
            return np.abs(changes) * np.ones(self.d)
        entries = self.entries(point)
        ends = self.points(entries + np.array([[-1], [1]]) * np.abs(changes))
        return np.where(self._transformed, np.abs(ends[1] - ends[0]) / 2, np.abs(changes))

    def changes(self, point: Vector, lengths: Vector) -> Vector:
        """By how much steps of those lengths change each entry."""
        ends = self.entries(point + np.array([[-1], [1]]) * lengths)
        return np.abs(ends - self.entries(point)).max(axis=0) if self._bounded else lengths

    def relative_lengths(self, point: Vector, share: float) -> Vector:
        """The steps that change each entry by that share of itself."""
        return self.lengths(point, share * self.entries(point))

    def _root(self, entries: Some) -> Some:
        root = np.sqrt(np.where(self._transformed, (entries - self._anchor) / self._width, 0))
        return np.where(self._two_sided, np.arcsin(np.minimum(root, 1)), root)
