"""What a person is shown of a tuning."""

from __future__ import annotations

import contextlib
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from azopg_jax.methods.base import flat_bounds
from azopg_jax.problems.tuning import Tuning
from azopg_jax.rollouts.calls.forms import Form, flatten
from azopg_jax.runs.call_table import case_labels

if TYPE_CHECKING:  # Every run would wait for SciPy's optimisers to load.
    from azopg_jax.methods.tuning.state import Tuner

_MOST_IN_A_LINE = 6


def in_brief(problem: Tuning, tuner: Tuner) -> str:
    """The best parameters so far, for a line of progress."""
    shown = list(zip(problem.form.labels(), tuner.gain[0], strict=True))
    text = " ".join(f"{name}={value:.4g}" for name, value in shown[:_MOST_IN_A_LINE])
    missed = (tuner.history.values[tuner.history.at(tuner.gain[0]), 1:] > 0).any()
    return text + " …" * (len(shown) > _MOST_IN_A_LINE) + "  misses a constraint" * int(missed)


def draw(folder: Path, problem: Tuning, tuner: Tuner) -> None:
    from azopg_jax.runs import tuning_plots

    history, ends = tuner.history, np.vstack([problem.initial_gain, tuner.gain])
    bounds = flat_bounds(problem.bounds, problem.form.size)
    names, tried = problem.form.labels(), history.parameters
    tuning_plots.parameters(folder, names, tried, ends, bounds, problem.logarithmic)

    def signals_at(parameters: np.ndarray) -> list[dict[str, Any]] | None:
        kept = map(history.signals_of, np.flatnonzero(history.at(parameters)).tolist())
        if (rows := next(filter(None, kept), None)) is None:
            return None
        return [Form.read(form).parts(row) for form, row in zip(history.forms, rows, strict=True)]

    if after := signals_at(ends[1]):
        unknown: list[Any] = [None] * len(after)
        _draw_signals(folder, problem, signals_at(ends[0]) or unknown, after)


def draw_compiled(folder: Path, problem: Tuning, tuned: np.ndarray) -> None:
    """Its trials are too many to keep, so the start and the result are simulated once more."""

    def signals_at(parameters: np.ndarray) -> list[dict[str, Any]]:
        given = jax.tree.map(jnp.asarray, problem.form.build(parameters))
        calls = (problem.simulate(given, c, jax.random.PRNGKey(0)) for c in problem.cases or [None])
        return [form.parts(row) for form, row in map(flatten, calls)]

    if problem.signals:
        with contextlib.suppress(TypeError):  # JAX takes signals in forms that no figure can show.
            _draw_signals(folder, problem, signals_at(problem.initial_gain[0]), signals_at(tuned))


def _draw_signals(folder: Path, problem: Tuning, before: list[Any], after: list[Any]) -> None:
    from azopg_jax.runs import tuning_plots

    labels = [str(x) if isinstance(x, str) else f"case = {x}" for x in case_labels(problem)]
    tuning_plots.signals(folder, list(zip(labels or [""], before, after, strict=True)))
