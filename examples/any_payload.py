"""One gain for a plant whose parameters vary with `seed`: a crane, with any load on any rope."""

import matplotlib.pyplot as plt
import numpy as np
from scipy.linalg import expm

import azopg_jax as az

TROLLEY, STEPS, STEP = 500.0, 256, 0.1  # kg; and the steps of a move, each in seconds.
WEIGHTS = np.array([1, 400, 0, 0])  # On position (m), sway (rad), and their rates.


def move(gain: np.ndarray, state: np.ndarray, seed: int) -> np.ndarray:
    """The state at each step. Rollouts that are compared get the same seed, so the same crane."""
    load, rope = np.random.default_rng(seed).uniform([100, 2], [2000, 10])  # kg, m
    A = np.eye(4, k=2)
    A[2:, 1] = 9.81 * load / TROLLEY, -9.81 * (1 + load / TROLLEY) / rope
    B = np.array([[0], [0], [1], [-1 / rope]]) / TROLLEY
    states, leap = state[None], expm((A - B @ gain) * STEP).T
    while len(states) < STEPS:
        states, leap = np.vstack([states, states @ leap]), leap @ leap
    return states


def cost(gain: np.ndarray, state: np.ndarray, horizon: float, seed: int) -> float:
    with np.errstate(all="ignore"):
        states = move(gain, state, seed)
        total = STEP * np.sum(states**2 @ WEIGHTS + 1e-6 * (states @ gain[0]) ** 2)
    return total if np.isfinite(total) else np.inf


def main(max_rollouts: int | None = None) -> az.Result:
    start = np.array([5.0, 0, 0, 0])
    problem = az.Simulator(cost, initial_gain=[0, 0, 0, 0], initial_states=[start])
    result = az.learn(
        problem, method="auto", stop=az.Stop(max_rollouts=max_rollouts), progress=True
    )
    print(
        result.status, result.message, f"cost {result.cost:.1f} ± {result.cost_error:.1f}", sep="\n"
    )

    _, (above, below) = plt.subplots(2, sharex=True, layout="constrained")
    for seed in range(12):
        position, sway, _, _ = move(result.gain, start, seed).T
        above.plot(STEP * np.arange(STEPS), position, "C0", alpha=0.5)
        below.plot(STEP * np.arange(STEPS), np.degrees(sway), "C1", alpha=0.5)
    above.set(ylabel="position (m)", title="Twelve loads and ropes, under one gain")
    below.set(xlabel="time (s)", ylabel="sway (°)")
    plt.savefig("any_payload.png")
    return result


if __name__ == "__main__":
    main()
