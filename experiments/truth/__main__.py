"""`make truth`: how often a result's claim is false, on drawn problems whose answers are known."""

from collections.abc import Iterable
from typing import Any

import loky
import numpy as np

from experiments.common import launch, say, table
from experiments.truth import disguises, runs
from experiments.truth.runs import Run


def main(
    first_seed: int = 1_000_000, problems: int = 1000, forms: tuple = (), workers: int = 0
) -> None:
    """Each problem is run twice: plain, and disguised. The defaults take all forms and cores."""
    seeds = range(first_seed, first_seed + problems)
    chosen = [seed for seed in seeds if not forms or runs.kind_of(seed).form in forms]
    done: list[Run] = []
    with loky.ProcessPoolExecutor(workers or None, env={"OMP_NUM_THREADS": "1"}) as pool:
        for pair in pool.map(runs.pair, chosen):
            done += pair
            if len(done) % 100 == 0:
                say(f"{len(done):,} runs, of which {sum(run.false for run in done)} are false")
    table("runs", [run._asdict() for run in done], show=False)
    names = dict.fromkeys(kind.form for kind in runs.KINDS)
    table("forms", [_summary(name, done, form=name) for name in names])
    table("disguises", [_summary(name, done, disguise=name) for name in disguises.NAMES])
    table("targets", _targets(done))


def _summary(name: str, done: list[Run], form: str = "", disguise: str = "") -> dict[str, Any]:
    group = [run for run in done if form in run.form and disguise in run.disguise]
    return {
        "": name,
        "runs": len(group),
        "false": sum(run.false for run in group),
        "converged, %": _percent(run.status == "converged" for run in group),
        "reached, %": _percent(run.reached for run in group),
        "median rollouts": np.median([run.rollouts for run in group] or [np.nan]),
    }


def _targets(done: list[Run]) -> list[dict[str, Any]]:
    plain, disguised = (sum(run.reached for run in done[first::2]) for first in (0, 1))
    rows = [
        (f"False `converged` or `diverged`, in {len(done):,} runs", sum(run.false for run in done)),
        ("Runs that reach the answer: disguised ÷ plain", disguised / max(plain, 1)),
        (
            "Smooth, noiseless runs that say `converged`, %",
            _percent(run.status == "converged" for run in done if run.is_smooth),
        ),
        (
            "With noise, costs within three standard errors, %",
            _percent(run.reported_truly for run in done if run.is_random),
        ),
        (
            "Without noise, values that differ from a fresh call's",
            sum(not run.reported_truly for run in done if not run.is_random),
        ),
        (
            "Idle parameters that come back at their guess, %",
            _percent(run.idle_at_guess for run in done if "idle" in run.disguise),
        ),
    ]
    return [{"": name, "measured": value} for name, value in rows]


def _percent(truths: Iterable[bool]) -> float:
    return 100 * float(np.mean(list(truths) or [np.nan]))


if __name__ == "__main__":
    launch(main, "truth")
