"""A local method from several initial guesses in turn, of which the best result is kept."""

import abc
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from azopg_jax.methods.base import (
    Conclusion,
    Example,
    Method,
    Parameters,
    Past,
    ProblemInfo,
    Report,
    State,
    Steps,
    Tree,
    Vector,
)
from azopg_jax.methods.shared import constants
from azopg_jax.status import Ending, Work


class LocalMethod(Method[State]):
    """It finds a local minimum, and its `review` needs no rollouts."""

    default_runs = 1

    def restart(self, run: int, random_guess: Parameters) -> State:
        """The first state of a later run."""
        return self.init(random_guess)

    @abc.abstractmethod
    def scales(self, state: State) -> Vector:
        """For each free parameter, a change that would matter."""

    def comparable_cost(self, state: State) -> float:
        """What runs are compared by. NaN if there is none."""
        return self.report(state).measured_cost


class RestartState(NamedTuple):
    parameters: Parameters
    """Those of `current`, or once all runs have ended those of `best`."""
    current: Tree
    best: Tree
    """Of the runs that have ended. Until one has, it has no cost."""
    ended: int = 0
    over: bool = False


class Restarts(Method[RestartState]):
    batch_size = 0
    safeguarded = True

    def __init__(self, method: LocalMethod[Tree], info: ProblemInfo, n_runs: int | None) -> None:
        self._method = method
        self._info = info
        self._n_runs = n_runs or method.default_runs
        self.tasks = method.tasks
        self.examines = method.examines

    def init(self, parameters: Parameters) -> RestartState:
        method = self._method
        return RestartState(parameters, method.init(parameters), method.init(parameters))

    def warm_up(self, state: RestartState) -> Sequence[Example]:
        return self._method.warm_up(state.current)

    def prepare(self, state: RestartState, past: Past) -> Steps[RestartState]:
        method = self._method
        if state.over:  # The best goes on, as it may have been given a tighter tolerance.
            best = method.init(state.parameters)
            state = state._replace(best=best, ended=state.ended - 1, over=False)
        elif state.ended:  # Under another horizon, the cost of the best no longer stands.
            best = yield from method.prepare(state.best, past)
            if math.isinf(self._cost(best)):
                state = state._replace(best=best)
        current = yield from method.prepare(state.current, past)
        return (yield from self._advance(state, current))

    def step(self, state: RestartState) -> Steps[RestartState]:
        current = yield from self._method.step(state.current)
        return (yield from self._advance(state, current))

    def review(self, state: RestartState, work: Work) -> Steps[Ending | None]:
        if not state.over:
            return None
        ending = yield from self._method.review(state.best, work)
        if ending is None or state.ended == 1 or ending.exit_code:
            return ending
        return ending._replace(message=f"{ending.message} It is the best of {state.ended} starts.")

    def conclude(
        self, state: RestartState, ending: Ending, work: Work, allowance: float
    ) -> Steps[Conclusion]:
        return (yield from self._method.conclude(self._leader(state), ending, work, allowance))

    def reserve(self, state: RestartState, usual: int) -> int:
        return self._method.reserve(self._leader(state), usual)

    def report(self, state: RestartState) -> Report:
        return self._method.report(self._leader(state))

    def _leader(self, state: RestartState) -> Tree:
        best = self._cost(state.best)
        return state.current if math.isinf(best) or self._cost(state.current) < best else state.best

    def _cost(self, run: Tree) -> float:
        cost = self._method.comparable_cost(run)
        return math.inf if math.isnan(cost) else cost

    def _merit(self, run: Tree) -> Steps[float]:
        ending = yield from self._method.review(run, Work())
        cost = self._cost(run)
        if ending and ending.status == "converged":
            return cost
        return cost + constants.UNPROVEN_MARGIN * abs(cost)

    def _advance(self, state: RestartState, current: Tree) -> Steps[RestartState]:
        """Take in the current run's new state. If that has ended, begin the next."""
        method = self._method
        while (yield from method.review(current, Work())):
            new = yield from self._merit(current)
            old = yield from self._merit(state.best)
            best = current if new < old or math.isinf(old) else state.best
            ended = state.ended + 1
            state = state._replace(best=best, ended=ended, over=ended >= self._n_runs)
            if state.over:
                current = best
                break
            restarted = method.restart(ended, self._random_guess(state))
            current = yield from method.prepare(restarted, Past())
        return state._replace(parameters=method.report(current).parameters, current=current)

    def _random_guess(self, state: RestartState) -> Parameters:
        """Round the initial guess, within a decade of the distance that the best run went."""
        random = np.random.default_rng([self._info.seed, state.ended, 2])
        guess = self._info.initial_parameters.copy()
        free = self._info.free
        distances = np.abs(self._method.report(state.best).parameters - guess)[free]
        scales = np.maximum(distances, self._method.scales(state.best))
        guess[free] += scales * random.standard_normal(len(free)) * 10 ** random.uniform(-1, 1)
        return guess
