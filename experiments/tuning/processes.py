"""Published processes as matrices of transfer functions, and their loops under PID control.

The single loops are from Åström and Hägglund, "Benchmark systems for PID control" (2000). Luyben,
"Simple method for tuning SISO controllers in multivariable systems" (1986), has the four
distillation columns. The others are named after their sources.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.signal
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

STEPS = 300
Signals = dict[str, Float[np.ndarray, "steps loops"]]


class Path(NamedTuple):
    """From one input to one output."""

    numerator: ArrayLike
    denominator: ArrayLike
    delay: float = 0.0


def lags(gain: float, *times: float, delay: float = 0.0, zero: float = 0.0) -> Path:
    denominator = functools.reduce(np.polymul, ([time, 1] for time in times))
    return Path([gain * zero, gain] if zero else [gain], denominator, delay)


def first_order(gains: list, times: list, delays: list) -> list[list[Path]]:
    rows = zip(gains, times, delays, strict=True)
    return [[lags(k, t, delay=d) for k, t, d in zip(*row, strict=True)] for row in rows]


def _with(paths: list[list[Path]], row: int, column: int, path: Path) -> list[list[Path]]:
    paths[row][column] = path
    return paths


PROCESSES: dict[str, list[list[Path]]] = {
    "three lags": [[lags(1, 1, 1, 1)]],
    "eight lags": [[lags(1, *[1] * 8)]],
    "spread lags, 0.5": [[lags(1, 1, 0.5, 0.25, 0.125)]],
    "spread lags, 0.2": [[lags(1, 1, 0.2, 0.04, 0.008)]],
    "inverse response, 0.5": [[lags(1, 1, 1, 1, zero=-0.5)]],
    "inverse response, 2": [[lags(1, 1, 1, 1, zero=-2)]],
    "delay and lag, 10": [[lags(1, 10, delay=1)]],
    "delay and lag, 0.5": [[lags(1, 0.5, delay=1)]],
    "delay and two lags": [[lags(1, 2, 2, delay=1)]],
    "fast and slow": [[Path([150, 55], np.poly([-10, -10, -1, -0.05]))]],
    "oscillatory, 2": [[Path([4], np.polymul([1, 1], [1, 0.4, 4]))]],
    "oscillatory, 5": [[Path([25], np.polymul([1, 1], [1, 1, 25]))]],
    "unstable": [[Path([1], [1, 0, -1])]],
    "integrator and lags": [[Path([1], np.poly([0, -1, -1]))]],
    "Wood and Berry": first_order(
        [[12.8, -18.9], [6.6, -19.4]], [[16.7, 21], [10.9, 14.4]], [[1, 3], [7, 3]]
    ),
    "Vinante and Luyben": first_order(
        [[-2.2, 1.3], [-2.8, 4.3]], [[7, 7], [9.5, 9.2]], [[1, 0.3], [1.8, 0.35]]
    ),
    "Wardle and Wood": [
        [lags(0.126, 60, delay=6), lags(-0.101, 48, 45, delay=12)],
        [lags(0.094, 38, delay=8), lags(-0.12, 35, delay=8)],
    ],
    "Chien's reactor": first_order(
        [[22.89, -11.64], [4.689, 5.8]], [[4.572, 1.807], [2.174, 1.801]], [[0.2, 0.4], [0.2, 0.4]]
    ),
    "Johansson's tanks": [
        [lags(2.6, 62), lags(1.5, 23, 62)],
        [lags(1.4, 30, 90), lags(2.8, 90)],
    ],
    "Ogunnaike and Ray": _with(
        first_order(
            [[0.66, -0.61, -0.0049], [1.11, -2.36, -0.01], [-34.68, 46.2, 0.87]],
            [[6.7, 8.64, 9.06], [3.25, 5, 7.09], [8.15, 10.9, 1]],
            [[2.6, 3.5, 1], [6.5, 3, 1.2], [9.2, 9.4, 1]],
        ),
        2,
        2,
        lags(0.87, 3.89, 18.8, delay=1, zero=11.61),
    ),
    "Prett and Morari's fractionator": first_order(
        [[4.05, 1.77, 5.88], [5.39, 5.72, 6.9], [4.38, 4.42, 7.2]],
        [[50, 60, 50], [50, 60, 40], [33, 44, 19]],
        [[27, 28, 27], [18, 14, 15], [20, 22, 0]],
    ),
}


def drawn(random: np.random.Generator, loops: int) -> tuple[list[list[Path]], float]:
    """Up to three lags and a delay in each path, and the longest sum of those times."""
    unit, paths, longest = 10 ** random.uniform(-2, 3), [], 0.0
    for row, column in np.ndindex(loops, loops):
        delay, *times = unit * 10 ** random.uniform(-1, 0, random.integers(2, 5))
        gain = 1.0 if row == column else random.uniform(-0.7, 0.7)
        paths.append(lags(gain, *times, delay=delay / 2))
        longest = max(longest, sum(times) + delay / 2)
    return [paths[first : first + loops] for first in range(0, len(paths), loops)], longest


def steady_gains(process: str) -> Float[np.ndarray, " loops"]:
    """Of each loop's own path, or 1 where it has none."""
    own = (row[index] for index, row in enumerate(PROCESSES[process]))
    ends = ((np.ravel(path.numerator)[-1], np.ravel(path.denominator)[-1]) for path in own)
    return np.array([top / bottom if bottom > 0 else 1.0 for top, bottom in ends])


