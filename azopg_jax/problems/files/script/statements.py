"""What a script leaves in its workspace.

A statement that is not understood makes whatever it could change unknown, and the rest goes on.
"""

import collections
import functools
import itertools
from pathlib import Path
from typing import NamedTuple

import numpy as np

from azopg_jax.errors import InputError, words
from azopg_jax.problems.files.script.arithmetic import Arithmetic, Unknown
from azopg_jax.problems.files.script.designs import Designs
from azopg_jax.problems.files.script.expressions import Expression
from azopg_jax.problems.files.script.tokens import Token, outermost, statements
from azopg_jax.problems.files.text import read_text
from azopg_jax.problems.files.variables import MAX_VARIABLES, Doubted, Variables
from azopg_jax.problems.matrices import Matrix

_OPENS = words("if for parfor while switch try do unwind_protect function")
_CONTINUES = words("else elseif case otherwise catch unwind_protect_cleanup")
_CLOSES = words(
    "end endif endfor endparfor endwhile endswitch end_try_catch until end_unwind_protect "
    "endfunction"
)
_CHANGES_ANYTHING = words("load run source eval evalc evalin assignin uiopen uiimport keyboard")
_NOT_A_SCRIPT = words(
    "clc clf cla close figure hold grid box axis legend colorbar drawnow shg format warning tic "
    "toc pause who whos break continue echo diary more beep zoom nexttile sgrid zgrid ans pi"
)
_STEPS = words("++ --")  # In Octave, these change a variable.
_SIDE_EFFECTS = _CHANGES_ANYTHING | _STEPS
_UPDATES = [f"{dot}{sign}=" for sign in "+-*/^|&" for dot in ("", ".")]
_DEEPEST_FIELD = 32
_PLANT = ("A", "B", "a", "b")
_AMBIGUOUS = words("Q R N E q r n e")
"""Names of a problem's matrices that also serve for resistances, gear ratios and the like."""


class _Value(NamedTuple):
    matrix: Matrix | None
    line: int
    why_unknown: str = ""
    made_from: frozenset[tuple[str, int]] = frozenset()
    """The assignments to ambiguous names that went into it, each with its statement's number."""


def read_script(path: Path) -> Variables:
    workspace = _Workspace()
    with np.errstate(all="raise", under="ignore"):
        for number, tokens in enumerate(statements(read_text(path))):
            if not workspace.follow(number, tokens):
                break
    return workspace.variables()


