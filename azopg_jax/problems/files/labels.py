"""The headings, names and row numbers around the numbers of a table."""

import re
from collections.abc import Sequence

import numpy as np

from azopg_jax.errors import InputError, log
from azopg_jax.problems.files.text import to_number
from azopg_jax.problems.matrices import Matrix

Rows = dict[int, list[str]]
"""Cells, by the number of their line."""

_NOT_A_LABEL = re.compile(
    r"[-+.0-9#].*|\([-+.0-9e]+j\)|nan|inf(inity)?|n/?a|null|none", re.IGNORECASE
)
_NOTE = re.compile(r"""[\s,;|"]*+(?:[-+.0-9][-+.0-9eE]*+[\s,;|"]++)++([^\W\d][^"]*+)[\s,;|"]*""")
"""Numbers, and then text."""
_INDEX_NAME = re.compile(r"index|idx|id|row(\W?(names?|id))?|no\.?|nr\.?", re.IGNORECASE)


def is_heading(cells: list[str]) -> bool:
    """All names, or a sentence. A row of numbers with one typing error is neither."""
    cells = [cell for cell in cells if cell.strip("\"'")]
    words = sum(_is_label(cell) and len(re.findall(r"[^\W\d]", cell)) > 1 for cell in cells)
    return all(map(_is_label, cells)) or (_is_label(cells[0]) and words > 1)


def _is_label(cell: str) -> bool:
    cell = cell.strip("\"'")
    return bool(cell) and not (_NOT_A_LABEL.fullmatch(cell) or cell[0].isnumeric())


def counts(numbers: Sequence[float | None] | np.ndarray) -> bool:
    """Whether these are 0, 1, 2, … as pandas numbers rows, or 1, 2, 3, … as R does."""
    return any(list(numbers) == list(range(first, first + len(numbers))) for first in (0, 1))


def strip(name: str, rows: Rows, header: list[str]) -> Rows:
    """Drop empty margins, and any column of names or row numbers that the table marks as such."""
    if not rows:
        return rows
    full = len(next(iter(rows.values())))
    margin = min(min(_margin(row), len(row) - 1) for row in rows.values())
    rows = {number: row[margin:] for number, row in rows.items()}
    header = header[min(margin, _margin(header)) :]
    width = max((i for row in rows.values() for i, cell in enumerate(row) if cell), default=0) + 1
    rows = {number: row[:width] for number, row in rows.items()}
    head, *body = rows.values()
    if body and len(head) > 1 and not head[0] and counts([to_number(cell) for cell in head[1:]]):
        header = head
        rows = dict(list(rows.items())[1:])  # Its columns are numbered too.

    for title in header[: width - 1] if len(header) >= width and header[width - 1] else []:
        first = [row[0] for row in rows.values()]
        numbered = counts([to_number(cell) for cell in first])
        if not all(first) or (title and not (numbered and _INDEX_NAME.fullmatch(title))):
            break
        log.warning("%s: the first column is read as the names of the rows.", name)
        rows = _without_first_column(rows)
        full = full - 1
    while all(len(row) > 1 and _is_label(row[0]) for row in rows.values()):
        rows = _without_first_column(rows)
    if len(next(iter(rows.values()))) < full:
        log.warning("%s: empty columns, and columns of names, are left out.", name)
    return rows


def _margin(cells: list[str]) -> int:
    return next((column for column, cell in enumerate(cells) if cell), len(cells))


def refuse_notes(name: str, lines: dict[int, str]) -> None:
    """For a table that could not be read."""
    for number, line in lines.items():
        cells = re.split(r"\s*[,;|\t]\s*", found[1]) if (found := _NOTE.fullmatch(line)) else []
        if found and all(map(_is_label, filter(None, cells))):
            raise InputError(
                f"{name}, line {number} ends in the text {found[1][:30]!r}. If the "
                "last column holds notes, remove it. If not, write a plain number there."
            ) from None


def _without_first_column(rows: Rows) -> Rows:
    return {number: row[1:] for number, row in rows.items()}


def numbering(A: Matrix) -> tuple[bool, bool]:
    """Whether a matrix that must be square has a row, and a column, of bare numbers as labels."""
    rows, columns = A.shape
    return rows == columns + 1 and counts(A[0]), columns == rows + 1 and counts(A[:, 0])


def without_numbering(name: str, matrix: Matrix, row: bool, column: bool) -> Matrix:
    if row and len(matrix) > 1 and counts(matrix[0]):
        log.warning("%s: the first row is read as the numbers of the columns.", name)
        matrix = matrix[1:]
    if column and matrix.shape[1] > 1 and counts(matrix[:, 0]):
        log.warning("%s: the first column is read as the numbers of the rows.", name)
        matrix = matrix[:, 1:]
    return matrix


def question_first_column(name: str, rows: Rows) -> None:
    """Refuse, or point out, a first column that may be row numbers with nothing to mark it."""
    first = [row[0] for row in rows.values()]
    rest = [c for row in rows.values() for c in row[1:]]
    if not (rest and len(first) > 1 and counts([to_number(cell) for cell in first])):
        return
    # A program that writes 1.0 in one column would not write 1 in another.
    if all(map(str.isdigit, first)) and any(cell.endswith(".0") for cell in rest):
        raise InputError(
            f"{name}: the first column ({', '.join(first[:3])}{', …' if len(first) > 3 else ''}) "
            "could be row numbers, or entries of the matrix. Save it without them (index=False in "
            f"pandas, row.names=FALSE in R), or write them as entries, as in {first[0]}.0."
        )
    if len(first) > 2:
        log.warning("%s: the first column counts upwards, and is read as entries.", name)
