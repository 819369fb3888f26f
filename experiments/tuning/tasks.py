"""The tuning tasks: a process, a controller with a guess and bounds, and a cost.

No constant of the method was chosen on those that are `SET_ASIDE`, or that are drawn.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Float

import azopg_jax as az
from experiments.tuning import processes
from experiments.tuning.processes import STEPS, Signals, closed_loop, steady_gains

Vector = Float[np.ndarray, " d"]
_MOVES = 0.1
"""The charge on the moves of the inputs."""


def residuals(signals: Signals) -> Float[np.ndarray, " _"]:
    moves = np.diff(signals["input"], axis=0, prepend=0)
    return np.append(signals["error"], 3 * _MOVES * moves) / math.sqrt(STEPS)


def squared(signals: Signals) -> float:
    return float(np.sum(residuals(signals) ** 2))


def absolute(signals: Signals) -> float:
    moves = np.abs(signals["input"][1:] - signals["input"][:-1]).sum()
    return float(np.abs(signals["error"]).sum() + 3 * _MOVES * moves) / STEPS


def peak(signals: Signals) -> float:
    """The integral of the absolute error, and charges on the overshoot and the largest input."""
    largest = np.abs(signals["input"]).max()
    return absolute(signals) + 0.3 * max(-signals["error"].min(), 0) + 0.01 * largest


JUDGES = {"squared": squared, "absolute": absolute, "peak": peak, "constrained": absolute}


@dataclasses.dataclass(frozen=True)
class Task:
    process: str
    controller: str
    """P, I and D for each loop; lower case for a full matrix; B and F for one weight and filter.

    The filter acts on D alone, so without D it is a parameter that does nothing.
    """
    span: float
    guess: tuple[float, float, float]
    """Of each loop's P, I and D."""
    cost: str
    log: bool = True
    """Otherwise the bounds start at zero, and so does D."""
    limit: float = 10.0
    noise: float = 0.0
    """Of the sensors."""

    @property
    def name(self) -> str:
        return f"{self.process}; {self.controller}; {self.cost}" + "; noisy" * bool(self.noise)

    @functools.cached_property
    def table(self) -> Float[np.ndarray, "4 d"]:
        """Each parameter's start, bounds, and whether it is on a log scale."""
        n, columns = len(steady_gains(self.process)), []
        for letter in self.controller:
            if letter in "BF":
                lag = self.span / STEPS
                columns.append((1, 0, 1, 0) if letter == "B" else (3 * lag, lag / 3, 30 * lag, 1))
                continue
            size = self.guess["PID".index(letter.upper())]
            start = 0 if letter in "Dd" and not self.log else size
            own = (start, size / 20, 100 * size, 1) if self.log else (start, 0, 50 * size, 0)
            entries = np.eye(n).ravel() if letter.islower() else np.ones(n)
            columns += [own if entry else (0, -30 * size, 30 * size, 0) for entry in entries]
        return np.array(columns, float).T

    @functools.cached_property
    def _loop(self) -> Callable[..., Signals]:
        return closed_loop(self.process, self.span, self.limit)

    def simulate(self, x: Vector, seed: int = 0) -> Signals:
        n, rest = len(steady_gains(self.process)), list(x)
        given: dict[str, Any] = dict.fromkeys("PID", np.zeros((n, n)))
        given |= {"B": 1.0, "F": 3 * self.span / STEPS}
        for letter in self.controller:
            count = 1 if letter in "BF" else n * n if letter.islower() else n
            part, rest = np.array(rest[:count]), rest[count:]
            matrix = part.reshape(n, n) if letter.islower() else np.diag(part)
            given[letter.upper()] = float(part[0]) if letter in "BF" else matrix
        draws = np.random.default_rng(seed).normal(size=(STEPS, n)) if self.noise else 0
        return self._loop(*given.values(), self.noise * draws + np.zeros((STEPS, n)))

    @functools.cached_property
    def limits(self) -> dict[str, float]:
        overshoot = 0.04 if len(steady_gains(self.process)) == 1 else 0.3
        return {"overshoot": overshoot, "input": 0.4 * self.limit}

    @functools.cached_property
    def constraints(self) -> dict[str, Callable[[Signals], float]]:
        limits = {
            "overshoot": lambda signals: -signals["error"].min() - self.limits["overshoot"],
            "input": lambda signals: np.abs(signals["input"]).max() - self.limits["input"],
        }
        return limits if self.cost == "constrained" else {}

    def true_cost(self, x: Vector) -> float:
        """Infinite where a constraint is missed. With noise, the mean over seeds of its own."""
        runs = [self.simulate(x, 10**6 + seed) for seed in range(8 if self.noise else 1)]
        met = all(limit(runs[0]) <= 0 for limit in self.constraints.values())
        return float(np.mean([JUDGES[self.cost](run) for run in runs])) if met else math.inf

    def problem(self, from_signals: bool, watch: Callable[[Vector], object] = id) -> az.Tuning:
        """`watch` is shown every call."""
        judge, squares = JUDGES[self.cost], from_signals and self.cost == "squared"

        def simulate(x: Vector, seed: int = 0) -> Any:
            watch(x)
            signals = self.simulate(x, seed)
            return residuals(signals) if squares else signals if from_signals else judge(signals)

        start, low, high, log = self.table
        return az.Tuning(
            simulate if self.noise else lambda x: simulate(x),
            az.Parameter(start, low=low, high=high, log=log > 0),
            cost="squares" if squares else judge if from_signals else None,
            constraints=self.constraints or None,
        )


