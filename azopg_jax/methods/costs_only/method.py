"""The search as a method: what it is told, what it reports, and when it has ended."""

import math

import numpy as np

from azopg_jax.methods.base import (
    Accuracy,
    Conclusion,
    Estimates,
    Parameters,
    Past,
    ProblemInfo,
    Report,
    Steps,
    Trials,
    Vector,
)
from azopg_jax.methods.costs_only import conclusion, driver
from azopg_jax.methods.costs_only.evaluations import StoredEvaluations
from azopg_jax.methods.costs_only.oracle import Oracle
from azopg_jax.methods.costs_only.samples import Samples
from azopg_jax.methods.costs_only.space import Space
from azopg_jax.methods.costs_only.state import Search
from azopg_jax.methods.shared import trials
from azopg_jax.methods.shared.direct_search import DirectSearch
from azopg_jax.status import Ending, Work


class CostsOnlyMethod(DirectSearch[Search]):
    batch_size = 0
    safeguarded = True
    examines = True

    def __init__(self, info: ProblemInfo, accuracy: Accuracy, horizon: float | None = None) -> None:
        self.tasks = {"costs": trials.CostTask()}
        self._info = info
        self._accuracy = accuracy
        self._targets = accuracy.tolerance, horizon or math.inf
        self._space = Space(info.initial_parameters, info.free, info.bounds)
        self._samples = Samples(info, accuracy.samples)

    def init(self, parameters: Parameters) -> Search:
        return Search.at(self._space, parameters)

    def init_near(self, parameters: Parameters, scales: Vector, stochastic: bool) -> Search:
        search = self.init(parameters)
        search.descent.basis = np.diag(self._space.lengths(search.incumbent.point, scales))
        search.improved = True
        search.diagnosis.confirmed = True
        search.diagnosis.stochastic = stochastic
        return search

    @property
    def first_seed(self) -> int:
        return int(self._samples.first(0, 1)[1][0])

    def warm_up(self, state: Search) -> list[Estimates | Trials]:
        return [trials.ask(self._info.initial_parameters[None], *self._samples.first(0, 1), 1)]

    def prepare(self, state: Search, past: Past) -> Steps[Search]:
        oracle, search = self._open(state)
        if not search.incumbent.n_samples:
            yield from driver.begin(oracle, search)
        elif search.targets != self._targets:
            yield from driver.retarget(oracle, search)
        return self._close(oracle, search)

    def step(self, state: Search) -> Steps[Search]:
        oracle, search = self._open(state)
        yield from driver.step(oracle, search)
        return self._close(oracle, search)

    def advance(self, state: Search) -> Steps[Search]:
        return self.step(state) if state.incumbent.n_samples else self.prepare(state, Past())

    def incumbent(self, state: Search) -> tuple[Parameters, float]:
        incumbent = state.incumbent
        cost = incumbent.cost if incumbent.finite else math.inf
        return self._space.parameters(incumbent.point), cost

    def ending(self, state: Search) -> Ending | None:
        return state.termination.ending(self._info, state.incumbent.horizon, self._accuracy)

    def review(self, state: Search, work: Work) -> Steps[Ending | None]:
        return self.ending(state)
        yield

    def reserve(self, state: Search, usual: int) -> int:
        if not state.incumbent.n_samples:
            return usual
        return conclusion.rollouts_wanted(*self._open(state, with_later=True), usual)

    def conclude(
        self, state: Search, ending: Ending, work: Work, allowance: float
    ) -> Steps[Conclusion]:
        if not state.incumbent.n_samples:
            return Conclusion(ending, self.report(state).parameters)
        oracle, search = self._open(state, with_later=True)
        found = yield from conclusion.conclude(oracle, search, ending, allowance)
        return found._replace(horizon=search.incumbent.horizon)

    def report(self, state: Search) -> Report:
        incumbent = state.incumbent
        strategy = state.evolution.strategy
        parameters = self._space.parameters(strategy.mean if state.evolving else incumbent.point)
        real_states = incumbent.n_samples and incumbent.fidelity.state_scale == 1
        if not (real_states and state.continuation.settled):
            return Report(parameters, math.nan)
        return Report(parameters, strategy.median_cost if state.evolving else incumbent.cost)

    def scales(self, state: Search) -> Vector:
        return self._space.changes(state.incumbent.point, state.step_scales)

    def comparable_cost(self, state: Search) -> float:
        """Until a search has ended, its cost is that of too few initial states to compare."""
        if not math.isnan(state.termination.cost):
            return state.termination.cost
        return self.report(state).measured_cost if state.termination.reason else math.nan

    def _open(self, state: Search, with_later: bool = False) -> tuple[Oracle, Search]:
        search = state.copy()
        evaluations = state.evaluations.reopen(self._space, with_later)
        tolerance, max_horizon = self._targets
        oracle = Oracle(
            self._info,
            tolerance,
            max_horizon,
            self._space,
            self._samples,
            evaluations,
            search.diagnosis,
        )
        return oracle, search

    def _close(self, oracle: Oracle, search: Search) -> Search:
        search.evaluations = StoredEvaluations(oracle.evaluations.made, oracle.evaluations)
        search.targets = self._targets
        return search
