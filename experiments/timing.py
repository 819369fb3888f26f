"""Timing on a noisy machine: contenders take turns, so that noise falls on all alike."""

import contextlib
import math
import os
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import psutil

_TURN_SECONDS = 0.05


def timed(function: Callable[[], Any]) -> float:
    start = time.perf_counter()
    function()
    return time.perf_counter() - start


def interleave(
    functions: dict[Any, Callable[[], Any]], firsts: dict[Any, float], rounds: int, budget: float
) -> dict[Any, np.ndarray]:
    """Seconds for a call, in each round. One whose first call used up `budget` runs no more."""
    samples: dict[Any, list[float]] = {name: [] for name in functions}
    for index in range(rounds):
        for name, function in functions.items():
            affordable = min(rounds, int(budget / firsts[name]))
            if index * affordable % rounds < affordable:  # Spread evenly over the rounds.
                repeats = math.ceil(_TURN_SECONDS / min([firsts[name], *samples[name]]))
                samples[name].append(np.median([timed(function) for _ in range(repeats)]))
    return {name: np.array(samples[name] or [firsts[name]]) for name in functions}


def spread(samples: np.ndarray) -> str:
    """Half the interquartile range, relative to the median."""
    low, middle, high = np.quantile(samples, [0.25, 0.5, 0.75])
    return f"± {(high - low) / 2 / middle:.0%}" if len(samples) > 1 else "once"


def peak_memory(function: Callable[[], Any]) -> tuple[float, float]:
    """This process's resident MB before the call, and at its peak. Linux only, else NaN."""
    reset = Path("/proc/self/clear_refs")
    if not reset.exists():
        function()
        return math.nan, math.nan
    reset.write_text("5")
    before = psutil.Process().memory_info().rss / 1e6
    function()
    return before, int(
        Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]
    ) * 1.024e-3


@contextlib.contextmanager
def pinned() -> Iterator[None]:
    """Every thread of this process on one core."""

    def allow(cores: set[int]) -> None:
        for thread in psutil.Process().threads():
            with contextlib.suppress(ProcessLookupError):
                os.sched_setaffinity(thread.id, cores)

    cores = os.sched_getaffinity(0)
    allow({min(cores)})
    try:
        yield
    finally:
        allow(cores)
