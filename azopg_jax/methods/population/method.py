"""The population as a method. An update is one generation."""

import copy
import math

import numpy as np

from azopg_jax.methods.base import Ask, Conclusion, Gain, Past, ProblemInfo, Report, Steps
from azopg_jax.methods.population import conclusion, generation, looks
from azopg_jax.methods.population.coordinates import OfActions, OfParameters, Seen
from azopg_jax.methods.population.rounds import Rounds
from azopg_jax.methods.population.situation import Situation
from azopg_jax.methods.population.state import Population, Record, Verdict
from azopg_jax.methods.shared import cma
from azopg_jax.methods.shared.restarts import LocalMethod
from azopg_jax.status import Ending, Work


class PopulationMethod(LocalMethod[Population]):
    batch_size = 0
    safeguarded = True
    examines = True

    def __init__(self, info: ProblemInfo, tolerance: float, strict: bool, samples: int) -> None:
        coordinates = OfParameters(info) if info.terms else OfActions(info)
        self._task = Situation(info, coordinates, Rounds(info), tolerance, strict, samples)
        self.tasks = {"outcomes": self._task.rounds.task}

    def init(self, gain: Gain) -> Population:
        task, none = self._task, np.zeros(self._task.rounds.task.observations)
        point, margins = task.coordinates.point(gain), np.zeros(task.rounds.constraints)
        first = gain, point, task.first_axes, np.zeros(task.d), Seen(0.0, none, none), Record(point)
        return Population(*first, margins, varied=task.info.seeded)

    def warm_up(self, state: Population) -> list[Ask]:
        return [self._task.rounds.ask(state.gain[None], np.zeros(1, np.int64))]

    def prepare(self, state: Population, past: Past) -> Steps[Population]:
        task, now = self._task, copy.copy(state)
        if not len(now.best.costs):
            yield from looks.begin(task, now)
        elif now.tolerance != task.tolerance or now.verdict.outcome == "broken":
            now.verdict, now.opinion, now.stalls, now.flat = Verdict(), np.zeros(0), 0, 0
        now.tolerance = task.tolerance
        return now

    def step(self, state: Population) -> Steps[Population]:
        task, now = self._task, copy.copy(state)
        yield from generation.breed(task, now)
        if looks.is_due(task, now):
            yield from looks.look(task, now)
        chosen = now.verdict.outcome or not now.varied
        now.gain = task.coordinates.gain(now.best.point if chosen else now.centre)
        return now

    def review(self, state: Population, work: Work) -> Steps[Ending | None]:
        return conclusion.ending(self._task, state)
        yield

    def reserve(self, state: Population, usual: int) -> int:
        return conclusion.rollouts_wanted(self._task, state, usual)

    def conclude(
        self, state: Population, ending: Ending, work: Work, allowance: float
    ) -> Steps[Conclusion]:
        return conclusion.conclude(self._task, state, ending, allowance)

    def report(self, state: Population) -> Report:
        exact = len(state.best.costs) and not state.varied
        return Report(state.gain, float(state.best.costs[0]) if exact else state.typical)

    def scales(self, state: Population) -> cma.Vector:
        coordinates, first = self._task.coordinates, cma.lengths(self._task.first_axes)
        change = np.abs(coordinates.changes(state.seen, np.diag(first))).max(axis=0)
        ends = coordinates.gains(state.centre + np.array([change, -change]))
        return np.abs(ends - state.gain).max(axis=0).ravel()[self._task.info.free]

    def standing(self, state: Population) -> float:
        """Until a search has ended, its cost is that of too few seeds to compare."""
        return math.inf if (state.verdict.constraints > 0).any() else state.verdict.cost
