"""The checkpoint's container: an .npz of plain arrays, with a JSON header. It holds no pickle."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from azopg_jax.errors import InputError, describe
from azopg_jax.runs.folder import CHECKPOINT, check_format, replacing

FORMAT = 3


def write(folder: Path, header: dict[str, Any], arrays: dict[str, Any]) -> None:
    text = json.dumps({"format": FORMAT, **header}, allow_nan=False)
    with replacing(folder / CHECKPOINT) as file:
        np.savez(file, allow_pickle=False, header=np.frombuffer(text.encode(), np.uint8), **arrays)


def read(folder: Path) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    path = folder / CHECKPOINT
    if not path.is_file():
        raise InputError(
            f"There is no {CHECKPOINT} in {folder}. Give the folder of a run that has started."
        )
    try:
        # Reading a member checks its CRC, so damage anywhere shows here.
        with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
            arrays = dict(archive)
        header = json.loads(arrays.pop("header").tobytes())
        check_format(path, header.get("format"), FORMAT)
        if header["format"] == 1:
            _from_format_1(header, arrays)
        if header["format"] < 3:  # Nothing was kept by which a plant's code could be told.
            header |= {"since": 0, "plant_digest": None, "converged": False}
    except InputError:
        raise
    except Exception as error:
        raise damaged(folder, error) from None
    return header, arrays


def _from_format_1(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
    """It derived the count of rollouts from those of the estimates and the probes."""
    method, probes = header["settings"]["method"], arrays.pop("state.probes.0", np.zeros(()))
    each = 1 if method.get("estimator") == "one_point" else 2
    if method["name"] == "auto" and header["problem"] == "Dynamics":
        table = arrays["problem.initial_states"]
        each *= min(method["samples"], len(table)) if table.ndim else method["samples"]
    rollouts = header["estimates"]["received"] * each + int(probes)
    counted = arrays["history"][:, 2].max(initial=0)
    header |= {"rollouts": int(max(rollouts, counted)), "failures": {}, "width": 1, "tape": []}


def damaged(folder: Path, error: Exception) -> InputError:
    return InputError(
        f"{folder / CHECKPOINT} is damaged ({describe(error):.100}). Restore a copy, or start a "
        f"new run from its last gain, if it wrote one: plant.initial_gain={folder}"
    )
