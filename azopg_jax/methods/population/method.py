"""The population as a method. An update is one generation."""

import copy
import math

import numpy as np

from azopg_jax.methods.base import (
    Accuracy,
    Conclusion,
    Estimates,
    Expert,
    Parameters,
    Past,
    ProblemInfo,
    Report,
    Steps,
    Trials,
)
from azopg_jax.methods.population import conclusion, generation, termination
from azopg_jax.methods.population.config import PopulationConfig
from azopg_jax.methods.population.coordinates import ObservationStatistics, OfActions, OfParameters
from azopg_jax.methods.population.rounds import WHOLE, Candidate, Rounds
from azopg_jax.methods.population.state import Population, Verdict
from azopg_jax.methods.shared import cma
from azopg_jax.methods.shared.restarts import LocalMethod
from azopg_jax.status import Ending, Work


class PopulationMethod(LocalMethod[Population]):
    batch_size = 0
    safeguarded = True
    examines = True

    def __init__(self, info: ProblemInfo, accuracy: Accuracy, expert: Expert) -> None:
        coordinates = OfParameters(info) if info.objective else OfActions(info)
        coordinates.radius = expert.radius or coordinates.radius
        rounds = Rounds(info)
        self._config = PopulationConfig(info, coordinates, rounds, *accuracy, expert.population)
        self.tasks = {"outcomes": self._config.rounds.task}

    def init(self, parameters: Parameters) -> Population:
        config = self._config
        none = np.zeros(self._config.rounds.task.observations)
        point = config.coordinates.point(parameters)
        margins = np.zeros(config.rounds.constraints)
        return Population(
            parameters,
            cma.Strategy.around(point, config.initial_factor),
            ObservationStatistics(0.0, none, none),
            Candidate(point),
            margins,
        )

    def warm_up(self, state: Population) -> list[Estimates | Trials]:
        return [self._config.rounds.ask(state.parameters[None], np.zeros(1, np.int64))]

    def prepare(self, state: Population, past: Past) -> Steps[Population]:
        config = self._config
        state = copy.copy(state)
        if not len(state.best.costs):
            yield from termination.begin(config, state)
        elif state.tolerance != config.tolerance or state.verdict.reason in ("broken", "flat"):
            state.verdict = Verdict()  # "flat" is an earlier version's, which had no final check.
            state.best_before_restart = np.zeros(0)
            state.stalls = 0
            state.strategy = state.strategy._replace(flat_generations=0)
        state.tolerance = config.tolerance
        return state

    def step(self, state: Population) -> Steps[Population]:
        config = self._config
        state = copy.copy(state)
        yield from generation.advance(config, state)
        if termination.is_due(config, state):
            yield from termination.check(config, state)
        if not state.verdict.reason:
            point = state.strategy.mean if config.info.seeded else state.best.point
            state.parameters = config.coordinates.parameters(point)
        return state

    def review(self, state: Population, work: Work) -> Steps[Ending | None]:
        return conclusion.ending(self._config, state)
        yield

    def reserve(self, state: Population, usual: int) -> int:
        return conclusion.rollouts_wanted(self._config, state, usual)

    def conclude(
        self, state: Population, ending: Ending, work: Work, allowance: float
    ) -> Steps[Conclusion]:
        return conclusion.conclude(self._config, state, ending, allowance)

    def report(self, state: Population) -> Report:
        if state.most_steps < WHOLE:
            return Report(state.parameters, math.nan)
        exact = len(state.best.costs) and not self._config.info.seeded
        return Report(
            state.parameters, float(state.best.costs[0]) if exact else state.strategy.median_cost
        )

    def scales(self, state: Population) -> cma.Vector:
        coordinates = self._config.coordinates
        first = np.full(self._config.d, self._config.coordinates.radius)
        change = np.abs(coordinates.changes(state.statistics, np.diag(first))).max(axis=0)
        ends = coordinates.all_parameters(state.strategy.mean + np.array([change, -change]))
        return np.abs(ends - state.parameters).max(axis=0)[self._config.info.free]

    def comparable_cost(self, state: Population) -> float:
        """Until a search has ended, its cost is that of too few seeds to compare."""
        return math.inf if (state.verdict.constraints > 0).any() else state.verdict.cost
