"""An Excel workbook with a sheet for each matrix."""

import csv
import functools
import io
import warnings
import zipfile
from pathlib import Path
from typing import Any

from azopg_jax.errors import InputError, import_extra
from azopg_jax.problems.files.tables import TITLE_ROWS, Table, read_together
from azopg_jax.problems.files.text import MAX_BYTES, TYPOGRAPHY
from azopg_jax.problems.files.variables import Variables
from azopg_jax.problems.matrices import check_size


def read_workbook(path: Path) -> Variables:
    with zipfile.ZipFile(path) as archive:
        if sum(member.file_size for member in archive.infolist()) > 4 * MAX_BYTES:
            raise InputError("It unpacks to more than any plant needs. Keep only the matrices.")
    openpyxl = import_extra("openpyxl", "excel", "An .xlsx file")
    with warnings.catch_warnings(action="ignore"):
        values, formulas = (
            openpyxl.load_workbook(io.BytesIO(path.read_bytes()), read_only=True, data_only=only)
            for only in (True, False)
        )

    def table(title: str) -> Table:
        text = io.StringIO()
        writer = csv.writer(text, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC)
        sheets = values[title], formulas[title]
        for sheet in sheets:
            sheet.reset_dimensions()  # Some programs record them wrongly.
        rows = (sheet.iter_rows(values_only=True) for sheet in sheets)
        filled = 0
        for number, (row, typed) in enumerate(zip(*rows, strict=True), 1):
            if any(cell is None and source for cell, source in zip(row, typed, strict=True)):
                raise InputError(
                    f"Sheet {title}, row {number} has a formula that was never calculated. Open "
                    "the workbook in a spreadsheet program, and save it."
                )
            filled += any(cell is not None for cell in row)
            check_size(f"Sheet {title}", (max(filled - TITLE_ROWS, 0),))
            writer.writerow(map(_cell, row))
        return Table(f"sheet {title}", text.getvalue().translate(TYPOGRAPHY), delimiter=",")

    titles = [sheet.title for sheet in values.worksheets]
    return read_together({title.strip(): functools.partial(table, title) for title in titles})


def _cell(value: Any) -> float | str:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    return "" if value is None else " ".join(str(value).split())
