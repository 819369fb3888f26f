"""Steps from a model of the signals, on which the user's own cost and constraints are minimised.

The signals are smooth in the parameters even where the cost is not, and one call shows thousands
of them. So after d + 1 calls the model knows the cost's curvature, and its kinks.
"""

import math

import numpy as np
from jaxtyping import Float

from azopg_jax.methods.shared.objective import Terms
from azopg_jax.methods.tuning import kriging, subproblem
from azopg_jax.methods.tuning.history import History, Purpose
from azopg_jax.methods.tuning.kriging import Kriging, Point, Points
from azopg_jax.methods.tuning.region import MOST_RADIUS, Proposal, Region
from azopg_jax.methods.tuning.standings import Standings
from azopg_jax.rollouts.calls.caller import Loss
from azopg_jax.rollouts.calls.forms import Form

_FEWEST_POINTS, _POINTS_EACH = 6, 4
"""The nearest trials that a model is fitted to: so many, and so many for each parameter."""
_LENGTH = 15.0
"""The length to expect, in spreads of those trials."""
_WILD = 3.0
"""Signals that change this many times faster than most, as an unstable loop's do, are doubted."""
_DOUBT, _MOST_WILDNESS = 0.1, 10.0
_BACK_OFF = 0.1
"""A step keeps this many standard deviations inside each constraint."""
_STEP_SHARE, _RADII, _DISTINCT = 0.3, (1, 2, 0.5, 4, 0.25), 0.2
"""Of many workers, this share makes steps, at these factors on the radius, if they differ by this
share. The rest probe."""
_PROBE, _CANDIDATES = 0.5, 100
"""A probe's distance in radii, and the directions that it is chosen from."""
_NEAR, _BLIND = 2.0, 0.3
"""A side is blind if the trials within so many radii spread less than this along it."""
_GOOD, _POOR = 0.5, 0.1
"""Shares of a step's promise: one that lets the radius grow, and one below which it shrinks."""
_GROW, _SHRINK = 2.0, 0.5


