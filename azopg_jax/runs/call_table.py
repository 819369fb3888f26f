"""A tuning's calls as a table, for a spreadsheet or for pandas."""

import csv
import io
import math
import numbers
from pathlib import Path

from azopg_jax.methods.tuning.history import History, Outcome, Purpose
from azopg_jax.problems.tuning import Tuning
from azopg_jax.runs.folder import replacing

_OWN = ("call", "trial", "purpose", "case", "seed", "outcome", "cost")
_LONGEST_LABEL = 60


def write_calls(folder: Path, problem: Tuning, history: History) -> None:
    names = [f"parameter {name}" if name in _OWN else name for name in problem.form.labels()]
    limits = [f"constraint {name}" for name in problem.constraints]
    cases = [""] if problem.cases is None else list(map(as_text, case_labels(problem)))
    table = csv.writer(text := io.StringIO())
    table.writerow([*_OWN[:-1], *map(as_text, names), "cost", *limits])
    for call, (trial, case, outcome) in enumerate(history.calls.tolist()):
        if outcome == Outcome.UNFINISHED:
            continue
        purpose = Purpose(history.purposes[trial]).name.lower()
        seed = history.seeds[trial] if problem.seeded else ""
        values = [
            "" if math.isnan(value) else value for value in history.call_values[call].tolist()
        ]
        place = call + 1, trial + 1, purpose, cases[case], seed, Outcome(outcome).name.lower()
        table.writerow([*place, *history.parameters[trial].tolist(), *values])
    with replacing(folder / "calls.csv") as file:
        file.write(text.getvalue().encode("utf-8-sig", "replace"))  # Excel needs the mark.


def case_labels(problem: Tuning) -> list[str | numbers.Real]:
    """Each case itself, if it reads well, and else its place in the list."""

    def label(index: int, case: object) -> str | numbers.Real:
        text = str(case)
        plain = len(text) <= _LONGEST_LABEL and "\n" not in text and " at 0x" not in text
        return case if isinstance(case, numbers.Real) else text if plain else f"case {index + 1}"

    return [label(index, case) for index, case in enumerate(problem.cases or ())]


def as_text(cell: str | numbers.Real) -> str | numbers.Real:
    """A spreadsheet would take text that does not begin with a letter for a formula or a date."""
    return f"'{cell}" if isinstance(cell, str) and not cell[:1].isalpha() else cell
