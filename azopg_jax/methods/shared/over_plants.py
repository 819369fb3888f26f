"""Any method on an ensemble. Each of its trials is made on every plant, and it is told the mean."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from azopg_jax.jax_support.runtime import pytree
from azopg_jax.methods.base import (
    Answer,
    Conclusion,
    Example,
    Method,
    Parameters,
    Past,
    ProblemInfo,
    Report,
    Rows,
    Scan,
    Steps,
    Task,
    Tree,
    Trials,
)
from azopg_jax.methods.shared import trials
from azopg_jax.rollouts.ensemble import EnsembleKernel
from azopg_jax.status import Ending, Work, plants_named

_FINAL_SAMPLES = 256
_UNSETTLED = 1.5
"""Over twice the time, the cost of a plant that has settled grows by less than this factor."""
_TRAITS = "batch_size fresh safeguarded compares_costs unit_states draws_directions stream"


@pytree
class OnPlant:
    """A task on one plant, whose number is the last of the inputs."""

    task: Task

    def __call__(self, kernel: EnsembleKernel, shared: Tree, inputs: tuple[Any, ...]) -> Rows:
        return kernel.on(inputs[-1][0], lambda own: self.task(own, shared, inputs[:-1]))


class OverPlants(Method[Tree]):
    def __init__(self, method: Method[Tree], info: ProblemInfo, horizon: float | None) -> None:
        """`horizon` is that of the costs, unless the method chooses it."""
        self._method = method
        self._info = info
        self._horizon = horizon
        self._n_plants = info.n_plants
        vars(self).update({name: getattr(method, name) for name in _TRAITS.split()})
        self.examines = method.examines
        self._own_tasks: dict[str, Task] = {"costs": trials.CostTask(), **method.tasks}
        on_a_plant = {_on_a_plant(name): OnPlant(task) for name, task in self._own_tasks.items()}
        self.tasks = {**method.tasks, **on_a_plant}

    def init(self, parameters: Parameters) -> Tree:
        return self._method.init(parameters)

    def warm_up(self, state: Tree) -> Sequence[Example]:
        asks = self._method.warm_up(state)
        return [self._for_all(ask) if isinstance(ask, Trials) else ask for ask in asks]

    def prepare(self, state: Tree, past: Past) -> Steps[Tree]:
        return self._averaging(self._method.prepare(state, past))

    def step(self, state: Tree) -> Steps[Tree]:
        return self._averaging(self._method.step(state))

    def scan(self, state: Tree) -> Scan | None:
        return self._method.scan(state)

    def as_used(self) -> dict[str, object]:
        return self._method.as_used()

    def review(self, state: Tree, work: Work) -> Steps[Ending | None]:
        return self._averaging(self._method.review(state, work))

    def report(self, state: Tree) -> Report:
        return self._method.report(state)

    def reserve(self, state: Tree, usual: int) -> int:
        own = self._method.reserve(state, usual // self._n_plants) * self._n_plants
        return own if self._info.is_judged else 2 * own

    def conclude(
        self, state: Tree, ending: Ending, work: Work, allowance: float
    ) -> Steps[Conclusion]:
        each = allowance / self._n_plants
        count = 0 if self._info.is_judged else int(min(each / 4, _FINAL_SAMPLES))
        left = each if math.isinf(each) else int(each) - 2 * count
        found = yield from self._averaging(self._method.conclude(state, ending, work, left))
        horizon = self._horizon or found.horizon
        if not (count and horizon > 0):
            return found
        costs, later = yield from self._costs_of_each(found.parameters, horizon, count)
        ending = found.ending
        if (failing := ~np.isfinite(costs)).any():
            status = "stopped" if ending.status == "converged" else ending.status
            ending = ending._replace(status=status).adding(
                f"The gain is unstable on {plants_named(failing)}, from some initial states."
            )
        if (growing := ~(later <= _UNSETTLED * costs) & ~failing).any():
            ending = ending.adding(
                f"The gain is unstable on {plants_named(growing)}, or slow to settle: the cost "
                f"still grows after t = {horizon:.3g}."
            )
        return found._replace(ending=ending, plant_costs=costs)

    def _costs_of_each(
        self, parameters: Parameters, horizon: float, count: int
    ) -> Steps[Float[np.ndarray, "2 plants"]]:
        """From fresh initial states: over the horizon, and over twice that."""
        random = np.random.default_rng([self._info.seed, 7])
        states, seeds = (
            part[:count] for part in self._info.initial_states.stratified(random, count)
        )
        rows = np.tile(parameters, (count, 1))
        means = []
        for time in (horizon, 2 * horizon):
            costs = yield self._for_all(trials.ask(rows, states, seeds, time))
            with np.errstate(over="ignore"):
                means.append(np.asarray(costs, float).reshape(self._n_plants, -1).mean(axis=1))
        return np.array(means)

    def _averaging(self, steps: Steps[Answer]) -> Steps[Answer]:
        answer = None
        while True:
            try:
                ask = steps.send(answer)
            except StopIteration as end:
                return end.value
            if isinstance(ask, Trials):
                answer = self._combined(ask, (yield self._for_all(ask)))
            else:
                answer = yield ask

    def _for_all(self, ask: Trials) -> Trials:
        inputs = [np.concatenate([part] * self._n_plants) for part in ask.inputs]
        plants = np.repeat(np.arange(self._n_plants, dtype=np.int32), len(ask.inputs[0]))
        task = _on_a_plant(ask.task)
        return ask._replace(task=task, inputs=(*inputs, plants), n_plants=self._n_plants)

    def _combined(self, ask: Trials, rows: Float[Any, "all width"]) -> Rows:
        """A task may name the columns of which the largest counts, and not the mean."""
        table = np.asarray(rows, float).reshape(self._n_plants, -1, rows.shape[1])
        worst = list(getattr(self._own_tasks[ask.task], "worst_columns", ()))
        with np.errstate(over="ignore", invalid="ignore"):
            combined = table.mean(axis=0)
        combined[:, worst] = table[..., worst].max(axis=0)
        return combined


def _on_a_plant(task: str) -> str:
    return f"{task} on a plant"
