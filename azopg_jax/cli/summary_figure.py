"""A multirun as one figure: a curve for each setting, with a band over its seeds."""

import collections
import contextlib
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from jaxtyping import Float
from matplotlib.figure import Figure

from azopg_jax.cli.summary import Job, swept_keys
from azopg_jax.figures import COLOURS, STYLE, save
from azopg_jax.runs.folder import HISTORY

Groups = dict[tuple[str, ...], list[Job]]
"""By the values of some swept keys, as text."""

_WORKERS = "engine.workers"
_POINTS = 200
_LINES = ("-", "--", ":", "-.")
_LONGEST_LABEL = 28


@matplotlib.rc_context(STYLE | {"text.parse_math": False})
def draw(folder: Path, jobs: list[Job]) -> None:
    keys = [key for key in swept_keys(jobs) if key != "seed"]
    histories = {job.folder: found for job in jobs if (found := _history(job)) is not None}
    ran = [job for job in jobs if job.folder in histories]
    if not ran:
        return
    by_gap = all(np.isfinite(history["gap"]).any() for history in histories.values())
    groups = _grouped(ran, keys)
    has_speedup = _WORKERS in keys and any(job.result["status"] == "converged" for job in ran)
    figure = Figure(figsize=(3.6 * (2 + has_speedup) + 1.6, 3.4), layout="constrained")
    panels = figure.subplots(1, 2 + has_speedup)
    clocks = {job.result["clock"] for job in ran}
    time = "time (s)" if clocks == {"real"} else f"time (s), {' and '.join(sorted(clocks))} clock"
    for axes, column, label in zip(
        panels, ("seconds", "rollouts"), (time, "rollouts"), strict=False
    ):
        for values, group in groups.items():
            curves = [histories[job.folder] for job in group]
            style = _style(values, groups)
            _band(
                axes, [(each[column], each["gap" if by_gap else "cost"]) for each in curves], style
            )
        _finish(axes, label, by_gap)
    if has_speedup:
        _speedups(panels[2], ran, [key for key in keys if key != _WORKERS])
    if keys:
        handles = panels[0].get_lines()
        labels = [", ".join(map(_short, values)) for values in groups]
        options: dict[str, Any] = {"title": ",\n".join(keys), "ncols": 1 + len(groups) // 14}
        figure.legend(handles, labels, loc="outside right center", **options)
    figure.suptitle(_title(jobs, ran, max(map(len, groups.values()))), fontsize=10)
    save(figure, folder / "summary.png")


def _history(job: Job) -> np.ndarray | None:
    with contextlib.suppress(OSError, ValueError):
        if "clock" in job.result:
            return np.genfromtxt(job.folder / HISTORY, delimiter=",", names=True, ndmin=1)
    return None


def _grouped(jobs: list[Job], keys: list[str]) -> Groups:
    groups = collections.defaultdict(list)
    for job in jobs:
        groups[tuple(str(job.overrides.get(key)) for key in keys)].append(job)
    return groups


def _style(values: tuple[str, ...], groups: Groups) -> dict[str, Any]:
    """The first key has the colour, and the others the line, if there are enough of those."""
    firsts = list(dict.fromkeys(each[:1] for each in groups))
    others = list(dict.fromkeys(each[1:] for each in groups))
    colour = firsts.index(values[:1])
    line = others.index(values[1:])
    if len(firsts) > len(COLOURS) or len(others) > len(_LINES):
        line, colour = divmod(list(groups).index(values), len(COLOURS))
    return {"color": COLOURS[colour], "linestyle": _LINES[line % len(_LINES)]}


def _band(axes: Any, curves: list[tuple[np.ndarray, np.ndarray]], style: dict[str, Any]) -> None:
    """A run holds its value between two updates, and after its last."""
    grid = np.linspace(0, np.median([positions[-1] for positions, _ in curves]), _POINTS)
    table = np.array([_held(grid, *curve) for curve in curves])
    low, middle, high = np.quantile(table, [0, 0.5, 1], axis=0, method="higher")
    axes.plot(grid, middle, **style)
    axes.fill_between(grid, low, high, color=style["color"], alpha=0.2, linewidth=0)


def _held(
    grid: np.ndarray, positions: np.ndarray, values: np.ndarray
) -> Float[np.ndarray, " points"]:
    """It is infinite before the first known value, and after the last if the run went on."""
    known = np.isfinite(values)
    known[-1] = True
    values = np.append(np.inf, np.nan_to_num(values[known], nan=np.inf))
    return values[np.searchsorted(positions[known], grid, side="right")]


def _finish(axes: Any, label: str, by_gap: bool) -> None:
    axes.set(xlabel=label, ylabel="gap" if by_gap else "cost", xlim=(0, None))
    values = np.concatenate([line.get_ydata() for line in axes.get_lines()])
    values = values[np.isfinite(values)]
    positive = values[values > 0]
    if len(positive) and (by_gap or values.max() > 10 * values.min() > 0):
        axes.set_yscale("log")
        axes.yaxis.set_major_formatter("{x:g}")
        axes.yaxis.set_minor_formatter("")
        # One run that diverges must not flatten the others.
        axes.set_ylim(positive.min() / 2, positive.max() * 2)


def _speedups(axes: Any, jobs: list[Job], keys: list[str]) -> None:
    """Over the fewest workers. A run that has not converged has a speedup of zero."""
    for line, (values, group) in enumerate(_grouped(jobs, keys).items()):
        times = collections.defaultdict(list)
        for job in group:
            result = job.result
            seconds = result["seconds"] if result["status"] == "converged" else np.inf
            times[result["settings"]["engine"]["workers"]].append(seconds)
        workers = sorted(times)
        with np.errstate(all="ignore"):
            ratios = [np.median(times[workers[0]]) / np.array(times[count]) for count in workers]
            low, middle, high = np.array([np.quantile(each, [0, 0.5, 1]) for each in ratios]).T
        label = ", ".join(f"{key}={_short(value)}" for key, value in zip(keys, values, strict=True))
        style = {"color": "0.15", "linestyle": _LINES[line % len(_LINES)], "marker": "o", "ms": 3}
        axes.errorbar(workers, middle, (middle - low, high - middle), label=label, **style)
    axes.plot(workers, np.divide(workers, workers[0]), color="0.7", zorder=1, label="linear")
    axes.set(xlabel="workers", ylabel="speedup, in the time to converge")
    axes.legend(fontsize=8)


def _title(jobs: list[Job], ran: list[Job], seeds: int) -> str:
    counts = collections.Counter(job.result["status"] for job in jobs)
    title = ", ".join(f"{count} {status}" for status, count in counts.items())
    if seeds > 1:
        title += f". Median and range of {seeds} seeds"
    engines = [job.result["settings"]["engine"] for job in ran if job.result["clock"] == "real"]
    if any(engine["wait"] or engine["slow_share"] for engine in engines):
        title += ". The times include added waits"
    return f"{title}."


def _short(text: str) -> str:
    return text if len(text) <= _LONGEST_LABEL else f"…{text[1 - _LONGEST_LABEL :]}"
