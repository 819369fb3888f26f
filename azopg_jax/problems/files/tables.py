"""One matrix in a CSV or text file, in whichever dialect."""

import csv
import re
from typing import Literal

from azopg_jax.errors import InputError, log
from azopg_jax.problems.files.text import parse_literal, to_matrix, to_number
from azopg_jax.problems.matrices import Matrix, check_size

Comma = Literal["decimal", "separator"]

_COMMENT = re.compile(r"(#(?![A-Z/0]+[!?]|N/A|#+$)|%|//).*")  # Not a spreadsheet's #DIV/0!
_DECIMAL_COMMA = re.compile(r"[+-]?([0-9]*|[1-9][0-9]{0,2}(\.[0-9]{3})+),[0-9]+([eE][+-]?[0-9]+)?")
_GROUPED = re.compile(r"[+-]?[1-9][0-9]{0,2}((,[0-9]{3})+\.[0-9]+|(,[0-9]{3}){2,})")
_MAYBE_GROUPED = re.compile(r"[+-]?[1-9][0-9]{0,2},[0-9]{3}")
_NOT_A_LABEL = re.compile(r"[-+.0-9#].*|nan|inf(inity)?|n/?a|null|none", re.IGNORECASE)
_ASSIGNMENT = re.compile(r"\s*[A-Za-z]\w*\s*=\s*(?=\[)")


class Table:
    def __init__(self, name: str, text: str) -> None:
        self._name = name
        lines = {
            number: line
            for number, raw in enumerate(text.split("\n"), 1)
            if (line := _uncomment(raw)).strip(' \t,;|"')
        }
        check_size(name, (max(len(lines) - 20, 0),))  # Less whatever may be titles.
        self._literal = next(
            (number for number, line in lines.items() if _opens_literal(line)), None
        )
        self._lines = lines
        # A title may be in another dialect, so only the data shows the delimiter.
        data = [line for line in lines.values() if not _is_heading(re.split(r"[\s,;|]+", line))]
        self._delimiter = _delimiter(data)
        self.doubtful = (
            self._delimiter == ","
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

    def matrix(self, comma: Comma | None) -> Matrix:
        """`comma` is what it means in the neighbouring files, if they show that."""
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
            return parse_literal(self._name, _ASSIGNMENT.sub("", text, count=1))
        delimiter = self._delimiter
        if self.doubtful:
            delimiter = self._settle_doubt(comma)
        rows = {number: _split(line, delimiter) for number, line in self._lines.items()}
        if delimiter == ";" and all(
            " " in cell for line in self._data for cell in _split(line, ";") if cell
        ):
            # MATLAB's rows, without their brackets.
            return parse_literal(self._name, "\n".join(self._data))
        rows = self._strip_labels(self._skip_headings(rows))
        self._unify_decimal_marks(rows, comma)
        return to_matrix(self._name, {f"line {number}": row for number, row in rows.items()})

    def _settle_doubt(self, comma: Comma | None) -> str:
        """Lines such as 1,5 are one column with decimal commas, or two of whole numbers."""
        if comma == "decimal" or not all("," in line for line in self._data):
            log.warning("%s: commas are read as decimal marks.", self._name)
            return ";"
        if comma is None:
            number = next(n for n, line in self._lines.items() if line is self._data[0])
            raise InputError(
                f"{self._name}, line {number}: {self._data[0].strip()!r} could be one number with "
                "a decimal comma, or two numbers. Write decimal points, as in 1.5 or 1.0,5.0."
            )
        return ","

    def _skip_headings(
        self, rows: dict[int, list[str]], all_of_them: bool = False
    ) -> dict[int, list[str]]:
        rows = dict(rows)
        for number, cells in list(rows.items()):
            if not (_is_heading(cells) or _is_heading(re.split(r"[\s,;|]+", self._lines[number]))):
                if all_of_them:
                    raise InputError(
                        f"{self._name}, line {number} comes before the matrix, and is no title. "
                        "Remove it, or start it with #."
                    )
                break
            log.warning("%s: line %d is read as a heading.", self._name, number)
            del rows[number]
        return rows

    def _strip_labels(self, rows: dict[int, list[str]]) -> dict[int, list[str]]:
        """Drop empty margins, a column of names, and the index that pandas writes."""
        if not rows:
            return rows
        head, *body = rows.values()
        count = [str(index) for index in range(max(len(head), len(body)))]
        if (
            body
            and head == ["", *count[: len(head) - 1]]
            and [r[0] for r in body] == count[: len(body)]
        ):
            return {number: row[1:] for number, row in list(rows.items())[1:]}
        while all(len(row) > 1 and (not row[0] or _is_label(row[0])) for row in rows.values()):
            if len({bool(row[0]) for row in rows.values()}) > 1:
                break
            rows = {number: row[1:] for number, row in rows.items()}
        width = max(index for row in rows.values() for index, cell in enumerate(row) if cell) + 1
        if width < len(head):
            log.warning("%s: empty columns, and columns of names, are left out.", self._name)
        return {number: row[:width] for number, row in rows.items()}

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
                f"{self._name}, line {number}, column {column + 1}: the comma in {cell!r} could be "
                "a decimal mark or a separator. Use one decimal mark throughout, and no "
                "thousands separators."
            )
        for number, column, cell in places:
            if _DECIMAL_COMMA.fullmatch(cell):
                rows[number][column] = cell.replace(".", "").replace(",", ".")
            elif _GROUPED.fullmatch(cell):
                rows[number][column] = cell.replace(",", "")


def _uncomment(line: str) -> str:
    if line.lower().strip('" ').startswith("sep="):
        return ""
    found = _COMMENT.search(line)
    # 5% is a percentage, to be refused, and not a 5 with a comment.
    return line if not found or line[: found.start()][-1:].isdigit() else line[: found.start()]


def _opens_literal(line: str) -> bool:
    rest = _ASSIGNMENT.sub("", line, count=1) if _ASSIGNMENT.match(line) else line
    return bool(re.match(r"\s*\[[\s\[]*([-+.0-9]|$)", rest))


def _is_label(cell: str) -> bool:
    cell = cell.strip("\"'")
    return bool(cell) and not (_NOT_A_LABEL.fullmatch(cell) or cell[0].isnumeric())


def _is_heading(cells: list[str]) -> bool:
    """All names, or a sentence. A row of numbers with one typing error is neither."""
    cells = [cell for cell in cells if cell.strip("\"'")]
    words = sum(_is_label(cell) and len(re.findall(r"[^\W\d]", cell)) > 1 for cell in cells)
    return all(map(_is_label, cells)) or (_is_label(cells[0]) and words > 1)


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
