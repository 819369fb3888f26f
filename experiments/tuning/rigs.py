"""A tuning's task as a rig gives it: with noise, with uneven logs, or with limits not to break."""

import dataclasses
import functools
import math
import runpy
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.signal

import azopg_jax as az
from experiments.common import say
from experiments.tuning import peers, races
from experiments.tuning.tasks import JUDGES, Task, Vector

Signals = dict[str, Any]

_DRIFT = 0.02
_NOISE = 0.3
"""The scale's deviation from run to run; and the noise, as a share of the best design's signals."""
_SLOW_SAMPLES = 20
"""The time constant of the half of it that is slow."""


@dataclasses.dataclass(frozen=True)
class Rig:
    name: str
    parameter: az.Parameter
    simulate: Callable[[Vector], Signals]
    cost: Callable[[Signals], float]
    constraints: dict[str, Callable[[Signals], float]]
    """Each is a share of its limit."""
    best: Vector

    @property
    def d(self) -> int:
        return len(self.best)

    @functools.cached_property
    def least(self) -> float:
        return self.cost(self.simulate(self.best))

    def values(self, signals: Signals) -> Vector:
        return np.array([judge(signals) for judge in (self.cost, *self.constraints.values())])

    def judged(self, x: Vector) -> tuple[float, float]:
        """The true cost ÷ the best, and the worst constraint."""
        cost, *limits = np.nan_to_num(self.values(self.simulate(x)), nan=math.inf)
        return cost / self.least, max(limits, default=-1.0)

    def options(self, **others: Any) -> dict[str, Any]:
        given = {"parameters": self.parameter, "cost": self.cost, "constraints": self.constraints}
        return given | others

    def noisy(self, seed: int) -> Callable[[Vector], Signals]:
        random = np.random.default_rng([seed, 9])
        pole = math.exp(-1 / _SLOW_SAMPLES)
        best = self.simulate(self.best)
        # The constants among a file's signals, and a level that it regulates about, are no size.
        is_own = isinstance(self.simulate, Simulated)
        sizes = {k: np.sqrt(np.mean(v**2, axis=0)) if is_own else v.std() for k, v in best.items()}

        def measured(x: Vector) -> Signals:
            scale = 1 + _DRIFT * random.normal()
            found = {}
            for name, signal in self.simulate(x).items():
                white, driving = random.normal(size=(2, *signal.shape))
                driving[1:] *= math.sqrt(1 - pole**2)
                slow = scipy.signal.lfilter([1], [1, -pole], driving, axis=0)
                level = 0 if is_own else best[name].mean()
                noise = _NOISE * sizes[name] * (white + slow) / math.sqrt(2)
                found[name] = level + scale * (signal - level) + noise
            return found

        return measured

    def against(self, peer: peers.Peer, run: Any, calls: int, seed: int) -> list[tuple[Any, Any]]:
        """The peer's trials, each with its measured values, in the order that they were made."""
        tried: list[tuple[Any, Any]] = []

        def simulate(x: Vector) -> Vector:
            if len(tried) == calls:
                raise peers.Over
            x = np.where(self.parameter.integer, np.round(x), x)
            tried.append((x, np.nan_to_num(self.values(run(x)), nan=math.inf)))
            return tried[-1][1]

        peers.run(peer, peers.Box(az.Tuning(run, **self.options()), simulate), seed)
        return tried


@dataclasses.dataclass(frozen=True)
class Simulated:
    task: Task

    def __call__(self, x: Vector) -> Signals:
        return self.task.simulate(x)


def of_task(task: Task) -> Rig:
    task = dataclasses.replace(task, noise=0.0)
    ours = az.learn(task.problem(True), stop=az.Stop(max_rollouts=races.most_calls(task)))
    best = min(
        ours.parameters, races.best_found(task, 300 * len(ours.parameters)), key=task.true_cost
    )
    start, low, high, log = task.table
    shares = {
        name: lambda signals, name=name: task.constraints[name](signals) / task.limits[name]
        for name in task.constraints
    }
    parameter = az.Parameter(start, low, high, log > 0)
    return Rig(task.name, parameter, Simulated(task), JUDGES[task.cost], shares, best)


def of_files(folder: str) -> Iterator[Rig]:
    """Each has `signals`, `judge`, `CONSTRAINTS`, `NAMES`, `GUESS`, `BOUNDS`, and a comment that
    says where its best is, as `# At [1, 2]`."""
    for path in sorted(Path(folder).glob("constrained/*.py")) if folder else ():
        try:
            found = runpy.run_path(str(path))
            found["signals"](found["GUESS"])
        except (ImportError, FileNotFoundError) as error:
            say(f"{path.stem} is left out: {error}")
            continue
        integer = np.isin(found["NAMES"], found.get("INTEGERS", []))
        best = np.array(path.read_text().split("# At [")[1].split("]")[0].split(","), float)
        parameter = az.Parameter(found["GUESS"], *np.transpose(found["BOUNDS"]), True, integer)
        yield Rig(
            path.stem, parameter, found["signals"], found["judge"], found["CONSTRAINTS"], best
        )
