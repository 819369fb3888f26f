"""The checkpoint's container: an .npz of plain arrays, with a JSON header. It holds no pickle."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from azopg_jax.errors import InputError, describe
from azopg_jax.runs.folder import CHECKPOINT, check_format
from azopg_jax.runs.migrations import migrate
from azopg_jax.system.atomic import replacing

FORMAT = 4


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
        migrate(header, arrays)
    except InputError:
        raise
    except Exception as error:
        raise damaged(folder, error) from None
    return header, arrays


def damaged(folder: Path, error: Exception) -> InputError:
    return InputError(
        f"{folder / CHECKPOINT} is damaged ({describe(error):.100}). Restore a copy, or start a "
        f"new run from its last gain, if it wrote one: plant.initial_gain={folder}"
    )
