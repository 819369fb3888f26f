"""One matrix in a CSV or text file, in whichever dialect."""

import contextlib
import csv
import functools
import itertools
import re
from collections.abc import Callable
from typing import Any, Literal

import numpy as np

from azopg_jax.errors import InputError, log
from azopg_jax.problems.files import labels
from azopg_jax.problems.files.text import parse_literal, to_matrix, to_number
from azopg_jax.problems.files.variables import Variables
from azopg_jax.problems.matrices import MAX_STATES, Matrix, check_count

Comma = Literal["decimal", "separator"]

_COMMENT = re.compile(r"(#(?![A-Z/0]+[!?]|N/A|#+$)|%|//).*")  # Not a spreadsheet's #DIV/0!
_DECIMAL_COMMA = re.compile(r"[+-]?([0-9]*|[1-9][0-9]{0,2}(\.[0-9]{3})+),[0-9]+([eE][+-]?[0-9]+)?")
_GROUPED = re.compile(r"[+-]?[1-9][0-9]{0,2}((,[0-9]{3})+\.[0-9]+|(,[0-9]{3}){2,})")
_MAYBE_GROUPED = re.compile(r"[+-]?[1-9][0-9]{0,2},[0-9]{3}")
TITLE_ROWS = 20
"""What a table may have beyond the limit on its size."""
_LARGE = 10_000
_LONGEST_ROW = 32 * MAX_STATES
_MATRIX_NAMES = ("a", "b", "b2", "q", "r", "n", "e", "k0")
_ASSIGNMENT = re.compile(r"\s*[A-Za-z]\w*\s*=\s*(?=\[)")