def closed_loop(process: str, span: float, limit: float) -> Callable[..., Signals]:
    """A step in each set point in turn, and then in a load, over `span`.

    Inputs are in the units that move their own output by one, and are held within `limit`. The
    result takes three matrices of gains, a weight on the set point, a filter's time and the noise.
    """
    paths, h, own = PROCESSES[process], span / STEPS, steady_gains(process)
    n = len(paths)
    sizes = np.array([1, 1, 40.0] if process == "Ogunnaike and Ray" else np.ones(n))
    flat = [(i, j, path) for i, row in enumerate(paths) for j, path in enumerate(row)]
    held = [scipy.signal.cont2discrete(scipy.signal.tf2ss(*path[:2]), h) for *_, path in flat]
    A, B, C = (scipy.linalg.block_diag(*(each[part] for each in held)) for part in range(3))
    C = np.kron(np.eye(n), np.ones(n)) @ C / sizes[:, None]
    source = np.array([j for _, j, _ in flat])
    late = np.array([round(path.delay / h) for *_, path in flat])
    begins = np.arange(STEPS)[:, None] >= np.arange(n + 1) * STEPS // (n + 1)
    targets, loads = 1.0 * begins[:, :n], 0.3 * begins[:, n:] * np.ones(n)

    @jax.jit
    def respond(kp: Array, ki: Array, kd: Array, weight: Array, lag: Array, noise: Array) -> Array:
        def step(carry: tuple[Array, ...], given: tuple[Array, ...]) -> tuple[tuple, Array]:
            (x, integral, smooth, line), (target, load, error) = carry, given
            seen = C @ x + error
            slope = (seen - smooth) / (lag + h)
            wanted = kp @ (weight * target - seen) + integral - kd @ slope
            u = jnp.clip(wanted, -limit, limit)
            line = jnp.vstack([(u - load) * sizes / own, line[:-1]])
            integral += h * ki @ (target - seen) + 0.5 * (u - wanted)
            later = A @ x + B @ line[late, source], integral, smooth + h * slope, line
            return later, jnp.stack([target - C @ x, u])

        rest = jnp.zeros(len(A)), jnp.zeros(n), jnp.zeros(n), jnp.zeros((late.max() + 1, n))
        return jax.lax.scan(step, rest, (targets, loads, noise))[1]

    def simulate(*settings: ArrayLike) -> Signals:
        with jax.enable_x64():
            error, u = np.asarray(respond(*settings)).transpose(1, 0, 2)
        return {"error": error, "input": u}

    return simulate
