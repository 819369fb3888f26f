"""`make tuning`: `az.Tuning` on published processes, beside its peers."""

import logging
import math
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import threadpoolctl

import azopg_jax as az
from experiments.common import launch, say, table
from experiments.tuning import on_rigs, others, peers, rig_targets, rigs
from experiments.tuning.races import Race, least_cost, most_calls
from experiments.tuning.rig_targets import Target, geometric
from experiments.tuning.tasks import CHOSEN_ON, SET_ASIDE, Task, constrained, drawn

Row = dict[str, Any]
WORKERS = 16
_MOST_ON_A_RIG = 8
_FALSE = 1.01
"""A run has converged falsely if a simplex from its result does better by this factor."""


def main(
    folder: str = "",
    parts: tuple = ("calls", "workers", "others", "noise", "safe", "earlier", "logs", "opening"),
    group: str = "set_aside",
    first_seed: int = 0,
    seeds: int = 3,
    wait: float = 1.0,
) -> None:
    """`folder` has other people's simulators. `wait` is the sleep that stands in for a call.

    The tasks are those of `group`: `set_aside`, `chosen_on`, or `drawn` from `first_seed` on.
    """
    logging.getLogger("azopg_jax").setLevel(logging.ERROR)
    threadpoolctl.threadpool_limits(1, "blas")
    np.seterr(all="ignore")
    warnings.showwarning = lambda *_: None  # Some simulators warn in every call, past any filter.
    targets: list[Target] = []
    tasks = {"set_aside": SET_ASIDE, "chosen_on": CHOSEN_ON, "drawn": drawn(first_seed)}[group]
    if {"calls", "workers"} & {*parts}:
        rows = [_race(task, seeds, "calls" in parts) for task in tasks]
        if "calls" in parts:
            targets += _call_targets(rows)
        if "workers" in parts:
            targets += _worker_targets(tasks, rows, wait, seeds)
        table("tasks", rows)
    if "others" in parts and (rows := others.rows(folder, seeds)):
        table("others", rows)
        near = sum(row["ours ÷ the best peer's"] <= 1.05 for row in rows)
        targets.append(
            ("other people's: within 5% of the best peer", "8", f"{near} of {len(rows)}")
        )
    if chosen := [part for name, part in rig_targets.PARTS.items() if name in parts]:
        own = [task for task in tasks if task.table.shape[1] <= _MOST_ON_A_RIG]
        own += [task for task in constrained(first_seed) if group == "drawn"]
        found = [*map(rigs.of_task, own), *rigs.of_files(folder)]
        for part in chosen:
            for target in part(found, range(seeds)):
                say(f"{target[0]}: {target[2]}")
                targets.append(target)
    if "opening" in parts:
        table("opening", [on_rigs.opening()])
    if targets:
        table("targets", [dict(zip(("", "must", "measured"), row, strict=True)) for row in targets])


def _race(task: Task, seeds: int, with_peers: bool) -> Row:
    d, modes = task.table.shape[1], [True] + [False] * (not task.constraints)
    stop = az.Stop(max_rollouts=2 * most_calls(task))
    ended = [az.learn(task.problem(signals), stop=stop) for signals in modes[: 1 + with_peers]]
    costs = [task.true_cost(result.parameters) for result in ended]
    nearby = [least_cost(task, 150 * d, result.parameters) for result in ended]
    best = min(least_cost(task, 1000 + 500 * d), *costs, *nearby)
    converged = np.array([result.status == "converged" for result in ended])
    row: Row = {"task": task.name, "parameters": d, "best cost": best}
    row |= {"runs": len(ended), "converged": int(converged.sum())}
    row["falsely"] = int((converged & (np.array(costs) > _FALSE * np.array(nearby))).sum())
    row |= {"outside the bounds": 0, "from costs": math.nan}
    for signals in modes:
        races = [Race(task, best) for _ in range(seeds)]
        calls = [race.ours(signals, seed=seed) for seed, race in enumerate(races)]
        row["from signals" if signals else "from costs"] = float(np.median(calls))
        row["outside the bounds"] += sum(race.crossed for race in races)
    if with_peers:
        row |= {name: Race(task, best).against(peer) for name, peer in peers.PEERS.items()}
        squared = task.cost == "squared"
        row["least_squares"] = (
            Race(task, best).against(peers.least_squares) if squared else math.nan
        )
    say(task.name)
    return row


def _call_targets(rows: list[Row]) -> Iterator[Target]:
    squared = [row for row in rows if "squared" in row["task"]]
    groups = (
        ("from costs", "", "1.2", [row for row in rows if not math.isnan(row["from costs"])]),
        ("from signals", ", squared", "2.5", squared),
        ("from signals", ", other costs", "1.8", [row for row in rows if row not in squared]),
    )
    for ours, kind, must, group in groups:
        solved = [row for row in group if math.isfinite(row[ours])]
        yield f"{ours}{kind}: tasks solved", "", f"{len(solved)} of {len(group)}"
        for peer in (*peers.PEERS, *["least_squares"] * (group is squared)):
            ratios = [row[peer] / row[ours] for row in solved if math.isfinite(row[peer])]
            count, wins = sum(math.isfinite(row[peer]) for row in group), sum(r < 1 for r in ratios)
            found = f"{geometric(ratios):.2f}; solves {count}, wins {wins}"
            yield f"{peer}'s calls ÷ ours, where both solve", must * (peer in peers.PEERS), found
    runs, converged, false, outside = (
        sum(row[key] for row in rows)
        for key in ("runs", "converged", "falsely", "outside the bounds")
    )
    yield f"falsely converged, of the {converged} in {runs} that converged", "0", false
    yield "runs with a call outside the bounds", "0", outside


def _worker_targets(
    tasks: list[Task], rows: list[Row], wait: float, seeds: int
) -> Iterator[Target]:
    """Two cores cannot run 16 simulators, so a call sleeps. One worker is charged only its sleeps.

    Workers that do not arrive count as no faster than one.
    """
    speedups = []
    for task, row in zip(tasks, rows, strict=True):
        row["turns from signals"] = Race(task, row["best cost"]).seconds(True, WORKERS, wait) / wait
        row["speedup from costs"] = math.nan
        if math.isfinite(row["from costs"]):
            races = (Race(task, row["best cost"]) for _ in range(seeds))
            seconds = np.median([r.seconds(False, WORKERS, wait, i) for i, r in enumerate(races)])
            speedups.append(row["from costs"] * wait / min(seconds, row["from costs"] * wait))
            row["speedup from costs"] = speedups[-1]
        say(f"{task.name}, on {WORKERS} workers")
    what = f"{WORKERS} workers against one, in time, from costs, with a sleep of {wait:g} s"
    yield what, "5", geometric(speedups)
    turns = np.median([row["turns from signals"] for row in rows])
    yield f"{WORKERS} workers, from signals: median turns", "10", turns


if __name__ == "__main__":
    launch(main, "tuning")
