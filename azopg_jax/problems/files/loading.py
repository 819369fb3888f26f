"""From the variables of a file to a problem."""

import os
import re
from typing import Any, TypeAlias

import numpy as np

from azopg_jax.errors import InputError, check_number, log
from azopg_jax.problems.files import readers
from azopg_jax.problems.files.choosing import GAIN_NAMES, Contents, Names
from azopg_jax.problems.files.documents import as_numbers
from azopg_jax.problems.files.text import parse_literal
from azopg_jax.problems.files.variables import listing
from azopg_jax.problems.lqr import LQR
from azopg_jax.problems.matrices import GainLike, Matrix, MatrixLike, as_array, as_matrix
from azopg_jax.problems.structure import as_outputs

Given: TypeAlias = MatrixLike | os.PathLike[str] | None

_LITERAL = re.compile(r"\s*\[[\s\S]*|[-+.0-9eE,; ]*")
_OTHER_NAMES = {
    "initial_gain": ("K", "gain", *GAIN_NAMES),
    "outputs": ("outputs", "C"),
    "pattern": ("pattern", "mask"),
    "covariance": ("covariance", "W"),
    "noise": ("noise", "W"),
}


def load_plant(
    path: str | os.PathLike[str],
    *,
    Q: Given = None,
    R: Given = None,
    N: Given = None,
    initial_gain: Given | GainLike = None,
    initial_states: str = "normal",
    A: str | None = None,
    B: str | None = None,
    E: Given = None,
    dt: float | None = None,
    outputs: Given = None,
    pattern: Given = None,
    covariance: Given = None,
    noise: Given = None,
) -> LQR:
    """Read A and B, and any Q, R, N, E and K0, from a file or a folder. It runs no code of theirs.

    A matrix keyword overrides the file. It may be a scalar, a diagonal, a matrix, text such as
    "[1 2; 3 4]", a variable of the file, or a path.

    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     _ = (path := pathlib.Path(folder, "cart.m")).write_text("A = [0 1; 0 0]; B = [0; 1];")
    ...     load_plant(path, Q=[1, 0], R=1)
    LQR(n=2, m=1)

    Args:
        path: A .mat (v4 to v7.3, or Octave's text), .npz, .xlsx, YAML, JSON or .m file, or a folder
            of A.csv, B.mtx and so on.
        Q: As for an `LQR`, like `R`, `N` and `initial_states`.
        initial_gain: It may be an earlier run's folder too.
        A: The name of the variable that holds A, if it is another. So is `B`.
        E: Of Eẋ = Ax + Bu. 1 says that the file's own is something else.
        dt: The sample time, or zero for continuous time, whatever the file's own `dt` or `Ts`.
        outputs: Like `pattern`, `covariance` and `noise`, it is used only if given, as in
            `outputs="C"`.
    """
    path = readers.existing(path)
    check_number("plant.dt", dt, least=0, optional=True)
    with readers.reading(path):
        if A is None and B is None:
            readers.check_size_early(path)
        contents = Contents(path, readers.read_variables(path), A, B)
    given: dict[str, Any] = {"E": E, "Q": Q, "R": R, "N": N, "initial_gain": initial_gain}
    given = {k: value if value in contents else resolve(k, value) for k, value in given.items()}
    structure: dict[str, Any] = {"outputs": outputs, "pattern": pattern, "covariance": covariance}
    structure["noise"] = noise
    keys = {name: contents.named(name, value) for name, value in structure.items()}
    structure = {k: None if keys[k] else resolve(k, value) for k, value in structure.items()}
    with readers.reading(path):
        if dt != 0:
            contents.check_not_sampled()
        if dt is None:
            contents.check_continuous()
        plant = contents.plant()
        n, m = plant[1].shape
        structure |= {name: contents.require(key) for name, key in keys.items() if key}
        C = as_outputs(structure["outputs"], n)
        p = n if C is None else len(C)
        if key := keys["outputs"]:
            contents.check_no_feedthrough(key, p, m)
        shapes = {"E": (n, n), "Q": (n, n), "R": (m, m), "N": (n, m), "initial_gain": (m, p)}
        for name, value in given.items():
            if value is None:
                given[name] = contents.offer(name, *shapes[name])
            else:
                contents.set_aside(name)
                given[name] = contents.read(value) if value in contents else value
        if (descriptor := given.pop("E")) is not None:
            plant = _explicit(*plant, as_matrix("E", descriptor, n, n))
        problem = LQR(plant[0], plant[1], **given | structure, initial_states=initial_states, dt=dt)
    contents.report_unused()
    return problem


def _explicit(A: Matrix, B: Matrix, E: Matrix) -> tuple[Matrix, Matrix]:
    """From Eẋ = Ax + Bu."""
    if np.array_equal(E, np.eye(len(A))):
        return A, B
    otherwise = "If E is something else, add plant.E=1."
    rows = np.abs(E).max(axis=1, keepdims=True)
    if not rows.all() or np.linalg.cond(E / rows) > 1e13:
        raise InputError(
            "E is singular, so Eẋ = Ax + Bu has algebraic constraints. Eliminate them first, with "
            f"MATLAB's dss2ss for instance. {otherwise}"
        )
    log.warning("Eẋ = Ax + Bu is converted to ẋ = E⁻¹Ax + E⁻¹Bu. %s", otherwise)
    return np.linalg.solve(E / rows, A / rows), np.linalg.solve(E / rows, B / rows)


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
        wanted = _OTHER_NAMES.get(name, (name,))
        key = Names(variables).find("", *wanted) or (
            next(iter(variables)) if len(variables) == 1 else None
        )
        if key is None:
            raise InputError(f"It has no {' or '.join(wanted)}. {listing(variables)}")
        return as_array(key, variables[key]())


def _entries(rows: list[Any]) -> list[Any]:
    return [entry for row in rows for entry in (row if isinstance(row, list) else [row])]
