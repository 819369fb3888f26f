"""A run's folder: claimed by one run at a time, and checked before anything is written to it."""

import contextlib
import os
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from azopg_jax.errors import InputError

CHECKPOINT = "checkpoint.npz"
RESULT = "result.json"
HISTORY = "history.csv"


@contextlib.contextmanager
def claim(folder: Path, fresh: bool, waits: bool = False) -> Iterator[None]:
    """Hold the folder for one run, and refuse it now if writing to it would fail or destroy.

    If another holds it, a study `waits`, and a run is refused.
    """
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder, buffering=0) as trial:
            trial.write(b"?")
    except OSError as error:
        raise InputError(
            f"Cannot write to {folder}: {error.strerror}. Choose another output folder."
        ) from None
    with _locked(folder, waits):
        if fresh and any((folder / name).exists() for name in (CHECKPOINT, RESULT, HISTORY)):
            raise InputError(
                f"{folder} already holds a run. Continue it with resume={folder}, or choose "
                "another output folder."
            )
        yield


@contextlib.contextmanager
def _locked(folder: Path, waits: bool) -> Iterator[None]:
    if sys.platform == "win32":
        yield
        return
    import fcntl

    # The system releases this lock when the process dies, so a killed run leaves none behind.
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | (0 if waits else fcntl.LOCK_NB))
        except BlockingIOError:
            raise InputError(
                f"Another run is using {folder}. Let it end, or choose another output folder."
            ) from None
        except OSError:
            pass  # Some network file systems have no locks.
        yield
    finally:
        os.close(descriptor)


def check_format(path: Path, found: object, supported: int) -> None:
    if not isinstance(found, int):
        raise ValueError("it has no format number")
    if found > supported:
        raise InputError(
            f"{path} has format {found}, and this version of azopg-jax reads up to {supported}. "
            "Upgrade the package."
        )
