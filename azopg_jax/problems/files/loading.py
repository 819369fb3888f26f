"""From the variables of a file to a problem."""

import math
import os
import re
from pathlib import Path
from typing import Any

import numpy as np

from azopg_jax.errors import InputError, log
from azopg_jax.problems.files import binary, readers
from azopg_jax.problems.files.documents import as_numbers
from azopg_jax.problems.files.text import parse_literal
from azopg_jax.problems.files.variables import Variables
from azopg_jax.problems.lqr import LQR, check_continuous
from azopg_jax.problems.matrices import Matrix, as_array, as_matrix, as_plant, show

_GAIN_NAMES = ("K0", "initial_gain")
_LITERAL = re.compile(r"\s*\[[\s\S]*|[-+.0-9eE,; ]*")
_HARMLESS = {"c", "d", "name", "title", "description"}


def load_plant(
    path: str | os.PathLike[str],
    *,
    Q: Any = None,
    R: Any = None,
    N: Any = None,
    initial_gain: Any = None,
    initial_states: str = "normal",
) -> LQR:
    """Read A and B, and any Q, R, N, E and K0, from a file or a folder.

    The formats are .mat (v5 to v7.3), .npz, YAML, JSON, a .m file of plain assignments, and a
    folder of A.csv, B.csv and so on. A keyword overrides the file. It may be a scalar, a diagonal,
    a matrix, text such as "[1 2; 3 4]", or a path. `initial_gain` may be a run's folder.
    """
    path = readers.existing(path)
    given = {"Q": Q, "R": R, "N": N, "initial_gain": initial_gain}
    given = {name: resolve(name, value) for name, value in given.items()}
    with readers.reading(path):
        found = _Contents(path, readers.read_variables(path))
        A, B = found.plant()
        for name, value in given.items():
            stored = found.offer(name, len(A), B.shape[1], overridden=value is not None)
            given[name] = stored if value is None else value
        problem = LQR(A, B, **given, initial_states=initial_states)
    found.report_unused()
    return problem


def resolve(name: str, value: Any) -> Any:
    """A matrix given as text, or as a path. Anything else is returned as it is."""
    if isinstance(value, list) and any(isinstance(item, str) for item in _entries(value)):
        # A command line reads -.5, and the rows of [1 2; 3 4], as text.
        if all(isinstance(item, str | int | float) for item in value):
            return parse_literal(name, f"[{', '.join(map(str, value))}]")
        return as_numbers(name, [list(map(str, _entries([row]))) for row in value])
    if not isinstance(value, str | os.PathLike):
        return value
    if isinstance(value, str) and _LITERAL.fullmatch(value) and not os.path.exists(value):
        return parse_literal(name, value)
    path = readers.existing(value)
    if path.is_dir():
        path = readers.existing(path / "result.json")
    with readers.reading(path):
        if path.suffix.lower() in readers.SINGLE:
            return readers.read_lone(path)
        variables = readers.read_variables(path)
        wanted = ("K", "gain", *_GAIN_NAMES) if name == "initial_gain" else (name,)
        key = _find(variables, "", *wanted) or (
            next(iter(variables)) if len(variables) == 1 else None
        )
        if key is None:
            raise InputError(f"It has no {' or '.join(wanted)}. {_listing(variables)}")
        return as_array(key, variables[key]())


def _entries(rows: list[Any]) -> list[Any]:
    return [entry for row in rows for entry in (row if isinstance(row, list) else [row])]


def _find(variables: Variables, prefix: str, *names: str) -> str | None:
    """The variable with one of these names: exactly, or else in another case."""
    for name in names:
        if prefix + name in variables:
            return prefix + name
        for key in variables:
            if key.lower() == (prefix + name).lower():
                return key
    return None


def _listing(variables: Variables) -> str:
    return f"It holds: {', '.join(list(variables)[:20]) or 'nothing'}."


