"""Steps from a model of the cost alone."""

import math

import numpy as np
import scipy.optimize
from jaxtyping import Float

from azopg_jax.methods.tuning import kriging
from azopg_jax.methods.tuning.history import Purpose
from azopg_jax.methods.tuning.kriging import Kriging, Point
from azopg_jax.methods.tuning.region import MOST_RADIUS, Proposal, Region
from azopg_jax.methods.tuning.standings import Standings

_FEWEST_POINTS, _POINTS_EACH, _MOST_POINTS = 20, 5, 160
"""The nearest trials that a model is fitted to: so many, and so many for each parameter."""
_LENGTH = 2.0
"""The length to expect, in spreads of those trials."""
_CEILING = 3.0
"""Levels flatten out at this many times their median."""
_TURNS = ((1, 1), (2, 1), (0.5, 1))
"""Factors on the radius, and standard deviations of hope, for workers that propose side by side."""
_CANDIDATES, _ITERATIONS = 100, 20
_PATIENCE, _PATIENCE_EACH = 2.0, 0.5
"""The failed steps that shrink the radius: so many, and so many for each parameter."""
_SHRINK, _GROW = 0.5, 1.5
_LEAST_UNIT = 0.1
"""A best cost near zero is no unit for the rest, so this share of their median excess is."""


def levels(merits: Float[np.ndarray, " trials"]) -> Float[np.ndarray, " trials"]:
    """Like the log of the cost. A failure, or a far worse cost, is only somewhat above the rest."""
    finite = merits[np.isfinite(merits)]
    excess = finite - finite.min()
    unit = max(abs(finite.min()), _LEAST_UNIT * np.median(excess)) or excess.max() or 1.0
    with np.errstate(over="ignore"):
        logs = np.log1p(np.minimum((merits - finite.min()) / unit, 1e300))
    worse = logs[np.isfinite(merits) & (logs > 0)]
    ceiling = _CEILING * (np.median(worse) if len(worse) else 1.0)
    logs = ceiling * np.log1p(logs / ceiling)
    return np.minimum(logs, min(2 * logs[np.isfinite(merits)].max() or 1, 2 * ceiling))


class CostModel:
    def __init__(self, standings: Standings, region: Region) -> None:
        """It is fitted round the region's centre, and improves the region's shape."""
        self._standings, self._region, d = standings, region, standings.points.shape[1]
        most = min(_FEWEST_POINTS + _POINTS_EACH * d, _MOST_POINTS)
        self._trials = standings.nearest(region.centre, standings.done, region.shape.metric, most)
        self._origin = standings.points[region.centre]
        self._points = standings.points[self._trials] - self._origin
        found = levels(standings.merits[self._trials])
        self._levels, self._doubts = found - np.median(found), np.zeros(len(found))
        spread = max(np.median(np.linalg.norm(self._points, axis=1)), region.radius)
        gram = np.outer(self._levels, self._levels)
        region.shape = kriging.fit(self._points, gram, region.shape, _LENGTH * spread, self._doubts)

    def likeliest(self) -> int:
        """The trial that is best once its noise is averaged out."""
        means = self._model(self._points[:0]).mean(self._points)
        standings = self._standings
        allowed = standings.sound[self._trials]
        if standings.feasible:
            allowed &= standings.misses(standings.values[self._trials]) == 0
        return int(self._trials[np.where(allowed, means, math.inf).argmin()])

    def propose(self, pending: np.ndarray, random: np.random.Generator) -> Proposal:
        factor, boldness = random.choice(_TURNS) if len(pending) else _TURNS[0]
        box = self._region.box(self._standings, factor * self._region.radius)
        return Proposal(self._most_hopeful(pending, box, boldness, random), Purpose.STEP)

    def _model(self, pending: np.ndarray) -> Kriging:
        return Kriging(self._points, self._levels, self._region.shape, self._doubts, pending)

    def _most_hopeful(
        self, pending: np.ndarray, box: np.ndarray, boldness: float, random: np.random.Generator
    ) -> Point:
        model, (low, high) = self._model(pending - self._origin), box
        shares = random.choice([0.1, 0.3, 1], (_CANDIDATES, 1))
        candidates = shares * random.uniform(low, high, (_CANDIDATES, len(low)))
        hopes = model.mean(candidates) - boldness * model.amplitude * model.uncertainty(candidates)
        size, unit = (high - low).max(), model.amplitude or 1.0

        def hope(offset: Point) -> tuple[float, Point]:
            value, slope = model.hope(size * offset, boldness)
            return value / unit, slope * size / unit

        found = scipy.optimize.minimize(
            hope,
            candidates[hopes.argmin()] / size,
            jac=True,
            method="L-BFGS-B",
            bounds=scipy.optimize.Bounds(low / size, high / size),
            options={"maxiter": _ITERATIONS, "ftol": 1e-9, "gtol": 1e-9},
        )
        return self._origin + size * found.x


def resize(region: Region, reach: float, better: bool, others: int) -> None:
    """After a step of that reach, while so many others are under way."""
    if better:
        region.radius = min(max(region.radius, _GROW * reach), MOST_RADIUS)
        region.failures = 0.0
        return
    region.failures += 1 / math.sqrt(1 + others)
    if region.failures >= _PATIENCE + _PATIENCE_EACH * len(region.aspect):
        region.radius, region.failures = _SHRINK * region.radius, 0.0
