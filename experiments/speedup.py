"""The paper's three panels, on the virtual clock and on real threads."""

import dataclasses
from collections.abc import Callable

import numpy as np

import azopg_jax as az
from experiments.common import PROBLEM, launch, panels, save, say, simulate, table, times_to_target

SLOW_WAIT = az.Threads.slow_wait


def main(
    workers: tuple = (1, 2, 4, 6, 8), seeds: int = 10, wait: float = 4e-4, chunk: int = 32
) -> None:
    """`wait` and `chunk` are for the threads, where the wait stands in for a slow plant."""
    virtual = az.Simulated()
    title = (
        f"Virtual clock: a rollout takes {virtual.duration * 1e3:g} ms ± {virtual.spread:.0%}. "
        f"Median and range of {seeds} seeds."
    )
    compare("speedup_virtual", title, workers, virtual, lambda engine: simulate(seeds, engine))

    def on_threads(engine: az.Threads) -> list[az.Result]:
        result = az.learn(PROBLEM, method="paper", rollout="exact", engine=engine)
        say(f"threads M={engine.workers}, slow share {engine.slow_share}: {result.seconds:.1f} s")
        return [result]

    title = (
        f"Real clock, threads: an added wait of {wait * 1e3:g} ms after each rollout stands in "
        f"for a slow plant. Chunks of {chunk}, one seed."
    )
    compare("speedup_threads", title, workers, az.Threads(wait=wait, chunk=chunk), on_threads)


def compare(
    name: str,
    title: str,
    workers: tuple,
    engine: az.Threads | az.Simulated,
    run: Callable[..., list[az.Result]],
) -> None:
    figure, (*curves, speedups) = panels(title, 3)
    alone = run(dataclasses.replace(engine, workers=1))
    reference = np.median(times_to_target(alone))
    rollout = np.median([result.seconds / result.rollouts for result in alone])
    cases = {0.0: "equal workers", 0.5: f"half wait {SLOW_WAIT * 1e3:g} ms more"}
    rows, points = [], []
    for axes, (share, case), colour in zip(curves, cases.items(), ("0.15", "C1"), strict=True):
        for count in workers:
            slowed = dataclasses.replace(engine, workers=count, slow_share=share)
            results = alone if count == 1 else run(slowed)
            times = np.linspace(0, np.median([result.seconds for result in results]), 200)
            gaps = [np.interp(times, r.history.seconds, r.history.gap) for r in results]
            low, middle, high = np.quantile(gaps, [0, 0.5, 1], axis=0)
            axes.plot(times, middle, label=f"M = {count}")
            axes.fill_between(times, low, high, alpha=0.25, linewidth=0)
            points += [
                {"case": case, "workers": count, "seconds": t, "low": a, "median": b, "high": c}
                for t, a, b, c in zip(times, low, middle, high, strict=True)
            ]
            slow = int(share * count)
            least, median, most = np.quantile(reference / times_to_target(results), [0, 0.5, 1])
            predicted = count - slow + slow * rollout / (rollout + SLOW_WAIT)
            rows.append(
                {"case": case, "workers": count, "predicted": float(predicted), "speedup": median}
                | {"least": least, "most": most, "speedup/M": median / count}
            )
        axes.set(title=case.capitalize(), yscale="log", xlim=(0, None), ylim=(7e-4, 1.3))
        axes.set(xlabel=f"{alone[0].clock} time (s)", ylabel="(f(K) − f*) / (f(K₀) − f*)")
        axes.legend()
        mine = {key: np.array([row[key] for row in rows[-len(workers) :]]) for key in rows[0]}
        spread = mine["speedup"] - mine["least"], mine["most"] - mine["speedup"]
        speedups.plot(workers, mine["predicted"], "--", color=colour, linewidth=1)
        speedups.errorbar(workers, mine["speedup"], spread, fmt="o", ms=4, color=colour, label=case)
    speedups.plot([], [], "--", color="0.5", linewidth=1, label="predicted: sum of rates")
    speedups.set(title="Speedup to a gap of 10⁻³", xlabel="workers M", ylabel="T₁ / T$_M$")
    speedups.legend()
    save(figure, name)
    table(name, rows)
    table(f"{name}_curves", points, show=False)


if __name__ == "__main__":
    launch(main)
