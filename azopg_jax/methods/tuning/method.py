"""A tuning as a method. An update is one result, and the calls that take its worker's place."""

import math

import numpy as np

from azopg_jax.blas import serial_if_small
from azopg_jax.errors import log
from azopg_jax.methods import trials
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
)
from azopg_jax.methods.tuning import conclusion, intake
from azopg_jax.methods.tuning.fallback import Searcher
from azopg_jax.methods.tuning.history import History
from azopg_jax.methods.tuning.planner import Planner
from azopg_jax.methods.tuning.region import Region
from azopg_jax.methods.tuning.scales import bounds_of, first_knees
from azopg_jax.methods.tuning.state import Stage, Tuner
from azopg_jax.methods.tuning.terms import Terms
from azopg_jax.status import Ending, Work

_NOWHERE = Ending(
    "diverged",
    "Give a start that works, or charge a finite cost for a failure, which is less the later it "
    "comes.",
)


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
        knees = first_knees(info.initial_gain[0], bounds_of(info.bounds, gain.size))
        fallback = self._searcher.fresh(gain[0], knees, math.inf, False)
        tuner = Tuner(gain, History.empty(self._terms), knees, region, fallback)
        tuner.progress.rough, tuner.tolerance = self._terms.cost is None, self._tolerance
        return tuner

    def warm_up(self, state: Tuner) -> list[Ask]:
        return []

    def prepare(self, state: Tuner, past: Past) -> Steps[Tuner]:
        planner = self._planner(state)
        tuner = planner.tuner
        with np.errstate(all="ignore"):
            if changed := intake.judge_again(self._terms, tuner):
                log.warning("The cost or a constraint has changed, so the calls are judged anew.")
            if changed or tuner.tolerance != self._tolerance:
                planner.begin_again()
        tuner.width, tuner.tolerance, tuner.fault = self._info.width, self._tolerance, ""
        return tuner
        yield

    def step(self, state: Tuner) -> Steps[Tuner]:
        planner = self._planner(state)
        tuner, history = planner.tuner, planner.tuner.history
        with np.errstate(all="ignore"), serial_if_small(tuner.gain.size):
            planner.fill()
        if tuner.progress.stage == Stage.ENDED:
            return tuner
        calls = history.open_calls
        which, cases = history.calls[calls, :2].T
        inputs = history.parameters[which, None], 1.0 * cases[:, None], history.seeds[which]
        arrivals: Arrivals = yield Calls("costs", (0.0, math.inf), inputs, calls)
        tuner.width = arrivals.width or tuner.width
        with np.errstate(all="ignore"), serial_if_small(tuner.gain.size):
            for call, result in arrivals.results:
                if intake.receive(self._terms, tuner, call, result):
                    planner.take(history.calls[call, 0])
            history.thin_signals(planner.by_use)
        return tuner

    def review(self, state: Tuner, work: Work) -> Steps[Ending | None]:
        if state.fault:
            return Ending("failed", state.fault)
        if state.progress.stage != Stage.ENDED:
            return _NOWHERE if intake.is_hopeless(state) else None
        if state.progress.rough:
            return self._searcher.ending(state.fallback)
        return Ending(
            "converged",
            f"A model of the signals, checked round these parameters, puts the cost within "
            f"{self._tolerance:.1e} of a local minimum.",
        )
        yield

    def conclude(
        self, state: Tuner, ending: Ending, work: Work, allowance: float
    ) -> Steps[Conclusion]:
        return conclusion.conclude(self._terms, state, ending)
        yield

    def report(self, state: Tuner) -> Report:
        found = conclusion.measure(state)
        return Report(state.gain, found.cost if found else math.nan)

    def _planner(self, state: Tuner) -> Planner:
        return Planner(self._info, self._terms, self._searcher, state.copy())
