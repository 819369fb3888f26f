"""A black box around solve_ivp: tune a PID loop for an oven with a delay and a limited heater."""

from collections.abc import Callable

import matplotlib.pyplot as plt
import numpy as np
from scipy.integrate import solve_ivp

import azopg_jax as az

HEATER, WALLS, DELAY = 20.0, 120.0, 15.0  # Time constants and dead time, in seconds.
HOTTEST = 250.0  # Degrees above the room, at full power.
BAKE = 600.0  # Seconds.


def respond(gain: np.ndarray, start: float, target: float) -> np.ndarray:
    """Rows of time, temperature and the integral of the squared error."""
    proportional, integral, derivative = gain.ravel()

    def rates(t: float, y: np.ndarray, before: Callable) -> list[float]:
        heat, temperature, _, _ = y
        # The sensor shows the oven as it was, and the integrator works on what it shows.
        old_heat, shown, _, _ = before(t - DELAY)
        error, slope = shown - target, (old_heat - shown) / WALLS
        power = start / HOTTEST - proportional * error - integral * y[2] - derivative * slope
        heating = (HOTTEST * min(max(power, 0), 1) - heat) / HEATER
        return [heating, (heat - temperature) / WALLS, error, (temperature - target) ** 2]

    # One delay at a time, so that the past is always known.
    y = rest = np.array([start, start, 0, 0])
    past, rows = (lambda t: rest), [[0, start, 0]]
    for t in np.arange(0, BAKE, DELAY):
        piece = solve_ivp(rates, (t, t + DELAY), y, args=(past,), dense_output=True, first_step=5)
        y, past = piece.y[:, -1], piece.sol
        rows.append([t + DELAY, y[1], y[3]])
    return np.array(rows)


def mean_squared_error(gain: np.ndarray, step: np.ndarray, horizon: float) -> float:
    """An initial state can be anything that a trial varies. The bake has its own length."""
    return respond(gain, *step)[-1, 2] / BAKE


def main(max_rollouts: int | None = 1500) -> az.Result:
    steps = [[0, 100], [100, 120], [180, 150]]  # From, and to.
    problem = az.Simulator(mean_squared_error, initial_gain=[0, 0, 0], initial_states=steps)
    stop = az.Stop(max_rollouts=max_rollouts)
    result = az.learn(problem, method="auto", engine="processes", stop=stop, progress=True)
    print(result.status, result.message, f"P, I, D = {result.gain.ravel()}", sep="\n")

    _, axes = plt.subplots(layout="constrained")
    for start, target in steps:
        (line,) = axes.plot(*respond(result.gain, start, target).T[:2])
        axes.axhline(target, color=line.get_color(), linestyle=":")
    axes.set(xlabel="time (s)", ylabel="temperature above the room (K)", title="Three set points")
    plt.savefig("pid_oven.png")
    return result


if __name__ == "__main__":
    main()
