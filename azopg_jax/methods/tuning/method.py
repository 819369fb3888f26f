"""The tuner as a method. An update is one result, and the calls that take its worker's place."""

import dataclasses
import math
from collections.abc import Callable

import numpy as np

from azopg_jax.methods.base import (
    Accuracy,
    Arrivals,
    Calls,
    Conclusion,
    Estimates,
    Method,
    Parameters,
    Past,
    ProblemInfo,
    Report,
    Steps,
    Tree,
    Trials,
)
from azopg_jax.methods.shared.direct_search import DirectSearch
from azopg_jax.methods.shared.initial_states import InitialStates
from azopg_jax.methods.tuning import audit, conclusion, core, resumption
from azopg_jax.methods.tuning.config import Config
from azopg_jax.methods.tuning.fallback import FallbackSearch
from azopg_jax.methods.tuning.state import TunerState
from azopg_jax.status import Ending, Work
from azopg_jax.system.blas import serial_if_small


def configure(
    info: ProblemInfo,
    accuracy: Accuracy,
    direct_search: Callable[[ProblemInfo, Accuracy], DirectSearch[Tree]],
) -> Config:
    objective = info.objective
    assert objective is not None
    # The direct search sees whole trials, which have a seed and no initial state.
    by_trial = dataclasses.replace(
        info,
        initial_states=InitialStates(np.zeros((1, 1)), 1),
        parallelism=-(-info.parallelism // objective.cases),
    )
    return Config(
        objective=objective,
        initial_guess=info.initial_parameters,
        bounds=info.limits,
        tolerance=accuracy.tolerance,
        strict=accuracy.strict,
        seed=info.seed,
        seeded=info.seeded,
        budget=info.budget,
        search=FallbackSearch(direct_search(by_trial, accuracy)),
    )


class TuningMethod(Method[TunerState]):
    batch_size = 0
    safeguarded = True
    audits = True

    def __init__(self, config: Config, parallelism: int) -> None:
        self.tasks = {}
        self.config = config
        self._parallelism = parallelism

    def init(self, parameters: Parameters) -> TunerState:
        return core.init(self.config, parameters, self._parallelism)

    def warm_up(self, state: TunerState) -> list[Estimates | Trials]:
        return []

    def prepare(self, state: TunerState, past: Past) -> Steps[TunerState]:
        state = state if len(state.log) else self.reopened(state)
        return (
            yield from audit.audited(self.config, state._replace(parallelism=self._parallelism))
        )

    def reopened(self, state: TunerState) -> TunerState:
        with serial_if_small(self.config.d):
            return resumption.reopened(self.config, state)

    def begun_again(self, trusted: TunerState, latest: TunerState) -> TunerState:
        return resumption.begun_again(self.config, latest, trusted.parameters)

    def step(self, state: TunerState) -> Steps[TunerState]:
        with serial_if_small(self.config.d):
            state, calls = core.ask(self.config, state)
        if not calls:
            return state
        arrivals: Arrivals = yield Calls(calls)
        state = state._replace(parallelism=arrivals.parallelism or state.parallelism)
        with serial_if_small(self.config.d):
            for ticket, result in arrivals.results:
                state = core.tell(self.config, state, ticket, result)
        return state

    def review(self, state: TunerState, work: Work) -> Steps[Ending | None]:
        return conclusion.ending(self.config, state)
        yield

    def conclude(
        self, state: TunerState, ending: Ending, work: Work, allowance: float
    ) -> Steps[Conclusion]:
        with serial_if_small(self.config.d):
            return conclusion.conclude(self.config, state, ending)
        yield

    def report(self, state: TunerState) -> Report:
        found = conclusion.estimate(self.config, state, state.parameters)
        return Report(state.parameters, found.cost if found else math.nan)
