"""Every plant in a folder: `method=auto`, beside the paper's method and CMA-ES."""

import csv
import logging
import sys
import time
import warnings
from pathlib import Path
from typing import Any

import cma
import numpy as np
import scipy.linalg

import azopg_jax as az
from azopg_jax.analysis.truth import running_cost
from azopg_jax.problems.files.readers import SINGLE, SUFFIXES
from experiments.common import launch, say, table

TARGET = az.Auto.tolerance


def main(folder: str = "", seeds: tuple = (0, 1, 2), peer_seconds: float = 5.0) -> None:
    """The two peers get one seed, and `peer_seconds` each. Zero leaves them out."""
    if not (folder and Path(folder).is_dir()):
        raise az.InputError(f"{folder!r} is not a folder. Use: make plants PLANTS=folder")
    logging.getLogger("azopg_jax").setLevel(logging.ERROR)
    rows, runs = [], []
    for path in sorted(Path(folder).iterdir()):
        if not (path.is_dir() or path.suffix.lower() in set(SUFFIXES) - set(SINGLE)):
            continue
        try:
            problem = az.load_plant(path)
            results = [az.learn(problem, seed=seed) for seed in seeds]
        except az.InputError as error:
            say(f"{path.name} is refused: {error}")
            continue
        judge = Judge(problem)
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
        if peer_seconds:
            row |= {
                "paper's method": paper(judge, peer_seconds),
                "CMA-ES": cma_es(judge, peer_seconds),
            }
        rows.append(row)
        say(f"{path.stem}: {row['status']}")
    if not rows:
        raise az.InputError(
            f"{folder} holds no plant that loads. See docs/plants.md for the formats."
        )
    table("plants", rows)
    table("runs", runs, show=False)
    summarise(runs, Path(folder) / "index.csv")


class Judge:
    """By SciPy alone."""

    def __init__(self, problem: az.LQR) -> None:
        self.problem = p = problem
        try:
            self.best = scipy.linalg.solve_continuous_are(p.A, p.B, p.Q, p.R, s=p.N).trace()
        except (np.linalg.LinAlgError, ValueError):
            self.best = np.nan

    def growth(self, K: np.ndarray) -> float:
        return np.linalg.eigvals(self.problem.A - self.problem.B @ K).real.max()

    def suboptimality(self, K: np.ndarray) -> float:
        if self.growth(K) >= 0:
            return np.inf
        M, W = self.problem.A - self.problem.B @ K, running_cost(self.problem, K)
        with warnings.catch_warnings(action="ignore"):
            cost = scipy.linalg.solve_continuous_lyapunov(M.T, -W).trace()
        return abs(cost / self.best - 1)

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
    if suboptimality <= 1.001 * TARGET:
        return f"{rollouts:,} in {seconds:.2f} s"
    return f"{status} at {suboptimality:.0e}"


def paper(judge: Judge, seconds: float) -> str:
    start = judge.suboptimality(judge.problem.initial_gain)
    try:
        stop = az.Stop(gap=TARGET / start if 0 < start < np.inf else None, max_seconds=seconds)
        result = az.learn(judge.problem, method="paper", rollout="exact", stop=stop)
    except az.InputError:
        return "cannot start"
    return outcome(result.status, judge.suboptimality(result.gain), result.rollouts, result.seconds)


def cma_es(judge: Judge, seconds: float) -> str:
    """Given the exact cost, counted as n rollouts a call, and the growth rate where unstable."""
    problem, start = judge.problem, time.monotonic()
    options = {"seed": 1, "verbose": -9, "tolfun": 0, "tolx": 0, "tolfunhist": 0}
    search = cma.CMAEvolutionStrategy(problem.initial_gain.ravel(), 1.0, options)
    best = np.inf
    while best > TARGET and time.monotonic() - start < seconds:
        candidates = search.ask()
        gains = np.reshape(candidates, (-1, problem.m, problem.n))
        scores = [judge.suboptimality(K) for K in gains]
        best = min(best, *scores)
        ranks = [
            s if s < 1e30 else 1e30 * (2 + np.log1p(abs(judge.growth(K))))
            for s, K in zip(scores, gains, strict=True)
        ]
        with warnings.catch_warnings(action="ignore"):
            search.tell(candidates, ranks)
    return outcome("stopped", best, search.countevals * problem.n, time.monotonic() - start)


def summarise(runs: list[dict[str, Any]], index: Path) -> None:
    claimed = [run for run in runs if run["status"] == "converged"]
    false = [run for run in claimed if run["suboptimality"] > TARGET]
    unchecked = sum(np.isnan(run["suboptimality"]) for run in claimed)
    print(
        f"\n{len(claimed)} of {len(runs)} runs converged: {len(false)} falsely, "
        f"and SciPy could not check {unchecked}."
    )
    if index.exists():
        rows = csv.DictReader(index.read_text().splitlines())
        trial = {
            r["name"]: int(r["trial_rollouts"])
            for r in rows
            if r.get("trial_rollouts", "").isdigit()
        }
        for key in ("rollouts to target", "rollouts") if trial else ():
            ratios = [run[key] / trial[run["plant"]] for run in runs if run["plant"] in trial]
            print(f"{key} / trial_rollouts, geometric mean: {np.exp(np.log(ratios).mean()):.3f}")
    if false:
        sys.exit(1)


if __name__ == "__main__":
    launch(main)