class SignalModel:
    def __init__(
        self, terms: Terms, history: History, standings: Standings, region: Region, kinked: bool
    ) -> None:
        """It is fitted round the region's centre, and improves the region's shape.

        If `kinked`, quick steps have stopped short of a minimum before, so all are thorough.
        """
        self._kinked = kinked
        self._terms, self._standings, self._region = terms, standings, region
        kept = np.bincount(history.calls[list(history.signals), 0], minlength=len(history))
        most = _FEWEST_POINTS + _POINTS_EACH * standings.points.shape[1]
        among = standings.sound & (kept == terms.cases)
        self._trials = standings.nearest(region.centre, among, region.shape.metric, most)
        self._origin = standings.points[region.centre]
        self._points = standings.points[self._trials] - self._origin
        self._forms, self._parts = list(map(Form.read, history.forms)), history.signal_parts()
        self._ends = np.cumsum([0, *(form.size for form in self._forms)]).tolist()
        rows = np.array([np.hstack(history.signals_of(i) or ()) for i in self._trials.tolist()])
        self._own = rows[0]
        # An entry that is not finite, as a margin may be, is taken to stay as it is.
        self._changes = np.nan_to_num(rows - self._own, posinf=0, neginf=0).clip(-1e100, 1e100)

        distances, gram = np.linalg.norm(self._points, axis=1), self._gram()
        rates = np.sqrt(gram.diagonal()) / np.maximum(distances, 1e-12)
        usual = np.median(rates[rates > 0]) if rates.any() else 1.0
        wildness = np.maximum(rates / (_WILD * usual), 1)
        self._tame = wildness < _MOST_WILDNESS
        self._changes /= wildness[:, None]
        self._doubts = _DOUBT * (wildness - 1).clip(max=_MOST_WILDNESS) ** 2 * distances**2
        length = _LENGTH * max(np.median(distances), region.radius)
        self._doubts /= length**2
        gram = gram / np.outer(wildness, wildness)
        region.shape = kriging.fit(self._points, gram, region.shape, length, self._doubts)
        self._model = self._kriging(self._changes, self._points[:0])
        self._offset = -self._model.mean(self._points[:1])[0]

    def values(self, offsets: Points) -> Float[np.ndarray, "points values"]:
        """What the trials at those offsets from the centre are expected to give."""
        terms, rows = self._terms, self._model.mean(offsets) + (self._own + self._offset)
        found = np.empty((len(rows), terms.cases, terms.width))
        for case, form in enumerate(self._forms):
            for index, row in enumerate(rows[:, self._ends[case] : self._ends[case + 1]]):
                judged = terms.judge(form, row)
                found[index, case] = math.inf if isinstance(judged, Loss) else judged
        return found[:, 0] if terms.cases == 1 else np.array([terms.combine(x) for x in found])

    def step(self, radius: float, random: np.random.Generator, thorough: bool = False) -> Proposal:
        standings, region = self._standings, self._region
        own, box = standings.values[region.centre], region.box(standings, radius)
        changes = np.nan_to_num(standings.values[self._trials, 1:] - own[1:], posinf=0, neginf=0)
        amplitudes = [self._model.amplitude_of(each * self._tame) for each in changes.T]
        margins = _BACK_OFF * np.array([0, *amplitudes])

        def cautious(offsets: Points) -> np.ndarray:
            values = self.values(offsets)
            if not amplitudes:
                return values
            return values + margins * (self._model.uncertainty(offsets) - floor)[:, None]

        floor = self._model.uncertainty(self._points[:1])
        units = np.append(abs(own[0]) or standings.unit, standings.sizes)
        thorough |= self._kinked
        offset, promise = subproblem.solve(cautious, units, box, self._axes(), random, thorough)
        return Proposal(self._origin + offset, Purpose.STEP, promise)

    def propose(
        self, steps: Points, pending: Points, width: int, doubted: bool, random: np.random.Generator
    ) -> Proposal:
        """`steps` are those among the pending trials. If `doubted`, the last one was poor."""
        region = self._region
        if doubted and not len(pending) and self._has_a_blind_side():
            return self.probe(self._origin, pending, random)
        if len(steps) < max(_STEP_SHARE * width, 1):
            radius = region.radius * (random.choice(_RADII) if len(steps) else 1)
            step = self.step(radius, random)
            reach = region.reach(step.point - self._origin)
            if all(region.reach(step.point - other) > _DISTINCT * reach for other in steps):
                return step
        # By the time that a step is back, the model will know the slopes there too.
        return self.probe(steps[-1] if len(steps) else self._origin, pending, random)

    def probe(self, around: Point, pending: Points, random: np.random.Generator) -> Proposal:
        """Where the model knows the least, near a point."""
        scales, d, radius = self._standings.scales, len(around), _PROBE * self._region.radius
        moves = np.vstack([np.eye(d), -np.eye(d), random.standard_normal((_CANDIDATES, d))])
        moves *= radius * self._region.aspect / np.linalg.norm(moves, axis=1, keepdims=True)
        candidates = (around + moves).clip(scales.low, scales.high)
        failed = self._standings.points[self._standings.done & ~self._standings.sound][-4 * d :]
        model = self._kriging(self._changes[:, :0], np.vstack([pending, failed]) - self._origin)
        best = model.uncertainty(candidates - self._origin).argmax()
        return Proposal(candidates[best], Purpose.PROBE)

    def _has_a_blind_side(self) -> bool:
        offsets = self._points / (self._region.radius * self._region.aspect)
        distances = np.linalg.norm(offsets, axis=1, keepdims=True)
        seen = offsets / np.maximum(distances / _NEAR, 1) ** 2
        return bool(np.linalg.eigvalsh(seen.T @ seen)[0] < _BLIND**2)

    def _kriging(self, outputs: np.ndarray, pending: Points) -> Kriging:
        return Kriging(self._points, outputs, self._region.shape, self._doubts, pending)

    def _weighted(self, changes: np.ndarray) -> np.ndarray:
        """Each named signal has units of its own, so each is given the same weight."""
        parts = []
        for part in self._parts:
            sizes = np.linalg.norm(self._changes[:, part], axis=1)
            parts.append(changes[:, part] / (np.median(sizes[sizes > 0]) if sizes.any() else 1))
        return np.hstack(parts)

    def _gram(self) -> np.ndarray:
        weighted = self._weighted(self._changes)
        return weighted @ weighted.T

    def _axes(self) -> Float[np.ndarray, "d d"]:
        """Directions that change the signals alike, and each in another way."""
        step = 0.1 * self._region.radius * np.eye(len(self._origin))
        slopes = self._weighted(self._model.mean(step) - self._model.mean(-step))
        sizes, turn = np.linalg.eigh(slopes @ slopes.T)
        return turn / np.sqrt(np.maximum(sizes / (sizes[-1] or 1), 1e-3))


def resize(region: Region, reach: float, fall: float, promise: float, others: int) -> bool:
    """After a step of that reach, while so many others are under way. False if it was poor."""
    if fall > _POOR * promise:
        grown = (_GROW if fall > _GOOD * promise else 1) * reach
        region.radius, region.failures = min(max(region.radius, grown), MOST_RADIUS), 0.0
        return True
    region.failures += 1 / (1 + others)
    if region.failures >= 1:
        region.radius = _SHRINK * min(region.radius, max(reach, _SHRINK * region.radius))
        region.failures = 0.0
    return False