class _Workspace:
    def __init__(self) -> None:
        self._values: dict[str, _Value] = {}
        # These two spare each statement a search through all the variables.
        self._known: set[str] = set()
        self._fields: dict[str, set[str]] = collections.defaultdict(set)
        self._arithmetic = Arithmetic()
        self._designs = Designs()
        self._blocks: list[str] = []
        self._may_have_returned = False
        self._may_have_loaded = False
        self._number = 0
        self._line = 0

    def variables(self) -> Variables:
        plant = [self._values[name].made_from for name in _PLANT if name in self._values]
        variables: Variables = {}
        for name, value in self._values.items():
            own = [source for source in value.made_from if source[0] == name]
            if own and any(max(own) in sources for sources in plant):
                name = f"physical.{name}"  # The plant was made from it, so it is no weight.
            variables[name] = Doubted(
                functools.partial(_known, name, value),
                as_plant=self._designs.doubt_as_plant(name),
                as_weight=self._designs.doubt_as_weight(name, value),
                sampled_by=self._designs.sampling(name, value),
            )
        return variables

    def follow(self, number: int, tokens: list[Token]) -> bool:
        """Take in one statement. False once the script has ended."""
        self._number = number
        self._line = tokens[0].line
        word = tokens[0].text
        if len(self._values) > MAX_VARIABLES:
            raise InputError("It has too many variables to be a plant. Keep only the matrices.")
        if word == "function" and number == 0:  # A function file, whose body is read as a script.
            return True
        if word in _CLOSES:
            return bool(self._blocks and self._blocks.pop())
        if word in _OPENS:
            self._blocks.append(word)
        if "function" in self._blocks:
            return True
        if word == "return" and not self._blocks:
            return False
        texts = [token.text for token in tokens]
        self._may_have_returned |= "return" in texts
        if "(" in texts:
            self._designs.note(tokens, self._values.get)
        if word in _OPENS or word in _CONTINUES:
            self._pass_over(tokens[1:], header=True)
        elif self._blocks or self._may_have_returned or not self._evaluate(tokens, texts):
            self._pass_over(tokens)
        return True

    def _evaluate(self, tokens: list[Token], texts: list[str]) -> bool:
        """Carry out an assignment to one variable, or a `clear`. False for anything else."""
        if texts[0] in ("clear", "clearvars") and all(token.kind == "name" for token in tokens):
            everything = texts[1:] in ([], ["all"], ["variables"])
            self._clear(list(self._values) if everything else texts[1:])
            return True
        equals = _assignments(tokens)
        if len(equals) != 1 or texts[equals[0]] != "=" or not _SIDE_EFFECTS.isdisjoint(texts):
            return False
        target = tokens[: equals[0]]
        source = tokens[equals[0] + 1 :]
        # As in [n, m] = size(B).
        if equals == [5] and texts[:1] + texts[2:7:2] == ["[", ",", "]", "size"]:
            matrix = self._value_of(source, "").matrix
            for name, size in zip(texts[1:4:2], [] if matrix is None else matrix.T, strict=False):
                self._set(name, _Value(size[None], self._line))
            return matrix is not None and matrix.size == 2 and texts[3].isidentifier()
        name, place = _split_target(target)
        if name:
            self._set(name, self._value_of(source, name, place))
        return bool(name)

    def _value_of(self, source: list[Token], name: str, place: list[Token] | None = None) -> _Value:
        made_from = {(name, self._number)} if name in _AMBIGUOUS else set()
        read: list[Matrix] = []

        def look_up(wanted: str) -> Matrix | None:
            value = self._values.get(wanted) or self._values.get(wanted.split(".")[0])
            if value is None:
                return None
            if value.matrix is None or wanted not in self._values:
                raise Unknown(f"it uses {wanted}, which line {value.line} leaves unknown")
            made_from.update(sorted(value.made_from)[-100:])
            read.append(value.matrix)
            return value.matrix

        try:
            matrix = Expression(source, look_up, self._arithmetic).value()
            # Entries are assigned in place, unless two variables share them.
            shared = [other for other in read if np.may_share_memory(matrix, other)]
            if not (shared or np.isfinite(matrix).all()):
                raise FloatingPointError
            for other in [*shared, matrix] if shared and not place else []:
                other.flags.writeable = False
            if place:
                old = look_up(name)
                if old is None and (self._may_have_loaded or "." in name):
                    raise Unknown(f"the rest of {name} is not known")
                old = np.zeros((0, 0)) if old is None else old
                matrix = Expression(place, look_up, self._arithmetic).assigned(old, matrix)
        except Unknown as reason:
            return _Value(None, self._line, str(reason))
        except ArithmeticError:
            return _Value(None, self._line, "the result is complex, or not finite")
        except (ValueError, IndexError):
            return _Value(None, self._line, "its sizes do not fit, or a matrix is singular")
        return _Value(matrix, self._line, "", frozenset(made_from))

    def _pass_over(self, tokens: list[Token], header: bool = False) -> None:
        texts = [token.text for token in tokens]
        names = [token.text for token in tokens if token.kind == "name"]
        known = set(filter(self._holds, names))
        equals = _assignments(tokens)
        changed = set()
        everything = False
        lone = bool(names) and texts[1:] in ([], ["(", ")"]) and not header
        if _CHANGES_ANYTHING.intersection(names) - known or (
            lone and names[0] not in known | _NOT_A_SCRIPT | {"return"}
        ):
            # With a left-hand side, as in data = load(…), loading changes nothing else.
            if not (equals and _CHANGES_ANYTHING.intersection(names) == {"load"}):
                everything = True
                self._may_have_loaded = True
        elif names and names[0] in ("clear", "clearvars"):
            everything = True
        elif texts[:1] in (["syms"], ["global"]) or _STEPS.intersection(texts):
            changed = set(names)
        changed = changed.union(*(_targets(tokens, place) for place in equals))
        if header and "(" in texts[:1]:  # for (k = 1:n)
            changed.update(a for a, b in itertools.pairwise(texts) if b == "=")
        why = "a loop or a condition" if self._blocks or self._may_have_returned else "that line"
        self._forget(self._known if everything else set(), f"{why} could change it")
        for name in changed:
            self._set(name, _Value(None, self._line, f"{why} could change it"))

    def _set(self, name: str, value: _Value) -> None:
        self._forget(self._fields[name], "that line could change it")
        self._values[name] = value
        (self._known.discard if value.matrix is None else self._known.add)(name)
        for group in _groups(name):
            self._fields[group].add(name)

    def _forget(self, names: set[str], why: str) -> None:
        for name in names & self._known:
            self._values[name] = _Value(None, self._line, why)
            self._known.remove(name)

    def _clear(self, names: list[str]) -> None:
        for name in set(names).union(*(self._fields[group] for group in names)):
            self._values.pop(name, None)
            self._known.discard(name)
            for group in _groups(name):
                self._fields[group].discard(name)

    def _holds(self, name: str) -> bool:
        return name in self._values or bool(self._fields.get(name))


def _groups(name: str) -> list[str]:
    """The structs that a field lies within."""
    return [name[:at] for at, letter in enumerate(name) if letter == "."]


def _known(name: str, value: _Value) -> Matrix:
    if value.matrix is None:
        raise InputError(
            f"Line {value.line} is not a plain assignment that gives {name}: {value.why_unknown}. "
            "Files are never run as code. Write the matrix out, or run the script in MATLAB and "
            "save('plant.mat', 'A', 'B')."
        )
    return value.matrix


def _assignments(tokens: list[Token]) -> list[int]:
    return outermost(tokens, "=", *_UPDATES)


def _split_target(tokens: list[Token]) -> tuple[str, list[Token]]:
    """A name such as `p.mass`, and any index that follows. No name, if it is anything else."""
    if len(tokens) == 1:
        return tokens[0].text if tokens[0].kind == "name" else "", []
    end = next((at for at, token in enumerate(tokens) if token.text == "("), len(tokens))
    names = tokens[:end:2]
    dots = tokens[1:end:2]
    plain = all(t.kind == "name" for t in names) and all(t.text == "." for t in dots)
    plain &= len(dots) <= _DEEPEST_FIELD
    return "".join(t.text for t in tokens[:end]) if plain and end % 2 else "", tokens[end:]


def _targets(tokens: list[Token], equals: int) -> set[str]:
    """The variables that the assignment at that place could set."""
    names = set()
    depth = 0
    for at in range(equals - 1, -1, -1):
        text = tokens[at].text
        field = at > 0 and tokens[at - 1].text == "."
        depth += (text in (")", "}")) - (text in ("(", "{"))
        if depth == 0 and tokens[at].kind == "name" and not field:
            names.add(text)
            if tokens[equals - 1].text != "]":
                break
        elif depth == 0 and text == "[":
            break
    return names
