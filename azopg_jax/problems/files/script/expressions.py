"""The value of one MATLAB expression, by recursive descent."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Int

from azopg_jax.problems.files.script.arithmetic import Arithmetic, Unknown, scalar, whole
from azopg_jax.problems.files.script.tokens import Token
from azopg_jax.problems.files.text import to_number
from azopg_jax.problems.matrices import Matrix

_MOST_NESTING = 32
_IMAGINARY = ("i", "j", "I", "J")
_END = Token("sign", "", 0, False)
Indices = Int[np.ndarray, " count"]


class Expression:
    """`look_up` gives a variable's value, or None if there is no such variable."""

    def __init__(
        self, tokens: list[Token], look_up: Callable[[str], Matrix | None], arithmetic: Arithmetic
    ) -> None:
        self._tokens = [*tokens, _END, _END]
        self._look_up = look_up
        self._arithmetic = arithmetic
        self._at = 0
        self._brackets: list[str] = []
        self._ends: list[int] = []

    def value(self) -> Matrix:
        value = self._range()
        self._expect("")
        return value

    def assigned(self, old: Matrix, part: Matrix) -> Matrix:
        """`old`, with `part` in the place that this expression, such as (2, :), gives.

        It is changed in place, unless it is read-only or must grow.
        """
        self._expect("(")
        indices = self._indices(old)
        self._expect("")
        if (
            linear := len(indices) == 1
        ):  # One index runs down the columns. It is not allowed to grow.
            indices = list(np.unravel_index(indices[0], old.shape, order="F"))
            fits = part.size in (1, len(indices[0]))
            part = part.ravel("F") if fits else part
            place = tuple(indices)
        else:
            shape = tuple(map(len, indices))
            place = np.ix_(*indices)
            part = part.reshape(shape) if 1 in shape and part.size > 1 in part.shape else part
            fits = part.size == 1 or part.shape == shape
        if not fits or not all(map(len, indices)):
            raise Unknown("the two sides differ in size")
        rows, columns = np.maximum(old.shape, [index.max() + 1 for index in indices])
        new = old
        if old.shape != (rows, columns) or not old.flags.writeable:
            self._arithmetic.spend(rows, columns)
            new = np.zeros((rows, columns))
            new[: len(old), : old.shape[1]] = old
        self._arithmetic.spend(len(indices[0]), 1 if linear else len(indices[1]))
        new[place] = part.copy()  # It may be a view of the same entries.
        return new

    def _range(self) -> Matrix:
        parts = [self._sum()]
        while len(parts) < 3 and self._take(":"):
            parts.append(self._sum())
        if len(parts) == 1:
            return parts[0]
        first, *step, last = (part.item() for part in parts)
        return self._arithmetic.count(first, step[0] if step else 1, last)

    def _sum(self) -> Matrix:
        value = self._product()
        # In brackets, [a -b] has two entries, and [a - b] has one.
        while not (self._starts_entry() and not self._tokens[self._at + 1].spaced) and (
            sign := self._take("+", "-")
        ):
            value = self._arithmetic.operate(sign, value, self._product())
        return value

    def _product(self) -> Matrix:
        value = self._signed(self._power)
        while sign := self._take("*", "/", "\\", ".*", "./", ".\\"):
            value = self._arithmetic.operate(sign, value, self._signed(self._power))
        return value

    def _signed(self, operand: Callable[[], Matrix]) -> Matrix:
        negative = False
        while sign := self._take("+", "-"):
            negative ^= sign == "-"
        return self._arithmetic.operate("*", scalar(-1), operand()) if negative else operand()

    def _power(self) -> Matrix:
        value = self._primary()
        signed = False
        while sign := self._take("^", ".^", "'", ".'"):
            if signed:
                raise Unknown("MATLAB and Octave may group a^-b^c differently")
            if sign.endswith("'"):
                value = value.T
            else:
                signed = self._tokens[self._at].text in ("+", "-")
                value = self._arithmetic.operate(sign, value, self._signed(self._primary))
        return value

    def _primary(self) -> Matrix:
        token = self._tokens[self._at]
        self._at += token is not _END
        following = self._tokens[self._at]
        if token.kind == "number" and following.text in _IMAGINARY and not following.spaced:
            raise Unknown(f"{token.text}{following.text} is complex")
        if token.kind == "number" and np.isfinite(number := to_number(token.text) or 0.0):
            return scalar(number)
        if token.text == "end" and self._ends:
            return scalar(self._ends[-1])
        if token.kind == "name":
            return self._named(token.text)
        if token.text == "[":
            return self._matrix()
        if token.text == "(":
            (value,) = self._listed(lambda _: self._range())
            return value
        raise _unexpected(token)

    def _named(self, name: str) -> Matrix:
        while self._tokens[self._at].text == "." and self._tokens[self._at + 1].kind == "name":
            name += f".{self._tokens[self._at + 1].text}"
            self._at += 2
        value = self._look_up(name)
        called = not self._starts_entry() and self._take("(")
        if value is None and name in (*_IMAGINARY, "complex"):
            raise Unknown(f"{name} makes it complex")
        if value is None:
            arguments = self._listed(lambda _: self._range()) if called else []
            return self._arithmetic.call(name, arguments)
        if not called:
            return value
        indices = self._indices(value)
        if len(indices) == 2:
            self._arithmetic.spend(*map(len, indices))
            return value[np.ix_(*indices)]
        entries = value[np.unravel_index(indices[0], value.shape, order="F")]
        everything = self._tokens[self._at - 2].text == ":"
        if everything or value.shape[1] == 1 < len(value):
            return entries[:, None]
        if len(entries) > 1 and not len(value) == 1 < value.size:
            raise Unknown("a matrix with one index takes that index's shape")
        return entries[None]

    def _indices(self, value: Matrix) -> list[Indices]:
        def index(place: int) -> Matrix:
            self._ends.append(sizes[place])
            following = self._tokens[self._at + 1].text
            everything = following in (",", ")") and self._take(":")
            found = self._arithmetic.count(1, 1, sizes[place]) if everything else self._range()
            self._ends.pop()
            return found

        sizes = value.shape if self._has_comma() else (value.size,)
        found = self._listed(index)
        if not found or any(min(part.shape) > 1 or (part < 1).any() for part in found):
            raise Unknown("an index is not a list of positive numbers")
        return [whole(part) - 1 for part in found]

    def _has_comma(self) -> bool:
        depth = 0
        at = self._at
        while depth >= 0 and (text := self._tokens[at].text) and (depth or text != ","):
            depth = depth + (text in ("(", "[")) - (text in (")", "]"))
            at = at + 1
        return depth == 0

    def _listed(self, item: Callable[[int], Matrix]) -> list[Matrix]:
        """What stands between commas, up to the closing parenthesis."""
        self._open("(")
        items: list[Matrix] = []
        while not self._take(")"):
            if items:
                self._expect(",")
            items.append(item(len(items)))
        self._brackets.pop()
        return items

    def _matrix(self) -> Matrix:
        self._open("[")
        rows: list[list[Matrix]] = [[]]
        while not self._take("]"):
            if self._take(";", "\n"):
                rows.append([])
                continue
            rows[-1].append(self._range())
            following = self._tokens[self._at]
            if not (self._take(",") or following.spaced or following.text in (";", "\n", "]")):
                raise _unexpected(following)
        self._brackets.pop()
        join = self._arithmetic.join
        return join([join(row, 1) for row in rows], 0)

    def _open(self, bracket: str) -> None:
        self._brackets.append(bracket)
        if len(self._brackets) > _MOST_NESTING:
            raise Unknown(f"brackets are nested more than {_MOST_NESTING} deep")

    def _starts_entry(self) -> bool:
        return self._brackets[-1:] == ["["] and self._tokens[self._at].spaced

    def _take(self, *signs: str) -> str:
        text = self._tokens[self._at].text
        self._at += text in signs
        return text if text in signs else ""

    def _expect(self, sign: str) -> None:
        token = self._tokens[self._at]
        if token.text != sign:
            raise _unexpected(token)
        self._at += token is not _END


def _unexpected(token: Token) -> Unknown:
    return Unknown(
        f"{token.text[:30]!r} is not plain arithmetic" if token.text else "it ends early"
    )
