"""Every call that a tuning has asked for. A trial is some parameters and a seed, in all cases."""

import dataclasses
import enum
import math
from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from azopg_jax.methods.shared.objective import Terms, Values
from azopg_jax.methods.shared.scales import Row
from azopg_jax.rollouts.calls.forms import Form

Indices = Int[np.ndarray, " _"]

_MOST_NUMBERS = 2**20
"""Each checkpoint holds the signals, so beyond this many those of the least use are let go."""
_FEWEST_KEPT = 4
"""Trials for each parameter, whose signals are kept whatever their size."""


class Purpose(enum.IntEnum):
    START = enum.auto()
    PROBE = enum.auto()
    """It is for a model to learn from."""
    STEP = enum.auto()
    """A model expects it to be better."""
    WIDE = enum.auto()
    CHECK = enum.auto()
    REPEAT = enum.auto()
    SEARCH = enum.auto()


class Outcome(enum.IntEnum):
    UNFINISHED = enum.auto()
    DONE = enum.auto()
    FAILED = enum.auto()
    RETRIED = enum.auto()
    """It failed, and a later call takes its place."""
    OUTDATED = enum.auto()
    """The user's cost has changed since, and its signals were not kept."""


@jax.tree_util.register_pytree_with_keys_class
class Signals(dict[int, Float[np.ndarray, " signals"]]):
    """By call."""

    def tree_flatten_with_keys(self) -> tuple[list[tuple[object, np.ndarray]], None]:
        columns = {
            "calls": np.array(list(self), int),
            "sizes": np.array([len(row) for row in self.values()], int),
            "rows": np.concatenate([np.zeros(0), *self.values()]),
        }
        return [(jax.tree_util.GetAttrKey(name), column) for name, column in columns.items()], None

    @classmethod
    def tree_unflatten(cls, _: None, columns: list[np.ndarray]) -> "Signals":
        calls, sizes, rows = columns
        return cls(zip(calls.tolist(), np.split(rows, sizes.cumsum()), strict=False))


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class History:
    """Its arrays are replaced and never changed, so a shallow copy of it is a snapshot."""

    parameters: Float[np.ndarray, "trials d"]
    seeds: Int[np.ndarray, " trials"]
    purposes: Int[np.ndarray, " trials"]
    values: Float[np.ndarray, "trials values"]
    """NaN until every case is back, and infinite if one has failed."""
    calls: Int[np.ndarray, "calls 3"]
    """The trial, the case and the `Outcome`. A call's row is its ticket."""
    call_values: Float[np.ndarray, "calls values"]
    signals: Signals
    forms: tuple[str, ...]
    """Of each case's signals, as text. It is empty until some have come."""

    @classmethod
    def empty(cls, terms: Terms) -> "History":
        whole, values = np.zeros(0, int), np.zeros((0, terms.width))
        trials = np.zeros((0, terms.form.size)), whole, whole, values
        return cls(*trials, np.zeros((0, 3), int), values, Signals(), ("",) * terms.cases)

    def __len__(self) -> int:
        return len(self.seeds)

    @property
    def costs(self) -> Float[np.ndarray, " trials"]:
        return self.values[:, 0]

    @property
    def pending(self) -> Bool[np.ndarray, " trials"]:
        return np.isnan(self.costs)

    @property
    def open_calls(self) -> Indices:
        return np.flatnonzero(self.calls[:, 2] == Outcome.UNFINISHED)

    @property
    def outdated(self) -> Bool[np.ndarray, " trials"]:
        return np.isin(np.arange(len(self)), self.calls[self.calls[:, 2] == Outcome.OUTDATED, 0])

    def add(self, parameters: Row, seed: int, purpose: Purpose) -> int:
        self.parameters = np.vstack([self.parameters, parameters])
        self.seeds, self.purposes = np.append(self.seeds, seed), np.append(self.purposes, purpose)
        self.values = _with_blank_row(self.values)
        for case in range(len(self.forms)):
            self._add_call(len(self) - 1, case)
        return len(self) - 1

    def at(self, parameters: Row) -> Bool[np.ndarray, " trials"]:
        return np.asarray((self.parameters == parameters).all(axis=1))

    def calls_of(self, trial: int) -> Indices:
        """The one that counts in each case."""
        calls = np.flatnonzero((self.calls[:, 0] == trial) & (self.calls[:, 2] != Outcome.RETRIED))
        return calls[np.argsort(self.calls[calls, 1])]

    def tries(self, call: int) -> int:
        return int((self.calls[:, :2] == self.calls[call, :2]).all(axis=1).sum())

    def retry(self, call: int) -> None:
        self.calls = _with(self.calls, (call, 2), Outcome.RETRIED)
        self._add_call(*self.calls[call, :2].tolist())

    def settle(self, terms: Terms, call: int, values: Values | None) -> bool:
        """None is a failure. True if that completes its trial."""
        outcome = Outcome.FAILED if values is None else Outcome.DONE
        trial = int(self.calls[call, 0])
        self.calls = _with(self.calls, (call, 2), outcome)
        self.call_values = _with(self.call_values, call, math.nan if values is None else values)
        if (self.calls[self.calls_of(trial), 2] == Outcome.UNFINISHED).any():
            return False
        self.values = _with(self.values, trial, self._combined(terms, trial))
        return True

    def revalue(self, terms: Terms, judged: dict[int, Values]) -> None:
        """With those values for the calls whose signals are kept. NaN is a failure."""
        old, self.calls = self.call_values[:, 0], self.calls.copy()
        self.call_values = np.full((len(old), terms.width), math.nan)
        self.call_values[np.isinf(old)] = math.inf
        self.calls[np.isfinite(old), 2] = Outcome.OUTDATED
        for call, values in judged.items():
            self.call_values[call] = values
            self.calls[call, 2] = Outcome.FAILED if np.isnan(values[0]) else Outcome.DONE
        finished, self.values = ~self.pending, np.full((len(self), terms.width), math.nan)
        for trial in np.flatnonzero(finished).tolist():
            self.values[trial] = self._combined(terms, trial)

    def signal_parts(self) -> list[slice]:
        """Where each named signal of each case lies, in the signals of a whole trial."""
        sizes = [math.prod(shape) for form in self.forms for shape in Form.read(form).shapes]
        return [slice(end - size, end) for size, end in zip(sizes, np.cumsum(sizes), strict=True)]

    def keep_signals(self, call: int, form: Form, row: np.ndarray) -> None:
        case = self.calls[call, 1]
        self.forms = (*self.forms[:case], form.text(), *self.forms[case + 1 :])
        self.signals = Signals(self.signals | {call: row})

    def signals_of(self, trial: int) -> list[np.ndarray] | None:
        calls = self.calls_of(trial).tolist()
        return [self.signals[call] for call in calls] if self.signals.keys() >= {*calls} else None

    def thin_signals(self, by_use: Callable[[], Indices]) -> None:
        """Keep those of the start, of the newest trials, and of the first of these trials."""
        each = len(self.forms) * max(map(len, self.signals.values()), default=1)
        fewest = _FEWEST_KEPT * (self.parameters.shape[1] + 1)
        most = max(_MOST_NUMBERS // each, fewest)
        if len(self.signals) > most * len(self.forms):
            newest = self.pending | (np.arange(len(self)) >= len(self) - fewest)
            kept = {0, *by_use()[:most].tolist(), *np.flatnonzero(newest).tolist()}
            rows = self.signals.items()
            self.signals = Signals({call: row for call, row in rows if self.calls[call, 0] in kept})

    def _combined(self, terms: Terms, trial: int) -> Values | float:
        found = terms.combine(self.call_values[self.calls_of(trial)])
        return found if math.isfinite(found[0]) else math.inf

    def _add_call(self, trial: int, case: int) -> None:
        self.calls = np.vstack([self.calls, [trial, case, Outcome.UNFINISHED]])
        self.call_values = _with_blank_row(self.call_values)


def _with(array: np.ndarray, place: int | tuple[int, int], value: object) -> np.ndarray:
    array = array.copy()
    array[place] = value
    return array


def _with_blank_row(array: np.ndarray) -> np.ndarray:
    return np.vstack([array, np.full(array.shape[1], math.nan)])