class Table:
    def __init__(self, name: str, text: str, delimiter: str | None = None) -> None:
        self.name = name
        text = re.sub(r"Unnamed: [0-9.]+", "index", text)  # pandas, reading back its own index.
        lines = _filled_lines(name, text)
        self._literal = next(
            (number for number, line in lines.items() if _opens_literal(line)), None
        )
        self._lines = lines
        # A title may be in another dialect, so only the data shows the delimiter.
        data = [
            line for line in lines.values() if not labels.is_heading(re.split(r"[\s,;|]+", line))
        ]
        self._delimiter = delimiter or _delimiter(data)
        self.doubtful = (
            self._delimiter == ","
            and bool(data)
            and all(
                _DECIMAL_COMMA.fullmatch(line.strip().rstrip(";"))
                or to_number(line.strip()) is not None
                for line in data
            )
            and not any("." in line for line in data)
        )
        self._data = data

    @property
    def comma(self) -> Comma | None:
        """What this file shows a comma to mean, which settles doubts about its neighbours."""
        text = "\n".join(self._data)
        if self._literal is not None or self.doubtful:
            return None
        cells = [
            cell for line in self._data for cell in _split(line, self._delimiter) if "," in cell
        ]
        if cells:
            sure = self._delimiter == ";" or not all(map(_MAYBE_GROUPED.fullmatch, cells))
            return "decimal" if sure and all(map(_DECIMAL_COMMA.fullmatch, cells)) else None
        if self._delimiter == ",":
            return "separator"
        return "separator" if "." in text else "decimal" if self._delimiter == ";" else None

    def matrix(
        self,
        comma: Comma | None,
        numbered: tuple[bool, bool] = (False, False),
        square: bool = False,
    ) -> Matrix:
        """`comma` and `numbered` are what its neighbours show, as in `labels.numbering`.

        Where it must be `square`, its shape will show any row numbers.
        """
        if self._literal is not None:
            text = "\n".join(line for n, line in self._lines.items() if n >= self._literal)
            self._skip_headings(
                {
                    n: re.split(r"[\s,;]+", line)
                    for n, line in self._lines.items()
                    if n < self._literal
                },
                True,
            )
            return parse_literal(self.name, _ASSIGNMENT.sub("", text, count=1))
        delimiter = self._delimiter
        if self.doubtful:
            delimiter = self._settle_doubt(comma)
        rows = {number: _split(line, delimiter) for number, line in self._lines.items()}
        if delimiter == ";" and all(
            " " in cell for line in self._data for cell in _split(line, ";") if cell
        ):
            # MATLAB's rows, without their brackets.
            return parse_literal(self.name, "\n".join(self._data))
        body = self._skip_headings(rows)
        number = max(rows.keys() - body.keys(), default=None)
        header = [] if number is None else rows[number]
        # R's write.table has no cell above its row numbers.
        short = header and all(len(row) == len(header) + 1 and row[-1] for row in body.values())
        if short and [row[0] for row in body.values()] == [str(i + 1) for i in range(len(body))]:
            quoted = all(self._lines[line].lstrip().startswith('"') for line in body)
            if quoted or all(re.fullmatch(r"V[0-9]+", cell) for cell in header):
                header = ["", *header]
        body = labels.strip(self.name, body, header)
        try:
            self._unify_decimal_marks(body, comma)
            matrix = to_matrix(self.name, {f"line {number}": row for number, row in body.items()})
        except InputError:
            labels.refuse_notes(self.name, {n: self._lines[n] for n in itertools.islice(body, 99)})
            raise
        if not (numbered[1] or square):
            labels.question_first_column(self.name, body)
        return labels.without_numbering(self.name, matrix, *numbered)

    def _settle_doubt(self, comma: Comma | None) -> str:
        """Lines such as 1,5 are one column with decimal commas, or two of whole numbers."""
        if comma == "decimal" or not all("," in line for line in self._data):
            log.warning("%s: commas are read as decimal marks.", self.name)
            return ";"
        if comma is None:
            number = next(n for n, line in self._lines.items() if line is self._data[0])
            raise InputError(
                f"{self.name}, line {number}: {self._data[0].strip()!r} could be one number with "
                "a decimal comma, or two numbers. Write decimal points, as in 1.5 or 1.0,5.0."
            )
        return ","

    def _skip_headings(
        self, rows: dict[int, list[str]], all_of_them: bool = False
    ) -> dict[int, list[str]]:
        rows = dict(rows)
        for number, cells in list(rows.items()):
            if not (
                labels.is_heading(cells)
                or labels.is_heading(re.split(r"[\s,;|]+", self._lines[number]))
            ):
                if all_of_them:
                    raise InputError(
                        f"{self.name}, line {number} comes before the matrix, and is no title. "
                        "Remove it, or start it with #."
                    )
                break
            log.warning("%s: line %d is read as a heading.", self.name, number)
            del rows[number]
        return rows

    def _unify_decimal_marks(self, rows: dict[int, list[str]], comma: Comma | None) -> None:
        """Rewrite cells with decimal points, in place, unless that would be a guess."""
        places = [
            (number, column, cell)
            for number, row in rows.items()
            for column, cell in enumerate(row)
            if "," in cell
        ]
        decimal = [place for place in places if _DECIMAL_COMMA.fullmatch(place[2])]
        points = bool(decimal) and any(
            ("." in cell and "," not in cell) or _GROUPED.fullmatch(cell)
            for row in rows.values()
            for cell in row
        )
        sure = (
            self._delimiter == ";"
            or comma == "decimal"
            or not all(_MAYBE_GROUPED.fullmatch(cell) for _, _, cell in decimal)
        )
        if decimal and (points or not sure):
            number, column, cell = decimal[0]
            raise InputError(
                f"{self.name}, line {number}, column {column + 1}: the comma in {cell!r} could be "
                "a decimal mark or a separator. Use one decimal mark throughout, and no "
                "thousands separators."
            )
        for number, column, cell in places:
            if _DECIMAL_COMMA.fullmatch(cell):
                rows[number][column] = cell.replace(".", "").replace(",", ".")
            elif _GROUPED.fullmatch(cell):
                rows[number][column] = cell.replace(",", "")


class _Plain(Table):
    """A large table of plain numbers, which leaves nothing to judge, and which NumPy has read."""

    doubtful = False

    def __init__(self, name: str, matrix: Matrix, comma: Comma | None) -> None:
        self.name = name
        self._matrix = matrix
        self._comma = comma

    @property
    def comma(self) -> Comma | None:
        return self._comma

    def matrix(
        self,
        comma: Comma | None,
        numbered: tuple[bool, bool] = (False, False),
        square: bool = False,
    ) -> Matrix:
        return labels.without_numbering(self.name, self._matrix, *numbered)


