"""Past the paper: where the linear speedup ends, and what a barrier costs."""

import functools
from typing import Any

import numpy as np

import azopg_jax as az
from experiments.common import launch, panels, save, simulate, table, times_to_target

WORKERS = {8: (64, 256, 512, 1024, 4096), 32: (64, 512, 1024, 2048, 4096), 128: (512, 2048, 4096)}
OPTIONS = {"max_staleness=32": {"max_staleness": 32}, "damp_after=32": {"damp_after": 32}}
STRAGGLERS = {
    "heavy tail": {"distribution": "pareto"},
    "a quarter wait 100 ms more": {"slow_share": 0.25},
}


def main(seeds: int = 3, max_updates: int = 4000) -> None:
    @functools.cache
    def time(batch_size: int, workers: int, **options: Any) -> float:
        method, stop = az.Paper(batch_size=batch_size), az.Stop(max_updates=max_updates)
        engine = az.Simulated(workers=workers, **options)
        return float(np.median(times_to_target(simulate(seeds, engine, method=method, stop=stop))))

    rows = []

    def curve(axes: Any, case: str, size: int, counts: tuple, style: str, **options: Any) -> None:
        speedups = [time(size, 1) / time(size, count, **options) for count in counts]
        axes.plot(counts, np.divide(speedups, counts), style, marker="o", ms=4, label=case)
        rows.extend(
            {"case": case, "N": size, "M": count, "speedup": speedup, "speedup/M": speedup / count}
            for count, speedup in zip(counts, speedups, strict=True)
        )

    title = (
        f"Virtual clock, median of {seeds} seeds. Zero marks runs that diverged, or missed the "
        f"target in {max_updates:,} updates."
    )
    figure, (sizes, remedies, barriers) = panels(title, 3)
    for size, counts in WORKERS.items():
        curve(sizes, f"N = {size}", size, counts, "-")
    curve(remedies, "the paper's update", 32, WORKERS[32][1:], "C1-")
    for colour, (case, options) in zip(("C3", "C4"), OPTIONS.items(), strict=True):
        curve(remedies, case, 32, WORKERS[32][1:], f"{colour}-", **options)
    for colour, (case, options) in enumerate(STRAGGLERS.items()):
        curve(barriers, case, 32, (4, 32), f"C{colour}-", **options)
        curve(barriers, f"{case}, barrier", 32, (4, 32), f"C{colour}--", barrier=True, **options)

    titles = "Batch sizes", "Staleness options, N = 32", "Stragglers, N = 32"
    for axes, name in zip((sizes, remedies, barriers), titles, strict=True):
        axes.axhline(1, color="0.5", linestyle=":", linewidth=1)
        axes.set_xscale("log", base=2)
        axes.xaxis.set_major_formatter("{x:,.0f}")
        axes.set(title=name, xlabel="workers M", ylabel="speedup / M", ylim=(-0.04, 1.15))
        axes.legend(loc="lower left", fontsize=8)
    save(figure, "limits")
    table("limits", rows)


if __name__ == "__main__":
    launch(main)
