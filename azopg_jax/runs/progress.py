"""What a person sees of a run: a bar on a terminal, plain lines elsewhere, and a summary."""

import contextlib
import math
import sys
import time

import numpy as np

from azopg_jax.runs.journal import Journal
from azopg_jax.runs.result import Result
from azopg_jax.stop import Stop

_LINE_SECONDS = 2.0


class Progress:
    """Writes to standard error. The bar fills towards whichever target or budget is nearest."""

    def __init__(self, stop: Stop, target_gap: float | None) -> None:
        self._stop, self._target = stop, target_gap
        self._next_line, self._shown = 0.0, -1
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
        update, seconds = journal.last.version, journal.last.seconds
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
        if self._bar is not None:
            shares = [update / (self._stop.max_updates or math.inf)]
            shares.append(seconds / (self._stop.max_seconds or math.inf))
            shares.append(rollouts / (self._stop.max_rollouts or math.inf))
            if self._target and self._target < 1 and 0 < gap < 1:
                shares.append(math.log(gap) / math.log(self._target))
            self._bar.n = min(max(shares), 1.0)
            self._bar.set_description_str(text)
        elif time.monotonic() >= self._next_line and rollouts != self._shown:
            self._next_line, self._shown = time.monotonic() + _LINE_SECONDS, rollouts
            with contextlib.suppress(OSError):  # A closed pipe or a full log must not end a run.
                print(text, file=sys.stderr, flush=True)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()


def summary(result: Result) -> str:
    cost, optimal, tally = result.cost, result.optimal_cost, result.estimates
    quality = "unknown" if cost is None else f"{cost:.8g}"
    if result.cost_error:
        quality += f" ± {result.cost_error:.2g}"
    if result.lower_bound is not None:
        quality += (
            f"; the optimum is unknown, and at least {result.lower_bound:.8g} (state feedback)"
        )
        if (price := result.price_of_structure) is not None:
            quality += f"\n      the price of the structure is {price:,.2f}%"
    elif optimal is None:
        quality += " (measured); the optimum is unknown"
    else:
        quality += f"; optimum {optimal:.8g}"
        if cost is not None and optimal and math.isfinite(cost):
            quality += f"; (f − f*)/f* {(cost - optimal) / abs(optimal):.2e}; gap {result.gap:.2e}"
    work = f"{result.updates:,} updates, {result.rollouts:,} rollouts, "
    work += f"{_time(result.seconds, result.clock)}; staleness up to {result.max_staleness}"
    if tally.rejected:
        work += f"; {tally.rejected:,} estimates rejected"
    if failed := result.failures.total:
        kinds = ", ".join(
            f"{kind} {count:,}" for kind, count in vars(result.failures).items() if count
        )
        work += f"\n      {failed / max(result.rollouts, 1):.1%} of the rollouts failed ({kinds})"
    if result.output_error:  # This is now the only copy, so it is whole and exact.
        gain = "[" + ",\n       ".join(str(row) for row in result.gain.tolist()) + "]"
    else:
        gain = np.array2string(result.gain, 100, precision=4, threshold=100, prefix=" " * 6)
    return f"{result.status}: {result.message}\ncost  {quality}\nwork  {work}\ngain  {gain}"


def _time(seconds: float, clock: str) -> str:
    return f"{seconds:.2f} s" + ("" if clock == "real" else f" ({clock} clock)")
