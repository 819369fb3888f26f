"""Many seeds and step sizes in one sweep: how large a step does each amount of staleness allow?"""

import numpy as np

import azopg_jax as az
from experiments.common import PROBLEM, launch, panels, save, table


def main(
    step_sizes: tuple = (0.002, 0.005, 0.01, 0.02, 0.05),
    workers: tuple = (8, 256),
    seeds: int = 3,
    max_updates: int = 2000,
    precision: str = "float64",
    device: str | None = None,
    tile: int | None = None,
) -> None:
    figure, (speed, success) = panels(f"Virtual clock, {seeds} seeds", 2)
    rows = []
    for count in workers:
        grid = az.sweep(
            PROBLEM,
            step_sizes=step_sizes,
            seeds=range(seeds),
            rollout="exact",
            engine=az.Simulated(workers=count),
            stop=az.Stop(max_updates=max_updates),
            precision=precision,
            device=device,
            tile=tile,
            progress=True,
        )
        needed = np.array(
            [[r.updates if r.status == "converged" else np.inf for r in row] for row in grid]
        )
        medians, shares = np.median(needed, axis=1), np.isfinite(needed).mean(axis=1)
        speed.loglog(step_sizes, medians, "o-", ms=4, label=f"M = {count}")
        success.semilogx(step_sizes, shares, "o-", ms=4)
        rows += [
            {"M": count, "step size": step, "median updates": median, "share converged": share}
            for step, median, share in zip(step_sizes, medians, shares, strict=True)
        ]
    speed.set(xlabel="step size", ylabel="median updates to the target")
    success.set(xlabel="step size", ylabel="share of runs that converged")
    for axes in (speed, success):
        axes.set_xticks(step_sizes, [f"{step:g}" for step in step_sizes])
        axes.set_xticks([], minor=True)
    speed.legend()
    save(figure, "step_sizes")
    table("step_sizes", rows)


if __name__ == "__main__":
    launch(main)
