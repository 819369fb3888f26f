"""`make costs`: `method=auto` on plants that give costs alone, beside its peers."""

import itertools
import logging
import math
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import cma
import numpy as np
import threadpoolctl

import azopg_jax as az
from azopg_jax.rollouts.calls.caller import Arguments
from azopg_jax.rollouts.calls.results import Failure, cost_of
from experiments import black_boxes
from experiments.black_boxes import PEERS, Race
from experiments.common import PROBLEM, Limit, launch, say, stated_horizon, table
from experiments.machines import MACHINES

ALONE = az.Threads(workers=1)
BUDGET = az.Stop(max_rollouts=50_000)
TASKS = {
    "InvertedPendulum-v5": (950, 600),
    "InvertedDoublePendulum-v5": (9100, 2500),
    "Swimmer-v5": (325, 400),
}
"""With the mean return to reach, and the episodes after which a run is given up."""
_DRAWN = 12
Row = tuple[str, str, Any]


def main(
    folder: str = "",
    parts: tuple = ("exact", "noisy", "errors", "machines", "workers", "gymnasium"),
    seeds: int = 1,
    tasks: tuple = tuple(TASKS),
    task_seeds: int = 5,
    peer_calls: int = 100_000,
    peer_seconds: float = math.inf,
    decades: float = 0.0,
) -> None:
    """The linear plants are those of up to 12 states in `folder`, or with none are drawn afresh.

    Those that are drawn have their states and inputs in units of up to 10^±`decades`.
    A peer has `peer_calls` to arrive. `peer_seconds` only serves to cut a trial run short.
    """
    logging.getLogger("azopg_jax").setLevel(logging.ERROR)
    threadpoolctl.threadpool_limits(1, "blas")
    found = {path.stem: az.load_plant(path) for path in sorted(Path(folder).glob("*.npz"))}
    plants = {name: plant for name, plant in found.items() if folder and plant.n <= 12}
    plants = plants or {f"drawn {k}": black_boxes.drawn(k, decades) for k in range(_DRAWN)}
    limit = Limit(peer_calls, peer_seconds)
    measure: dict[str, Callable[[], Iterator[Row]]] = {
        "exact": lambda: _linear(plants, 0, 1e-3, 10**6, seeds, limit),
        "noisy": lambda: _linear(plants, 0.01, 1e-2, 200_000, 1, limit),
        "errors": lambda: _errors(plants),
        "machines": _machines,
        "workers": _workers,
        "gymnasium": lambda: _gymnasium(tasks, task_seeds),
    }
    rows = [row for part in parts for row in measure[part]()]
    table("targets", [dict(zip(("from K = 0", "must", "measured"), r, strict=True)) for r in rows])


def _linear(
    plants: dict[str, az.LQR], noise: float, target: float, calls: int, seeds: int, limit: Limit
) -> Iterator[Row]:
    rows, false, kept = [], 0, 0
    for name, plant in plants.items():
        runs = [_learn_linear(plant, noise, target, calls, seed) for seed in range(seeds)]
        reached, gaps, results = zip(*runs, strict=True)
        kept += max(gaps) <= target
        false += sum(r.status == "converged" and gap > target for _, gap, r in runs)
        row = {"plant": name, "status": "/".join(sorted({result.status for result in results}))}
        row |= {"worst gap": f"{max(gaps):.0e}", "ours": float(np.median(reached))}
        row |= {"to the end": float(np.median([result.rollouts for result in results]))}
        for peer, solve in PEERS.items():  # One that fails gets a second try, at another horizon.
            races = (Race(plant, noise, target, limit, span) for span in (8, 3))
            row[peer] = next(filter(math.isfinite, (race.run(solve) for race in races)), math.inf)
        rows.append(row)
        say(f"{name}: {row['status']}")
    table(f"noise_{noise:g}", rows)
    what = f"{noise:.0%} noise, within {target:g}"
    yield f"{what}: plants whose final gain is, of {len(rows)}", "14" if noise else "all", kept
    yield f"{what}: runs that converged outside it", "0", false
    ended = [row["to the end"] / row["ours"] for row in rows if math.isfinite(row["ours"])]
    yield f"{what}: calls to the end ÷ calls until within it", "", np.exp(np.log(ended).mean())
    for peer in PEERS:
        both = [row[peer] / row["ours"] for row in rows if math.isfinite(row[peer] + row["ours"])]
        solved, wins = sum(math.isfinite(r[peer]) for r in rows), sum(ratio < 1 for ratio in both)
        ratio = f"{np.exp(np.log(both).mean()):.2f}" if both else "none"
        must = "3" if peer == "pycma" and not noise else ""
        yield f"{what}: {peer}'s calls ÷ ours", must, f"{ratio}; solves {solved}, wins {wins}"


def _learn_linear(
    plant: az.LQR, noise: float, target: float, calls: int, seed: int
) -> tuple[float, float, az.Result]:
    """The calls until the gain was within the target, the final gap, and the result."""
    best, reached = az.cost(plant, az.optimal_gain(plant)), []

    def watch(now: Any) -> None:
        if not reached and az.cost(plant, now.gain) <= (1 + target) * best:
            reached.append(now.rollouts)

    problem, stop = black_boxes.simulator(plant, noise, seed), az.Stop(max_rollouts=calls)
    result = az.learn(problem, method="auto", engine=ALONE, stop=stop, seed=seed, callback=watch)
    return min(reached, default=math.inf), az.cost(plant, result.gain) / best - 1, result