def read_table(name: str, text: str) -> Table:
    delimiter = "," if "," in text else " "
    head = text[: text.find("\n")]
    plain = len(text) > _LARGE and text.isascii() and head.count(delimiter) > 1
    plain = plain and head.count(delimiter) < MAX_STATES and text.count("\n") <= MAX_STATES
    if plain and not text.encode().translate(None, f"0123456789+-.eE\n{delimiter}".encode()):
        lines = text.strip("\n").split("\n")
        with contextlib.suppress(ValueError):  # The patient reader names the fault.
            matrix = np.loadtxt(lines, delimiter=delimiter, ndmin=2)
            if not labels.counts(matrix[:, 0]):
                return _Plain(name, matrix, "separator" if "," in text or "." in text else None)
    return Table(name, text)


def read_together(tables: dict[str, Callable[[], Table]]) -> Variables:
    """The tables of one folder or workbook, which settle doubts about each other."""
    tables = {name: functools.cache(table) for name, table in tables.items()}
    A = tables.get("A") or tables.get("a")

    @functools.cache
    def comma() -> Comma | None:
        shown = {t().comma for name, t in tables.items() if name.lower() in _MATRIX_NAMES} - {None}
        if not shown and A and A().doubtful:
            # A is square, which tells two columns from one.
            return "separator" if len(A().matrix("separator", square=True)) == 2 else None
        return shown.pop() if len(shown) == 1 else None

    def parse(table: Table, **shown: Any) -> Matrix:
        with contextlib.suppress(InputError):
            return table.matrix(None, **shown)
        return table.matrix(comma(), **shown)

    @functools.cache
    def whole_A() -> Matrix:
        return parse(A(), square=True) if A else np.zeros((0, 0))

    def read(table: Callable[[], Table]) -> Matrix:
        numbered = labels.numbering(whole_A())
        if table is A:
            return labels.without_numbering(table().name, whole_A(), *numbered)
        return parse(table(), numbered=numbered)

    return {name: functools.partial(read, table) for name, table in tables.items()}


def _filled_lines(name: str, text: str) -> dict[int, str]:
    """By their numbers. A table that is too large is refused before the rest of it is read."""
    lines = dict[int, str]()
    number = 1
    position = 0
    for found in re.finditer(r".+", text):
        number = number + text.count("\n", position, found.start())
        position = found.end()
        width = 0
        if len(lines) <= TITLE_ROWS and len(found[0]) > MAX_STATES:
            start = _uncomment(found[0][:_LONGEST_ROW])
            cells = [] if "[" in start else _split(start, _delimiter([start]))
            width = sum(to_number(cell.replace(",", ".")) is not None for cell in cells)
        check_count(name, max(len(lines), width) - TITLE_ROWS)
        if (line := _uncomment(found[0])).strip(' \t,;|"'):
            lines[number] = line
    return lines


def _uncomment(line: str) -> str:
    if line.lower().strip('" ').startswith("sep="):
        return ""
    found = _COMMENT.search(line)
    # 5% is a percentage, to be refused, and not a 5 with a comment.
    return line if not found or line[: found.start()][-1:].isdigit() else line[: found.start()]


def _opens_literal(line: str) -> bool:
    rest = _ASSIGNMENT.sub("", line, count=1) if _ASSIGNMENT.match(line) else line
    return bool(re.match(r"\s*\[[\s\[]*([-+.0-9]|$)", rest))


def _delimiter(lines: list[str]) -> str | None:
    """None is any run of white space."""
    text = "\n".join(re.sub(r'"[^"]*"', "0", line).strip(" ").rstrip(";") for line in lines)
    for delimiter in ";|":
        if delimiter in text:
            return delimiter
    if re.search(r"[^\s,][ \t]+[^\s,]", text) and not re.search(r",\s|\s,|[A-Za-z] .*,", text):
        return "\t" if "\t" in text and " " not in text else None
    return "," if "," in text else None


def _split(line: str, delimiter: str | None) -> list[str]:
    line = line.rstrip(" ") if delimiter == ";" else line.rstrip(" ").rstrip(";")
    if delimiter is None:
        return [cell.strip('"') for cell in line.split()]
    cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    return [cell.strip() for cell in cells]
