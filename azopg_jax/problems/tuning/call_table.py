"""A tuning's calls as a table, for a spreadsheet or for pandas."""

from __future__ import annotations

import math
import numbers
from pathlib import Path
from typing import TYPE_CHECKING

from azopg_jax.methods.tuning.trial_log import CallStatus, Purpose, TrialLog
from azopg_jax.system import tables
from azopg_jax.system.tables import as_text

if TYPE_CHECKING:
    from azopg_jax.problems.tuning.problem import Tuning

_OWN = ("call", "trial", "purpose", "case", "seed", "outcome", "cost")
_LONGEST_LABEL = 60


def write_calls(folder: Path, problem: Tuning, log: TrialLog) -> None:
    names = [f"parameter {name}" if name in _OWN else name for name in problem.form.labels()]
    limits = [f"constraint {name}" for name in problem.constraints]
    cases = [""] if problem.cases is None else list(map(as_text, case_labels(problem)))
    rows = [[*_OWN[:-1], *map(as_text, names), "cost", *limits]]
    for call, (trial, _, status) in enumerate(log.calls.tolist()):
        if status == CallStatus.UNFINISHED:
            continue
        purpose = Purpose(log.purposes[trial]).name.lower()
        arguments = log.arguments(call)
        seed = arguments.seed if problem.seeded else ""
        values = ["" if math.isnan(value) else value for value in log.call_values[call].tolist()]
        outcome = CallStatus(status).name.lower()
        place = call + 1, trial + 1, purpose, cases[arguments.case], seed, outcome
        rows.append([*place, *log.parameters[trial].tolist(), *values])
    tables.write(folder / "calls.csv", rows)


def case_labels(problem: Tuning) -> list[str | numbers.Real]:
    """Each case itself, if it reads well, and else its place in the list."""

    def label(index: int, case: object) -> str | numbers.Real:
        text = str(case)
        plain = len(text) <= _LONGEST_LABEL and "\n" not in text and " at 0x" not in text
        return case if isinstance(case, numbers.Real) else text if plain else f"case {index + 1}"

    return [label(index, case) for index, case in enumerate(problem.cases or ())]
