"""Tune a PID loop round solve_ivp, for three bakes in an oven with a delay and a limited heater."""

from collections.abc import Callable

import numpy as np
from scipy.integrate import solve_ivp

import azopg_jax as az

HEATER, WALLS, DELAY = 20.0, 120.0, 15.0  # Time constants and dead time, in seconds.
HOTTEST = 250.0  # Kelvin above the room, at full power.
BAKE = 600.0  # Seconds.


def bake(kp: float, ki: float, kd: float, case: tuple[float, float]) -> dict[str, np.ndarray]:
    start, target = case

    def rates(t: float, y: np.ndarray, before: Callable) -> list[float]:
        heat, temperature, integral = y
        old_heat, shown, _ = before(t - DELAY)  # The sensor shows the oven as it was.
        error, slope = target - shown, (old_heat - shown) / WALLS
        power = start / HOTTEST + kp * error + ki * integral - kd * slope
        heating = (HOTTEST * min(max(power, 0), 1) - heat) / HEATER
        return [heating, (heat - temperature) / WALLS, error]

    # One delay at a time, so that the past is always known.
    y = rest = np.array([start, start, 0])
    past, temperatures = (lambda t: rest), [start]
    for t in np.arange(0, BAKE, DELAY):
        piece = solve_ivp(rates, (t, t + DELAY), y, args=(past,), dense_output=True, first_step=5)
        y, past = piece.y[:, -1], piece.sol
        temperatures.append(y[1])
    return {"time": DELAY * np.arange(len(temperatures)), "error": target - np.array(temperatures)}


problem = az.Tuning(
    bake,
    {"kp": 0.005, "ki": 2e-5, "kd": 0.05},
    bounds=(0, None),
    cases=[(0, 100), (100, 120), (180, 150)],  # From, and to.
    cost=lambda signals: np.mean(signals["error"] ** 2),
)


def main(max_rollouts: int | None = 90) -> az.Result:
    stop = az.Stop(max_rollouts=max_rollouts)
    result = az.learn(problem, stop=stop, output="pid_oven", progress=True)
    print(result.status, result.message, result.parameters, "See pid_oven/signals.png", sep="\n")
    return result


if __name__ == "__main__":
    main()
