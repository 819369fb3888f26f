"""A tuning's calls as a table, for a spreadsheet or for pandas."""

from __future__ import annotations

import math
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from azopg_jax.methods.tuning.cases import FORMER
from azopg_jax.methods.tuning.trial_log import CallStatus, Purpose, TrialLog
from azopg_jax.system import tables
from azopg_jax.system.tables import as_text

if TYPE_CHECKING:
    from azopg_jax.problems.tuning.problem import Tuning

_OWN = ("call", "trial", "purpose", "case", "seed", "outcome", "cost")


def write_calls(folder: Path, problem: Tuning, log: TrialLog) -> None:
    names = [f"parameter {name}" if name in _OWN else name for name in problem.form.labels()]
    limits = [f"constraint {name}" for name in problem.constraints]
    rows = [[*_OWN[:-1], *map(as_text, names), "cost", *limits]]
    made = log.arguments_of(np.arange(len(log.calls)))
    for call, (trial, _, status, _) in enumerate(log.calls.tolist()):
        if status == CallStatus.UNFINISHED:
            continue
        purpose = Purpose(log.purposes[trial]).name.lower()
        arguments = made[call]
        seed = arguments.seed if problem.seeded else ""
        values = ["" if math.isnan(value) else value for value in log.call_values[call].tolist()]
        case = as_text(log.case_of(call).label)
        place = call + 1, trial + 1, purpose, case, seed, _outcome(log, call, CallStatus(status))
        whole = zip(log.parameters[trial].tolist(), problem.space.integer, strict=True)
        rows.append([*place, *(int(x) if is_whole else x for x, is_whole in whole), *values])
    tables.write(folder / "calls.csv", rows)


def _outcome(log: TrialLog, call: int, status: CallStatus) -> str:
    if status == CallStatus.DONE and log.case_of(call).position == FORMER:
        status = CallStatus.OUTDATED
    if status == CallStatus.DONE and log.has_tripped(call):
        return "tripped"
    return status.name.lower().replace("_", " ")
