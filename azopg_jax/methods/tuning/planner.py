"""Which trial comes next, and what each result changes."""

import functools
import math

import numpy as np

from azopg_jax.errors import log
from azopg_jax.methods.base import ProblemInfo
from azopg_jax.methods.starts import SEEDS
from azopg_jax.methods.tuning import cost_model, opening, ring, signal_model, wide
from azopg_jax.methods.tuning.cost_model import CostModel
from azopg_jax.methods.tuning.fallback import Searcher
from azopg_jax.methods.tuning.history import Purpose
from azopg_jax.methods.tuning.region import FIRST_RADIUS, Proposal, Region
from azopg_jax.methods.tuning.scales import Row, Scales, bounds_of
from azopg_jax.methods.tuning.signal_model import SignalModel
from azopg_jax.methods.tuning.standings import Standings
from azopg_jax.methods.tuning.state import Noise, Stage, Tuner
from azopg_jax.methods.tuning.terms import Terms

_PATIENCE = {Stage.SIGNALS: (8, 2), Stage.COSTS: (10, 4)}
_FIRST_PATIENCE, _LOOKS = (3, 2), (4, 10)
"""The trials without progress that end a stage: so many, and so many for each parameter."""
_TURNS_OF_PATIENCE = 2
_WORTH_A_RETURN, _WORTH_A_LOOK = 0.01, 0.1
"""Falls in the cost: one that a wide look must find, and one after which it looks again."""
_MOST_CHECKS = 3
_LEAST_RADIUS = 1e-6
_DOUBTS_BEFORE_A_REPEAT = 6
"""Trials without progress, which could be for want of knowing that the cost is noisy."""
_SHARE_FOR_REPEATS, _MOST_REPEATS = 0.1, 32
"""Of the budget, to measure a noisy cost at the end."""
_ROUND_OFF, _SNAP = 1e-9, 3e-3
_NOISY_RADIUS = 0.1
_SEARCH_RADIUS = 0.3


