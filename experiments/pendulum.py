"""The gain learned on the saturating pendulum, against the Riccati gain of its linearisation."""

import numpy as np
import scipy.stats

import azopg_jax as az
from experiments.common import launch, table


def main(states: int = 2000, horizon: float = 60.0, updates: int = 5000) -> None:
    problem = az.pendulum()
    gains = {"Riccati": az.optimal_gain(az.LQR([[0, 1], [1, 0]], [0, 1], problem.Q, problem.R))}
    for method in ("auto", "paper"):
        result = az.learn(problem, method=method, stop=az.Stop(max_updates=updates), progress=True)
        gains[f"{method} ({result.status}, {result.rollouts:,} rollouts)"] = result.gain

    corner = np.abs(problem.initial_states).max(axis=0)
    fresh = np.random.default_rng(2026).uniform(-corner, corner, (states, 2))
    costs = {name: az.rollout_costs(problem, gain, fresh, horizon) for name, gain in gains.items()}
    rows = []
    for name, cost in costs.items():
        saving = costs["Riccati"] - cost  # Paired, since every gain meets the same states.
        margin = scipy.stats.t.ppf(0.975, states - 1) * scipy.stats.sem(saving)
        row = {
            "gain": name,
            "K": gains[name].round(3).ravel().tolist(),
            "mean cost": f"{cost.mean():.4f}",
        }
        rows.append(row | {"saving, 95% interval": f"{saving.mean():.3f} ± {margin:.3f}"})
    table("pendulum", rows)


if __name__ == "__main__":
    launch(main)
