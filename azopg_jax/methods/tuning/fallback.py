"""The search that needs no model, run on a tuning's calls, for what the models cannot settle.

It asks in rounds, in the midst of its steps, where its state cannot be stored. So what is stored is
its state before the step, and the trials that have answered it since. From those it is run again.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple, cast

import jax
import numpy as np
from jaxtyping import Float, Int

from azopg_jax.methods.base import Past, ProblemInfo, Steps, Trials, serve, starts_empty
from azopg_jax.methods.costs_only import CostsOnlyMethod
from azopg_jax.methods.costs_only.state import Search
from azopg_jax.methods.shared.initial_states import Starts
from azopg_jax.methods.shared.scales import Row
from azopg_jax.status import Ending, Work

Indices = Int[np.ndarray, " _"]


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Fallback:
    search: Search
    penalty: float = math.inf
    """On the constraints, in the merit that it minimises."""
    tape: Indices = starts_empty(int)
    """The trials that it has asked for in this step."""


class _Place(NamedTuple):
    search: Search
    steps: Steps[Search]
    ask: Trials
    answered: int


class Searcher:
    def __init__(
        self, info: ProblemInfo, cases: int, tolerance: float, strict: bool, samples: int
    ) -> None:
        alone = Starts(np.zeros((1, 1)), 1)
        info = dataclasses.replace(info, starts=alone, width=-(-info.width // cases))
        self._method = CostsOnlyMethod(info, tolerance, strict, samples, None)
        self._place: _Place | None = None

    @property
    def first_seed(self) -> int:
        return self._method.first_seed

    def fresh(self, parameters: Row, scales: Row, penalty: float, seeded: bool) -> Fallback:
        search = self._method.near(parameters[None], scales)
        search.diagnosis.varied = seeded
        return Fallback(search, penalty)

    def gain(self, fallback: Fallback) -> Row:
        return self._method.measured_gain(fallback.search)[0]

    def ending(self, fallback: Fallback) -> Ending | None:
        return serve(self._method.review(fallback.search, Work()))

    def advance(
        self,
        fallback: Fallback,
        merits: Float[np.ndarray, " trials"],
        trial_for: Callable[[Row, int], int],
    ) -> None:
        """Go on until it needs a trial that is not back, or has ended. NaN marks those."""
        while not fallback.search.verdict.outcome:
            place = self._place
            try:
                if not (place and place.search is fallback.search):
                    place = self._begin(fallback.search)
                while True:
                    self._place, (gains, _, seeds) = place, place.ask.inputs
                    end = place.answered + len(gains)
                    if len(fallback.tape) < end:
                        asked = list(map(trial_for, gains[:, 0], seeds.tolist()))
                        fallback.tape = np.append(fallback.tape, asked)
                    trials = fallback.tape[place.answered : end]
                    if trials.max() >= len(merits) or np.isnan(merits[trials]).any():
                        return
                    ask = cast(Trials, place.steps.send(merits[trials, None]))
                    place = place._replace(ask=ask, answered=end)
            except StopIteration as done:
                fallback.search, fallback.tape = done.value, fallback.tape[:0]

    def _begin(self, search: Search) -> _Place:
        opened = len(search.here.costs)
        steps = self._method.step(search) if opened else self._method.prepare(search, Past())
        return _Place(search, steps, cast(Trials, next(steps)), 0)