class _Contents:
    """Picks the matrices out of a file, and says so wherever that takes a judgement."""

    def __init__(self, path: Path, variables: Variables) -> None:
        self._path, self._variables, self._used = path, variables, set[str]()
        homes = {key[:-1] for key in variables if key.rpartition(".")[2] in ("A", "a")}
        plants = [home for home in sorted(homes) if _find(variables, home, "B", "B2")]
        if not plants:
            if binary.holds_object(variables):
                raise InputError(binary.OPAQUE)
            raise InputError(
                f"It has no {'B' if homes else 'A'}. {_listing(variables)} Save the matrices of "
                "ẋ = Ax + Bu under the names A and B."
            )
        if len(plants) > 1:
            places = ", ".join(f"{home}A" for home in plants)
            raise InputError(f"It holds several plants ({places}). Save one of them alone.")
        self._home = plants[0]

    def plant(self) -> tuple[Matrix, Matrix]:
        if sample_time := self._read("Ts", "dt"):
            check_continuous(float(np.abs(sample_time[1]).max()))
        first, second = self._read("A"), self._read("B", "B2")
        if first is None or second is None:
            raise InputError(f"{'A' if first is None else 'B'} is empty. Fill it in.")
        if second[0].endswith("2"):
            self._note(f"there is no B, so {second[0]} is used, the control input by convention.")
        A, B = as_plant(first[1], second[1])
        if found := self._read("E"):
            return self._explicit(A, B, found[0], np.atleast_2d(found[1]))
        return A, B

    def _explicit(self, A: Matrix, B: Matrix, name: str, E: Matrix) -> tuple[Matrix, Matrix]:
        """From Eẋ = Ax + Bu."""
        if E.shape[0] != E.shape[1] or E.size == 1 < len(A):
            self._note(f"{name} is {show(E.shape)}, so it is not the E of Eẋ = Ax + Bu.")
            return A, B
        E = as_matrix(name, E, *A.shape)
        if np.array_equal(E, np.eye(len(A))):
            return A, B
        rows = np.abs(E).max(axis=1, keepdims=True)
        if not rows.all() or np.linalg.cond(E / rows) > 1e13:
            raise InputError(
                f"{name} is singular, so Eẋ = Ax + Bu has algebraic constraints. Eliminate them "
                "first, with MATLAB's dss2ss for instance."
            )
        self._note(f"Eẋ = Ax + Bu is converted to ẋ = E⁻¹Ax + E⁻¹Bu, with {name} as E.")
        return np.linalg.solve(E / rows, A / rows), np.linalg.solve(E / rows, B / rows)

    def offer(self, name: str, n: int, m: int, overridden: bool) -> Any:
        """The file's value for a weight or the initial gain, if it has one."""
        names = _GAIN_NAMES if name == "initial_gain" else (name,)
        if overridden:
            self._used.add(self._key(*names) or "")
            return None
        if (found := self._read(*names)) is None:
            return None
        key, value = found
        if (
            name == "R"
            and not self._key("Q")
            and (self._key("hsv") or value.shape == (n, n) != (m, m))
        ):
            # Model-reduction benchmarks keep a factor of a Gramian under this name.
            self._note(f"there is no Q, and {key} ({show(value.shape)}) is not an input weight.")
            return None
        if name == "N" and value.size == 1 and value.item() and (n * m > 1 or key.endswith("n")):
            self._note(f"{key} is a single number, so it is not read as the cross weight N.")
            return None
        return value

    def report_unused(self) -> None:
        unused = [
            key
            for key in self._variables
            if key not in self._used and key.rpartition(".")[2].lower() not in _HARMLESS
        ]
        if unused:
            self._note(f"not used: {', '.join(unused[:12])}{', …' * (len(unused) > 12)}.")

    def _key(self, *names: str) -> str | None:
        """Beside A for choice, or else wherever there is just one, as in `weights.Q`."""
        if key := _find(self._variables, self._home, *names):
            return key
        homes = {key[: key.rfind(".") + 1] for key in self._variables}
        keys = sorted({key for home in homes if (key := _find(self._variables, home, *names))})
        if len(keys) > 1:
            raise InputError(f"It has both {keys[0]} and {keys[1]}. Remove one.")
        return keys[0] if keys else None

    def _read(self, *names: str) -> tuple[str, np.ndarray] | None:
        if (key := self._key(*names)) is None:
            return None
        self._used.add(key)
        value = self._variables[key]()
        if math.prod(value.shape) == 0:  # MATLAB's [] stands for a default.
            return None
        if key.rpartition(".")[2] not in names and len(names[0]) == 1 and names[0] not in "AB":
            self._note(f"{key} is read as {names[0]}.")
        return key, as_array(key, value)

    def _note(self, text: str) -> None:
        log.warning("%s: %s", self._path, text)
