"""Tables for a spreadsheet or for pandas."""

import csv
import io
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from azopg_jax.system.atomic import replacing


def write(path: Path, rows: Iterable[Iterable[Any]]) -> None:
    csv.writer(text := io.StringIO()).writerows(rows)
    with replacing(path) as file:
        file.write(text.getvalue().encode("utf-8-sig", "replace"))  # Excel needs the mark.


def as_text(cell: Any) -> Any:
    """A spreadsheet would take text that does not begin with a letter for a formula or a date."""
    return f"'{cell}" if isinstance(cell, str) and cell and not cell[0].isalpha() else cell