def _tasks(*loops: tuple[Any, ...]) -> list[Task]:
    """Each loop under every cost that it names."""
    return [
        Task(process, controller, span, guess, cost, **options)
        for process, controller, span, guess, costs, options in loops
        for cost in ("squared", *costs.split())
    ]


_LINEAR = {"log": False}
CHOSEN_ON = _tasks(
    ("three lags", "PID", 40, (0.3, 0.06, 0.1), "absolute constrained", {}),
    ("spread lags, 0.5", "PI", 25, (0.2, 0.1, 0), "peak constrained", _LINEAR),
    ("inverse response, 2", "PID", 70, (0.08, 0.02, 0.05), "peak", _LINEAR),
    ("delay and lag, 10", "PIDBF", 60, (1, 0.1, 0.3), "absolute constrained", {}),
    ("delay and two lags", "PID", 60, (0.3, 0.05, 0.2), "absolute", {"noise": 0.01}),
    ("oscillatory, 2", "PID", 40, (0.05, 0.05, 0.02), "peak", {"limit": 3}),
    ("unstable", "PID", 20, (2, 0.2, 1), "absolute", {}),
    ("Wood and Berry", "PI", 240, (0.8, 0.08, 0), "absolute constrained", {}),
    ("Wardle and Wood", "PID", 1200, (0.6, 0.01, 1), "peak", _LINEAR),
    ("Chien's reactor", "pi", 20, (0.6, 0.2, 0), "absolute", {}),
    ("Johansson's tanks", "piD", 600, (1, 0.02, 2), "peak", {"noise": 0.005}),
    ("Prett and Morari's fractionator", "pi", 2400, (0.3, 0.005, 0), "absolute", {}),
)
SET_ASIDE = _tasks(
    ("eight lags", "PID", 140, (0.12, 0.02, 0.2), "peak constrained", {}),
    ("spread lags, 0.2", "PID", 8, (1, 0.6, 0.08), "absolute constrained", _LINEAR),
    ("inverse response, 0.5", "PIDB", 50, (0.25, 0.06, 0.1), "absolute", {"noise": 0.01}),
    ("delay and lag, 0.5", "PI", 20, (0.08, 0.1, 0), "absolute constrained", _LINEAR),
    ("fast and slow", "PIDBF", 12, (8, 2, 0.3), "peak", {"limit": 60}),
    ("oscillatory, 5", "PID", 25, (0.1, 0.1, 0.02), "absolute", _LINEAR),
    ("integrator and lags", "PID", 60, (0.15, 0.005, 0.1), "peak", {"limit": 1}),
    ("Vinante and Luyben", "PID", 60, (1, 0.15, 0.15), "peak constrained", {}),
    ("Wood and Berry", "pi", 240, (0.8, 0.08, 0), "peak", _LINEAR),
    ("Ogunnaike and Ray", "PI", 400, (0.2, 0.03, 0), "absolute", {"noise": 0.005}),
    ("Vinante and Luyben", "pid", 60, (1, 0.15, 0.15), "absolute", {}),
    ("Ogunnaike and Ray", "piBF", 400, (0.2, 0.03, 0), "absolute", {}),
)


def drawn(first_seed: int, count: int = 15) -> list[Task]:
    """Random processes, of which a third have two loops, each with a timid guess."""
    loops = []
    for seed in range(first_seed, first_seed + count):
        random, paired, name = np.random.default_rng(seed), seed % 3 == 0, f"drawn {seed}"
        processes.PROCESSES[name], lag = processes.drawn(random, 1 + paired)
        controller = random.choice(["PI", "PID", "pi"] if paired else ["PI", "PID", "PIDBF"])
        cost = random.choice(["absolute", "peak"] + ["constrained"] * (not paired))
        guess = random.uniform(0.1, 0.4) * np.array([1, 1 / lag, lag / 10])
        options = {"log": random.random() < 0.7}
        loops.append((name, controller, (12 + 6 * paired) * lag, tuple(guess), cost, options))
    return _tasks(*loops)


def constrained(first_seed: int, count: int = 8) -> list[Task]:
    """More single loops, all of them with constraints."""
    tasks = [task for task in drawn(first_seed + 1000, 2 * count) if task.cost == "squared"]
    single = [task for task in tasks if len(steady_gains(task.process)) == 1]
    return [dataclasses.replace(task, cost="constrained") for task in single[:count]]
