"""Which of a file's variables are the problem. Every judgement is announced."""

import contextlib
import functools
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from azopg_jax.errors import InputError, log, suggest
from azopg_jax.problems import structure
from azopg_jax.problems.files import binary
from azopg_jax.problems.files.variables import Doubted, Variables, listing
from azopg_jax.problems.matrices import Matrix, as_array, as_matrix, as_plant, as_weight, show

GAIN_NAMES = ("K0", "initial_gain")
_HARMLESS = {"c", "d", "name", "title", "description"}
_WEIGHTS = re.compile(r"(?i)(weight(s|ing)?|costs?|lqr?|objective|penalt(y|ies))(_\w+)?")
_DESIGN = re.compile(r"(?i)control(ler)?|ctrl|regulator|design|tuning|param(eter)?s|problem")
"""Groups that hold the weights if they hold both."""
_MOST_CANDIDATES = 200
_IF_CONTINUOUS = (
    "If A and B are in continuous time, add plant.dt=0. If they are in discrete time, set plant.dt "
    "to their sample time."
)


class Names:
    def __init__(self, variables: Variables) -> None:
        self._exact = variables
        self._any_case = {(_home(key), _leaf(key).lower()): key for key in reversed(variables)}

    def find(self, home: str, *names: str) -> str | None:
        """The variable with one of these names: exactly, or else in another case."""
        for name in names:
            if home + name in self._exact:
                return home + name
            if key := self._any_case.get((home, name.lower())):
                return key
        return None


def _home(key: str) -> str:
    return key[: key.rfind(".") + 1]


def _leaf(key: str) -> str:
    return key.rpartition(".")[2]


def _named_alike(A: str, B: str) -> bool:
    """As Ac and Bc are, or plant_A and plant_B."""
    differences = [pair for pair in zip(A.lower(), B.lower(), strict=False) if len(set(pair)) > 1]
    return len(A) == len(B) and differences == [("a", "b")]


def _once(read: Callable[[], Any]) -> Callable[[], Any]:
    """Unlike `functools.cache`, it keeps a refusal too, which may have taken as long."""

    @functools.cache
    def outcome() -> Any:
        try:
            return read()
        except InputError as error:
            return error

    def value() -> Any:
        if isinstance(found := outcome(), InputError):
            raise found
        return found

    return value


class _Pair(NamedTuple):
    A: str
    B: str
    states: int
    """Zero if they are no plant's A and B."""

    def __str__(self) -> str:
        return f"plant.A={self.A} plant.B={self.B}"


