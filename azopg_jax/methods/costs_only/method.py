"""The search as a method: what it is told, what it reports, and when it has ended."""

import math

import numpy as np

from azopg_jax.methods.base import Ask, Conclusion, Gain, Past, ProblemInfo, Report, Steps
from azopg_jax.methods.costs_only import conclusion, driver
from azopg_jax.methods.costs_only.evaluations import Kept
from azopg_jax.methods.costs_only.oracle import Oracle
from azopg_jax.methods.costs_only.samples import Samples
from azopg_jax.methods.costs_only.space import Space, Vector
from azopg_jax.methods.costs_only.state import Search
from azopg_jax.methods.shared import trials
from azopg_jax.methods.shared.restarts import LocalMethod
from azopg_jax.status import Ending, Work


class CostsOnlyMethod(LocalMethod[Search]):
    batch_size = 0
    safeguarded = True
    examines = True

    def __init__(
        self, info: ProblemInfo, tolerance: float, strict: bool, samples: int, horizon: float | None
    ) -> None:
        """`strict` says that the tolerance is the user's own, and so no noise can excuse more."""
        self.tasks = {"costs": trials.Costs()}
        self._info, self._aim, self._strict = info, (tolerance, horizon or math.inf), strict
        self._space = Space(info.initial_gain, info.free, info.bounds)
        self._samples = Samples(info, samples)

    def init(self, gain: Gain) -> Search:
        return Search.at(self._space, gain)

    def near(self, gain: Gain, scales: Vector) -> Search:
        """A first state for a gain that is good already, and changes of its entries that matter."""
        search = self.init(gain)
        search.descent.axes = np.diag(self._space.lengths(search.here.point, scales))
        search.moved = search.diagnosis.confirmed = True
        return search

    def measured_gain(self, state: Search) -> Gain:
        return self._space.gain(state.here.point)

    @property
    def first_seed(self) -> int:
        return int(self._samples.starts(0, 1)[1][0])

    def warm_up(self, state: Search) -> list[Ask]:
        return [trials.ask(self._info.initial_gain[None], *self._samples.starts(0, 1), 1)]

    def prepare(self, state: Search, past: Past) -> Steps[Search]:
        oracle, search = self._open(state)
        if not len(search.here.costs):
            yield from driver.begin(oracle, search)
        elif search.aim != self._aim:
            yield from driver.aim_again(oracle, search)
        return self._close(oracle, search)

    def step(self, state: Search) -> Steps[Search]:
        oracle, search = self._open(state)
        yield from driver.step(oracle, search)
        return self._close(oracle, search)

    def review(self, state: Search, work: Work) -> Steps[Ending | None]:
        tolerance = self._aim[0] if self._strict else None
        return state.verdict.ending(self._info, state.here.horizon, tolerance)
        yield

    def reserve(self, state: Search, usual: int) -> int:
        wanted, more_helps = conclusion.rollouts_wanted(self._open(state, True)[0], state)
        return usual if not len(state.here.costs) else max(wanted, usual * more_helps)

    def conclude(
        self, state: Search, ending: Ending, work: Work, allowance: float
    ) -> Steps[Conclusion]:
        if not len(state.here.costs):
            return Conclusion(ending, self.report(state).gain)
        return (yield from conclusion.conclude(*self._open(state, True), ending, allowance))

    def report(self, state: Search) -> Report:
        here, evolution = state.here, state.evolution
        real = len(here.costs) and here.objective.size == 1 and state.continuation.settled
        cost = math.nan if not real else evolution.typical if state.evolving else here.cost
        return Report(self._space.gain(evolution.centre if state.evolving else here.point), cost)

    def scales(self, state: Search) -> Vector:
        axes = (state.evolution if state.evolving else state.descent).axes
        return self._space.changes(state.here.point, np.linalg.norm(axes, axis=1))

    def standing(self, state: Search) -> float:
        """Until a search has ended, its cost is that of too few starts to compare."""
        if not math.isnan(state.verdict.cost):
            return state.verdict.cost
        return self.report(state).measured_cost if state.verdict.outcome else math.nan

    def _open(self, state: Search, with_later: bool = False) -> tuple[Oracle, Search]:
        search, evaluations = state.copy(), state.evaluations.reopen(self._space, with_later)
        (tolerance, longest), parts = self._aim, (self._space, self._samples, evaluations)
        return Oracle(self._info, tolerance, longest, *parts, search.diagnosis), search

    def _close(self, oracle: Oracle, search: Search) -> Search:
        search.evaluations, search.aim = (
            Kept(oracle.evaluations.made, oracle.evaluations),
            self._aim,
        )
        return search
