"""Every plant in a folder: `method=auto`, beside the paper's method and CMA-ES."""

import contextlib
import csv
import logging
import math
import sys
import time
import warnings
from pathlib import Path
from typing import Any

import cma
import numpy as np
import scipy.linalg
import scipy.signal

import azopg_jax as az
from azopg_jax.analysis.truth import closed_loop, running_cost
from azopg_jax.problems.files.readers import READERS
from experiments.common import Limit, launch, say, table

TARGET = az.Auto.tolerance


def main(
    folder: str = "",
    seeds: tuple = (0, 1, 2),
    peer_rollouts: int = 200_000,
    peer_seconds: float = math.inf,
    outputs: str = "",
    hold: float = 0.0,
) -> None:
    """The peers get one seed, and `peer_rollouts` each. Zero leaves them out.

    `peer_seconds` only serves to cut a trial run short.
    With `outputs=C`, the plants that have that variable are learned under output feedback.
    With `hold`, each is sampled at that share of the median time constant of its optimal loop.
    """
    if not (folder and Path(folder).is_dir()):
        raise az.InputError(f"{folder!r} is not a folder. Use: make plants PLANTS=folder")
    logging.getLogger("azopg_jax").setLevel(logging.ERROR)
    limit = Limit(peer_rollouts, peer_seconds)
    rows = []
    runs = []
    known = _column(Path(folder) / "output_feedback.csv", "best_cost")
    for path in sorted(Path(folder).iterdir()):
        if not (path.is_dir() or path.suffix.lower() in READERS):
            continue
        try:
            problem = az.load_plant(path, outputs=outputs or None)
            problem = _sampled(problem, hold) if hold else problem
            results = [az.learn(problem, seed=seed) for seed in seeds]
        except az.InputError as error:
            say(f"{path.name} is refused: {error}")
            continue
        judge = Judge(problem, best=known.get(path.stem, np.nan) if problem.structured else None)
        mine = [
            {"plant": path.stem, "seed": seed, **judge.score(r)}
            for seed, r in zip(seeds, results, strict=True)
        ]
        runs += mine
        worst = max(mine, key=lambda run: run["suboptimality"])
        row = {"plant": path.stem, "n": problem.n, "m": problem.m}
        row |= {"status": "/".join(sorted({run["status"] for run in mine}))}
        row |= {"worst suboptimality": f"{worst['suboptimality']:.0e}"}
        for key in ("rollouts to target", "rollouts"):
            row[key] = float(np.median([run[key] for run in mine]))
        row["seconds"] = round(float(np.median([run["seconds"] for run in mine])), 2)
        if outputs:
            row |= {
                "cost": max(r.cost for r in results),
                "price (%)": results[0].price_of_structure,
            }
        elif all(limit):
            row["paper's method"] = paper(judge, limit)
        if all(limit):
            if np.isnan(judge.best) and np.isfinite(results[0].cost):
                judge.best = results[0].cost  # With no reference, the peer aims at our cost.
            row["CMA-ES"] = cma_es(judge, limit)
        rows.append(row)
        say(f"{path.stem}: {row['status']}")
    if not rows:
        raise az.InputError(
            f"{folder} holds no plant that loads. See docs/plants.md for the formats."
        )
    table("plants", rows)
    table("runs", runs, show=False)
    summarise(runs, {} if outputs else _column(Path(folder) / "index.csv", "trial_rollouts"))


def _sampled(plant: az.LQR, hold: float) -> az.LQR:
    """Through a zero-order hold."""
    poles = np.linalg.eigvals(plant.A - plant.B @ az.optimal_gain(plant.unstructured))
    dt = hold / np.median(np.abs(poles))
    A, B, *_ = scipy.signal.cont2discrete((plant.A, plant.B, plant.A[:1], plant.B[:1]), dt)
    return az.LQR(A, B, *plant.weights, outputs=plant.outputs, dt=dt)


def _column(path: Path, name: str) -> dict[str, float]:
    """By plant, from a table of references, if the folder has one."""
    rows = csv.DictReader(path.read_text().splitlines()) if path.exists() else []
    return {row["name"]: float(row[name]) for row in rows if row.get(name, "")[:1].isdigit()}