class Contents:
    def __init__(self, path: Path, variables: Variables, A: str | None, B: str | None) -> None:
        self._path = path
        self._used = set[str]()
        self._taken = set[str]()
        self._variables: Variables = {key: _once(read) for key, read in variables.items()}
        self._find = Names(variables).find
        self._doubted = {key: read for key, read in variables.items() if isinstance(read, Doubted)}
        self._holds_object = binary.holds_object(variables)
        for option, key in (("A", A), ("B", B)):
            if key is not None and not (isinstance(key, str) and key in variables):
                raise InputError(
                    f"plant.{option} must name one of its variables, and {key!r} is none."
                    f"{suggest(str(key), variables)} {listing(variables)}"
                )
        self._A = A or (B and self._find(_home(B), "A")) or self._choose().A
        self._B = B or self._partner(self._A)
        self._home = _home(self._A)

    def __contains__(self, key: object) -> bool:
        return isinstance(key, str) and key in self._variables

    def read(self, key: str) -> np.ndarray | None:
        """None for MATLAB's [], which stands for a default."""
        self._used.add(key)
        value = self._variables[key]()
        return None if 0 in value.shape else as_array(key, value)

    def named(self, option: str, value: object) -> str | None:
        """The variable that an option names, beside A for choice. None if it is no name."""
        if not isinstance(value, str):
            return None
        if key := next(filter(self.__contains__, (self._home + value, value)), None):
            return key
        if value.isidentifier() and not Path(value).exists():
            raise InputError(
                f"plant.{option}={value} is neither a file nor a variable of {self._path}."
                f"{suggest(value, self._variables)} {listing(self._variables)}"
            )
        return None

    def require(self, key: str) -> np.ndarray:
        if (value := self.read(key)) is None:
            raise InputError(f"{key} is empty. Fill it in.")
        return value

    def check_no_feedthrough(self, outputs: str, p: int, m: int) -> None:
        """Of the D that goes with these outputs and with B: D, Dp for Cp, or D22 for C2 and B2."""
        C = _leaf(outputs)
        B = _leaf(str(self._B))
        names = [f"D{C[1:]}{B[1:]}", f"D{C[1:]}"] if C[0] in "Cc" else []
        names = [f"D2{B[1:]}", "D"] if C in "Cc" and B[1:] == "2" else names
        for key in filter(None, (self._find(_home(outputs), name) for name in names)):
            D = self._quietly(key)
            same_case = _leaf(key)[0].islower() == C[0].islower()
            if D is not None and same_case and D.size == p * m:
                self._used.add(key)
                return structure.check_no_feedthrough(D, key)
        return None

    def plant(self) -> tuple[Matrix, Matrix]:
        if self._B is None:
            raise InputError(f"It has no B. {listing(self._variables)} Name it with plant.B=…")
        A = self.require(self._A)
        B = self.require(self._B)
        if _leaf(self._B).upper() == "B2":
            self._note(f"there is no B, so {self._B} is used, the control input by convention.")
        return as_plant(A, B)

    def check_not_sampled(self) -> None:
        if (doubted := self._doubted.get(self._A)) and doubted.sampled_by:
            raise InputError(
                f"{doubted.sampled_by} samples {self._A}, and a script's calls are not run here. "
                "For the sampled plant, run the script in MATLAB, save its discrete-time matrices "
                "as A and B, and give plant.dt. For the continuous-time plant, add plant.dt=0."
            )

    def check_continuous(self) -> None:
        if (doubted := self._doubted.get(self._A)) and doubted.as_plant:
            raise InputError(f"{doubted.as_plant}. {_IF_CONTINUOUS}")
        for key in filter(None, map(self._key, ("Ts", "dt"))):
            value = self._quietly(key)
            if value is not None and value.size != 1:
                continue
            self._used.add(key)
            if value is None or value.item():
                raise InputError(
                    f"{key}{'' if value is None else f' = {value.item():g}'} could be the sample "
                    "time of a discrete-time model, or only a simulation's step. " + _IF_CONTINUOUS
                )

    def offer(self, name: str, rows: int, columns: int) -> np.ndarray | None:
        """The file's own Q, R, N, E or initial gain, if it has one."""
        key = self._key(*GAIN_NAMES) if name == "initial_gain" else self._key(name)
        if key is None:
            return None
        if reason := self._objection(name, key, rows, columns):
            self._used.add(key)
            self._note(f"{key} is passed over: {reason}. If it is {name}, add plant.{name}={key}.")
            return None
        try:
            if (value := self.read(key)) is None:
                return None
            if name in ("Q", "R"):
                value = as_weight(key, self._variables[key](), rows)
            elif name == "N":
                value = as_matrix(key, value, rows, columns)
        except InputError as error:
            raise InputError(f"{error} If {key} is no weight, give one: plant.{name}=…") from None
        doubt = key in self._doubted and self._doubted[key].as_weight
        if doubt and name in ("Q", "R", "N") and value.any():
            raise InputError(
                f"{doubt}, so it may not be the weight {name}. If it is, add plant.{name}={key}. "
                f"If not, give the weight, as in plant.{name}={int(name != 'N')}."
            )
        if name == "R" and "Q" not in self._taken:
            self._note(f"{key} is read as the input weight R, though there is no Q beside it.")
        elif key != self._home + name and name != "initial_gain":
            self._note(f"{key} is read as {name}.")
        self._taken.add(name)
        return value

    def set_aside(self, name: str) -> None:
        """The user gave this, so the file's own needs no mention."""
        if key := self._key(*(GAIN_NAMES if name == "initial_gain" else (name,))):
            self._used.add(key)
            self._taken.add(name)

    def report_unused(self) -> None:
        unused = [
            key
            for key in self._variables
            if key not in self._used and _leaf(key).lower() not in _HARMLESS
        ]
        if unused:
            self._note(f"not used: {', '.join(unused[:12])}{', …' if len(unused) > 12 else ''}.")
        missing = {"Q", "R"} - {_leaf(key) for key in self._used}
        if weights := [key for key in unused if _leaf(key) in missing]:
            option = f"plant.{_leaf(weights[0])}={weights[0]}"
            self._note(f"to use such a variable as a weight, name it, as in {option}.")

    def _objection(self, name: str, key: str, rows: int, columns: int) -> str | None:
        """Why a variable with the right name is more likely something else."""
        value = self._quietly(key)
        leaf = _leaf(key)
        if value is not None and not value.size:
            return None
        shape = np.atleast_2d(value).shape if value is not None else None
        vector = shape is not None and 1 in shape and max(shape) == rows * columns
        fits = shape == (rows, columns) or (vector and 1 in (rows, columns))
        what = "it is no real matrix" if value is None else f"it is {show(value.shape)}"
        other_case = leaf.islower() and _leaf(self._A)[0].isupper() and not self._path.is_dir()
        if other_case and len(leaf) == 1:
            weights = [self._key(weight) for weight in "QR"]
            paired = name in "QR" and all(key and _leaf(key).islower() for key in weights)
            if not (paired or (fits and min(rows, columns) > 1 and name != "E")):
                return f"{what}, and its name is in lower case"
        if name == "R" and not self._key("Q") and shape:
            # Model-reduction benchmarks keep a factor of a Gramian under this name.
            gramian = self._key("hsv") or (shape[0] == shape[1] > 1 and not fits)
            return f"there is no Q, and it is not an input weight ({what})" if gramian else None
        if name == "N" and (shape == (columns, rows) != (1, 1) or (shape and not np.any(value))):
            return None  # Transposed by mistake, which is for the user to hear.
        if name == "N" and leaf == "n" and shape == (1, 1):
            return "it is a single number"
        return None if fits or name in ("Q", "R") else what

    def _key(self, *names: str) -> str | None:
        """Beside A, or around it, or in a group whose name says that it holds weights."""
        parts = self._home.split(".")[:-1]
        homes = ["".join(f"{p}." for p in parts[:depth]) for depth in range(len(parts), -1, -1)]
        for home in homes:
            if key := self._find(home, *names):
                return key
        if names[0] not in ("Q", "R", "N", *GAIN_NAMES):
            return None
        groups = filter(self._holds_weights, {_home(key) for key in self._variables})
        keys = sorted(filter(None, (self._find(group, *names) for group in groups)))
        if len(keys) > 1:
            raise InputError(
                f"It has both {keys[0]} and {keys[1]}. Choose, as in plant.{names[0]}={keys[0]}."
            )
        return keys[0] if keys else None

    def _holds_weights(self, group: str) -> bool:
        name = _leaf(group[:-1])
        both = f"{group}Q" in self and f"{group}R" in self
        return bool(_WEIGHTS.fullmatch(name) or (both and _DESIGN.fullmatch(name)))

    def _choose(self) -> _Pair:
        pairs = [self._pair(key) for key in self._candidates(r"[Aa]") if self._partner(key)]
        # Scalars are more often parameters than plants, and capitals at the top level say most.
        ranks = {
            pair: (
                pair.states > 1 or (not pair.states and _leaf(pair.A) == "A"),
                _leaf(pair.A) == "A",
                bool(pair.states),
                not _home(pair.A),
            )
            for pair in pairs
        }
        top = max(ranks.values(), default=None)
        best = [pair for pair in pairs if ranks[pair] == top]
        if len(best) > 1:
            places = ", ".join(pair.A for pair in best)
            raise InputError(f"It holds several plants ({places}). Choose, as in {best[0]}.")
        if best and best[0].states > 1:
            return best[0]
        other = self._otherwise_named()
        if best and best[0].states and other:
            raise InputError(
                f"The scalars {best[0].A} and {best[0].B} could be the plant, or {other.A} and "
                f"{other.B} could, with {other.states} states. Choose: {best[0]}, or {other}."
            )
        if best:
            return best[0]
        if self._holds_object:
            raise InputError(binary.OPAQUE)
        if not (other and _named_alike(other.A, other.B)):
            self._check_evaluated()
        remedy = f"name them, as in {other or 'plant.A=… plant.B=…'}"
        raise InputError(
            f"It has no {'B' if self._candidates(r'[Aa]') else 'A'}. {listing(self._variables)} "
            f"Save the matrices of ẋ = Ax + Bu under the names A and B, or {remedy}."
        )

    def _check_evaluated(self) -> None:
        """Of a pair that is named like A and B. If it is unknown, no other can be advised."""
        for A in self._candidates(r".*A.*"):
            for B in filter(functools.partial(_named_alike, A), self._variables):
                try:
                    self._variables[A]()
                    self._variables[B]()
                except InputError as error:
                    raise InputError(
                        f"It has no A, and {A} and {B} cannot be used. {error} If they are the "
                        f"plant, then add plant.A={A} plant.B={B}."
                    ) from None

    def _otherwise_named(self) -> _Pair | None:
        """Two matrices of the right shapes: for choice named alike, as Ac and Bc are."""
        keys = [key for key in self._candidates(r".*") if _leaf(key).upper() not in ("Q", "R")]
        shapes: dict[str, tuple[int, ...]] = dict.fromkeys(keys, ())
        for key in keys:
            with contextlib.suppress(Exception):
                shapes[key] = self._variables[key]().shape
        pairs = [
            _Pair(A, B, shape[0])
            for A, shape in shapes.items()
            if len(shape) == 2 and shape[0] == shape[1] > 1
            for B in keys
            if B != A and _home(B) == _home(A) and shapes[B][:1] == shape[:1]
        ]
        alike = [p for p in pairs if _named_alike(p.A, p.B)]
        real = functools.cache(lambda key: self._quietly(key) is not None)
        return next((pair for pair in alike + pairs if real(pair.A) and real(pair.B)), None)

    def _candidates(self, pattern: str) -> list[str]:
        return [key for key in self._variables if re.fullmatch(pattern, _leaf(key))][
            :_MOST_CANDIDATES
        ]

    def _partner(self, A: str) -> str | None:
        """The B that goes with this A: in the same case, for choice."""
        alike = _leaf(A).translate(str.maketrans("Aa", "Bb"))[:1] + _leaf(A)[1:]
        names = [alike] if alike != _leaf(A) else []
        exact = [key for name in (*names, "B2") if (key := _home(A) + name) in self._variables]
        return next(iter(exact), None) or self._find(_home(A), *names, "B", "B2")

    def _pair(self, key: str) -> _Pair:
        partner = str(self._partner(key))
        A = self._quietly(key)
        B = self._quietly(partner)
        try:
            return _Pair(key, partner, len(as_plant(A, B)[0]))
        except InputError:
            return _Pair(key, partner, 0)

    def _quietly(self, key: str) -> np.ndarray | None:
        """A variable that may be a bystander. None if it is no real matrix."""
        try:
            value = self._variables[key]()
            return np.zeros((0, 0)) if 0 in value.shape else as_array(key, value)
        except Exception:  # A damaged variable can make a parser raise anything.
            return None

    def _note(self, text: str) -> None:
        log.warning("%s: %s", self._path, text)
