"""Numbers and matrices as people type and save them."""

import codecs
import itertools
import re
from pathlib import Path

import numpy as np

from azopg_jax.errors import InputError
from azopg_jax.problems.matrices import MAX_STATES, Matrix, check_count, check_size

MAX_BYTES = 32 * MAX_STATES**2
"""Room for the largest matrix at full precision."""

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
TYPOGRAPHY = str.maketrans(
    dict.fromkeys("\u2212\u2013", "-")
    | dict.fromkeys("\u00a0\u2009\u202f\u3000", " ")
    | dict.fromkeys("\ufeff\u200b\x1a", "")
)
_NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eEdD][+-]?[0-9]+)?")
_COMPLEX = re.compile(r"\(?[-+.0-9eE]*[0-9.]\*?[-+]?[ijIJ]\)?")
_START_OF_A = re.compile(r"""A(?<![\w.]A)["']?\s*[:=]""")
_ENTRY = r"[-+.0-9][-+.0-9eE]*+"
_LONG_ROW = re.compile(
    rf"""[\s\["'|]*+(-[ ])?\[?\s*+({_ENTRY}[ \t,]++){{{MAX_STATES}}}{_ENTRY}
    |\s*\[\s*\[\s*+({_ENTRY},\s*+){{{MAX_STATES}}}{_ENTRY}
    |\s*-[ ]-[ ]({_ENTRY}\n[ ]+-[ ]){{{MAX_STATES}}}{_ENTRY}""",
    re.VERBOSE,
)
"""A first row of too many entries: on one line, in JSON's brackets, or in YAML's blocks."""


def read_text(path: Path) -> str:
    if (size := path.stat().st_size) > MAX_BYTES:
        raise InputError(
            f"It is {size / 1e6:,.0f} MB, past the limit of {MAX_BYTES / 1e6:.0f} MB for text "
            f"({MAX_STATES:,} states). Reduce the model, or save it as .npz or .mat."
        )
    data = path.read_bytes()
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in data[:4]:  # UTF-16 with no mark
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        # Digits are alike in every code page, so a wrong guess can only garble a title.
        text = data.decode("cp1252", errors="replace")
    if "\0" in text:
        raise InputError("It is not text. Check that its name ends as its format demands.")
    text = text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text
    return text if text.isascii() and "\x1a" not in text else text.translate(TYPOGRAPHY)


def check_first_row_of_A(path: Path) -> None:
    if path.stat().st_size < 2 * MAX_STATES**2:  # It cannot hold a square matrix that is too large.
        return
    text = read_text(path)
    first, second, *_ = *itertools.islice(_START_OF_A.finditer(text), 2), None, None
    if first and not second and _LONG_ROW.match(text, first.end()):
        check_count("A", MAX_STATES + 1)


def encoding_hint(path: Path) -> str:
    """For a file that cannot be parsed, and whose encoding had to be guessed."""
    data = path.read_bytes()
    if b"\0" in data or data.decode("utf-8", "ignore").encode() == data:
        return ""
    return (
        " It is not in UTF-8, and in an encoding such as Shift-JIS a letter can pass for a "
        "backslash or a bracket. Save it as UTF-8."
    )


def to_number(token: str) -> float | None:
    """Stricter than `float`, which also reads nan, 1_0 and the digits of other scripts."""
    return float(token.lower().replace("d", "e")) if _NUMBER.fullmatch(token) else None


def parse_literal(name: str, text: str) -> Matrix:
    """A scalar, or a matrix in the notation of MATLAB, Python or NumPy's print."""
    text = re.sub(r"[%#].*", "", text)
    text = re.sub(r"\.\.\..*\n", " ", text).strip().rstrip(";").strip()
    if re.match(r"\[\s*\[", text) and text.endswith("]"):
        text = text[1:-1]
        rows = re.findall(r"\[([^\[\]]*)\]", text)
        gaps = re.split(r"\[[^\[\]]*\]", text)
        if any(gap.strip(", \t\n;") for gap in gaps) or any(";" in row for row in rows):
            raise InputError(f"{name} nests its brackets unevenly. Write it as [1 2; 3 4].")
    else:
        bracketed = text.startswith("[") and text.endswith("]")
        if not bracketed and re.search(r"[0-9],[0-9]", text):
            raise InputError(
                f"{name} is {text[:40]!r}, where a comma could be a decimal mark or a separator. "
                "Use a decimal point, and put a matrix in brackets."
            )
        rows = re.split(r"[;\n]", text[1:-1] if bracketed else text)
    rows = [row.strip().removesuffix(",") for row in rows if row.strip()]
    for index, row in enumerate(rows, 1):
        if (
            re.search(r"[0-9],[0-9]", row)
            and re.search(r"[0-9],?\s+[-+.0-9]", row)
            and "." not in row
        ):
            raise InputError(
                f"{name}, row {index} is {row[:40]!r}, where a comma could be a decimal mark or a "
                "separator. Use decimal points, and one kind of separator."
            )
    return to_matrix(
        name, {f"row {i}": re.split(r"\s*,\s*|\s+", row) for i, row in enumerate(rows, 1)}
    )


def to_matrix(name: str, rows: dict[str, list[str]]) -> Matrix:
    """Rows of tokens, each under the name of its place in the file."""
    if not rows:
        raise InputError(f"{name} holds no numbers. Fill it in, or leave it out.")
    first_place, first = next(iter(rows.items()))
    check_size(name, (len(rows), len(first)))
    matrix = np.empty((len(rows), len(first)))
    for index, (place, tokens) in enumerate(rows.items()):
        numbers = [to_number(token) for token in tokens]
        if None in numbers:
            column = numbers.index(None)
            found = f"{tokens[column][:30]!r} is not a finite number" if tokens[column] else "empty"
            if imaginary := next(filter(_COMPLEX.fullmatch, tokens[column : column + 2]), None):
                found = f"{imaginary[:30]!r} is complex, and a plant's matrices are real"
            raise InputError(
                f"{name}, {place}, column {column + 1}: {found}. Write a plain number there, "
                "such as 0 or -1.5e-3."
            )
        if len(numbers) != len(first):
            raise InputError(
                f"{name}, {place} has {len(numbers)} entries, but {first_place} has {len(first)}. "
                "Make the rows equally long."
            )
        matrix[index] = numbers
    return matrix
