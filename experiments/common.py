"""What the experiments share: Hydra, their output folder, tables and figures."""

import csv
import inspect
import os
import re
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import hydra
import matplotlib
import numpy as np
from hydra.core.config_store import ConfigStore
from hydra.core.hydra_config import HydraConfig
from matplotlib.figure import Figure
from omegaconf import DictConfig, OmegaConf

import azopg_jax as az
from azopg_jax import figures
from azopg_jax.cli.process import tune_process

PROBLEM = az.mass_spring_damper()
_START = time.monotonic()


class Limit(NamedTuple):
    """What a peer may spend on one problem."""

    calls: int
    seconds: float


def launch(main: Callable[..., None], name: str = "") -> None:
    """Run `main`, whose keyword defaults are its Hydra keys."""
    name = name or Path(inspect.getfile(main)).stem
    keys = {key: parameter.default for key, parameter in inspect.signature(main).parameters.items()}
    quiet = [{f"override hydra/{kind}_logging": "none"} for kind in ("job", "hydra")]
    folder = f"outputs/{name}/${{now:%Y-%m-%d_%H-%M-%S-%f}}"
    node = {"defaults": ["_self_", *quiet], "hydra": {"run": {"dir": folder}}, **keys}
    ConfigStore.instance().store(name, node)

    @hydra.main(config_name=name, version_base="1.3")
    def task(config: DictConfig) -> None:
        tune_process()
        matplotlib.rcParams.update(figures.STYLE)
        try:
            main(**OmegaConf.to_container(config))
        except az.InputError as error:
            print(f"error: {error}", file=sys.stderr)
            sys.exit(2)
        say(f"wrote {os.path.relpath(output())}")

    task()


def output() -> Path:
    return Path(HydraConfig.get().runtime.output_dir)


def say(text: str) -> None:
    print(f"[{time.monotonic() - _START:4.0f} s] {text}", file=sys.stderr, flush=True)


def table(name: str, rows: list[dict[str, Any]], show: bool = True) -> None:
    """Write the rows as CSV, and print them as Markdown."""
    with (output() / f"{name}.csv").open("w", newline="") as file:
        writer = csv.DictWriter(file, list(rows[0]))
        writer.writeheader()
        writer.writerows(rows)
    if show:
        lines = [list(rows[0]), *([_cell(value) for value in row.values()] for row in rows)]
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        lines.insert(1, ["-" * width for width in widths])
        print()
        for line in lines:
            print(f"| {' | '.join(map(str.ljust, line, widths))} |", flush=True)


def _cell(value: Any) -> str:
    if isinstance(value, float | np.floating):
        return "" if np.isnan(value) else f"{value:,.0f}" if 1e3 <= value < 1e9 else f"{value:.3g}"
    return "" if value is None else f"{value:,}" if type(value) is int else str(value)


def stated_horizon(result: az.Result) -> float | None:
    found = re.search(r"up to t = ([\d.e+-]+?)\.( |$)", result.message)
    return found and float(found[1])


def panels(title: str, columns: int, rows: int = 1) -> tuple[Figure, Any]:
    figure = Figure(figsize=(3.5 * columns, 0.4 + 2.9 * rows), layout="constrained")
    figure.suptitle(title, fontsize=10)
    return figure, figure.subplots(rows, columns).ravel()


def save(figure: Figure, name: str) -> None:
    figure.savefig(output() / f"{name}.png", dpi=150)


def simulate(seeds: int, engine: az.Simulated, **options: Any) -> list[az.Result]:
    """The paper's experiment on the virtual clock, once for each seed."""
    results = az.sweep(PROBLEM, seeds=range(seeds), engine=engine, rollout="exact", **options)[0]
    statuses = ", ".join(sorted({result.status for result in results}))
    size = results[0].settings["method"]["batch_size"]
    say(f"simulated M={engine.workers}, N={size}, {seeds} seeds: {statuses}")
    return results


def times_to_target(results: list[az.Result]) -> np.ndarray:
    """Infinite for a run that missed it."""
    return np.array([r.seconds if r.status == "converged" else np.inf for r in results])
