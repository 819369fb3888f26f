"""A tuning's calls. A trial is those of some parameters, in all cases, on some seeds."""

import dataclasses
import enum
import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from azopg_jax.methods.base import Indices, Vector
from azopg_jax.methods.shared.objective import Objective, Values
from azopg_jax.methods.tuning import constants
from azopg_jax.rollouts.calls.caller import Arguments
from azopg_jax.rollouts.calls.forms import Form
from azopg_jax.rollouts.calls.results import Signals


class Purpose(enum.IntEnum):
    """`calls.csv` holds these names."""

    START = enum.auto()
    PROBE = enum.auto()
    """It is for a surrogate to learn from."""
    STEP = enum.auto()
    """A surrogate expects it to be better."""
    WIDE = enum.auto()
    """It explores, far from the best trial."""
    CHECK = enum.auto()
    REPEAT = enum.auto()
    SEARCH = enum.auto()
    """The fallback search asked for it."""


class CallStatus(enum.IntEnum):
    """`calls.csv` holds these names too."""

    UNFINISHED = enum.auto()
    DONE = enum.auto()
    FAILED = enum.auto()
    RETRIED = enum.auto()
    """It failed, and a later call takes its place."""
    OUTDATED = enum.auto()
    """The user's cost has changed since, and its signals were not kept."""


class Sample(NamedTuple):
    """The seeds that a trial is called on."""

    seed: int
    size: int = 1


