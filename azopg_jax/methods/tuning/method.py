"""A tuning as a method. An update is one result, and the calls that take its worker's place."""

import math

import numpy as np

from azopg_jax.errors import log
from azopg_jax.methods.base import (
    Arrivals,
    Ask,
    Calls,
    Conclusion,
    Gain,
    Method,
    Past,
    ProblemInfo,
    Report,
    Steps,
    flat_bounds,
)
from azopg_jax.methods.shared import trials
from azopg_jax.methods.shared.objective import Terms
from azopg_jax.methods.shared.scales import first_knees
from azopg_jax.methods.tuning import conclusion, intake, lessons, stages
from azopg_jax.methods.tuning.fallback import Searcher
from azopg_jax.methods.tuning.history import History
from azopg_jax.methods.tuning.region import Region
from azopg_jax.methods.tuning.situation import Situation
from azopg_jax.methods.tuning.state import Stage, Tuner
from azopg_jax.status import Ending, Work
from azopg_jax.system.blas import serial_if_small


class TuningMethod(Method[Tuner]):
    batch_size = 0
    safeguarded = True

    def __init__(
        self, info: ProblemInfo, terms: Terms, tolerance: float, strict: bool, samples: int
    ) -> None:
        self.tasks = {"costs": trials.Costs()}
        self._info, self._terms, self._tolerance = info, terms, tolerance
        self._searcher = Searcher(info, terms.cases, tolerance, strict, samples)

    def init(self, gain: Gain) -> Tuner:
        info, region = self._info, Region.first(gain.size)
        knees = first_knees(info.initial_gain[0], flat_bounds(info.bounds, gain.size))
        fallback = self._searcher.fresh(gain[0], knees, math.inf, False)
        tuner = Tuner(gain, History.empty(self._terms), knees, region, fallback)
        tuner.progress.rough, tuner.tolerance = self._terms.cost is None, self._tolerance
        return tuner

    def warm_up(self, state: Tuner) -> list[Ask]:
        return []

    def prepare(self, state: Tuner, past: Past) -> Steps[Tuner]:
        now = self._open(state)
        tuner = now.tuner
        with np.errstate(all="ignore"):
            if changed := intake.judge_again(self._terms, tuner):
                log.warning("The cost or a constraint has changed, so the calls are judged anew.")
            if changed or tuner.tolerance != self._tolerance:
                lessons.begin_again(now)
        tuner.width, tuner.tolerance, tuner.fault = self._info.width, self._tolerance, ""
        return tuner
        yield

    def step(self, state: Tuner) -> Steps[Tuner]:
        now = self._open(state)
        tuner, history = now.tuner, now.history
        with np.errstate(all="ignore"), serial_if_small(tuner.gain.size):
            stages.fill(now)
        if tuner.progress.stage == Stage.ENDED:
            return tuner
        calls = history.open_calls
        assert len(calls), "A stage waits for a call that was never made."
        which, cases = history.calls[calls, :2].T
        inputs = history.parameters[which, None], 1.0 * cases[:, None], history.seeds[which]
        arrivals: Arrivals = yield Calls("costs", (0.0, math.inf), inputs, calls)
        tuner.width = arrivals.width or tuner.width
        with np.errstate(all="ignore"), serial_if_small(tuner.gain.size):
            for call, result in arrivals.results:
                if intake.receive(self._terms, tuner, call, result):
                    lessons.take(now, int(history.calls[call, 0]))
            history.thin_signals(now.by_use)
        return tuner

    def review(self, state: Tuner, work: Work) -> Steps[Ending | None]:
        return conclusion.ending(self._open(state))
        yield

    def conclude(
        self, state: Tuner, ending: Ending, work: Work, allowance: float
    ) -> Steps[Conclusion]:
        return conclusion.conclude(self._open(state), ending)
        yield

    def report(self, state: Tuner) -> Report:
        found = conclusion.measure(state, state.gain[0])
        return Report(state.gain, found.cost if found else math.nan)

    def _open(self, state: Tuner) -> Situation:
        return Situation(self._info, self._terms, self._searcher, state.copy())
