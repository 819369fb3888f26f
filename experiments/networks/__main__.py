"""`make networks`: networks and linear gains on the device, beside tuned evosax."""

import logging
import warnings
from typing import Any

import numpy as np

from experiments.common import launch, say, table
from experiments.networks import device, races, workers
from experiments.networks.episodes import Task
from experiments.networks.tasks import HELD_OUT, TASKS

_RATIOS = "time ÷ ours", "episodes ÷ ours", "our return ÷ its"
_LANES = 4096


def main(
    parts: tuple = ("networks", "linear", "device", "workers", "walkers"),
    tasks: tuple = tuple(HELD_OUT),
    seeds: tuple = (1, 2, 3, 4, 5),
    seconds: float = 2.0,
    linear_seconds: float = 1.0,
    sleep: float = 0.004,
) -> None:
    """The seconds are for each race, and `sleep` is for each step of Gymnasium's."""
    logging.getLogger("azopg_jax").setLevel(logging.ERROR)
    warnings.filterwarnings("ignore", module="do_mpc")  # It lists its own missing extras.
    if "networks" in parts:
        table("networks", _races(tasks, (32, 32), seeds, seconds))
    if "linear" in parts:
        table("linear", _races(tasks, (), seeds, linear_seconds))
    if "device" in parts:
        _device()
    if "workers" in parts:
        table("workers", [workers.speedup(16, seeds, sleep)])
    if "walkers" in parts:
        returns = {
            name: [workers.walker(name, 2000, seed) for seed in seeds[:3]]
            for name in workers.WALKERS
        }
        table("walkers", [{"task": name, "return": np.median(r)} for name, r in returns.items()])


def _races(
    names: tuple[str, ...], hidden: tuple[int, ...], seeds: tuple[int, ...], seconds: float
) -> list[dict[str, Any]]:
    rows = []
    for name in names:
        rows.append({"task": name} | races.race(Task(TASKS[name](), hidden), seeds, seconds))
        say(str(rows[-1]))
    means = {key: np.exp(np.nanmean(np.log([row[key] for row in rows]))) for key in _RATIOS}
    return [*rows, dict.fromkeys(rows[0]) | {"task": "geometric mean"} | means]


def _device() -> None:
    arm = TASKS["arm"]()
    table("compiling", [device.compiling(TASKS["Pendulum"](), cached) for cached in (False, True)])
    table("throughput", [device.throughput(arm, lanes, 0.5) for lanes in (64, 256, 2048)])
    shares = {
        f"{name}, %": 100 * device.host_share(Task(arm, hidden), _LANES, 40)
        for name, hidden in (("network", (32, 32)), ("linear gain", ()))
    }
    table("host", [shares])
    sizes = ((64, 64), 256), ((64, 64), 2560), ((220, 220), 256)
    table("memory", [device.memory(arm, *size) for size in sizes])


if __name__ == "__main__":
    launch(main, "networks")
