"""Whole runs: against their own kernel, against one thread, and against evosax."""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import psutil

import azopg_jax as az
from azopg_jax.assembly import Assembly, settings_for
from azopg_jax.engines.calls import _estimate
from azopg_jax.methods.sampling import estimate_keys
from experiments import timing
from experiments.common import PROBLEM, say, table

UPDATES = 400


def in_process(rounds: int) -> dict[str, float]:
    """Medians of ratios between neighbouring measurements, after compilation."""
    ratios: dict[str, list[float]] = {}
    for rollout in ("diffrax", "exact"):

        def run(workers: int, rollout: str = rollout) -> az.Result:
            engine, stop = az.Threads(workers=workers, chunk=32), az.Stop(max_updates=UPDATES)
            return az.learn(PROBLEM, method="paper", rollout=rollout, engine=engine, stop=stop)

        assembly = Assembly(PROBLEM, settings_for(PROBLEM, "paper", rollout))
        keys = estimate_keys(0, np.arange(32 * UPDATES).reshape(-1, 32))
        with assembly.runtime.active():
            method, gains = (
                assembly.method,
                list(map(assembly.runtime.put, az.replay(PROBLEM, run(1)))),
            )
            for _ in range(rounds):
                # The bare kernel is the worker's compiled call, on the gains and keys of that run.
                start = time.perf_counter()
                for gain, chunk in zip(gains, keys, strict=False):
                    _estimate(method, gain, chunk).block_until_ready()
                bare = time.perf_counter() - start
                ratios.setdefault(f"{rollout}: bare kernel / run", []).append(bare / run(1).seconds)
                if rollout == "diffrax":
                    with timing.pinned():
                        alone = run(1).seconds
                    ratios.setdefault("one pinned thread / two", []).append(alone / run(2).seconds)
        say(f"timed runs on {rollout}")
    rows = [
        {"ratio": k, "median": np.median(v), "spread": timing.spread(np.array(v))}
        for k, v in ratios.items()
    ]
    table("runs", rows)
    return {row["ratio"]: row["median"] for row in rows}


def whole_processes(rounds: int) -> list[dict[str, Any]]:
    """A first run starts with an empty compilation cache, and a second with what that left."""
    samples: dict[tuple[str, str], list[list[float]]] = {}
    for _ in range(rounds):
        with tempfile.TemporaryDirectory() as scratch:
            for case in ("first", "second"):
                for name in ("azopg", "evosax"):
                    samples.setdefault((name, case), []).append(_process(name, Path(scratch), case))
                    say(f"{name}, {case} run: {samples[name, case][-1][0]:.1f} s")
    rows = []
    for (name, case), runs in samples.items():
        whole, learning, updates, memory = np.median(runs, axis=0)
        row = {
            "program": name,
            "run": case,
            "whole (s)": whole,
            "spread": timing.spread(np.array(runs)[:, 0]),
        }
        rows.append(
            row
            | {
                "learning (s)": learning,
                "the rest (s)": whole - learning,
                "updates": updates,
                "peak MB": memory,
            }
        )
    table("processes", rows)
    quick = {
        option: [sys.executable, "-m", "azopg_jax", option]
        for option in ("--help", "method.radius=0")
    }
    with tempfile.TemporaryDirectory() as scratch:
        times = {
            f"azopg {option} (s)": np.median(
                [
                    timing.timed(
                        lambda c=command: subprocess.run(c, cwd=scratch, capture_output=True)
                    )
                    for _ in range(3)
                ]
            )
            for option, command in quick.items()
        }
    table("start_up", [times])
    return rows


def _process(name: str, scratch: Path, case: str) -> list[float]:
    environment = os.environ | {
        "JAX_COMPILATION_CACHE_DIR": str(scratch / name),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    arguments = (
        ["azopg_jax", f"hydra.run.dir='{scratch / case}'"]
        if name == "azopg"
        else ["experiments.peers"]
    )
    start, peak = time.perf_counter(), 0
    pipes: dict[str, Any] = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with psutil.Popen([sys.executable, "-m", *arguments], env=environment, **pipes) as process:
        # The child's own accounting would include the memory of this process, from before exec.
        while process.status() != psutil.STATUS_ZOMBIE:
            peak = max(peak, process.memory_info().rss)
            time.sleep(0.02)
        whole, printed = time.perf_counter() - start, process.stdout.read()
    found = json.loads((scratch / case / "result.json").read_text() if name == "azopg" else printed)
    return [whole, found["seconds"], found["updates"], peak / 1e6]
