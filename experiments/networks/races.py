"""Whole runs beside evosax's, in the same process and by turns. Compiling is left out."""

import contextlib
import functools
import math
from collections.abc import Iterator
from typing import Any
from unittest import mock

import numpy as np
from jaxtyping import Float

import azopg_jax as az
from azopg_jax.runs.monitor import Monitor
from experiments.networks import peer
from experiments.networks.episodes import Task
from experiments.networks.peer import Point, Setting

Curve = Float[np.ndarray, "points 3"]
"""Rows of the seconds, the episodes and the return."""

_SHARE = 0.9
"""Of the way from the untrained policy's return to the lesser of the two contenders' last."""
_SCREENING = 0.5
"""Of a race's time, for one seed of every setting."""
_FINALISTS = 2
_MOST_JUDGED = 16


@contextlib.contextmanager
def watched() -> Iterator[dict[int, list[Point]]]:
    """By seed, the parameters that runs have published. A callback would make them wait."""
    curves: dict[int, list[Point]] = {}
    observe = Monitor.observe

    def noting(monitor: Monitor, updates: list[Any], stride: int = 1) -> None:
        curve = curves.setdefault(monitor.settings["seed"], [])
        for update in updates:
            parameters = monitor.method.report(update.state).parameters
            curve.append(Point(update.seconds, update.work.rollouts, parameters))
        observe(monitor, updates, stride)

    with mock.patch.object(Monitor, "observe", noting):
        yield curves


def ours(task: Task, seed: int, seconds: float) -> list[Point]:
    with watched() as curves:
        az.learn(task.problem, seed=seed, stop=az.Stop(max_seconds=seconds, max_updates=None))
    sign = -1 if task.is_linear else 1
    return [point._replace(parameters=sign * point.parameters) for point in curves[seed][1:]]


def judged(task: Task, points: list[Point]) -> Curve:
    """At times that grow by equal factors."""
    seconds = np.array([point.seconds for point in points])
    wanted = np.geomspace(max(seconds[0], seconds[-1] / 500), seconds[-1], 2 * _MOST_JUDGED)
    chosen = np.unique(np.searchsorted(seconds, wanted).clip(max=len(points) - 1))
    return np.array([(*points[i][:2], task.judge(points[i].parameters)) for i in chosen])


def race(task: Task, seeds: tuple[int, ...], seconds: float) -> dict[str, Any]:
    """Medians over the seeds. Choosing evosax's setting does not count as its time."""
    start = task.judge(task.untrained)

    def screened(setting: Setting) -> float:
        """Its mean progress early, midway and at the end, so that neither kind of start wins."""
        points = peer.learn(task, setting, seeds[0], _SCREENING * seconds)
        episodes = np.array([point.episodes for point in points])
        chosen = np.searchsorted(episodes, episodes[-1] * np.array([0.3, 1]))
        return sum(task.judge(points[index].parameters) for index in chosen)

    finalists = sorted(peer.settings(task), key=screened)[-_FINALISTS:]
    own: list[Curve] = []
    theirs: dict[Setting, list[Curve]] = {setting: [] for setting in finalists}
    for seed in seeds:
        own.append(judged(task, ours(task, seed, seconds)))
        for setting in finalists:
            theirs[setting].append(judged(task, peer.learn(task, setting, seed, seconds)))

    best = max(map(_last, theirs.values()))
    target = start + _SHARE * (min(_last(own), best) - start)
    arrival = functools.partial(_arrival, target)
    quickest = min(finalists, key=lambda setting: arrival(theirs[setting])[0])
    fewest = min(arrival(curves)[1] for curves in theirs.values())
    measures = {
        "our seconds": arrival(own)[0],
        "time ÷ ours": arrival(theirs[quickest])[0] / arrival(own)[0],
        "episodes ÷ ours": fewest / arrival(own)[1],
        "our return ÷ its": (_last(own) - start) / (best - start),
    }
    if target <= start:  # One of them has learned nothing, so there is no return to race to.
        measures = dict.fromkeys(measures, math.nan)
    returns = {"untrained": start, "ours": _last(own), "evosax": best}
    return returns | measures | {"its setting": str(quickest)}


def _last(curves: list[Curve]) -> float:
    return float(np.median([curve[-1, 2] for curve in curves]))


def _arrival(target: float, curves: list[Curve]) -> Float[np.ndarray, "2"]:
    """The seconds and the episodes, which are infinite if the target is not reached."""
    reached = [curve[curve[:, 2] >= target, :2].min(axis=0, initial=math.inf) for curve in curves]
    return np.median(reached, axis=0)
