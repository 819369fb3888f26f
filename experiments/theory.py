"""The paper's theorem and lemmas, measured on its own plant."""

from typing import Any

import jax
import numpy as np

import azopg_jax as az
from azopg_jax.jax_support.runtime import Runtime, jit
from experiments import lemmas
from experiments.common import PROBLEM, launch, panels, save, say, simulate, table

BATCH = PROBLEM.m * PROBLEM.n
RATIO = (1 + az.Simulated.spread) / (1 - az.Simulated.spread)


def main(seeds: int = 2, trials: int = 300) -> None:
    title = "Virtual clock, N = 32 and durations within ± 20%, unless a panel says otherwise"
    figure, axes = panels(title, 4, 2)
    theorem_1(axes[0], axes[1], seeds)
    lemma_2(axes[2])
    engine = az.Simulated(workers=16, chunk=8)
    run = az.learn(PROBLEM, method="paper", rollout="exact", engine=engine)
    gains = az.replay(PROBLEM, run)
    lemma_3(axes[3], gains, run.record.staleness, trials)
    lemma_4(axes[4], axes[5])
    lemmas_5_to_7(axes[6], axes[7], gains, lemmas.delay_bound(16, BATCH, RATIO, chunk=8))
    save(figure, "theory")


def draw(random: np.random.Generator, count: int) -> tuple[np.ndarray, np.ndarray]:
    directions = random.standard_normal((count, PROBLEM.m, PROBLEM.n))
    directions *= np.sqrt(BATCH) / np.linalg.norm(directions, axis=(1, 2), keepdims=True)
    return directions, random.standard_normal((count, PROBLEM.n))


def theorem_1(by_accuracy: Any, by_workers: Any, seeds: int) -> None:
    accuracies, counts = 10.0 ** -np.arange(1, 9), (1, 8, 64, 512)
    needed = []
    for workers in counts:
        stop = az.Stop(gap=accuracies[-1], max_updates=20_000)
        runs = simulate(seeds, az.Simulated(workers=workers), stop=stop)
        reached = [
            [
                np.min(r.history.rollouts[r.history.gap <= gap].astype(float), initial=np.inf)
                for gap in accuracies
            ]
            for r in runs
        ]
        needed.append(np.mean(reached, axis=0))
        by_accuracy.semilogx(1 / accuracies, needed[-1] / 1e3, "o-", ms=3, label=f"M = {workers}")
    for index in (2, 4, 7):
        label = f"ε = $10^{{-{index + 1}}}$"
        by_workers.semilogx(counts, np.array(needed)[:, index] / 1e3, "o-", ms=3, label=label)
    by_accuracy.set(title="Theorem 1: accuracy", xlabel="1 / ε", ylabel="thousands of rollouts")
    by_workers.set(title="Theorem 1: workers", xlabel="workers M", ylabel="thousands of rollouts")
    by_workers.set_ylim(0, None)
    by_accuracy.legend()
    by_workers.legend(loc="center left", bbox_to_anchor=(0, 0.7))
    rows = zip(counts, needed, strict=True)
    table(
        "theorem_1",
        [
            {"M": m} | {f"{a:.0e}": n for a, n in zip(accuracies, row, strict=True)}
            for m, row in rows
        ],
    )


def lemma_2(axes: Any) -> None:
    counts, rows = (8, 32, 128, 512, 1024), []
    for workers in counts:
        (run,) = simulate(1, az.Simulated(workers=workers), stop=az.Stop(max_updates=300))
        rows.append(
            {
                "M": workers,
                "corrected bound": lemmas.delay_bound(workers, BATCH, RATIO),
                "largest delay": run.max_staleness,
                "printed bound": lemmas.papers_delay_bound(workers, BATCH, RATIO),
            }
        )
    for key, style in zip(list(rows[0])[1:], ("--", "o", ":"), strict=True):
        axes.plot(counts, [row[key] for row in rows], style, ms=4, label=key)
    axes.set(title="Lemma 2: delay", xlabel="workers M", ylabel="updates")
    axes.legend()
    table("lemma_2", rows)


