"""`make loops`: `method=auto` on random axes with friction, and on random PID loops.

Each is simulated in fixed steps, in units of its own, and handed over in random ones.
"""

import functools
import itertools
import logging
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jaxtyping import Array, Float

import azopg_jax as az
from experiments.common import launch, say, stated_horizon, table

STEP = 0.01
LONGEST, LONGEST_STATED = 500.0, 2e4
"""Gains are compared over the horizon that the run names, or else over the first of these times.

The second is the most that there is time for, and is only for an axis that has stuck.
"""
STOP = az.Stop(max_seconds=10)
Vector = Float[np.ndarray, " _"]


class Loop(NamedTuple):
    plant: az.Simulator
    cost: Callable[[Vector, float], float]
    """The mean over the starts, of a gain and a horizon in the loop's own units."""
    gain_unit: Vector
    time_unit: float
    grid: list[tuple[float, ...]]
    sticks: bool = False


def main(count: int = 100, first_seed: int = 1000) -> None:
    logging.getLogger("azopg_jax").setLevel(logging.ERROR)
    jax.config.update("jax_enable_x64", True)
    kinds: dict[str, Callable[[np.random.Generator], Loop]] = {
        "friction, from several states": lambda random: _axis(random, stepped=False),
        "friction, step response": lambda random: _axis(random, stepped=True),
        "PID, step response": _pid,
    }
    summary = []
    for index, (kind, make) in enumerate(kinds.items()):
        seeds = range(first_seed, first_seed + count)
        rows = [{"seed": seed} | _judge(make(np.random.default_rng(seed))) for seed in seeds]
        table(f"runs_{index}", rows, show=False)
        ratios, converged, near, calls = (
            np.array([row[key] for row in rows]) for key in ("ratio", "converged", "near", "calls")
        )
        wrong = (near > 1.01) | (ratios > 1e3)  # No minimum, or an unstable loop.
        summary.append(
            {"loops": kind}
            | {f"within {limit:g}× the best": int(sum(ratios <= limit)) for limit in (1.05, 2)}
            | {
                "converged": int(sum(converged)),
                "falsely": int(sum(converged & wrong)),
            }
            | {"median calls": int(np.median(calls))}
        )
        say(kind)
    table("loops", summary)


def _judge(loop: Loop) -> dict[str, Any]:
    """Against simplex searches: from the gain itself, and from the best points of a grid."""
    result = az.learn(loop.plant, method="auto", engine=az.Threads(workers=1), stop=STOP)
    stated = stated_horizon(result)
    longest = LONGEST_STATED if result.status == "converged" and loop.sticks else LONGEST
    horizon = min(stated / loop.time_unit if stated else LONGEST, longest)
    gain = result.gain.ravel() * loop.gain_unit

    def level(point: Any) -> float:
        return np.log(np.nan_to_num(loop.cost(np.array(point), horizon), nan=1e300, posinf=1e300))

    def least(point: Any, reach: float) -> float:
        simplex = point + np.vstack([0 * gain, np.diag(reach * np.abs(point) + 1e-4)])
        options = {"initial_simplex": simplex, "maxfev": 100 * len(gain)}
        return scipy.optimize.minimize(level, point, method="Nelder-Mead", options=options).fun

    near = least(gain, 0.01)
    best = min(near, *(least(point, 0.1) for point in sorted(loop.grid, key=level)[:2]))
    return {
        "converged": result.status == "converged",
        "ratio": np.exp(level(gain) - best),
        "near": np.exp(level(gain) - near),
        "horizon": horizon,
        "calls": result.rollouts,
    }


def _log_uniform(random: np.random.Generator, low: float, high: float) -> float:
    return 10 ** random.uniform(low, high)


def _axis(random: np.random.Generator, stepped: bool) -> Loop:
    """A mass with dry friction or a dead zone, and perhaps a spring, which may be unstable."""
    draw = functools.partial(_log_uniform, random)
    spring = random.choice([0, 0, 0, draw(-1.5, 0), -draw(-1.5, -0.3)])
    friction = draw(-1.5, -0.2) * (random.random() < 0.8)
    dead = draw(-1.5, -0.4) * (not friction or random.random() < 0.25)
    parts = np.array([spring, draw(-1.5, 0.3), friction, dead, draw(-3, 0), draw(-1, 0.3)])
    time, length, force = draw(-2.5, 2), draw(-3, 1), draw(-1, 3)
    sizes = np.array([length, length / time])
    starts = random.normal(size=(12, 2)) * [1, draw(-1, 0) * random.integers(2)]
    if stepped:
        starts = np.array([[1, 0], [-0.4, 0], [0.7, 0]])

    def cost(gain: Vector, horizon: float, states: Any = starts) -> float:
        return np.mean([float(_slide(parts, gain, state, horizon)) for state in states])

    def simulate(gain: np.ndarray, state: Vector, horizon: float) -> float:
        states = starts if stepped else [state / sizes]
        return time * cost(gain.ravel() * sizes / force, horizon / time, states)

    plant = az.Simulator(simulate, [0, 0], initial_states="normal" if stepped else starts * sizes)
    grid = list(itertools.product(np.geomspace(0.3, 30, 14), np.geomspace(0.1, 15, 12)))
    return Loop(plant, cost, sizes / force, time, grid, sticks=bool(friction))


