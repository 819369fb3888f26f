"""A local method from several gains in turn, of which the best is kept."""

import abc
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from azopg_jax.methods.base import (
    Ask,
    Conclusion,
    Gain,
    Method,
    Past,
    ProblemInfo,
    Report,
    State,
    Steps,
    Tree,
)
from azopg_jax.status import Ending, Work

_UNPROVEN = 1e-4
"""The share by which a gain that has not converged must beat one that has."""


class LocalMethod(Method[State]):
    """It finds a local minimum, and its `review` needs no rollouts."""

    usual_starts = 1

    def again(self, attempt: int, scattered: Gain) -> State:
        """The first state of a later start, for which that random gain is offered."""
        return self.init(scattered)

    @abc.abstractmethod
    def scales(self, state: State) -> Float[np.ndarray, " d"]:
        """For each free entry, a change that would matter."""

    def standing(self, state: State) -> float:
        """The cost that starts are compared by. NaN if there is none."""
        return self.report(state).measured_cost


class Attempts(NamedTuple):
    gain: Gain
    """That of `current`, or once all have ended that of `best`."""
    current: Tree
    best: Tree
    """Of those that have ended. Until one has, it has no cost."""
    ended: int = 0
    over: bool = False


class Restarts(Method[Attempts]):
    batch_size = 0
    safeguarded = True

    def __init__(self, method: LocalMethod[Tree], info: ProblemInfo, starts: int | None) -> None:
        self._method, self._info = method, info
        self.starts = starts or method.usual_starts
        self.tasks, self.examines = method.tasks, method.examines

    def init(self, gain: Gain) -> Attempts:
        return Attempts(gain, self._method.init(gain), self._method.init(gain))

    def warm_up(self, state: Attempts) -> list[Ask]:
        return self._method.warm_up(state.current)

    def prepare(self, state: Attempts, past: Past) -> Steps[Attempts]:
        method = self._method
        if state.over:  # The best goes on, as it may have been given a tighter tolerance.
            state = state._replace(best=method.init(state.gain), ended=state.ended - 1, over=False)
        elif state.ended:  # Under another horizon, the cost of the best no longer stands.
            best = yield from method.prepare(state.best, past)
            state = state._replace(best=best if math.isinf(self._cost(best)) else state.best)
        return (yield from self._with(state, (yield from method.prepare(state.current, past))))

    def step(self, state: Attempts) -> Steps[Attempts]:
        return (yield from self._with(state, (yield from self._method.step(state.current))))

    def review(self, state: Attempts, work: Work) -> Steps[Ending | None]:
        if not state.over:
            return None
        ending = yield from self._method.review(state.best, work)
        if ending is None or state.ended == 1 or ending.exit_code:
            return ending
        return ending._replace(message=f"{ending.message} It is the best of {state.ended} starts.")

    def conclude(
        self, state: Attempts, ending: Ending, work: Work, allowance: float
    ) -> Steps[Conclusion]:
        return (yield from self._method.conclude(self._leader(state), ending, work, allowance))

    def reserve(self, state: Attempts, usual: int) -> int:
        return self._method.reserve(self._leader(state), usual)

    def report(self, state: Attempts) -> Report:
        return self._method.report(self._leader(state))

    def _leader(self, state: Attempts) -> Tree:
        best = self._cost(state.best)
        return state.current if math.isinf(best) or self._cost(state.current) < best else state.best

    def _cost(self, inner: Tree) -> float:
        cost = self._method.standing(inner)
        return math.inf if math.isnan(cost) else cost

    def _rank(self, inner: Tree) -> Steps[float]:
        ending, cost = (yield from self._method.review(inner, Work())), self._cost(inner)
        return cost if ending and ending.status == "converged" else cost + _UNPROVEN * abs(cost)

    def _with(self, state: Attempts, current: Tree) -> Steps[Attempts]:
        """Take in the current start's new state. If that has ended, begin the next."""
        method = self._method
        while (yield from method.review(current, Work())):
            new, old = (yield from self._rank(current)), (yield from self._rank(state.best))
            best = current if new < old or math.isinf(old) else state.best
            ended = state.ended + 1
            state = state._replace(best=best, ended=ended, over=ended >= self.starts)
            if state.over:
                current = best
                break
            current = yield from method.prepare(method.again(ended, self._scatter(state)), Past())
        return state._replace(gain=method.report(current).gain, current=current)

    def _scatter(self, state: Attempts) -> Gain:
        info, best = self._info, self._method.report(state.best).gain
        random = np.random.default_rng([info.seed, state.ended, 2])
        gain, free = info.initial_gain.copy(), info.free
        scales = np.maximum(np.abs(best - gain).flat[free], self._method.scales(state.best))
        gain.flat[free] += scales * random.standard_normal(len(free)) * 10 ** random.uniform(-1, 1)
        return gain