class Judge:
    """By SciPy alone. For a structured gain, `best` is the least cost that is known."""

    def __init__(self, problem: az.LQR, best: float | None = None) -> None:
        self.problem = p = problem
        self.best = np.nan if best is None else best
        if best is None:
            with contextlib.suppress(np.linalg.LinAlgError, ValueError):
                solve = (
                    scipy.linalg.solve_discrete_are if p.dt else scipy.linalg.solve_continuous_are
                )
                self.best = solve(p.A, p.B, p.Q, p.R, s=p.N).trace()

    def growth(self, K: np.ndarray) -> float:
        poles = np.linalg.eigvals(closed_loop(self.problem, K))
        return np.abs(poles).max() - 1 if self.problem.dt else poles.real.max()

    def cost(self, K: np.ndarray) -> float:
        # Round-off can leave an undamped pole just to the left of the axis.
        if self.growth(K) >= -1e-14 * np.abs(closed_loop(self.problem, K)).max():
            return np.inf
        M, W = closed_loop(self.problem, K), running_cost(self.problem, K)
        with warnings.catch_warnings(action="ignore"):
            if self.problem.dt:
                return scipy.linalg.solve_discrete_lyapunov(M.T, W).trace()
            return scipy.linalg.solve_continuous_lyapunov(M.T, -W).trace()

    def suboptimality(self, K: np.ndarray) -> float:
        cost = self.cost(K)
        return cost if np.isinf(cost) else cost / self.best - 1

    def score(self, result: az.Result) -> dict[str, Any]:
        reached = result.history.rollouts[
            result.history.cost <= self.best + TARGET * abs(self.best)
        ]
        return {
            "status": result.status,
            "suboptimality": self.suboptimality(result.gain),
            "rollouts to target": int(reached[0]) if len(reached) else np.inf,
            "rollouts": result.rollouts,
            "seconds": result.seconds,
        }


def outcome(status: str, suboptimality: float, rollouts: int, seconds: float) -> str:
    if np.isinf(suboptimality) and status == "stopped":
        return "never stable"
    if suboptimality <= 1.001 * TARGET:
        return f"{rollouts:,} in {seconds:.2f} s"
    return f"{status} at {suboptimality:.0e}"


def paper(judge: Judge, limit: Limit) -> str:
    start = judge.suboptimality(judge.problem.initial_gain)
    try:
        stop = az.Stop(
            gap=TARGET / start if 0 < start < np.inf else None,
            max_updates=None,
            max_rollouts=limit.calls,
            max_seconds=limit.seconds if limit.seconds < math.inf else None,
        )
        result = az.learn(judge.problem, method="paper", rollout="exact", stop=stop)
    except az.InputError:
        return "cannot start"
    return outcome(result.status, judge.suboptimality(result.gain), result.rollouts, result.seconds)


def cma_es(judge: Judge, limit: Limit) -> str:
    """Given the exact cost, counted as n rollouts a call, and the growth rate where unstable."""
    problem, start = judge.problem, time.monotonic()
    options = {"seed": 1, "verbose": -9, "tolfun": 0, "tolx": 0, "tolfunhist": 0}
    # pycma needs two entries, so a lone one gets a companion that does nothing.
    size, first = problem.initial_gain.size, problem.initial_gain.ravel()
    search = cma.CMAEvolutionStrategy(np.resize(first, max(size, 2)), 1.0, options)
    best = np.inf
    while best > TARGET and search.sigma < 1e50:
        if search.countevals * problem.n >= limit.calls or time.monotonic() - start > limit.seconds:
            break
        candidates = search.ask()
        gains = np.reshape(np.array(candidates)[:, :size], (-1, *problem.initial_gain.shape))
        scores = [judge.cost(K) for K in gains]
        best = min(best, judge.suboptimality(gains[np.argmin(scores)]), key=np.nan_to_num)
        ranks = [
            s if s < 1e30 else 1e30 * (2 + np.log1p(abs(judge.growth(K))))
            for s, K in zip(scores, gains, strict=True)
        ]
        with warnings.catch_warnings(action="ignore"):
            search.tell(candidates, ranks)
    return outcome("stopped", best, search.countevals * problem.n, time.monotonic() - start)


def summarise(runs: list[dict[str, Any]], trial: dict[str, float]) -> None:
    claimed = [run for run in runs if run["status"] == "converged"]
    false = [run for run in claimed if run["suboptimality"] > TARGET]
    unchecked = sum(np.isnan(run["suboptimality"]) for run in claimed)
    print(
        f"\n{len(claimed)} of {len(runs)} runs converged: {len(false)} falsely, "
        f"and SciPy could not check {unchecked}."
    )
    if trial:
        for key in ("rollouts to target", "rollouts"):
            ratios = [run[key] / trial[run["plant"]] for run in runs if run["plant"] in trial]
            print(f"{key} / trial_rollouts, geometric mean: {np.exp(np.log(ratios).mean()):.3f}")
    if false:
        sys.exit(1)


if __name__ == "__main__":
    launch(main)
