"""`make kills`, for a `Study`: processes that ask and tell are killed at random moments."""

import csv
import multiprocessing
import tempfile
import time
from multiprocessing.connection import Connection
from pathlib import Path

import numpy as np

import azopg_jax as az
from experiments.common import launch, table

_TIMES = np.linspace(0, 5, 5000)
_KILLS_IN_A_STUDY = 10


def main(kills: int = 100, seed: int = 0) -> None:
    """Two processes share each study, and both are killed."""
    random = np.random.default_rng(seed)
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["azopg_jax.study"])
    counts = dict.fromkeys(("kills", "told", "lost"), 0)
    for first in range(0, kills, _KILLS_IN_A_STUDY):
        with tempfile.TemporaryDirectory() as folder:
            told: dict[int, float] = {}
            for _ in range(0, min(_KILLS_IN_A_STUDY, kills - first), 2):
                pipes = [context.Pipe(duplex=False) for _ in range(2)]
                users = [context.Process(target=_use, args=(folder, end)) for _, end in pipes]
                for user in users:
                    user.start()
                for user, (pipe, _) in zip(users, pipes, strict=True):
                    if not pipe.poll(120):
                        raise SystemExit("A process has told nothing.")
                    time.sleep(random.uniform(0, 0.2))
                    user.kill()
                    user.join()
                    while pipe.poll():
                        told.update([pipe.recv()])
                    counts["kills"] += 1
            counts["told"] += len(told)
            counts["lost"] += len(told.items() - _stored(Path(folder)).items())
    table("kills", [counts])
    if counts["lost"]:
        raise SystemExit(1)


def _open(folder: str | Path) -> az.Study:
    return az.Study(folder, {"gain": 1.0, "rate": 1.0}, cost=_cost)


def _cost(signal: np.ndarray) -> float:
    return float(np.abs(signal - np.tanh(_TIMES)).mean())


def _use(folder: str, pipe: Connection) -> None:
    """It first tells the trials that others have left open."""
    study = _open(folder)
    left = study.open_trials
    while True:
        trial = left.pop() if left else study.ask()
        gain, rate = trial.parameters.values()
        signal = gain * (1 - np.exp(-abs(rate) * _TIMES))
        try:
            study.tell(trial.number, signal)
        except az.InputError as error:
            if "told already" not in str(error):
                raise
        else:
            pipe.send((trial.number, _cost(signal)))


def _stored(folder: Path) -> dict[int, float]:
    _open(folder).result(plots=False)
    with (folder / "calls.csv").open(encoding="utf-8-sig") as file:
        return {int(row["call"]): float(row["cost"]) for row in csv.DictReader(file)}


if __name__ == "__main__":
    launch(main, "kills")
