"""What a person is shown of a tuning."""

from __future__ import annotations

import contextlib
import dataclasses
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from azopg_jax.methods.base import Parameters, bounds_or_infinite
from azopg_jax.problems.reports import Ranges, Reports
from azopg_jax.problems.tuning import call_table
from azopg_jax.rollouts.calls.signals import flatten

if TYPE_CHECKING:  # Every run would wait for SciPy's optimisers to load.
    from azopg_jax.methods.tuning.state import TunerState
    from azopg_jax.problems.tuning.problem import Tuning

_MOST_IN_A_LINE = 6


@dataclasses.dataclass(frozen=True)
class TuningReports(Reports):
    problem: Tuning
    counts_calls = True

    def best_so_far(self, state: TunerState) -> str:
        named = list(zip(self.problem.form.labels(), state.parameters, strict=True))
        text = " ".join(f"{name}={value:.4g}" for name, value in named[:_MOST_IN_A_LINE])
        if len(named) > _MOST_IN_A_LINE:
            text += " …"
        if (state.log.values[state.log.at(state.parameters), 1:] > 0).any():
            text += "  misses a constraint"
        return text

    def write_tables(self, folder: Path, state: TunerState) -> None:
        call_table.write_calls(folder, self.problem, state.log)

    def draw(self, folder: Path, state: TunerState, parameters: Parameters, ranges: Ranges) -> None:
        from azopg_jax.problems.tuning import plots

        problem = self.problem
        log = state.log
        ends = np.vstack([problem.initial_gain, parameters])
        bounds = bounds_or_infinite(problem.bounds, problem.form.size)
        names = problem.form.labels()
        plots.parameters(folder, names, log.parameters, ends, bounds, problem.logarithmic, ranges)

        def signals_at(point: np.ndarray) -> list[dict[str, Any]] | None:
            trials = np.flatnonzero(log.at(point) & log.with_all_signals)
            if not len(trials):
                return None
            on_one_seed = log.calls_of(trials[0])[: problem.n_cases].tolist()
            return [form.parts(row) for form, row, _ in map(log.signals_of_call, on_one_seed)]

        if after := signals_at(parameters):
            unknown: list[Any] = [None] * len(after)
            _draw_signals(folder, problem, signals_at(ends[0]) or unknown, after)


@dataclasses.dataclass(frozen=True)
class CompiledTuningReports(Reports):
    problem: Tuning

    def draw(self, folder: Path, state: object, parameters: Parameters, ranges: Ranges) -> None:
        """Its trials are too many to keep, so the guess and the result are simulated once more."""
        problem = self.problem

        def signals_at(point: np.ndarray) -> list[dict[str, Any]]:
            given = problem.form.traced(jnp.asarray(point))
            key = jax.random.PRNGKey(0)
            calls = (problem.simulate(given, case, key) for case in problem.cases or [None])
            return [form.parts(row) for form, row in map(flatten, calls)]

        if problem.signals:
            with contextlib.suppress(TypeError):  # JAX takes forms that no figure can show.
                before = signals_at(problem.initial_gain[0])
                _draw_signals(folder, problem, before, signals_at(parameters))


def _draw_signals(folder: Path, problem: Tuning, before: list[Any], after: list[Any]) -> None:
    from azopg_jax.problems.tuning import plots

    labels = [x if isinstance(x, str) else f"case = {x}" for _, x in problem.case_names]
    plots.signals(folder, list(zip(labels, before, after, strict=True)), problem.time)
