"""Which reader a path gets, and how a fault in it is reported."""

import contextlib
import functools
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from azopg_jax.errors import InputError, describe, log, suggest
from azopg_jax.problems.files import binary, documents
from azopg_jax.problems.files.tables import Comma, Table
from azopg_jax.problems.files.text import read_text
from azopg_jax.problems.files.variables import Variables

_READERS = {
    ".mat": binary.read_mat,
    ".npz": binary.read_npz,
    ".yaml": documents.read_yaml,
    ".yml": documents.read_yaml,
    ".json": documents.read_json,
    ".m": documents.read_assignments,
}
_TABLES = (".csv", ".tsv", ".txt", ".dat")
SINGLE = (*_TABLES, ".npy")
"""Formats that hold one matrix with no name."""
SUFFIXES = (*_READERS, *SINGLE)
_MATRIX_NAMES = ("a", "b", "b2", "q", "r", "n", "e", "k0")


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


def read_variables(path: Path) -> Variables:
    if path.is_dir():
        return _read_folder(path)
    suffix = path.suffix.lower()
    if suffix in SINGLE:
        raise InputError(
            "It holds one matrix, and a plant needs A and B. Give the folder that has A.csv, "
            "B.csv and so on."
        )
    if suffix not in _READERS:
        raise InputError(
            f"Its format is unknown. Use {', '.join(_READERS)}, or a folder of A.csv and B.csv."
        )
    return _READERS[suffix](path)


def read_single(path: Path, comma: Comma | None) -> Any:
    if path.suffix.lower() == ".npy":
        with path.open("rb") as file:
            return binary.read_npy(path.name, file)
    return Table(path.name, read_text(path)).matrix(comma)


def read_lone(path: Path) -> Any:
    """A table with no neighbours to settle what its commas mean."""
    try:
        return read_single(path, None)
    except InputError:
        matrix = read_single(path, "separator")
        if len(matrix) == 1:  # 1,5 is as likely to be one and a half.
            raise
    log.warning("%s: commas are read as separators.", path)
    return matrix


def _read_folder(folder: Path) -> Variables:
    paths: dict[str, Path] = {}
    for path in sorted(folder.iterdir()):
        if path.suffix.lower() in SINGLE and not path.name.startswith("."):
            if path.stem in paths:
                raise InputError(
                    f"It has both {paths[path.stem].name} and {path.name}. Remove one."
                )
            paths[path.stem] = path

    @functools.cache
    def comma() -> Comma | None:
        tables = {
            stem.lower(): Table(path.name, read_text(path))
            for stem, path in paths.items()
            if stem.lower() in _MATRIX_NAMES and path.suffix.lower() in _TABLES
        }
        shown = {table.comma for table in tables.values()} - {None}
        if not shown and "a" in tables:
            # A is square, which tells two columns from one.
            return (
                "separator"
                if len(tables["a"].matrix("separator")) == 2 and tables["a"].doubtful
                else None
            )
        return shown.pop() if len(shown) == 1 else None

    def read(path: Path) -> Any:
        try:
            return read_single(path, None)
        except InputError:
            return read_single(path, comma())

    return {stem: functools.partial(read, path) for stem, path in paths.items()}
