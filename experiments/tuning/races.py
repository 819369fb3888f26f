"""One method on one task, until it has tried parameters within 5% of the best."""

import math
from collections.abc import Callable

import numpy as np

from experiments.tuning import peers
from experiments.tuning.tasks import JUDGES, Task, Vector, residuals

WITHIN = 1.05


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
    return min(task.true_cost(box.scales.parameters(point)) for point in (*found, box.best))
