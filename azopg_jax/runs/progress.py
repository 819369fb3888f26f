"""What a person sees of a run: a bar on a terminal, plain lines elsewhere, and a summary."""

import contextlib
import functools
import math
import sys
import time
from typing import Any

import numpy as np

from azopg_jax.problems.reports import Reports
from azopg_jax.runs import policies
from azopg_jax.runs.journal import Journal
from azopg_jax.runs.result import Result, lower_bound_name
from azopg_jax.stop import Stop

_LINE_SECONDS = 2.0


class Progress:
    """Writes to standard error. The bar fills towards whichever target or budget is nearest."""

    def __init__(self, stop: Stop, target_gap: float | None, reports: Reports) -> None:
        self._stop = stop
        self._target = target_gap
        self._reports = reports
        self._next_line = 0.0
        self._shown = -1
        self._bar = None
        if sys.stderr.isatty():
            from tqdm import tqdm

            layout = "{percentage:3.0f}%|{bar}| {desc}"
            self._bar = tqdm(total=1.0, desc="compiling", bar_format=layout, leave=False)

    def show(self, journal: Journal, rollouts: int) -> None:
        """`rollouts` shows that a long update is under way."""
        rollouts = max(rollouts, journal.last.work.rollouts)
        if not (len(journal) or rollouts):
            return
        update = journal.last.version
        seconds = journal.last.seconds
        cost, gap = (
            journal.cell(name, -1) if len(journal) else math.nan for name in ("cost", "gap")
        )
        if math.isfinite(gap):
            quality = f"cost {cost:.6g}  gap {gap:.2e}"
        elif math.isfinite(cost):
            quality = f"measured cost {cost:.6g}"
        else:
            quality = "not yet stable" if math.isinf(cost) else "cost not yet known"
        text = (
            f"update {update:,}  {_time(seconds, journal.clock)}  {quality}  {rollouts:,} rollouts"
        )
        if self._reports.counts_calls:
            text = f"{rollouts:,} calls  {_time(seconds, journal.clock)}"
            if math.isfinite(cost):
                text += (
                    f"  best so far {cost:.6g} at {self._reports.best_so_far(journal.last.state)}"
                )
        if self._bar is not None:
            shares = [update / (self._stop.max_updates or math.inf)]
            shares.append(seconds / (self._stop.max_seconds or math.inf))
            shares.append(rollouts / (self._stop.max_rollouts or math.inf))
            if self._target and self._target < 1 and 0 < gap < 1:
                shares.append(math.log(gap) / math.log(self._target))
            self._bar.n = min(max(shares), 1.0)
            self._bar.set_description_str(text)
        elif time.monotonic() >= self._next_line and rollouts != self._shown:
            self._next_line = time.monotonic() + _LINE_SECONDS
            self._shown = rollouts
            with contextlib.suppress(OSError):  # A closed pipe or a full log must not end a run.
                print(text, file=sys.stderr, flush=True)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()


def summary(result: Result) -> str:
    cost = result.cost
    optimal = result.optimal_cost
    tally = result.estimates
    quality = "unknown" if cost is None else f"{cost:.8g}"
    if result.cost_error:
        quality += f" ± {result.cost_error:.2g}"
    if result.lower_bound is not None:
        quality += f"; the optimum is unknown, and at least {result.lower_bound:.8g}"
        quality += f" ({lower_bound_name(result)})"
        if (price := result.price_of_structure) is not None:
            quality += f"\n      the price of the structure is {price:,.2f}%"
    elif optimal is None:
        quality += " (measured); the optimum is unknown"
    else:
        quality += f"; optimum {optimal:.8g}"
        if cost is not None and optimal and math.isfinite(cost):
            quality += f"; (f − f*)/f* {(cost - optimal) / abs(optimal):.2e}; gap {result.gap:.2e}"
    if result.plant_costs is not None:
        quality += (
            f"\n      on each plant: {', '.join(f'{each:.6g}' for each in result.plant_costs)}"
        )
    time_taken = _time(result.seconds, result.clock)
    work = f"{result.updates:,} updates, {result.rollouts:,} rollouts, {time_taken}"
    work += f"; staleness up to {result.max_staleness}"
    is_tuning = result.policy is None and result.parameters is not None
    if is_tuning:
        work = f"{result.rollouts:,} calls, {time_taken}"
    if tally.rejected:
        work += f"; {tally.rejected:,} estimates rejected"
    if failed := result.failures.total:
        kinds = ", ".join(
            f"{kind} {count:,}" for kind, count in vars(result.failures).items() if count
        )
        work += f"\n      {failed / max(result.rollouts, 1):.1%} of the rollouts failed ({kinds})"
    head = f"{result.status}: {result.message}\ncost  {quality}\nwork  {work}"
    if is_tuning:
        return head + _by_name(result)
    if result.parameters is not None and not result.output_error:
        return f"{head}\npolicy of {result.gain.size:,} weights"
    if result.output_error:  # This is now the only copy, so it is whole and exact.
        gain = "[" + ",\n       ".join(str(row) for row in result.gain.tolist()) + "]"
    else:
        gain = np.array2string(result.gain, 100, precision=4, threshold=100, prefix=" " * 6)
    offset = "" if result.offset is None else f"\noffset {result.offset.tolist()}"
    return f"{head}\ngain  {gain}{offset}"


def _by_name(result: Result) -> str:
    named = policies.by_path(result.parameters)
    digits = 17 if result.output_error else 6  # Then this is the only copy.
    style: Any = {"float_kind": lambda value: f"{value:.{digits}g}"}
    show = functools.partial(np.array2string, max_line_width=100, formatter=style)
    lines = [
        f"{name} = {show(np.array(value), prefix=' ' * (9 + len(name)))}"
        for name, value in named.items()
    ]
    limits = [
        f"{name} = {value:.3g}, {'missed' if value > 0 else 'met'}"
        for name, value in (result.constraints or {}).items()
    ]
    sections = ("tuned", lines), ("limit", limits)
    return "".join(f"\n{title} " + "\n      ".join(rows) for title, rows in sections if rows)


def _time(seconds: float, clock: str) -> str:
    return f"{seconds:.2f} s" + ("" if clock == "real" else f" ({clock} clock)")