@jax.jit
def _slide(parts: Array, gain: Array, start: Array, horizon: Array) -> Array:
    spring, damping, friction, dead, q, r = parts
    h = horizon / jnp.ceil(horizon / STEP)

    def rate(x: Array, v: Array) -> Array:
        return x**2 + q * v**2 + r * (gain[0] * x + gain[1] * v) ** 2

    def step(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        t, x, v, cost, _ = carry
        u = -gain[0] * x - gain[1] * v
        free = v + h * (u - jnp.clip(u, -dead, dead) - spring * x - damping * v)
        speed = free - jnp.clip(free, -h * friction, h * friction)
        place, moving = x + h * (v + speed) / 2, (v != 0) | (speed != 0)
        return t + h, place, speed, cost + h * (rate(x, v) + rate(place, speed)) / 2, moving

    def going(carry: tuple[Array, ...]) -> Array:
        return (carry[0] < horizon - h / 2) & (carry[3] < 1e200) & carry[4]

    t, x, v, cost, _ = jax.lax.while_loop(going, step, (0 * h, *start, 0 * h, h > 0))
    return jnp.where(cost < 1e200, cost + (horizon - t) * rate(x, v), jnp.inf)


def _pid(random: np.random.Generator) -> Loop:
    """A stable, integrating or unstable lag, which may have a delay, a limit and a load."""
    draw = functools.partial(_log_uniform, random)
    pole = random.choice([draw(-1, 0), draw(-1, 0), 0, -draw(-1, -0.4)])
    delay, limit = random.choice([0, draw(-1.3, -0.3)]), random.choice([np.inf, draw(0.3, 1)])
    load, kind = random.choice([0, 0.3]), random.integers(3)
    parts = np.array([pole, draw(-1, -0.1), delay, limit, load, draw(-2.5, -0.3), kind])
    time, cost_unit = draw(-3, 3), draw(-3, 5)
    unit = draw(-3, 3) * random.choice([1, 1, -1]) * np.array([1, time, 1 / time])

    def cost(gain: Vector, horizon: float) -> float:
        return float(_respond(parts, gain, horizon))

    def simulate(gain: np.ndarray, state: Vector, horizon: float) -> float:
        return cost_unit * cost(gain.ravel() * unit, horizon / time)

    grid = list(itertools.product((0.5, 1.5, 4, 10), (0.1, 0.5, 2, 8), (0.1, 0.5, 2)))
    return Loop(az.Simulator(simulate, [0, 0, 0]), cost, unit, time, grid)


@jax.jit
def _respond(parts: Array, gain: Array, horizon: Array) -> Array:
    """The ISE, IAE or ITAE of a unit step, and a charge on the input."""
    pole, lag, delay, limit, load, r, kind = parts
    steps = jnp.ceil(horizon / STEP).astype(int)
    h, late = horizon / steps, (delay / STEP).astype(int)

    def step(i: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        y, drive, integral, filtered, cost, line = carry
        error, slope = 1 - y, (y - filtered) / 0.05
        u = gain[0] * error + gain[1] * integral - gain[2] * slope
        winding = (jnp.abs(u) > limit) & (error * u * gain[1] > 0)
        line = line.at[(i + late) % len(line)].set(jnp.clip(u, -limit, limit))
        drive += h * (line[i % len(line)] - drive) / lag
        charge = jnp.where(kind == 0, error**2, jnp.abs(error) * jnp.where(kind == 1, 1, i * h))
        cost += h * (charge + r * (u - pole - load) ** 2)
        y, integral = y + h * (drive - load - pole * y), integral + h * error * ~winding
        return y, drive, integral, filtered + h * slope, cost, line

    cost = jax.lax.fori_loop(0, steps, step, (*jnp.zeros(5), jnp.zeros(64)))[4]
    return jnp.where(cost < 1e250, cost, jnp.inf)


if __name__ == "__main__":
    launch(main)
