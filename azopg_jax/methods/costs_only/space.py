"""The search's own coordinates, in which every point is a gain within the pattern and the bounds.

A bounded entry is a square, or a squared sine, of its coordinate (as in James and Roos's MINUIT).
So a minimum on a bound is a smooth minimum, and no other part need know of bounds. An entry with
no bound is its own coordinate.
"""

import numpy as np
from jaxtyping import Float, Int

from azopg_jax.methods.base import Bounds, Gain, flat_bounds, with_entries

Vector = Float[np.ndarray, " d"]
Points = Float[np.ndarray, "points d"]
Some = Float[np.ndarray, "*points d"]

_OUT_OF_REACH = 1e9
"""A bound this many times the start away would cost the coordinate its digits, so it only clips."""
_ROUND_OFF = 8 * np.finfo(float).eps


class Space:
    def __init__(self, initial: Gain, free: Int[np.ndarray, " d"], bounds: Bounds | None) -> None:
        self._initial, self._free, self._bounded = initial, free, bounds is not None
        self.d, self._start = len(free), initial.ravel()[free]
        self.low, self.high = flat_bounds(bounds, initial.size)[:, free]
        reach = _OUT_OF_REACH * np.maximum(np.abs(self._start), 1)
        below, above = self._start - self.low < reach, self.high - self._start < reach
        self._both, self._bent = below & above, below | above
        self._anchor = np.where(below, self.low, np.where(above, self.high, 0))
        with np.errstate(invalid="ignore", over="ignore"):
            self._width = np.where(self._both, self.high - self.low, np.where(below, 1, -1))
        self._origin = self._root(self._start)

    def entries(self, points: Some) -> Some:
        """The free entries of the gain."""
        if not self._bounded:
            return points
        # As differences from the start, which is then met exactly.
        mirrored = points + 2 * self._origin
        change = np.where(self._both, np.sin(points) * np.sin(mirrored), points * mirrored)
        entries = np.where(self._bent, self._start + self._width * change, points)
        for bound in (self.low, self.high):
            near = np.abs(entries - bound) < _ROUND_OFF * (np.abs(self._start) + np.abs(bound))
            entries = np.where(near & (points != 0), bound, entries)
        return entries.clip(self.low, self.high)

    def points(self, entries: Some) -> Some:
        """Of those entries, or of the nearest within the bounds."""
        if not self._bounded:
            return entries
        entries = entries.clip(self.low, self.high)
        return np.where(self._bent, self._root(entries) - self._origin, entries)

    def gains(self, points: Points) -> Float[np.ndarray, "points m p"]:
        return with_entries(self._initial, self._free, self.entries(points))

    def gain(self, point: Vector) -> Gain:
        return self.gains(point[None])[0]

    def point(self, gain: Gain) -> Vector:
        return self.points(gain.ravel()[self._free])

    def scaled(self, point: Vector, factors: Some | float) -> Some:
        """Where the gain's entries are multiplied by those factors."""
        return self.points(self.entries(point) * factors)

    def lengths(self, point: Vector, changes: Vector | float) -> Vector:
        """The steps that change each entry by about that much."""
        if not self._bounded:
            return np.abs(changes) * np.ones(self.d)
        entries = self.entries(point)
        ends = self.points(entries + np.array([[-1], [1]]) * np.abs(changes))
        return np.where(self._bent, np.abs(ends[1] - ends[0]) / 2, np.abs(changes))

    def changes(self, point: Vector, lengths: Vector) -> Vector:
        """By how much steps of those lengths change each entry."""
        ends = self.entries(point + np.array([[-1], [1]]) * lengths)
        return np.abs(ends - self.entries(point)).max(axis=0) if self._bounded else lengths

    def sizes(self, point: Vector, share: float) -> Vector:
        """The steps that change each entry by that share of itself."""
        return self.lengths(point, share * self.entries(point))

    def _root(self, entries: Some) -> Some:
        root = np.sqrt(np.where(self._bent, (entries - self._anchor) / self._width, 0))
        return np.where(self._both, np.arcsin(np.minimum(root, 1)), root)
