"""One method that gets near the answer quickly, and then another that can show it to be one."""

import math
from typing import NamedTuple

from azopg_jax.methods.base import (
    Conclusion,
    Example,
    Method,
    Parameters,
    Past,
    Report,
    Scan,
    Steps,
    Tree,
    serve,
)
from azopg_jax.status import Ending, Work

_CHOICE_ROLLOUTS = 320
_CHOICE_SHARE = 0.05
"""So many, or that share of a budget, choose what the first method hands over."""


class HandoverState(NamedTuple):
    first: Tree
    second: Tree
    handed_over: bool = False


class Handover(Method[HandoverState]):
    batch_size = 0
    safeguarded = True
    examines = True
    draws_directions = False

    def __init__(self, first: Method[Tree], second: Method[Tree], budget: int | None) -> None:
        """The first one's `review` must need no rollouts."""
        self._first = first
        self._second = second
        self._budget = math.inf if budget is None else budget
        self.tasks = {**first.tasks, **second.tasks}

    def init(self, parameters: Parameters) -> HandoverState:
        return HandoverState(self._first.init(parameters), self._second.init(parameters))

    def warm_up(self, state: HandoverState) -> list[Example]:
        return [*self._first.warm_up(state.first), *self._second.warm_up(state.second)]

    def prepare(self, state: HandoverState, past: Past) -> Steps[HandoverState]:
        method, own = self._active(state)
        return self._with(state, (yield from method.prepare(own, past)))

    def scan(self, state: HandoverState) -> Scan | None:
        return None if state.handed_over or self._is_due(state) else self._first.scan(state.first)

    def scanned(self, state: HandoverState, part: Tree) -> HandoverState:
        return state._replace(first=self._first.scanned(state.first, part))

    def step(self, state: HandoverState) -> Steps[HandoverState]:
        if not state.handed_over and (ending := self._is_due(state)):
            allowance = min(_CHOICE_ROLLOUTS, _CHOICE_SHARE * self._budget)
            found = yield from self._first.conclude(state.first, ending, Work(), allowance)
            second = yield from self._second.prepare(self._second.init(found.parameters), Past())
            return state._replace(second=second, handed_over=True)
        method, own = self._active(state)
        return self._with(state, (yield from method.step(own)))

    def review(self, state: HandoverState, work: Work) -> Steps[Ending | None]:
        return (yield from self._second.review(state.second, work)) if state.handed_over else None

    def reserve(self, state: HandoverState, usual: int) -> int:
        method, own = self._active(state)
        return method.reserve(own, usual)

    def conclude(
        self, state: HandoverState, ending: Ending, work: Work, allowance: float
    ) -> Steps[Conclusion]:
        method, own = self._active(state)
        return method.conclude(own, ending, work, allowance)

    def report(self, state: HandoverState) -> Report:
        method, own = self._active(state)
        return method.report(own)

    def after_the_first(self, state: HandoverState, second: Tree) -> HandoverState:
        """For a run of a release that had only the second method."""
        return state._replace(second=second, handed_over=True)

    def _is_due(self, state: HandoverState) -> Ending | None:
        return serve(self._first.review(state.first, Work()))

    def _active(self, state: HandoverState) -> tuple[Method[Tree], Tree]:
        return (self._second, state.second) if state.handed_over else (self._first, state.first)

    def _with(self, state: HandoverState, own: Tree) -> HandoverState:
        return state._replace(second=own) if state.handed_over else state._replace(first=own)
