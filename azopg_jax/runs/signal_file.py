"""A tuning's signals on disk. The file only grows, so a checkpoint writes only those that are new.

It holds rows of little-endian float64, and the checkpoint says where each lies. So what a killed
run has appended since its last checkpoint is passed over.
"""

import os
import zlib
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from azopg_jax.errors import InputError
from azopg_jax.rollouts.calls.results import SignalRows

SIGNALS = "signals.bin"
_NUMBER = np.dtype("<f8")


class Place(NamedTuple):
    """In numbers."""

    start: int
    size: int
    checksum: int


Index = dict[int, Place]
"""By call."""


def append(folder: Path, rows: SignalRows, index: Index) -> None:
    """The rows that the index lacks, which it gets once they are on disk."""
    new = {}
    if not rows.keys() - index.keys():
        return
    with (folder / SIGNALS).open("ab") as file:
        file.write(bytes(-file.tell() % _NUMBER.itemsize))
        for call in sorted(rows.keys() - index.keys()):
            row = np.ascontiguousarray(rows[call], _NUMBER)
            new[call] = Place(file.tell() // _NUMBER.itemsize, len(row), zlib.crc32(row.data))
            file.write(row.data)
        file.flush()
        os.fsync(file.fileno())
    index |= new


def read(folder: Path, index: Index) -> SignalRows:
    """Views of the file, which need not fit in memory."""
    rows = SignalRows()
    if not index:
        return rows
    path = folder / SIGNALS
    try:
        count = path.stat().st_size // _NUMBER.itemsize
        numbers = np.asarray(np.memmap(path, _NUMBER, "r", shape=(count,)))
        for call, (start, size, checksum) in index.items():
            rows[call] = numbers[start : start + size]
            if len(rows[call]) != size or zlib.crc32(rows[call].data) != checksum:
                raise ValueError(f"the signals of call {call + 1} are not as they were written")
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(
            f"Cannot read {path}: {cause}. Restore a copy of it. Without one, start a new run from "
            "the best parameters in calls.csv."
        ) from None
    return rows


def as_table(index: Index) -> Int[np.ndarray, "calls 4"]:
    return np.array([[call, *place] for call, place in index.items()], np.int64).reshape(-1, 4)


def from_table(table: Int[np.ndarray, "calls 4"]) -> Index:
    return {call: Place(*place) for call, *place in table.tolist()}
