"""An Excel workbook with a sheet for each matrix."""

import csv
import functools
import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from azopg_jax.errors import InputError, import_extra
from azopg_jax.problems.files.tables import TITLE_ROWS, Table, read_together
from azopg_jax.problems.files.text import MAX_BYTES, TYPOGRAPHY
from azopg_jax.problems.files.variables import Variables
from azopg_jax.problems.matrices import check_count

_TO_CALCULATE = re.compile(
    rb'<(\w+:)?calcPr[^>]* (fullCalcOnLoad="(1|true)"|calcOnSave="(0|false)")'
)
"""A program that cannot calculate stores 0 for each formula, and leaves one of these marks."""
_MOST_GAPS = 200_000
"""Empty cells among the filled ones, which no matrix has, and which take time to read."""


def read_workbook(path: Path) -> Variables:
    with zipfile.ZipFile(path) as archive:
        if sum(member.file_size for member in archive.infolist()) > 4 * MAX_BYTES:
            raise InputError("It unpacks to more than any plant needs. Keep only the matrices.")
        parts = [name for name in archive.namelist() if name.endswith("workbook.xml")]
        calculated = not any(_TO_CALCULATE.search(archive.read(name)) for name in parts)
    openpyxl = import_extra("openpyxl", "excel", "An .xlsx file")
    with warnings.catch_warnings(action="ignore"):
        book = openpyxl.load_workbook(io.BytesIO(path.read_bytes()), read_only=True)
    return read_together(
        {s.title.strip(): functools.partial(_table, s, calculated) for s in book.worksheets}
    )


def _table(sheet: Any, calculated: bool) -> Table:
    name = f"Sheet {sheet.title}"
    rows = dict[int, dict[int, Any]]()
    for number, cells in _rows(sheet):
        for cell in cells:
            if cell["formula"] and (cell["value"] is None or not (calculated or cell["value"])):
                raise InputError(
                    f"{name}, cell {cell['place'] or number} has a formula that was never "
                    "calculated. Open the workbook in a spreadsheet program, recalculate it, and "
                    "save it. Or write the number there."
                )
        if filled := {cell["column"]: cell["value"] for cell in cells if cell["value"] is not None}:
            rows[number] = filled
            check_count(name, max(len(rows), len(filled)) - TITLE_ROWS)
    first = max(min(map(min, rows.values()), default=1) - 1, 1)  # One column shows the margin.
    if sum(max(row) - first - len(row) for row in rows.values()) > _MOST_GAPS:
        raise InputError(f"{name} is mostly empty cells. Write 0 for a zero, and remove the rest.")

    text = io.StringIO()
    written = 0
    writer = csv.writer(text, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC)
    for number, row in rows.items():
        text.write("\n" * (number - written - 1))
        writer.writerow(_cell(row.get(column)) for column in range(first, max(row) + 1))
        written = number
    return Table(f"sheet {sheet.title}", text.getvalue().translate(TYPOGRAPHY), delimiter=",")


def _rows(sheet: Any) -> Iterator[tuple[int, list[dict[str, Any]]]]:
    """The cells that are stored. `iter_rows` would fill in all the others, and hide formulas."""
    from openpyxl.worksheet._reader import FORMULA_TAG, WorkSheetParser

    class Parser(WorkSheetParser):
        def parse_cell(self, element: Any) -> dict[str, Any]:
            more = {"formula": element.find(FORMULA_TAG) is not None, "place": element.get("r")}
            return super().parse_cell(element) | more

    book = sheet.parent
    dates = {"date_formats": book._date_formats, "timedelta_formats": book._timedelta_formats}
    with sheet._get_source() as source, warnings.catch_warnings(action="ignore"):
        yield from Parser(source, sheet._shared_strings, True, book.epoch, **dates).parse()


def _cell(value: Any) -> float | str:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    return "" if value is None else " ".join(str(value).split())
