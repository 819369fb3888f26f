"""The figures of a tuning: its signals before and after, and its parameters within their bounds."""

import math
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from jaxtyping import Bool, Float
from matplotlib.figure import Figure

from azopg_jax.figures import COLOURS, STYLE, save
from azopg_jax.problems.reports import Ranges
from azopg_jax.rollouts.calls.forms import INDEX
from azopg_jax.rollouts.calls.resampling import likely_time

NamedSignals = dict[str, Any]

_PLAIN_STYLE: dict[Any, Any] = STYLE | {"text.parse_math": False}
"""The names are the user's, and may hold a dollar."""
_MOST_SIGNALS = 6
_MOST_CASES = 4
_MOST_LINES = 6
_MOST_PARAMETERS = 30
_BEFORE = COLOURS[1]
_AFTER = COLOURS[0]


@matplotlib.rc_context(_PLAIN_STYLE)
def signals(
    folder: Path, cases: list[tuple[str, NamedSignals | None, NamedSignals]], time: str | None
) -> None:
    """Each case has its label, and its signals at the start and at the result."""
    cases = cases[:_MOST_CASES]
    named = {name.strip(): name for name in cases[0][2]}
    time = named.get((time or "").strip()) or likely_time(cases[0][2])
    names = [name for name, part in cases[0][2].items() if np.size(part) > 1 and name != time]
    if not (names := [name for name in names if name != INDEX][:_MOST_SIGNALS]):
        return
    size = max(6.5, 3.2 * len(cases)), 0.8 + 1.9 * len(names)
    figure = Figure(figsize=size, layout="constrained")
    figure.suptitle("The signals before and after tuning", fontsize=10)
    grid = figure.subplots(len(names), len(cases), squeeze=False)
    for column, (label, before, after) in zip(grid.T, cases, strict=True):
        column[0].set_title(label)
        for axes, name in zip(column, names, strict=True):
            if name in after:
                _signal(axes, name, time, before, after)
    grid[0, 0].legend(frameon=True, edgecolor="none")
    save(figure, folder / "signals.png")


def _signal(
    axes: Any, name: str, time: str | None, before: NamedSignals | None, after: NamedSignals
) -> None:
    spans: list[np.ndarray] = []
    for found, label, colour in ((after, "tuned", _AFTER), (before, "start", _BEFORE)):
        if found is None:
            continue
        part = np.atleast_1d(found[name])
        timed = time in found and len(found[str(time)]) in part.shape
        count = len(found[str(time)]) if timed else max(part.shape)
        lines = np.moveaxis(part, part.shape.index(count), 0).reshape(count, -1)[:, :_MOST_LINES]
        across = found[str(time)] if timed else np.arange(count)
        axes.plot(across, lines.clip(-1e30, 1e30), color=colour, zorder=3 - len(spans))[
            0
        ].set_label(label)
        axes.set(xlabel=time if timed and time != INDEX else "sample", ylabel=name)
        spans.append(lines[np.isfinite(lines)])
    # An unstable start would flatten the tuned signal.
    if len(spans) > 1 and min(map(len, spans)) and np.ptp(spans[1]) > 10 * np.ptp(spans[0]) > 0:
        axes.set_ylim(spans[0].min() - 2 * np.ptp(spans[0]), spans[0].max() + 2 * np.ptp(spans[0]))


@matplotlib.rc_context(_PLAIN_STYLE)
def parameters(
    folder: Path,
    names: list[str],
    tried: Float[np.ndarray, "trials d"],
    ends: Float[np.ndarray, "2 d"],
    bounds: Float[np.ndarray, "2 d"],
    logarithmic: Bool[np.ndarray, " d"],
    ranges: Ranges,
) -> None:
    """`ends` are the start and the result."""
    names = names[:_MOST_PARAMETERS]
    columns = math.ceil(len(names) / 10)
    rows = math.ceil(len(names) / columns)
    figure = Figure(figsize=(max(6.5, 4 * columns), 0.9 + 0.62 * rows), layout="constrained")
    figure.suptitle("Each parameter within its bounds", fontsize=10)
    for index, name in enumerate(names):
        axes = figure.add_subplot(rows, columns, index + 1)
        limits = bounds[:, index]
        marks = (
            (_near(tried[:, index], ends[:, index], limits), "|", "0.65", "tried"),
            (limits[np.isfinite(limits)], "s", "0.15", "bound"),
            (ends[:1, index], "x", _BEFORE, "start"),
            (ends[1:, index], "o", _AFTER, "tuned"),
        )
        for values, marker, colour, label in marks:
            axes.plot(values, 0 * values, marker, color=colour, label=label)
        if ranges.ends:
            label = "estimated: within 5% and the constraints"
            axes.plot(
                ranges.ends[name],
                [0, 0],
                lw=11,
                alpha=0.3,
                color=_AFTER,
                label=label,
                solid_capstyle="butt",
                zorder=1,
            )
        if logarithmic[index] and ends[0, index] > 0:
            axes.set_xscale("log")
            axes.xaxis.set_major_formatter("{x:g}")
            axes.xaxis.set_minor_formatter(
                "{x:g}"
                if np.ptp(np.log10(axes.get_xlim())) < 1
                else matplotlib.ticker.NullFormatter()
            )
        remark = "\n(not determined)" if name in ranges.undetermined else ""
        axes.set_yticks([0], [f"{name} = {ends[1, index]:.4g}{remark}"])
        axes.tick_params(left=False)
        axes.spines["left"].set_visible(False)
    handles, labels = figure.axes[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=5, columnspacing=0.8)
    save(figure, folder / "parameters.png")


def _near(tried: np.ndarray, ends: np.ndarray, limits: np.ndarray) -> np.ndarray:
    """The global search on an unbounded side would squeeze all else into a dot."""
    reach = 3 * np.abs(ends).max()
    low, high = np.where(np.isfinite(limits), limits, [-reach, reach])
    return np.asarray(tried[(low <= tried) & (tried <= high)])
