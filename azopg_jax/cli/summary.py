"""A multirun as one table. Its jobs may run in other processes, so each leaves a note."""

import contextlib
import json
import math
from pathlib import Path
from typing import Any, NamedTuple

from azopg_jax.runs.folder import RESULT
from azopg_jax.system import tables

NOTE = "job.json"
_NUMBERS = (
    "cost",
    "cost_error",
    "optimal_cost",
    "lower_bound",
    "gap",
    "updates",
    "rollouts",
    "seconds",
    "clock",
    "max_staleness",
)
_NO_RESULT = "The job ended without a result."


class Job(NamedTuple):
    number: int
    folder: Path
    overrides: dict[str, Any]
    result: dict[str, Any]
    """As `result.json` has it. A job that has none gets a status and a message."""


def leave_note(
    folder: Path, number: int, overrides: dict[str, Any], error: str = _NO_RESULT
) -> None:
    with contextlib.suppress(OSError):  # The run itself says why the folder cannot be written.
        folder.mkdir(parents=True, exist_ok=True)
        note = {"number": number, "overrides": overrides, "error": error}
        (folder / NOTE).write_text(json.dumps(note), "utf-8")


def jobs_in(folder: Path) -> list[Job]:
    jobs = []
    for path in folder.rglob(NOTE):
        with contextlib.suppress(OSError, ValueError, KeyError, TypeError):  # It is another's.
            note = json.loads(path.read_bytes())
            jobs.append(Job(note["number"], path.parent, note["overrides"], _result(path, note)))
    return sorted(jobs, key=lambda job: job[:2])


def swept_keys(jobs: list[Job]) -> list[str]:
    keys = dict.fromkeys(key for job in jobs for key in job.overrides)
    return [key for key in keys if len({repr(job.overrides.get(key)) for job in jobs}) > 1]


def write_table(folder: Path, jobs: list[Job]) -> None:
    keys = swept_keys(jobs)
    outcomes = [_outcome(job.result) for job in jobs]
    names = dict.fromkeys(name for outcome in outcomes for name in outcome)
    rows: list[list[Any]] = [["job", *keys, *names, "message", "folder"]]
    for job, outcome in zip(jobs, outcomes, strict=True):
        place = job.folder.relative_to(folder).as_posix()
        rest = job.result["message"], job.number if place == str(job.number) else place
        rows.append([job.number, *map(job.overrides.get, keys), *map(outcome.get, names), *rest])
    tables.write(folder / "summary.csv", ([_cell(value) for value in row] for row in rows))


def _result(note_path: Path, note: dict[str, Any]) -> dict[str, Any]:
    """A job that was refused may have been given the folder of another run."""
    if note["error"] == _NO_RESULT:
        with contextlib.suppress(OSError, ValueError):
            return dict(json.loads(note_path.with_name(RESULT).read_bytes()))
    return {"status": "failed", "message": note["error"]}


def _outcome(result: dict[str, Any]) -> dict[str, Any]:
    outcome = {name: result.get(name) for name in ("status", *_NUMBERS)}
    outcome["failures"] = sum(result["failures"].values()) if "failures" in result else None
    for name, value in (result.get("constraints") or {}).items():
        outcome[f"constraint {name}"] = value
    for index, value in enumerate(result.get("plant_costs") or ()):
        outcome[f"cost of plant {index}"] = value
    return outcome


def _cell(value: Any) -> Any:
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return ""
    return tables.as_text(json.dumps(value) if isinstance(value, list | dict) else value)
