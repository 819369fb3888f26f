"""`make workers`: what more workers gain where rollouts are slow, and what each call pays."""

import logging
import statistics
import time
from pathlib import Path

import numpy as np

import azopg_jax as az
from experiments.common import PROBLEM, launch, say, table


def main(folder: str = "", waits: tuple = (0.01, 0.05), rounds: int = 3) -> None:
    """A wait stands in for a slow rollout. The plants are those of 8 to 12 states in `folder`."""
    logging.getLogger("azopg_jax").setLevel(logging.ERROR)
    paths = sorted(Path(folder).glob("*.npz")) if folder else []
    plants = [plant for plant in map(az.load_plant, paths) if 8 <= plant.n <= 12] or [PROBLEM]
    figures = {
        f"auto, 16 threads against 1, with a {wait:g} s wait after every rollout": (
            statistics.geometric_mean(_speedup(plant, wait) for plant in plants)
        )
        for wait in waits
    }
    figures |= {
        "20 ms under the GIL, two processes against one": np.median(
            [_under_the_gil(1) / _under_the_gil(2) for _ in range(rounds)]
        ),
    }
    for engine in (az.Threads(workers=1), az.Threads(workers=2), az.Processes(workers=1)):
        for shape in ((1, 2), (4, 8)):
            name = f"ms added to a call: {type(engine).__name__}({engine.workers}), gain {shape}"
            figures[name] = np.median([_added(engine, shape) for _ in range(rounds)]) * 1e3
    table("workers", [{"benchmark": name, "measured": value} for name, value in figures.items()])


def _speedup(plant: az.LQR, wait: float) -> float:
    alone, many = (az.learn(plant, engine=az.Threads(workers=n, wait=wait)) for n in (1, 16))
    say(f"{plant}: {alone.seconds:.1f} s, and {many.seconds:.2f} s on 16 ({many.status})")
    return alone.seconds / many.seconds


def _seconds_a_call(plant: az.Simulator, engine: az.Threads | az.Processes, calls: int) -> float:
    stop = az.Stop(plateau=None, max_updates=calls // (2 * plant.initial_gain.size))
    result = az.learn(plant, engine=engine, stop=stop)
    return result.seconds / result.history.rollouts[-1]


def _under_the_gil(workers: int) -> float:
    def busy(gain: np.ndarray, state: np.ndarray, horizon: float) -> float:
        end = time.thread_time() + 0.02
        while time.thread_time() < end:
            pass
        return 1.0

    return _seconds_a_call(az.Simulator(busy, [[0, 0]]), az.Processes(workers=workers), 100)


def _added(engine: az.Threads | az.Processes, shape: tuple[int, int]) -> float:
    """The simulator does next to nothing, so the whole time of the run is the package's."""
    return _seconds_a_call(
        az.Simulator(lambda K, x, t: 1.0 + K[0, 0] ** 2, np.ones(shape)), engine, 2560
    )


if __name__ == "__main__":
    launch(main)
