"""Other people's simulators, from a folder of files, after so many calls.

Each file has `cost(parameters)`, `NAMES`, `GUESS` and `BOUNDS`. A noisy one takes a `seed`, and has
`true_cost` as well.
"""

import math
import runpy
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

import azopg_jax as az
from experiments.common import say
from experiments.tuning import peers

BUDGETS = (50, 200)


class Other:
    def __init__(self, path: Path) -> None:
        self.name, found = path.stem, runpy.run_path(str(path))
        self._cost, self._true_cost = found["cost"], found.get("true_cost", found["cost"])
        self._start = az.Parameter(found["GUESS"], *np.transpose(found["BOUNDS"]), log=True)
        self._cost(found["GUESS"])

    @property
    def problem(self) -> az.Tuning:
        return az.Tuning(self._cost, self._start)

    def ours(self, seed: int) -> list[float]:
        stops = (az.Stop(max_rollouts=budget) for budget in BUDGETS)
        results = (az.learn(self.problem, stop=stop, seed=seed) for stop in stops)
        return [self._true_cost(result.parameters) for result in results]

    def theirs(self, peer: peers.Peer, seed: int) -> list[float]:
        tried: list[tuple[float, Any]] = []

        def simulate(x: np.ndarray) -> np.ndarray:
            if len(tried) == BUDGETS[-1]:
                raise peers.Over
            try:
                cost = self._cost(x)
            except (IndexError, ValueError):
                cost = math.nan
            tried.append((math.inf if math.isnan(cost) else cost, x))
            return np.array([tried[-1][0]])

        peers.run(peer, peers.Box(self.problem, simulate), seed)
        return [self._true_cost(min(tried[:budget], key=lambda t: t[0])[1]) for budget in BUDGETS]


def load(folder: str) -> Iterator[Other]:
    for path in sorted(Path(folder).glob("*.py")) if folder else ():
        if path.stem.startswith("gymnax"):  # Its calls are quick, and come in thousands.
            continue
        try:
            yield Other(path)
        except ImportError as error:
            say(f"{path.stem} is left out: {error}")


def rows(folder: str, seeds: int) -> list[dict[str, Any]]:
    """The median over the seeds, for each method."""
    found = []
    for other in load(folder):
        costs = {"ours": [other.ours(seed) for seed in range(seeds)]}
        for name, peer in peers.PEERS.items():
            costs[name] = [other.theirs(peer, seed) for seed in range(seeds)]
        for index, budget in enumerate(BUDGETS):
            ours, *theirs = (float(np.median(each, axis=0)[index]) for each in costs.values())
            row = {"task": other.name, "calls": budget} | dict(
                zip(costs, (ours, *theirs), strict=True)
            )
            found.append(row | {"ours ÷ the best peer's": ours / min(theirs)})
        say(other.name)
    return found
