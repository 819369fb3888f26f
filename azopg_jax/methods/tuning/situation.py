"""A tuning during one step: its copy of the state, and what is worked out from that."""

import functools

import numpy as np

from azopg_jax.errors import log
from azopg_jax.methods.base import ProblemInfo, flat_bounds
from azopg_jax.methods.shared.objective import Terms
from azopg_jax.methods.shared.scales import Row, Scales
from azopg_jax.methods.tuning.cost_model import CostModel
from azopg_jax.methods.tuning.fallback import Searcher
from azopg_jax.methods.tuning.history import Purpose
from azopg_jax.methods.tuning.region import Proposal
from azopg_jax.methods.tuning.signal_model import SignalModel
from azopg_jax.methods.tuning.standings import Standings
from azopg_jax.methods.tuning.state import Stage, Tuner

_SNAP = 3e-3
"""A solver stops just short of a bound, so a step within this share of the radius is put on it."""
_SIDESTEP = 0.1
"""In radii, from a point that has been tried."""


class Situation:
    def __init__(self, info: ProblemInfo, terms: Terms, searcher: Searcher, tuner: Tuner) -> None:
        self.info, self.terms, self.searcher, self.tuner = info, terms, searcher, tuner
        self.history, self.progress, self.d = tuner.history, tuner.progress, terms.form.size

    @functools.cached_property
    def standings(self) -> Standings:
        info, history, bounds = self.info, self.history, flat_bounds(self.info.bounds, self.d)
        scales = Scales(info.initial_gain[0], bounds, self.terms.logarithmic, self.tuner.knees)
        comparable = (history.seeds == self.searcher.first_seed) & ~history.outdated
        comparable &= history.purposes != Purpose.REPEAT
        return Standings(scales, scales.points(history.parameters), history.values, comparable)

    @functools.cached_property
    def cost_model(self) -> CostModel:
        return CostModel(self.standings, self.tuner.region)

    @functools.cached_property
    def signal_model(self) -> SignalModel:
        kinked = self.progress.checks > 0
        return SignalModel(self.terms, self.history, self.standings, self.tuner.region, kinked)

    @property
    def centre(self) -> Row:
        return self.standings.points[self.tuner.region.centre]

    def pending(self, purpose: Purpose) -> np.ndarray:
        return self.history.pending & (self.history.purposes == purpose)

    def random(self) -> np.random.Generator:
        """It depends on the history alone, so a resumed run goes on as it would have."""
        return np.random.default_rng([self.info.seed, len(self.history), 3])

    def by_use(self) -> np.ndarray:
        """The trials that work, nearest the best one first."""
        standings, centre = self.standings, self.tuner.region.centre
        return standings.nearest(centre, standings.sound, np.eye(self.d), len(self.history))

    def enter(self, stage: Stage) -> None:
        log.debug("The stage is %s, after %d trials.", stage.name, len(self.history))
        progress = self.progress
        progress.stage, progress.began, progress.idle = stage, len(self.history), 0
        progress.landmark = self.tuner.region.centre
        self.refresh()

    def propose(self, proposal: Proposal) -> None:
        scales, point, radius = self.standings.scales, proposal.point, self.tuner.region.radius
        if proposal.purpose == Purpose.STEP:
            for end in (scales.low, scales.high):
                point = np.where(np.abs(point - end) < _SNAP * min(radius, 1), end, point)
        if proposal.purpose != Purpose.CHECK and self.history.at(scales.parameters(point)).any():
            moves = _SIDESTEP * radius * self.random().standard_normal(self.d)
            outside = (point + moves < scales.low) | (point + moves > scales.high)
            point = point + np.where(outside, -moves, moves)
        self.add(scales.parameters(point), proposal.purpose, promise=proposal.promise)

    def add(
        self, parameters: Row, purpose: Purpose, seed: int | None = None, promise: float = 0.0
    ) -> int:
        tuner = self.tuner
        tuner.origins = np.append(tuner.origins, tuner.region.centre)
        tuner.promises = np.append(tuner.promises, promise)
        vars(self).pop("standings", None)
        seed = self.searcher.first_seed if seed is None or not self.info.seeded else seed
        return self.history.add(parameters, seed, purpose)

    def refresh(self) -> None:
        """After a result, or a change of the region."""
        for name in ("standings", "cost_model", "signal_model"):
            vars(self).pop(name, None)
