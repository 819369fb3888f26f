"""A result as files, and back."""

import csv
import dataclasses
import io
import json
import math
import os
from pathlib import Path
from typing import Any

import numpy as np

from azopg_jax.engines.master.dispatch import Tally
from azopg_jax.errors import InputError, describe
from azopg_jax.runs import archive, policies
from azopg_jax.runs.folder import CHECKPOINT, HISTORY, RESULT, check_format
from azopg_jax.runs.result import COLUMNS, RECORD_WIDTH, History, Record, Result
from azopg_jax.status import Failures
from azopg_jax.system.atomic import replacing

FORMAT = 1
_IN_JSON = [
    field.name
    for field in dataclasses.fields(Result)
    if field.name not in ("history", "record", "output_error", "policy", "_functions")
]
_COUNTS = {"estimates": Tally, "failures": Failures}
_LATER: dict[str, Any] = dict.fromkeys(("cost_error", "lower_bound", "parameters", "constraints"))
_LATER |= {"offset": None, "plant_costs": None, "failures": {}, "ranges": None, "undetermined": ()}
"""What the first release did not record."""


def write_result(folder: Path, result: Result) -> None:
    data = {name: getattr(result, name) for name in _IN_JSON}
    data |= {
        "gain": result.gain.tolist(),
        "parameters": policies.plain(result.parameters),
        "price_of_structure": result.price_of_structure,
        **{name: dataclasses.asdict(data[name]) for name in _COUNTS},
    }
    text = json.dumps({"format": FORMAT, **_strict(data)}, indent=2, allow_nan=False)
    with replacing(folder / RESULT) as file:
        file.write(f"{text}\n".encode())


def write_history(folder: Path, history: History) -> None:
    rows = zip(*(history[name].tolist() for name in COLUMNS), strict=True)
    with replacing(folder / HISTORY) as file:
        file.write(f"{','.join(COLUMNS)}\n".encode())
        for row in rows:
            cells = (repr(cell) if math.isfinite(cell) else "" for cell in row)
            file.write(f"{','.join(cells)}\n".encode())


def write_gain(folder: Path, gain: np.ndarray, offset: np.ndarray | None) -> None:
    import scipy.io

    matrices = {"K": gain} if offset is None else {"K": gain, "offset": offset[:, None]}
    for name, matrix in zip(("gain.csv", "offset.csv"), matrices.values(), strict=False):
        with replacing(folder / name) as file:
            file.write("".join(",".join(map(repr, row)) + "\n" for row in matrix.tolist()).encode())
    with replacing(folder / "gain.mat") as file:
        scipy.io.savemat(file, matrices)


def write_texts(folder: Path, texts: dict[str, str]) -> None:
    for name, text in texts.items():
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / name).write_text(text, "utf-8")


def _strict(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _strict(item) for key, item in value.items()}
    if isinstance(value, np.ndarray):
        return _strict(value.tolist())
    if isinstance(value, list):
        return [_strict(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _with_arrays(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: _with_arrays(item) for name, item in value.items()}
    if not isinstance(value, list):
        return value
    array = np.array(value)
    return array if array.dtype.kind == "i" else np.array(value, float)


def load_result(folder: str | os.PathLike[str]) -> Result:
    """The `Result` that a run wrote. A cost that was infinite comes back as unknown.

    >>> import tempfile
    >>> import azopg_jax as az
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     _ = az.learn(az.mass_spring_damper(1), output=folder, plots=False)
    ...     az.load_result(folder).status
    'converged'

    Args:
        folder: The `output` of a run that has ended, under this version or an earlier one.
    """
    folder = Path(folder)
    path = folder / RESULT
    try:
        data = _LATER | json.loads(path.read_bytes())
        check_format(path, data.get("format"), FORMAT)
        fields = {name: data[name] for name in _IN_JSON}
        fields |= {name: kind(**data[name]) for name, kind in _COUNTS.items()}
        fields["gain"] = np.array(data["gain"], float)
        fields |= {
            name: _with_arrays(data[name]) for name in ("parameters", "offset", "plant_costs")
        }
        fields["ranges"] = data["ranges"] and {k: tuple(v) for k, v in data["ranges"].items()}
        fields["undetermined"] = tuple(data["undetermined"])
        path = folder / HISTORY
        rows = csv.DictReader(io.StringIO(path.read_text("utf-8-sig")))
        table = np.array([[float(row[name] or "nan") for name in COLUMNS] for row in rows])
        if len(table) <= data["updates"] or not path.read_bytes().endswith(b"\n"):
            raise ValueError("it is cut short")
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
        raise InputError(
            f"Cannot read {path} ({describe(error)}). Give the output folder of a run that has "
            "ended. Resuming a run writes its files again."
        ) from None
    pieces = np.zeros((0, RECORD_WIDTH), np.int64)
    stored = archive.read(folder) if (folder / CHECKPOINT).exists() else None
    if stored:
        pieces = stored[1]["record"]
    fields["policy"] = policies.read(folder, fields, stored)
    # A resumed run may have got further than the result that it last wrote.
    history = History.from_table(table[: data["updates"] + 1])
    return Result(**fields, history=history, record=Record(pieces[pieces[:, 0] <= data["updates"]]))
