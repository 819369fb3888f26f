"""Signal runs of a slow simulator at random moments. What is lost, and what is left running?"""

import collections
import contextlib
import signal
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np
import psutil

import azopg_jax as az
from experiments.common import launch, output, say, table

WORKERS = 2
CALLS = 300


def plant(folder: Path, seconds: float) -> az.Simulator:
    """A wait stands in for its work. Each worker starts a child, as a wrapped solver would."""
    started: list[subprocess.Popen[bytes]] = []

    def cost(gain: np.ndarray, state: np.ndarray, horizon: float) -> float:
        if seconds and not started:
            started.append(subprocess.Popen(["sleep", "600"]))
        time.sleep(seconds)
        with (folder / "calls").open("a") as file:
            file.write(f"{gain.tobytes().hex()}{state.tobytes().hex()}{horizon} {time.time()}\n")
        return 1 + float(((gain - np.arange(12)) ** 2).sum())

    return az.Simulator(cost, np.zeros(12))


def learn(folder: Path, seconds: float) -> az.Result:
    engine, stop = az.Processes(workers=WORKERS), az.Stop(max_rollouts=CALLS)
    options: dict[str, Any] = {"method": "auto", "output": folder, "plots": False}
    return az.learn(plant(folder, seconds), engine=engine, stop=stop, **options)


def main(kills: int = 12, seconds: float = 0.2, seed: int = 0) -> None:
    learn(output() / "unbroken", 0)
    usual = collections.Counter(call for call, _ in _calls(output() / "unbroken"))
    moments = np.random.default_rng(seed).uniform(0, 12, kills).tolist()
    signals = [signal.SIGKILL, signal.SIGTERM] * kills
    rows = [
        _trial(output() / str(index), seconds, signals[index], moment, usual)
        for index, moment in enumerate(moments)
    ]
    table("kills", rows)
    if any(row["left running"] or row["oldest repeated (s)"] > 2 for row in rows):
        sys.exit(1)


def _trial(
    folder: Path, seconds: float, number: signal.Signals, moment: float, usual: dict[str, int]
) -> dict[str, Any]:
    script = f"from {__spec__.name} import *; learn(Path({str(folder)!r}), {seconds})"
    with subprocess.Popen([sys.executable, "-c", script], stderr=subprocess.DEVNULL) as run:
        while not (folder / "calls").exists():
            time.sleep(0.01)
        time.sleep(moment)
        family, sent = psutil.Process(run.pid).children(recursive=True), time.time()
        run.send_signal(number)
    time.sleep(2)
    left, before = 0, _calls(folder)
    for process in family:
        with contextlib.suppress(psutil.NoSuchProcess):
            left += process.status() != psutil.STATUS_ZOMBIE
    az.resume(folder, plant(folder, 0), engine=az.Threads(workers=WORKERS), plots=False)
    after = collections.Counter(call for call, _ in _calls(folder)[len(before) :])
    made, finished = collections.Counter(call for call, _ in before), dict(before)
    # The search itself makes a few calls twice.
    again = [call for call in made if after[call] > max(usual[call] - made[call], 0)]
    say(f"{number.name} after {len(before)} calls")
    return {
        "signal": number.name,
        "calls before": len(before),
        "repeated": len(again),
        "oldest repeated (s)": max((sent - finished[call] for call in again), default=0.0),
        "processes": len(family),
        "left running": left,
    }


def _calls(folder: Path) -> list[tuple[str, float]]:
    lines = map(str.split, (folder / "calls").read_text().splitlines())
    return [(call, float(finished)) for call, finished in lines]


if __name__ == "__main__":
    launch(main)
