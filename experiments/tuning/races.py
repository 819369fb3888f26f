"""One method on one task, until it has tried parameters within 5% of the best."""

import math
import time
from collections.abc import Callable
from typing import Any

import numpy as np

import azopg_jax as az
from experiments.tuning import peers
from experiments.tuning.tasks import JUDGES, Task, Vector, residuals

WITHIN = 1.05
_MOST_TURNS = 80


def most_calls(task: Task) -> int:
    return 100 + 50 * task.table.shape[1]


class Race:
    def __init__(self, task: Task, best: float) -> None:
        self._task, self._target = task, WITHIN * best
        self.calls, self.reached = 0, math.inf
        self.crossed = False
        """Whether any call was outside the bounds."""

    def watch(self, x: Vector) -> None:
        self.calls += 1
        self.crossed |= bool(((x < self._task.table[1]) | (x > self._task.table[2])).any())
        if self.reached == math.inf and self._task.true_cost(x) <= self._target:
            self.reached = self.calls

    def ours(self, from_signals: bool, **options: Any) -> float:
        problem = self._task.problem(from_signals, self.watch)
        self._learn(problem, az.Stop(max_rollouts=most_calls(self._task)), **options)
        return self.reached

    def seconds(self, from_signals: bool, workers: int, wait: float, seed: int = 0) -> float:
        """On threads whose calls sleep. The method's own time counts."""
        ends = []

        def slow(x: Vector) -> None:
            began.append(time.perf_counter())
            time.sleep(wait)
            if self._task.true_cost(x) <= self._target:
                ends.append(time.perf_counter() - began[0])
                self.reached = len(began)

        began: list[float] = []
        stop, engine = az.Stop(max_seconds=_MOST_TURNS * wait), az.Threads(workers=workers)
        self._learn(self._task.problem(from_signals, slow), stop, engine=engine, seed=seed)
        return min(ends, default=math.inf)

    def _learn(self, problem: az.Tuning, stop: az.Stop, **options: Any) -> None:
        az.learn(problem, stop=stop, callback=lambda _: self.reached < math.inf, **options)

    def against(self, peer: peers.Peer) -> float:
        def watch(x: Vector) -> None:
            self.watch(x)
            if self.reached < math.inf or self.calls >= most_calls(self._task):
                raise peers.Over

        peers.run(peer, _box(self._task, watch, peer is peers.least_squares))
        return self.reached


def _box(task: Task, watch: Callable[[Vector], None], squares: bool = False) -> peers.Box:
    judges = JUDGES[task.cost], *task.constraints.values()

    def simulate(x: Vector) -> Vector:
        watch(x)
        signals = task.simulate(x)
        return residuals(signals) if squares else np.array([judge(signals) for judge in judges])

    return peers.Box(task.problem(from_signals=True), simulate)


def least_cost(task: Task, calls: int, start: Vector | None = None) -> float:
    return task.true_cost(best_found(task, calls, start))


def best_found(task: Task, calls: int, start: Vector | None = None) -> Vector:
    """By pycma with restarts from the guess, or from `start` by a simplex that stays near."""
    count, found = 0, []

    def watch(x: Vector) -> None:
        nonlocal count
        if (count := count + 1) > calls:
            raise peers.Over

    def attempt(box: peers.Box, number: int) -> None:
        found.append(box.best)
        if start is None:
            box.best = 0 * box.best
            peers.pycma(box, number)
        else:
            peers.nelder_mead(box, 500 + number)

    box = _box(task, watch)
    if start is not None:
        box.merit(box.scales.points(start))
    peers.run(attempt, box)
    return min(map(box.scales.parameters, (*found, box.best)), key=task.true_cost)
