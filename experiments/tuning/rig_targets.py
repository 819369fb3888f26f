"""The tables of `make tuning` on rigs. Each function writes one, and gives its targets."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from experiments.common import say, table
from experiments.tuning import on_rigs
from experiments.tuning.rigs import Rig

Target = tuple[str, str, Any]


def noise(rigs: list[Rig], seeds: range) -> Iterator[Target]:
    found = _for_each(rigs, seeds, on_rigs.under_noise)
    rows = [
        {"task": rig.name} | {name: geometric(runs[index, :, 0]) for name, runs in found.items()}
        for index, rig in enumerate(rigs)
    ]
    table("noise", rows)
    limited = np.array([bool(rig.constraints) for rig in rigs])
    for name, runs in found.items():
        yield f"noise, {name}: true cost ÷ the best", "1.08", geometric(runs[~limited, :, 0])
        if limited.any():
            met = f"{(runs[limited, :, 1] <= 0).sum()} of {runs[limited, :, 1].size}"
            cost = geometric(runs[limited, :, 0])
            yield f"noise, {name}: truly met; cost ÷ the best", "90%", f"{met}; {cost:.2f}"


def safe(rigs: list[Rig], seeds: range) -> Iterator[Target]:
    rigs = [rig for rig in rigs if rig.constraints and rig.judged(rig.parameter.start)[1] <= 0]
    found = _for_each(rigs, seeds, on_rigs.safely)
    rows = [
        {"task": rig.name} | {name: _in_short(runs[index]) for name, runs in found.items()}
        for index, rig in enumerate(rigs)
    ]
    table("safe", rows)
    for name, runs in found.items():
        yield f"{name}: misses in 50; most; worst; cost ÷ the best", "1; 1.15", _in_short(runs)


def earlier(rigs: list[Rig], seeds: range) -> Iterator[Target]:
    for where, round_the_best in (("the guess", False), ("the best", True)):
        calls = [on_rigs.after_earlier_runs(r, s, round_the_best) for r in rigs for s in seeds]
        yield f"calls after 15 runs round {where} ÷ from their best", "0.7", _ratio(calls)


def logs(rigs: list[Rig], seeds: range) -> Iterator[Target]:
    for what, keeps_events in (("uneven logs", True), ("logs that lack events too", False)):
        calls = [on_rigs.on_uneven_logs(r, s, keeps_events) for r in rigs for s in seeds]
        yield f"calls from {what} ÷ from even ones", "1.1", _ratio(calls)


PARTS = {"noise": noise, "safe": safe, "earlier": earlier, "logs": logs}


def geometric(values: Any) -> float:
    return float(np.exp(np.log(values).mean())) if np.size(values) else math.nan


def _for_each(rigs: list[Rig], seeds: range, run: Callable[..., Any]) -> dict[str, np.ndarray]:
    """By contender, an array of the rigs, the seeds and the measures."""
    found = []
    for rig in rigs:
        found.append([run(rig, seed) for seed in seeds])
        say(rig.name)
    return {name: np.array([[each[name] for each in row] for row in found]) for name in found[0][0]}


def _in_short(runs: np.ndarray) -> str:
    misses, worst, costs = runs.reshape(-1, 3).T
    return f"{np.median(misses):g}; {misses.max():g}; {worst.max():.2g}; {geometric(costs):.3f}"


def _ratio(calls: list[tuple[float, float]]) -> str:
    pairs = np.array(calls)
    pairs = pairs[~np.isnan(pairs[:, 0])]
    both = pairs[np.isfinite(pairs).all(axis=1)]
    arrive = " and ".join(map(str, np.isfinite(pairs).sum(axis=0)))
    sizes = f"{geometric(both[:, 0]):.1f} and {geometric(both[:, 1]):.1f} calls"
    return f"{geometric(both[:, 0] / both[:, 1]):.2f}; {sizes}; {arrive} of {len(pairs)} arrive"
