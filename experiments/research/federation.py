"""A plant for each worker, half of which are ten times slower, against the ensemble's optimum."""

from typing import Any

import numpy as np
import scipy.linalg
import scipy.optimize

import azopg_jax as az
from experiments.common import say

_MASSES = 0.1, 0.2, 3.0, 6.0


def _chain(mass: float) -> az.LQR:
    unit = az.mass_spring_damper(2)
    rows = np.repeat([1, 1 / mass], 2)[:, None]
    return az.LQR(rows * unit.A, rows * unit.B, 1, 1)


def _mean_cost(K: np.ndarray, plants: list[az.LQR], shares: Any = None) -> float:
    K = K.reshape(2, 4)
    loops = [plant.A - plant.B @ K for plant in plants]
    if np.linalg.eigvals(loops).real.max() >= 0:
        return 1e9
    costs = [
        scipy.linalg.solve_continuous_lyapunov(M.T, -np.eye(4) - K.T @ K).trace() for M in loops
    ]
    return float(np.average(costs, weights=shares))


def excess_costs(seeds: int) -> list[dict[str, Any]]:
    """The heavy chains have the slow workers."""
    plants = list(map(_chain, _MASSES))
    best = scipy.optimize.minimize(_mean_cost, np.zeros(8), (plants,)).fun
    pulled = scipy.optimize.minimize(_mean_cost, np.zeros(8), (plants, [10, 10, 1, 1])).x
    engines = {
        "virtual clock": az.Simulated(
            workers=4, slow_share=0.5, slow_wait=9 * az.Simulated.duration
        ),
        "threads that sleep": az.Threads(
            workers=4, chunk=16, wait=5e-5, slow_share=0.5, slow_wait=4.5e-4
        ),
    }
    rows = []
    for name, engine in engines.items():
        for method in (az.Auto(), az.Paper(batch_size=32)):
            problem = az.Ensemble(plants, by_worker=True)
            stop = az.Stop(max_updates=3000, plateau=None)
            options = {"method": method, "rollout": "exact", "engine": engine, "stop": stop}
            results = [az.learn(problem, seed=seed, **options) for seed in range(seeds)]
            excess = [100 * (_mean_cost(result.gain, plants) / best - 1) for result in results]
            workers = results[0].record.worker
            rows.append(
                {
                    "engine": name,
                    "method": type(method).__name__,
                    "slow workers' estimates, %": 100 * np.mean(workers[workers >= 0] >= 2),
                    "excess cost, %": np.median(excess),
                    "largest": max(excess),
                    "that of a plain mean": 100 * (_mean_cost(pulled, plants) / best - 1),
                }
            )
            say(f"{name}: {type(method).__name__}")
    return rows