@jax.tree_util.register_pytree_with_keys_class
class SignalRows(dict[int, Float[np.ndarray, " signals"]]):
    """By call."""

    def tree_flatten_with_keys(self) -> tuple[list[tuple[object, np.ndarray]], None]:
        columns = {
            "calls": np.array(list(self), int),
            "sizes": np.array([len(row) for row in self.values()], int),
            "rows": np.concatenate([np.zeros(0), *self.values()]),
        }
        return [(jax.tree_util.GetAttrKey(name), column) for name, column in columns.items()], None

    @classmethod
    def tree_unflatten(cls, _: None, columns: list[np.ndarray]) -> "SignalRows":
        calls, sizes, rows = columns
        return cls(zip(calls.tolist(), np.split(rows, sizes.cumsum()), strict=False))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class TrialLog:
    parameters: Float[np.ndarray, "trials d"]
    seeds: Int[np.ndarray, " trials"]
    """The first. A trial that has more goes on with the next whole numbers."""
    purposes: Int[np.ndarray, " trials"]
    origins: Int[np.ndarray, " trials"]
    """The trust region's centre when each was proposed."""
    predicted_reductions: Float[np.ndarray, " trials"]
    values: Float[np.ndarray, "trials outputs"]
    """NaN until every call is back, and infinite if one has failed."""
    calls: Int[np.ndarray, "calls 3"]
    """The trial, the call's place in it, and the `CallStatus`. A call's row is its ticket."""
    call_values: Float[np.ndarray, "calls outputs"]
    signals: SignalRows
    forms: tuple[str, ...]
    """Of each case's signals, as text. It is empty until some have come."""

    @classmethod
    def empty(cls, objective: Objective) -> "TrialLog":
        return cls(
            parameters=np.zeros((0, objective.form.size)),
            seeds=np.zeros(0, int),
            purposes=np.zeros(0, int),
            origins=np.zeros(0, int),
            predicted_reductions=np.zeros(0),
            values=np.zeros((0, objective.n_outputs)),
            calls=np.zeros((0, 3), int),
            call_values=np.zeros((0, objective.n_outputs)),
            signals=SignalRows(),
            forms=("",) * objective.cases,
        )

    def __len__(self) -> int:
        return len(self.seeds)

    @property
    def costs(self) -> Float[np.ndarray, " trials"]:
        return self.values[:, 0]

    @property
    def pending(self) -> Bool[np.ndarray, " trials"]:
        return np.isnan(self.costs)

    @property
    def outdated(self) -> Bool[np.ndarray, " trials"]:
        return np.isin(np.arange(len(self)), self.calls[self.calls_with(CallStatus.OUTDATED), 0])

    def calls_with(self, status: CallStatus) -> Indices:
        return np.flatnonzero(self.calls[:, 2] == status)

    def pending_for(self, purpose: Purpose) -> Bool[np.ndarray, " trials"]:
        return self.pending & (self.purposes == purpose)

    def at(self, parameters: Vector) -> Bool[np.ndarray, " trials"]:
        return np.asarray((self.parameters == parameters).all(axis=1))

    def calls_of(self, trial: int) -> Indices:
        """The one that counts at each place."""
        counted = self.calls[:, 2] != CallStatus.RETRIED
        calls = np.flatnonzero((self.calls[:, 0] == trial) & counted)
        return calls[np.argsort(self.calls[calls, 1])]

    def tries(self, call: int) -> int:
        return int((self.calls[:, :2] == self.calls[call, :2]).all(axis=1).sum())

    def arguments(self, call: int) -> Arguments:
        trial, place, _ = self.calls[call].tolist()
        later, case = divmod(place, len(self.forms))
        return Arguments(self.parameters[trial], seed=int(self.seeds[trial]) + later, case=case)

    def form_of(self, call: int) -> Form | None:
        """Of the signals in that call's case, once some have come."""
        text = self.forms[self.arguments(call).case]
        return Form.read(text) if text else None

    def forms_of(self, trial: int) -> list[Form]:
        return [Form.read(self.forms[place % len(self.forms)]) for place in self._places(trial)]

    def signals_of(self, trial: int) -> list[np.ndarray] | None:
        calls = self.calls_of(trial).tolist()
        return [self.signals[call] for call in calls] if self.signals.keys() >= {*calls} else None

    def signal_parts(self, trial: int) -> list[slice]:
        """Where each named signal of each call lies, in the signals of that whole trial."""
        sizes = [math.prod(shape) for form in self.forms_of(trial) for shape in form.shapes]
        return [slice(end - size, end) for size, end in zip(sizes, np.cumsum(sizes), strict=True)]

    def with_trial(
        self, parameters: Vector, sample: Sample, purpose: Purpose, origin: int, predicted: float
    ) -> "TrialLog":
        """It is the last, and has an unfinished call for each case and seed."""
        longer = dataclasses.replace(
            self,
            parameters=np.vstack([self.parameters, parameters]),
            seeds=np.append(self.seeds, sample.seed),
            purposes=np.append(self.purposes, purpose),
            origins=np.append(self.origins, origin),
            predicted_reductions=np.append(self.predicted_reductions, predicted),
            values=_with_blank_rows(self.values, 1),
        )
        return longer._with_calls(len(self), range(sample.size * len(self.forms)))

    def with_retry(self, call: int) -> "TrialLog":
        trial, place, _ = self.calls[call].tolist()
        marked = dataclasses.replace(self, calls=_with(self.calls, (call, 2), CallStatus.RETRIED))
        return marked._with_calls(trial, [place])

    def with_signals(self, call: int, signals: Signals) -> "TrialLog":
        case = self.arguments(call).case
        forms = (*self.forms[:case], signals.form.text(), *self.forms[case + 1 :])
        rows = SignalRows(self.signals | {call: signals.row})
        return dataclasses.replace(self, forms=forms, signals=rows)

    def with_values(self, objective: Objective, call: int, values: Values | None) -> "TrialLog":
        """None is a failure. With its last call, a trial gets its values too."""
        status = CallStatus.FAILED if values is None else CallStatus.DONE
        trial = int(self.calls[call, 0])
        after = dataclasses.replace(
            self,
            calls=_with(self.calls, (call, 2), status),
            call_values=_with(self.call_values, call, math.nan if values is None else values),
        )
        if (after.calls[after.calls_of(trial), 2] == CallStatus.UNFINISHED).any():
            return after
        combined = after._combined(objective, trial)
        return dataclasses.replace(after, values=_with(self.values, trial, combined))

    def revalued(self, objective: Objective, new_values: dict[int, Values]) -> "TrialLog":
        """With those values for the calls whose signals are kept. NaN is a failure."""
        old_costs = self.call_values[:, 0]
        calls = _with(self.calls, (np.isfinite(old_costs), 2), CallStatus.OUTDATED)
        call_values = np.full((len(calls), objective.n_outputs), math.nan)
        call_values[np.isinf(old_costs)] = math.inf
        for call, found in new_values.items():
            call_values[call] = found
            calls[call, 2] = CallStatus.FAILED if np.isnan(found[0]) else CallStatus.DONE
        after = dataclasses.replace(self, calls=calls, call_values=call_values)
        values = np.full((len(self), objective.n_outputs), math.nan)
        for trial in np.flatnonzero(~self.pending).tolist():
            values[trial] = after._combined(objective, trial)
        return dataclasses.replace(after, values=values)

    def thinned(self, most_useful: Callable[[], Indices]) -> "TrialLog":
        """It keeps the signals of the guess, of the newest trials, and of the first of those."""
        per_trial = int(self.calls[:, 1].max()) + 1
        numbers_per_trial = per_trial * max(map(len, self.signals.values()), default=1)
        fewest = constants.MIN_STORED_TRIALS * (self.parameters.shape[1] + 1)
        most = max(constants.MAX_STORED_NUMBERS // numbers_per_trial, fewest)
        if len(self.signals) <= most * per_trial:
            return self
        newest = self.pending | (np.arange(len(self)) >= len(self) - fewest)
        kept = {0, *most_useful()[:most].tolist(), *np.flatnonzero(newest).tolist()}
        rows = {call: row for call, row in self.signals.items() if self.calls[call, 0] in kept}
        return dataclasses.replace(self, signals=SignalRows(rows))

    def _combined(self, objective: Objective, trial: int) -> Values | float:
        values = objective.combine(self.call_values[self.calls_of(trial)])
        return values if math.isfinite(values[0]) else math.inf

    def _places(self, trial: int) -> list[int]:
        return list(self.calls[self.calls_of(trial), 1].tolist())

    def _with_calls(self, trial: int, places: Iterable[int]) -> "TrialLog":
        new = [[trial, place, CallStatus.UNFINISHED] for place in places]
        call_values = _with_blank_rows(self.call_values, len(new))
        return dataclasses.replace(
            self, calls=np.vstack([self.calls, new]), call_values=call_values
        )


def _with(array: np.ndarray, place: Any, value: object) -> np.ndarray:
    array = array.copy()
    array[place] = value
    return array


def _with_blank_rows(array: np.ndarray, count: int) -> np.ndarray:
    return np.vstack([array, np.full((count, array.shape[1]), math.nan)])
