"""The figures of a run. They use no pyplot, so they touch no window and no global state."""

import io
import math
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
import scipy.linalg
from jaxtyping import Bool, Float
from matplotlib.figure import Figure

from azopg_jax.analysis import truth
from azopg_jax.figures import COLOURS, STYLE, save
from azopg_jax.problems.lqr import LQR
from azopg_jax.runs.result import Result, lower_bound_name

_SMOOTHED_FROM = 100
_MARGINS = {"left": 0.095, "right": 0.975, "bottom": 0.15, "top": 0.86, "wspace": 0.27}


@matplotlib.rc_context(STYLE)
def warm_up() -> None:
    """The first figure loads fonts and codecs."""
    _panels("Warm")[0].savefig(io.BytesIO(), format="png")


def _panels(title: str, count: int = 2) -> tuple[Figure, Any]:
    # Fixed margins: a layout engine would draw everything twice.
    figure = Figure(figsize=(8, 3.2))
    figure.suptitle(title, fontsize=10)
    return figure, figure.subplots(1, count, squeeze=False, gridspec_kw=_MARGINS)[0]


@matplotlib.rc_context(STYLE)
def convergence(folder: Path, result: Result, target: float | None) -> None:
    history = result.history
    settings = result.settings
    engine = settings["engine"]
    workers = f"{engine['workers']} worker{'s' if engine['workers'] > 1 else ''}"
    title = f"method={settings['method']['name']}, {workers} ({engine['name']}): {result.status}"
    if engine["wait"] or engine["slow_share"]:
        title += f"\nwaits after each rollout: {engine['wait']:g} s, and "
        title += f"{engine['slow_wait']:g} s more for {engine['slow_share']:.0%} of the workers"

    if result.optimal_cost is None:
        values = history.cost
        label = "cost (optimum unknown)"
    else:
        # A start that is unstable, or already optimal, gives no scale for the gap.
        scale = "(f(K₀) − f*)" if abs(history.gap[0] - 1) < 1e-9 else "f*"
        values = np.maximum(history.gap, 1e-16)
        label = f"(f(K) − f*) / {scale}"
    known = np.isfinite(values)
    is_noisy = result.optimal_cost is None and known.sum() > _SMOOTHED_FROM
    clock = "time (s)" if result.clock == "real" else f"time (s), {result.clock} clock"
    across = [(history.rollouts, "rollouts")]
    if history.seconds.any():  # A `Study` keeps no time.
        across.insert(0, (history.seconds, clock))
    figure, panels = _panels(title, len(across))
    for axes, (positions, name) in zip(panels, across, strict=True):
        if is_noisy:
            _learning_curve(axes, positions[known], values[known], result)
        else:
            axes.plot(positions[known], values[known], marker="o" if known.sum() < 60 else "", ms=3)
        axes.set(xlabel=name, ylabel=label, xlim=(0, None))
        if (
            known.any()
            and values[known].min() > 0
            and values[known].max() > (100 if is_noisy else 10) * values[known].min()
        ):
            axes.set_yscale("log")
            axes.yaxis.set_major_formatter(_power_of_ten)
            axes.minorticks_off()
        if known.any() and known.argmax() and np.isinf(history.cost[0]):
            axes.axvspan(0, positions[known.argmax()], color="0.92", label="not yet stable")
        if result.lower_bound is not None:
            axes.axhline(
                result.lower_bound, color="0.15", linestyle=":", label=lower_bound_name(result)
            )
        if target:
            axes.axhline(target, color="0.4", linestyle="--", linewidth=1, label="target")
    if panels[0].get_legend_handles_labels()[0]:
        corner = (
            "lower left"
            if np.isinf(history.cost[0]) and result.lower_bound is None
            else "upper right"
        )
        panels[0].legend(loc=corner, frameon=True, edgecolor="none")
    save(figure, folder / "convergence.png")