def lemma_3(axes: Any, gains: np.ndarray, staleness: np.ndarray, trials: int) -> None:
    """Fresh batches of each size, at the gains and delays of random updates of one run."""
    random, sizes, rows = np.random.default_rng(0), (8, 32, 128, 512, 2048), []
    for size in sizes:
        outcomes = [
            lemmas.lemma_3(
                PROBLEM, gains[: j + 1], random.choice(staleness[j], size), *draw(random, size)
            )
            for j in random.integers(len(staleness), size=trials)
        ]
        *held, ratios = np.array(outcomes).T
        shares = dict(
            zip(("initial state", "staleness", "alignment"), np.mean(held, axis=1), strict=True)
        )
        rows.append(
            {"N": size, **shares, "median size ratio": np.median(ratios), "largest": ratios.max()}
        )
        say(f"Lemma 3, N={size}")
    for key in shares:
        axes.semilogx(sizes, [row[key] for row in rows], "o-", ms=3, label=key)
    axes.set(title="Lemma 3: how often each holds", xlabel="batch size N", ylim=(0, 1.03))
    axes.legend()
    table("lemma_3", rows)


def lemma_4(by_radius: Any, by_horizon: Any) -> None:
    """‖Ḡ − Ĝ‖ / ‖Ĝ‖ for one batch at the initial gain."""
    directions, states = draw(np.random.default_rng(0), BATCH)
    ideal = lemmas.state_slopes(PROBLEM, PROBLEM.initial_gain, directions, states)
    pairs, runtime, rows = (
        jit(lambda kernel, *batch: kernel.pairs(*batch)),
        Runtime("float64", None),
        [],
    )

    def bias(radius: float, horizon: float) -> float:
        with runtime.active():
            kernel = PROBLEM.rollouts(az.Exact(), runtime)
            flat = directions.reshape(BATCH, -1)
            _, slopes = jax.device_get(pairs(kernel, 0 * flat, flat, states, radius, horizon))
        error, size = (
            np.linalg.norm(np.tensordot(s, directions, 1)) for s in (slopes - ideal, ideal)
        )
        rows.append({"radius": radius, "horizon": horizon, "relative bias": error / size})
        return error / size

    radii, horizons = np.logspace(-8, -2, 7).tolist(), np.arange(10.0, 101, 10).tolist()
    biases = [bias(radius, 200.0) for radius in radii]
    by_radius.loglog(radii, biases, "o", ms=4, label="τ = 200")
    by_radius.loglog(radii, biases[-2] * (np.array(radii) / radii[-2]) ** 2, "--", lw=1, label="r²")
    for radius in (1e-3, 1e-5):
        biases = [bias(radius, horizon) for horizon in horizons]
        by_horizon.semilogy(horizons, biases, "o-", ms=3, label=f"r = {radius:g}")
    by_radius.set(title="Lemma 4: radius", xlabel="radius r", ylabel="relative bias")
    by_horizon.set(title="Lemma 4: horizon", xlabel="horizon τ", ylabel="relative bias")
    by_radius.legend()
    by_horizon.legend()
    table("lemma_4", rows)


def lemmas_5_to_7(ratio_axes: Any, descent_axes: Any, gains: np.ndarray, delay: int) -> None:
    descent = lemmas.lemmas_5_to_7(PROBLEM, gains, az.Paper.step_size)
    for axes, values, bound, name in (
        (ratio_axes, descent.gradient_ratio, 1 + 1 / delay, "1 + 1/T"),
        (descent_axes, descent.alignment, 1 / 16, "1/16"),
    ):
        axes.plot(values, ".", ms=2)
        axes.axhline(bound, color="C1", linestyle="--", linewidth=1, label=name)
        axes.set_xlabel("update j")
        axes.legend()
    ratio_axes.set(title="Lemma 5: consecutive gradients", ylabel="‖∇f(Kⱼ)‖² / ‖∇f(Kⱼ₊₁)‖²")
    descent_axes.set(title="Lemma 6: descent", ylabel="⟨∇f, Ḡ⟩ / ‖∇f‖²")
    held = {
        "Lemma 5: ratio within 1 + 1/T": descent.gradient_ratio <= 1 + 1 / delay,
        "Lemma 6: alignment above 1/16": descent.alignment >= 1 / 16,
        "the cost fell": np.diff(descent.cost) < 0,
        "Lemma 7: cost within f(K0)": descent.cost[1:] <= descent.cost[0],
    }
    table(
        "lemmas_5_to_7", [{"claim": k, "held": int(v.sum()), "of": len(v)} for k, v in held.items()]
    )
    series = zip(descent.gradient_ratio, descent.alignment, descent.cost, strict=False)
    table("descent", [dict(zip(descent._fields, row, strict=True)) for row in series], show=False)


if __name__ == "__main__":
    launch(main)