class Planner:
    """It lives for one step, and changes that step's copy of the state."""

    def __init__(self, info: ProblemInfo, terms: Terms, searcher: Searcher, tuner: Tuner) -> None:
        self._info, self._terms, self._searcher, self.tuner = info, terms, searcher, tuner
        self._d, self._seed = terms.form.size, searcher.first_seed
        self._models: dict[object, CostModel | SignalModel] = {}

    @functools.cached_property
    def standings(self) -> Standings:
        info, history = self._info, self.tuner.history
        scales = Scales(
            info.initial_gain[0],
            bounds_of(info.bounds, self._d),
            self._terms.logarithmic,
            self.tuner.knees,
        )
        comparable = (history.seeds == self._seed) & (history.purposes != Purpose.REPEAT)
        comparable &= ~history.outdated
        return Standings(scales, scales.points(history.parameters), history.values, comparable)

    def by_use(self) -> np.ndarray:
        """The trials, nearest the best one first."""
        standings, region = self.standings, self.tuner.region
        return standings.nearest(
            region.centre, standings.sound, np.eye(self._d), len(standings.points)
        )

    def fill(self) -> None:
        """Add trials until every worker has a call, or the tuning has ended."""
        tuner = self.tuner
        while tuner.progress.stage != Stage.ENDED and len(tuner.history.open_calls) < tuner.width:
            count, stage = len(tuner.history), tuner.progress.stage
            if self._repeat_is_due():
                self._repeat()
            elif proposal := _PROPOSERS[Stage(stage)](self):
                self._propose(proposal)
            if (len(tuner.history), tuner.progress.stage) == (count, stage):
                return  # It waits for a result.

    def take(self, trial: int) -> None:
        """That trial is complete."""
        tuner, progress, region = self.tuner, self.tuner.progress, self.tuner.region
        self._forget(models=True)
        purpose, standings = tuner.history.purposes[trial], self.standings
        if purpose == Purpose.REPEAT:
            self._note_noise(trial)
        elif standings.comparable[trial] and standings.sound.any():
            before, region.centre = region.centre, standings.best
            if tuner.noise == Noise.RANDOM:
                region.centre = self._cost_model().likeliest()
                self._models.clear()
            progress.poor_step = False
            if purpose == Purpose.STEP:
                self._resize(trial, before)
            coarse = progress.stage == Stage.WIDE or not progress.looks
            least = max(_WORTH_A_RETURN * coarse, tuner.tolerance)
            progress.idle += 1
            if standings.fall(progress.landmark, region.centre) > least:
                self._note_progress()
        if progress.stage == Stage.SEARCH:
            self._search()
        tuner.gain = self._answer()[None]

    def begin_again(self) -> None:
        """After the costs, or the tolerance, have changed. Every call is kept."""
        self._forget(models=True)
        tuner, progress = self.tuner, self.tuner.progress
        tuner.region = Region.first(self._d, self.standings.best, _SEARCH_RADIUS)
        progress.looks = progress.checks = 0
        if progress.stage != Stage.OPENING:
            self._enter(self._local_stage if self.standings.sound.any() else Stage.OPENING)
        tuner.gain = self._answer()[None]

    def _open(self) -> Proposal | None:
        tuner, standings = self.tuner, self.standings
        if not len(tuner.history):
            self._add(tuner.gain[0], Purpose.START)
            return None
        if (knees := opening.better_knees(tuner.history, standings, tuner.knees)) is not None:
            tuner.knees = knees
            self._forget(models=True)
        proposal = opening.propose(self.standings, self._random())
        if opening.is_over(self.standings) and not (proposal and proposal.purpose == Purpose.PROBE):
            self._enter(self._local_stage)
            return None
        return proposal

    def _step_by_signals(self) -> Proposal | None:
        tuner, region, pending = self.tuner, self.tuner.region, self.standings.pending
        if self._has_stalled():
            return self._leave_local_stage()
        if (model := self._signal_model()) is None:
            tuner.progress.rough = True
            return self._enter(Stage.COSTS)
        steps = self.standings.points[self._pending(Purpose.STEP)]
        proposal = model.propose(
            steps, pending, tuner.width, tuner.progress.poor_step, self._random()
        )
        tuner.progress.poor_step = False
        spent = proposal.purpose == Purpose.STEP and proposal.promise < ring.SHARE * tuner.tolerance
        if not spent:
            return proposal
        if tuner.progress.idle > self._d + tuner.width or region.radius < _LEAST_RADIUS:
            return self._leave_local_stage()
        return model.probe(self.standings.points[region.centre], pending, self._random())

    def _step_by_costs(self) -> Proposal | None:
        if self._has_stalled():
            return self._leave_local_stage()
        return self._cost_step()

    def _look_wide(self) -> Proposal | None:
        progress = self.tuner.progress
        if self._has_stalled():
            progress.looks += 1
            return self._enter(self._local_stage if progress.looks == 1 else Stage.SEARCH)
        return self._wide_step()

    def _check(self) -> Proposal | None:
        tuner, progress, standings = self.tuner, self.tuner.progress, self.standings
        made = progress.began + np.flatnonzero(
            tuner.history.purposes[progress.began :] == Purpose.CHECK
        )
        points = ring.points(standings, tuner.region, progress.landmark)
        if len(made) < len(points):
            return Proposal(points[len(made)], Purpose.CHECK)
        if tuner.history.pending[made].any() or tuner.noise == Noise.UNKNOWN:
            return None
        model, progress.checks = self._signal_model(), progress.checks + 1
        smooth = ring.is_smooth(tuner.history, standings, progress.landmark, made)
        if model and smooth and tuner.noise == Noise.NONE:
            step = model.step(ring.RADIUS, self._random(), thorough=True)
            if step.promise < ring.SHARE * tuner.tolerance:
                return self._enter(Stage.ENDED)
            if progress.checks < _MOST_CHECKS:
                self._enter(Stage.SIGNALS)
                tuner.region.radius = ring.RADIUS
                return step
        progress.rough = True
        return self._enter(Stage.COSTS)

    def _help_search(self) -> Proposal | None:
        """The search asks in rounds, so the workers that it leaves idle go on with the model."""
        count = len(self.tuner.history)
        self._search()
        if len(self.tuner.history) > count or self.tuner.progress.stage != Stage.SEARCH:
            return None
        if self.tuner.noise != Noise.NONE or not self.standings.sound.any():
            return None
        return self._wide_step() if count % 2 else self._cost_step()

    def _search(self) -> None:
        tuner, standings = self.tuner, self.standings
        if len(tuner.fallback.search.here.costs) and self._search_is_outdated():
            self._enter(Stage.SEARCH)
        merits = standings.merit(standings.values, tuner.fallback.penalty)
        merits[tuner.history.pending] = math.nan
        self._searcher.advance(tuner.fallback, merits, self._trial_for)
        if tuner.fallback.search.verdict.outcome:
            self._enter(Stage.SEARCH if self._search_is_outdated() else Stage.ENDED)

    def _search_is_outdated(self) -> bool:
        """Whether its penalty is too light, or the model has found a better point meanwhile."""
        fallback, standings = self.tuner.fallback, self.standings
        if (fallback.penalty == math.inf) == standings.feasible:
            return True
        here = fallback.search.here
        if self.tuner.noise != Noise.NONE or not (here.sound and standings.sound.any()):
            return False
        lead = (standings.merits[standings.best] - here.cost) / standings.unit
        by_model = self.tuner.history.purposes[standings.best] != Purpose.SEARCH
        least = self.tuner.tolerance if fallback.search.verdict.outcome else _WORTH_A_RETURN
        return bool(lead > least or (by_model and lead < -least))

    def _trial_for(self, parameters: Row, seed: int) -> int:
        history = self.tuner.history
        seed = seed if self._info.seeded else self._seed
        same = history.at(parameters) & (history.seeds == seed)
        if self.tuner.noise == Noise.NONE and same.any():
            return int(same.argmax())
        return self._add(parameters, Purpose.SEARCH, seed)

    def _cost_step(self) -> Proposal:
        turn = len(self.tuner.history)
        return self._cost_model().propose(self.standings.pending, turn, self._random())

    def _wide_step(self) -> Proposal:
        return wide.propose(self.standings, self._random())

    def _has_stalled(self) -> bool:
        tuner, progress = self.tuner, self.tuner.progress
        if progress.stage == Stage.WIDE:
            patience = _LOOKS[progress.looks] * (2 + min(self._d, 6))
        elif tuner.region.radius < _LEAST_RADIUS:
            return True
        else:
            least, each = _PATIENCE[Stage(progress.stage)] if progress.looks else _FIRST_PATIENCE
            patience = least + each * self._d
        return progress.idle > patience + _TURNS_OF_PATIENCE * (tuner.width - 1)

    @property
    def _local_stage(self) -> Stage:
        return Stage.COSTS if self.tuner.progress.rough else Stage.SIGNALS

    def _leave_local_stage(self) -> None:
        progress = self.tuner.progress
        if progress.looks < (len(_LOOKS) if progress.rough else 1):
            self._enter(Stage.WIDE)
        elif self.tuner.noise != Noise.UNKNOWN:
            self._enter(Stage.SEARCH if progress.rough else Stage.CHECK)

    def _enter(self, stage: Stage) -> None:
        tuner, progress = self.tuner, self.tuner.progress
        log.debug("%s after %d trials.", stage.name, len(tuner.history))
        before = progress.stage
        progress.stage, progress.began, progress.idle = stage, len(tuner.history), 0
        progress.landmark = tuner.region.centre
        self._models.clear()
        if stage == Stage.COSTS and before in (Stage.SIGNALS, Stage.CHECK):
            tuner.region = Region.first(self._d, tuner.region.centre, _SEARCH_RADIUS)
        elif stage == Stage.SEARCH:
            standings, centre = self.standings, tuner.region.centre
            offsets = _SEARCH_RADIUS * tuner.region.aspect * np.array([[-1], [1]])
            sizes = np.ptp(standings.scales.parameters(standings.points[centre] + offsets), axis=0)
            start, seeded = tuner.history.parameters[centre], tuner.noise == Noise.SEEDED
            tuner.fallback = self._searcher.fresh(start, sizes, standings.penalty, seeded)

    def _note_progress(self) -> None:
        progress, region = self.tuner.progress, self.tuner.region
        if progress.stage in (Stage.WIDE, Stage.CHECK):
            region.radius = _SEARCH_RADIUS if progress.stage == Stage.CHECK else FIRST_RADIUS / 2
            self._enter(self._local_stage)
        progress.landmark, progress.idle = region.centre, 0

    def _resize(self, trial: int, before: int) -> None:
        tuner, region, standings = self.tuner, self.tuner.region, self.standings
        origin, promise = tuner.origins[trial], tuner.promises[trial]
        reach = region.reach(standings.points[trial] - standings.points[origin])
        fall = standings.fall(origin, trial)
        if tuner.progress.stage == Stage.SIGNALS:
            share = 1 / (1 + self._pending(Purpose.STEP).sum())
            fall = max(fall, standings.lenient_fall(origin, trial))
            tuner.progress.poor_step = signal_model.resize(region, reach, fall, promise, share)
        else:
            fall = standings.fall(before, trial) if region.centre == trial else -1.0
            cost_model.resize(region, reach, fall, len(standings.pending))
        if tuner.noise == Noise.RANDOM:
            region.radius = max(region.radius, _NOISY_RADIUS)

    def _repeat_is_due(self) -> bool:
        """Only a repeat shows noise, and only repeats give a noisy cost without its luck."""
        tuner, budget, cases = self.tuner, self._info.budget, self._terms.cases
        if tuner.noise == Noise.NONE or not self.standings.sound.any():
            return False
        left = math.inf if budget is None else (budget - len(tuner.history.calls)) // cases
        kept = min(max(int(_SHARE_FOR_REPEATS * (budget or 0) / cases), 1), _MOST_REPEATS)
        if tuner.noise != Noise.UNKNOWN:
            return 0 < left <= kept
        doubtful = tuner.progress.idle >= _DOUBTS_BEFORE_A_REPEAT + self._d
        late = tuner.progress.looks or tuner.progress.stage > Stage.COSTS or 0 < left <= kept
        return (doubtful or late) and not self._pending(Purpose.REPEAT).any()

    def _repeat(self) -> None:
        seed = int(self._random().integers(SEEDS)) if self._info.seeded else self._seed
        self._add(self.tuner.gain[0], Purpose.REPEAT, seed)

    def _note_noise(self, trial: int) -> None:
        tuner, history = self.tuner, self.tuner.history
        first = history.values[
            (history.at(history.parameters[trial]) & self.standings.done).argmax()
        ]
        if tuner.noise == Noise.UNKNOWN:
            varied = Noise.SEEDED if self._info.seeded else Noise.RANDOM
            alike = np.allclose(first, history.values[trial], rtol=_ROUND_OFF, atol=0)
            tuner.noise = Noise.NONE if alike else varied

    def _answer(self) -> Row:
        tuner, history = self.tuner, self.tuner.history
        if tuner.noise > Noise.NONE and history.purposes[-1] == Purpose.REPEAT:
            return history.parameters[-1]  # It is the one whose cost is being measured.
        if tuner.noise > Noise.NONE and tuner.progress.stage >= Stage.SEARCH:
            return self._searcher.gain(tuner.fallback)
        return history.parameters[tuner.region.centre]

    def _cost_model(self) -> CostModel:
        if not isinstance(model := self._models.get("costs"), CostModel):
            model = self._models["costs"] = CostModel(self.standings, self.tuner.region)
        return model

    def _signal_model(self) -> SignalModel | None:
        history, region = self.tuner.history, self.tuner.region
        if history.signals_of(region.centre) is None:
            return None
        if not isinstance(model := self._models.get("signals"), SignalModel):
            model = self._models["signals"] = SignalModel(
                self._terms, history, self.standings, region
            )
        return model

    def _pending(self, purpose: Purpose) -> np.ndarray:
        return self.tuner.history.pending & (self.tuner.history.purposes == purpose)

    def _random(self) -> np.random.Generator:
        return np.random.default_rng([self._info.seed, len(self.tuner.history), 3])

    def _propose(self, proposal: Proposal) -> None:
        scales, point = self.standings.scales, proposal.point
        if proposal.purpose == Purpose.STEP:  # A solver stops just short of a bound.
            for end in (scales.low, scales.high):
                near = np.abs(point - end) < _SNAP * min(self.tuner.region.radius, 1)
                point = np.where(near, end, point)
        parameters = scales.parameters(point)
        known = self.tuner.history.at(parameters).any() and proposal.purpose != Purpose.CHECK
        if known:  # A model that is sure of a corner would ask for it again and again.
            moves = 0.1 * self.tuner.region.radius * self._random().standard_normal(self._d)
            outside = (proposal.point + moves < scales.low) | (proposal.point + moves > scales.high)
            parameters = scales.parameters(proposal.point + np.where(outside, -moves, moves))
        self._add(parameters, proposal.purpose, promise=proposal.promise)

    def _add(
        self, parameters: Row, purpose: Purpose, seed: int | None = None, promise: float = 0.0
    ) -> int:
        tuner = self.tuner
        tuner.origins = np.append(tuner.origins, tuner.region.centre)
        tuner.promises = np.append(tuner.promises, promise)
        self._forget(models=False)
        return tuner.history.add(parameters, self._seed if seed is None else seed, purpose)

    def _forget(self, models: bool) -> None:
        vars(self).pop("standings", None)
        if models:
            self._models.clear()


_PROPOSERS = {
    Stage.OPENING: Planner._open,
    Stage.SIGNALS: Planner._step_by_signals,
    Stage.COSTS: Planner._step_by_costs,
    Stage.WIDE: Planner._look_wide,
    Stage.CHECK: Planner._check,
    Stage.SEARCH: Planner._help_search,
}
