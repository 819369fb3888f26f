"""A direct search, run on a tuning's trials, for what the surrogates cannot settle.

It asks in rounds, in the midst of its steps, where its state cannot be stored. So what is stored is
its state before the step, and the trials that have answered it since. From those it is run again.
"""

import math
from typing import NamedTuple, cast

import numpy as np
from jaxtyping import Float

from azopg_jax.methods.base import Indices, Steps, Tree, Trials, Vector
from azopg_jax.methods.shared.direct_search import DirectSearch
from azopg_jax.status import Ending


class Fallback(NamedTuple):
    search: Tree
    penalty: float = math.inf
    """On the constraints, in the merit that it minimises."""
    tape: Indices = np.zeros(0, int)
    """The trials that it has asked for in this step."""


class _Suspended(NamedTuple):
    """A step that waits for the answer to `ask`."""

    search: Tree
    steps: Steps[Tree]
    ask: Trials
    answers: Float[np.ndarray, " answered"]


class FallbackSearch:
    """It keeps the step that it last ran, which only saves running that again from its start."""

    def __init__(self, method: DirectSearch[Tree]) -> None:
        self._method = method
        self._suspended: _Suspended | None = None
        self.first_seed = method.first_seed

    def init(self, parameters: Vector, scales: Vector, penalty: float, seeded: bool) -> Fallback:
        return Fallback(self._method.init_near(parameters, scales, seeded), penalty)

    def incumbent(self, fallback: Fallback) -> tuple[Vector, float]:
        return self._method.incumbent(fallback.search)

    def ending(self, fallback: Fallback) -> Ending | None:
        return self._method.ending(fallback.search)

    def advance(
        self, fallback: Fallback, merits: Float[np.ndarray, " trials"]
    ) -> tuple[Fallback, list[tuple[Vector, int]]]:
        """Go on until it has ended, waits for a trial whose merit is NaN, or wants new trials.

        Those are given with their seeds, and must be added to its tape.
        """
        while not self.ending(fallback):
            answers = merits[fallback.tape]
            step = self._resume(fallback.search, answers)
            try:
                while True:
                    parameters, _, seeds = step.ask.inputs
                    end = len(step.answers) + len(seeds)
                    if len(answers) < end or np.isnan(answers[:end]).any():
                        self._suspended = step
                        wanted = list(zip(parameters, seeds.tolist(), strict=True))
                        return fallback, wanted if len(answers) < end else []
                    ask = cast(
                        Trials, step.steps.send(answers[len(step.answers) : end, None].copy())
                    )
                    step = step._replace(ask=ask, answers=answers[:end])
            except StopIteration as done:
                fallback = Fallback(done.value, fallback.penalty)
        return fallback, []

    def _resume(self, search: Tree, answers: np.ndarray) -> _Suspended:
        kept = self._suspended
        self._suspended = None
        same_step = kept is not None and kept.search is search
        if kept and same_step and np.array_equal(kept.answers, answers[: len(kept.answers)]):
            return kept
        steps = self._method.advance(search)
        return _Suspended(search, steps, cast(Trials, next(steps)), np.zeros(0))
