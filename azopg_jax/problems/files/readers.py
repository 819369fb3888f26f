"""Which reader a path gets, and how a fault in it is reported."""

import contextlib
import functools
import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from azopg_jax.errors import InputError, describe, log, suggest
from azopg_jax.problems.files import binary, documents
from azopg_jax.problems.files.script import read_script
from azopg_jax.problems.files.sheets import read_workbook
from azopg_jax.problems.files.tables import Table, read_table, read_together
from azopg_jax.problems.files.text import check_first_row_of_A, read_text
from azopg_jax.problems.files.variables import Variables, unreadable

READERS = {
    ".mat": binary.read_mat,
    ".npz": binary.read_npz,
    ".yaml": documents.read_yaml,
    ".yml": documents.read_yaml,
    ".json": documents.read_json,
    ".m": read_script,
    ".xlsx": read_workbook,
}
_TABLES = (".csv", ".tsv", ".txt", ".dat")
SINGLE = (*_TABLES, ".npy", ".mtx")
"""Formats that hold one matrix with no name."""


def existing(path: str | os.PathLike[str]) -> Path:
    found = Path(path).expanduser()
    if not found.exists():
        beside = os.listdir(found.parent) if found.parent.is_dir() else []
        raise InputError(
            f"There is no file or folder {found}.{suggest(found.name, beside)} A relative path "
            f"starts from {Path.cwd()}."
        )
    return found


@contextlib.contextmanager
def reading(path: Path) -> Iterator[None]:
    """Name the file in every message. A damaged file can make a parser raise anything."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except PermissionError:
        raise InputError(f"{path} cannot be read. Check its permissions.") from None
    except Exception as error:
        raise InputError(
            f"{path} is damaged, or not a {path.suffix or 'plant'} file ({describe(error):.100}). "
            "Save or download it again."
        ) from None


def check_size_early(path: Path) -> None:
    """These formats are parsed whole before any size shows, which could take minutes."""
    if path.suffix.lower() in (".yaml", ".yml", ".json", ".m") and path.is_file():
        check_first_row_of_A(path)


def read_variables(path: Path) -> Variables:
    if path.is_dir():
        return _read_folder(path)
    suffix = path.suffix.lower()
    if suffix in SINGLE:
        raise InputError(
            "It holds one matrix, and a plant needs A and B. Give the folder that has A.csv, "
            "B.csv and so on."
        )
    if suffix not in READERS:
        raise InputError(
            f"Its format is unknown. Use {', '.join(READERS)}, or a folder of A.csv and B.csv."
        )
    return READERS[suffix](path)


def read_lone(path: Path) -> Any:
    """One matrix, with no neighbours to settle what its commas mean."""
    if path.suffix.lower() == ".npy":
        with path.open("rb") as file:
            return binary.read_npy(path.name, file)
    if path.suffix.lower() == ".mtx":
        return binary.read_matrix_market(path)
    table = _table(path)
    try:
        return table.matrix(None)
    except InputError:
        matrix = table.matrix("separator")
        if len(matrix) == 1:  # 1,5 is as likely to be one and a half.
            raise
    log.warning("%s: commas are read as separators.", path)
    return matrix


def _table(path: Path) -> Table:
    return read_table(path.name, read_text(path))


def _read_folder(folder: Path) -> Variables:
    tables: dict[str, Callable[[], Table]] = {}
    others: Variables = {}
    seen: dict[str, str] = {}
    for path in sorted(folder.iterdir()):
        name = path.stem
        suffix = path.suffix.lower()
        if suffix not in SINGLE or name.startswith("."):
            continue
        if seen.setdefault(name, path.name) != path.name:
            others[name] = unreadable(f"It has both {seen[name]} and {path.name}. Remove one.")
        elif suffix in _TABLES:
            tables[name] = functools.partial(_table, path)
        else:
            others[name] = functools.partial(read_lone, path)
    return read_together(tables) | others
