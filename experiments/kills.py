"""Signal runs at random moments, resume them, and compare with an unbroken run."""

import contextlib
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

import azopg_jax as az
from azopg_jax.runs import archive
from experiments.common import PROBLEM, launch, output, say, table

WAIT = 4e-5  # Stretches a run over several checkpoints.


def main(kills: int = 20, seed: int = 0) -> None:
    engine = az.Threads(workers=1, chunk=32, wait=WAIT)
    unbroken = az.learn(PROBLEM, method="paper", rollout="exact", engine=engine)
    signals = [signal.SIGKILL] * kills + [signal.SIGINT, signal.SIGTERM] * 2
    # From the first checkpoint to about when the final files are written.
    moments = np.random.default_rng(seed).uniform(0, unbroken.seconds + 2, len(signals)).tolist()

    def trial(index: int) -> dict[str, Any]:
        folder = output() / str(index)
        options = ["rollout=exact", "engine.workers=1", "engine.chunk=32", f"engine.wait={WAIT}"]
        command = [sys.executable, "-m", "azopg_jax", *options, f"hydra.run.dir='{folder}'"]
        with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as run:
            while not (folder / "checkpoint.npz").exists() and run.poll() is None:
                time.sleep(0.01)
            with contextlib.suppress(subprocess.TimeoutExpired):
                run.wait(moments[index])
            sent, age = time.time(), time.time() - (folder / "checkpoint.npz").stat().st_mtime
            run.send_signal(signals[index])
        row = {"signal": signals[index].name, "at (s)": moments[index], "exit code": run.returncode}
        row |= {"stopped in (s)": time.time() - sent, "checkpoint's age (s)": age}
        row |= {"from update": archive.read(folder)[0]["update"]}
        result = az.resume(folder, engine=az.Threads(workers=1, chunk=32), plots=False)
        say(f"trial {index + 1} of {len(signals)}: {result.status}")
        return row | {
            "status": result.status,
            "same gain": bool((result.gain == unbroken.gain).all()),
        }

    with ThreadPoolExecutor(2) as pool:
        rows = list(pool.map(trial, range(len(signals))))
    table("kills", rows)
    if not all(row["status"] == "converged" and row["same gain"] for row in rows):
        sys.exit(1)


if __name__ == "__main__":
    launch(main)
