"""Whole runs: against their own kernel, against one thread, and against evosax."""

import collections
import functools
import json
import os
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import psutil

import azopg_jax as az
from azopg_jax.assembly import Assembly, Rig, settings_for
from azopg_jax.methods.shared.sampling import estimate_keys
from experiments import timing
from experiments.common import PROBLEM, say, table

ENVIRONMENT = {k: v for k, v in os.environ.items() if k != "PYTHONDONTWRITEBYTECODE"}
UPDATES = 400
CEILING = "the same for bare kernels, which is all that the cores allow"


def in_process(rounds: int) -> dict[str, float]:
    """Medians of ratios between neighbouring measurements, after compilation."""
    ratios = _ratios("diffrax", rounds) | _ratios("exact", rounds)
    rows = [
        {"ratio": k, "median": np.median(v), "spread": timing.spread(np.array(v))}
        for k, v in ratios.items()
    ]
    table("runs", rows)
    return {row["ratio"]: row["median"] for row in rows}


def _ratios(rollout: str, rounds: int) -> dict[str, list[float]]:
    def run(workers: int, chunk: int = 32) -> az.Result:
        engine, stop = az.Threads(workers=workers, chunk=chunk), az.Stop(max_updates=UPDATES)
        return az.learn(PROBLEM, method="paper", rollout=rollout, engine=engine, stop=stop)

    settings = settings_for(PROBLEM, "paper", rollout)
    rig = Rig(PROBLEM, settings)
    keys = estimate_keys(0, np.arange(32 * UPDATES).reshape(-1, 32))
    with rig.runtime.active():
        kernel = Assembly(rig, settings, 1).assignment.runner.program("estimate", draws=True)
        gains = list(map(rig.runtime.put, az.replay(PROBLEM, run(1)).reshape(UPDATES + 1, -1)))

    def bare(threads: int) -> float:
        """The worker's compiled call and nothing else, on the gains and keys of that run."""

        cores = sorted(os.sched_getaffinity(0))

        def work(first: int) -> None:
            if threads > 1:
                os.sched_setaffinity(0, {cores[first % len(cores)]})
            with rig.runtime.active():
                for update in range(first, UPDATES, threads):
                    kernel(gains[update], keys[update])[0].block_until_ready()

        with ThreadPoolExecutor(threads) as pool:
            return timing.timed(lambda: list(pool.map(work, range(threads))))

    ratios = collections.defaultdict(list)
    for _ in range(rounds):
        ratios[f"{rollout}: bare kernel / run"].append(bare(1) / run(1).seconds)
        if rollout == "diffrax":
            with timing.pinned():
                alone, bare_alone = run(1).seconds, bare(1)
            for chunk in (32, 128):
                ratios[f"one pinned thread / two, chunk {chunk}"].append(
                    alone / run(2, chunk).seconds
                )
            ratios[CEILING].append(bare_alone / bare(2))
    say(f"timed runs on {rollout}")
    return ratios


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
    return rows


def _process(name: str, scratch: Path, case: str) -> list[float]:
    environment = ENVIRONMENT | {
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


def start_up(rounds: int) -> dict[str, float]:
    """Second runs of the command, each over a process that imports JAX and makes one array."""
    commands = {"JAX": ["-c", "import jax.numpy as jnp; jnp.zeros(1).block_until_ready()"]}
    for options in ("", "plant=pendulum", "--help", "method.radius=0"):
        commands[f"azopg {options}".strip()] = ["-m", "azopg_jax", *options.split()]
    with tempfile.TemporaryDirectory() as scratch:
        environment = ENVIRONMENT | {"JAX_COMPILATION_CACHE_DIR": scratch}
        run = functools.partial(subprocess.run, cwd=scratch, env=environment, capture_output=True)
        calls = [functools.partial(run, [sys.executable, *words]) for words in commands.values()]
        seconds = np.array([list(map(timing.timed, calls)) for _ in range(1 + rounds)])[1:]
    table("start_up", [dict(zip(commands, np.median(seconds, axis=0), strict=True))])
    ratios = np.median(seconds / seconds[:, :1], axis=0)
    return dict(list(zip(commands, ratios, strict=True))[1:])


def reading(rounds: int) -> float:
    """Loading a plant whose A is a clean CSV of 1,000 × 1,000, over `np.loadtxt` of that file."""
    with tempfile.TemporaryDirectory() as scratch:
        path = Path(scratch) / "A.csv"
        np.savetxt(path, np.random.default_rng(0).standard_normal((1000, 1000)), delimiter=",")
        np.savetxt(path.with_name("B.csv"), np.ones(1000))
        calls = lambda: az.load_plant(scratch, Q=1, R=1), lambda: np.loadtxt(path, delimiter=",")
        return np.median([np.divide(*map(timing.timed, calls)) for _ in range(rounds)])
