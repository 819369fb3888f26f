"""One gain for a crane with any load on any rope: the worst of four cases, with little sway."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import expm

import azopg_jax as az

TROLLEY, STEPS, STEP = 500.0, 256, 0.1  # kg; and the steps of a move, each in seconds.
MOST_SWAY = 3.0  # Degrees.


class Crane(NamedTuple):
    load: float  # kg
    rope: float  # m


def move(position: float, sway: float, speed: float, swing: float, case: Crane) -> dict:
    """Five metres, under those gains on the position, the sway, and their rates."""
    load, rope = case
    A = np.eye(4, k=2)
    A[2:, 1] = 9.81 * load / TROLLEY, -9.81 * (1 + load / TROLLEY) / rope
    B = np.array([[0], [0], [1], [-1 / rope]]) / TROLLEY
    leap = expm((A - B * [position, sway, speed, swing]) * STEP).T
    states = np.array([[5.0, 0, 0, 0]])
    with np.errstate(all="ignore"):
        while len(states) < STEPS:
            states, leap = np.vstack([states, states @ leap]), leap @ leap
    return {
        "time": STEP * np.arange(STEPS),
        "m to go": states[:, 0],
        "sway": np.degrees(states[:, 1]),
    }


problem = az.Tuning(
    move,
    {
        "position": az.Parameter(20, low=0, high=500),  # N/m
        "speed": az.Parameter(200, low=0),  # N s/m
        "sway": 0,  # N/rad
        "swing": 0,  # N s/rad
    },
    cases=[Crane(load, rope) for load in (100, 2000) for rope in (2, 10)],
    worst=True,
    cost=lambda signals: STEP * np.sum(signals["m to go"] ** 2),
    constraints={"sway": lambda signals: np.abs(signals["sway"]) - MOST_SWAY},
)


def main(max_rollouts: int | None = 240) -> az.Result:
    stop = az.Stop(max_rollouts=max_rollouts)
    result = az.learn(problem, stop=stop, output="any_payload", progress=True)
    print(result.status, result.message, result.parameters, result.constraints, sep="\n")
    return result


if __name__ == "__main__":
    main()