def _errors(plants: dict[str, az.LQR], runs: int = 200) -> Iterator[Row]:
    """Against the mean over all initial states, up to the horizon that each run names."""
    misses, worse = [], 0
    for seed, plant in zip(range(runs), itertools.cycle(plants.values())):
        stop = az.Stop(max_rollouts=(30, 60, 120, 250, 500, 1000)[seed % 6])
        problem = black_boxes.simulator(plant, 0.01 * (seed % 5 == 0), seed)
        result = az.learn(problem, method="auto", engine=ALONE, stop=stop, seed=seed)
        horizon = stated_horizon(result) or 1e6
        gains = result.gain, plant.initial_gain
        truth, first = (black_boxes.value_matrix(plant, gain, horizon).trace() for gain in gains)
        worse += bool(truth > first)
        if result.cost_error is not None:
            misses.append(abs(result.cost - truth) > 3 * result.cost_error)
    found = f"{len(misses) - sum(misses)} of the {len(misses)} that give an error"
    yield f"{runs} runs of 30 to 1,000 calls: costs within three errors of the truth", "95%", found
    yield "those whose gain is worse than the initial one", "0", worse


def _machines() -> Iterator[Row]:
    for name, machine in MACHINES.items():
        plant, fresh = machine.dynamics(), machine.states(2000, seed=1)
        compiled = az.learn(plant)
        called = az.learn(machine.simulator(), method="auto", engine="processes", stop=BUDGET)
        gains = machine.riccati_gain(), compiled.gain, called.gain
        riccati, *costs = (az.rollout_costs(plant, gain, fresh, 60).mean() for gain in gains)
        for kind, result, cost in zip(
            ("Dynamics", "solve_ivp"), (compiled, called), costs, strict=True
        ):
            found = f"{cost / riccati:.4f}; {result.status} in {result.rollouts:,} rollouts"
            yield f"{name} as {kind}: cost on fresh states ÷ Riccati's", "1.02", found
        yield f"{name} as Dynamics: seconds of learning", "20", compiled.seconds
        say(f"{name}: {compiled.seconds:.1f} s, and {called.seconds:.0f} s behind solve_ivp")


def _workers(wait: float = 0.01) -> Iterator[Row]:
    """Two cores cannot run 16 busy workers, so a sleep stands in for the simulator's work."""
    problem = black_boxes.simulator(PROBLEM)

    def slow(*arguments: Any) -> float:
        time.sleep(wait)
        return problem.function(*arguments)

    plant = az.Simulator(slow, problem.initial_gain)
    alone, many = (az.learn(plant, method="auto", engine=az.Threads(workers=n)) for n in (1, 16))
    say(f"{alone.rollouts:,} calls in {alone.seconds:.0f} s, and {many.rollouts:,} on 16 workers")
    speedup = alone.seconds / many.seconds  # The two runs take different ways, by chance.
    yield f"16 workers against 1, on the paper's plant with a {wait:g} s sleep", "", speedup


def _gymnasium(names: tuple, seeds: int) -> Iterator[Row]:
    for name in names:
        task = _Task(name, *TASKS[name])
        ours, theirs = ([run(seed) for seed in range(seeds)] for run in (task.ours, task.pycma))
        say(f"{name}: ours {ours}, and pycma's {theirs}")
        ratio = sorted(ours)[math.ceil(0.8 * seeds) - 1] / np.median(theirs)
        found = f"{ratio:.2f}; medians {np.median(ours):g} and {np.median(theirs):g}"
        yield f"{name}: episodes in four seeds of five ÷ pycma's median", "2", found


class _Task:
    """Episodes until the search's own gain reaches the goal on five that it has not seen."""

    def __init__(self, name: str, goal: float, most: int) -> None:
        self._plant, self._goal, self.most = az.Environment(name), goal, most
        self._episode = self._plant.rollouts(None, None)

    def _cost(self, point: np.ndarray, seed: int) -> Any:
        episode = self._episode(Arguments(point.ravel(), seed=seed))
        if isinstance(episode, Failure):  # Its NaN would pass for a return that reaches the goal.
            raise SystemExit(episode.cause)
        return cost_of(episode)

    def _reached(self, point: np.ndarray) -> bool:
        returns = []
        for seed in range(5):
            returns.append(-self._cost(point, 10**6 + seed))
            if np.mean(returns) < (0.95 if seed < 4 else 1) * self._goal:
                return False
        return True

    def ours(self, seed: int) -> float:
        reached = []

        def watch(now: Any) -> None:
            if self._reached(now.gain):
                reached.append(now.rollouts)
            if reached or now.rollouts > self.most:
                raise RuntimeError("This skips the final examination, which True would not.")

        az.learn(self._plant, engine=ALONE, seed=seed, callback=watch)
        say(f"seed {seed}: {reached}")
        return min(reached, default=math.inf)

    def pycma(self, seed: int) -> float:
        """With σ₀ = 0.5, and one seed for all the episodes of a generation."""
        start = self._plant.initial_gain.ravel()
        search = cma.CMAEvolutionStrategy(start, 0.5, {"seed": seed + 1, "verbose": -9})
        while search.countevals < self.most:
            points, shared = search.ask(), 2500 * seed + search.countiter
            search.tell(points, [self._cost(point, shared) for point in points])
            if self._reached(search.mean):
                return search.countevals
        return math.inf


if __name__ == "__main__":
    launch(main)