def _learning_curve(axes: Any, positions: np.ndarray, costs: np.ndarray, result: Result) -> None:
    """An update measures perturbed policies on a few seeds, so the result may lie well below."""
    axes.plot(positions, costs, color=COLOURS[0], alpha=0.25, linewidth=0.6, label="each update")
    parts = np.array_split(np.arange(len(costs)), _SMOOTHED_FROM // 2)
    medians = np.array([(np.median(positions[part]), np.median(costs[part])) for part in parts])
    axes.plot(*medians.T, color=COLOURS[0], label="running median")
    if result.cost is not None and math.isfinite(result.cost):
        axes.plot(positions[-1], result.cost, "o", color=COLOURS[1], clip_on=False, label="result")


def _power_of_ten(value: float, position: int) -> str:
    """Matplotlib's own labels load its TeX parser, which takes longer than a short run."""
    return "10" + str(round(np.log10(value))).translate(str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹"))


@matplotlib.rc_context(STYLE)
def response(folder: Path, problem: LQR, gain: np.ndarray, optimum: truth.Optimum | None) -> None:
    figure, (response_axes, pole_axes) = _panels("The closed loop before and after learning")
    loops = [("initial", problem.on_states(problem.initial_gain), COLOURS[1], "-", "x")]
    loops.append(("learned", problem.on_states(gain), COLOURS[0], "-", "+"))
    if optimum:
        name = "state feedback" if problem.structured else "optimal"
        loops.append((name, optimum.gain, "0.15", ":", "o"))
    stabilised = problem.structured and math.isfinite(truth.cost(problem, gain))
    problem = problem.unstructured
    reference = truth.poles(problem, loops[1 if stabilised else -1][1])
    slowest = -truth.growths(problem, reference).max()
    end = 5 / (slowest if slowest > 0 else np.abs(reference).max() or 1)
    steps = 300
    if problem.dt:  # So far that is in samples, of which each point drawn takes a whole number.
        stride = math.ceil(min(end, 1e15) / steps)
        steps = max(math.ceil(min(end, 1e15) / stride), min(problem.n + 2, steps))
        end = problem.dt * stride * steps
    start = np.random.default_rng(0).standard_normal(problem.n)

    peak = 1.0
    for name, K, colour, line, marker in loops:
        states = [start / np.linalg.norm(start)]
        with np.errstate(all="ignore"):
            M = truth.closed_loop(problem, K)
            if problem.dt:
                step = np.linalg.matrix_power(M, stride)
            else:
                step = scipy.linalg.expm(M * end / steps)
            for _ in range(steps):
                states.append(step @ states[-1])
            sizes = np.minimum(np.linalg.norm(states, axis=1), 1e30)
        response_axes.plot(np.linspace(0, end, steps + 1), sizes, line, color=colour, label=name)
        poles = truth.poles(problem, K)
        pole_axes.plot(poles.real, poles.imag, marker, color=colour, mfc="none", label=name)
        if truth.growths(problem, poles).max() < 0:
            peak = max(peak, np.nan_to_num(sizes).max() if name != "initial" else 1)
    response_axes.set(xlabel="time", ylabel="‖x(t)‖ from one random x(0)")
    response_axes.set(xlim=(0, end), ylim=(0, 1.5 * peak))
    if problem.dt:
        circle = np.exp(2j * np.pi * np.linspace(0, 1, 200))
        pole_axes.plot(circle.real, circle.imag, color="0.4", linewidth=0.8)
        pole_axes.set_aspect("equal", "datalim")
    else:
        pole_axes.axvline(0, color="0.4", linewidth=0.8)
    pole_axes.set(xlabel="real part of pole", ylabel="imaginary part")
    if not problem.dt and np.abs(reference.real).max() > 1e3 * slowest > 0:
        pole_axes.set_xscale("symlog", linthresh=10 ** np.ceil(np.log10(slowest)))
        pole_axes.xaxis.get_major_locator().set_params(numticks=7)
    response_axes.legend()
    pole_axes.legend(frameon=True, edgecolor="none", loc="upper left" if problem.dt else "best")
    save(figure, folder / "response.png")


@matplotlib.rc_context(STYLE)
def heat_map(
    folder: Path,
    gain: Float[np.ndarray, "m p"],
    pattern: Bool[np.ndarray, "m p"] | None,
    outputs: bool,
) -> None:
    m, p = gain.shape
    peak = np.abs(gain).max() or 1.0
    figure = Figure(figsize=(6.5, min(max(1.1 + 4.6 * m / p, 2), 5.5)), layout="constrained")
    axes = figure.subplots()
    fixed = pattern is not None and ~pattern
    shown = np.ma.masked_array(gain, fixed & (gain == 0))
    colours = matplotlib.colormaps["RdBu_r"].with_extremes(bad="0.8")
    image = axes.imshow(
        shown, colours, vmin=-peak, vmax=peak, aspect="auto", extent=(0.5, p + 0.5, m + 0.5, 0.5)
    )
    figure.colorbar(image, aspect=12)
    title = "The gain K (grey entries are held at zero)" if np.ma.is_masked(shown) else "The gain K"
    axes.set(title=title, xlabel="output" if outputs else "state", ylabel="input")
    axes.locator_params(integer=True, min_n_ticks=1)
    axes.grid(False)
    for (row, column), entry in np.ma.ndenumerate(shown) if max(m, p) <= 10 else ():
        colour = "white" if abs(entry) > 0.6 * peak else "black"
        axes.text(
            column + 1, row + 1, f"{entry:.3g}", color=colour, ha="center", va="center", size=8
        )
    save(figure, folder / "gain.png")
