"""A tuning's calls. A trial is those of some parameters, in all cases, on some seeds."""

import dataclasses
import enum
import functools
import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from azopg_jax.methods.base import Indices, Vector
from azopg_jax.methods.shared.objective import Objective, Values
from azopg_jax.methods.tuning import constants
from azopg_jax.methods.tuning.cases import FORMER, Case, Cases
from azopg_jax.rollouts.calls import resampling
from azopg_jax.rollouts.calls.caller import Arguments
from azopg_jax.rollouts.calls.forms import Form
from azopg_jax.rollouts.calls.results import SignalRows, Signals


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
    EARLIER = enum.auto()
    """The user made it unasked."""


class CallStatus(enum.IntEnum):
    """`calls.csv` holds these names too."""

    UNFINISHED = enum.auto()
    DONE = enum.auto()
    FAILED = enum.auto()
    RETRIED = enum.auto()
    """It failed, and a later call takes its place."""
    OUTDATED = enum.auto()
    """The simulator has changed since, or the user's cost has and its signals were not kept."""
    GIVEN_UP = enum.auto()


class Sample(NamedTuple):
    """The seeds that a trial is called on."""

    seed: int
    size: int = 1


TRIAL, CASE, STATUS, LATER_SEED = range(4)
"""The columns of the calls. The last counts from the trial's own seed."""
_COUNTS = np.isin(
    np.arange(len(CallStatus) + 1), (CallStatus.UNFINISHED, CallStatus.DONE, CallStatus.FAILED)
)
"""By status."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class TrialLog:
    """It only grows. A call that no longer holds is marked, and stays."""

    parameters: Float[np.ndarray, "trials d"]
    seeds: Int[np.ndarray, " trials"]
    """The first. A trial that has more goes on with the next whole numbers."""
    purposes: Int[np.ndarray, " trials"]
    origins: Int[np.ndarray, " trials"]
    """The trust region's centre when each was proposed."""
    predicted_reductions: Float[np.ndarray, " trials"]
    values: Float[np.ndarray, "trials outputs"]
    """NaN until every call is back, and infinite if one has failed or is lacking."""
    calls: Int[np.ndarray, "calls 4"]
    """A call's row is its ticket."""
    call_values: Float[np.ndarray, "calls outputs"]
    signals: SignalRows
    """As they came, before any resampling."""
    cases: Cases
    n_added: int = 0
    """The calls that were not asked for."""

    @classmethod
    def empty(cls, objective: Objective) -> "TrialLog":
        return cls(
            parameters=np.zeros((0, objective.form.size)),
            seeds=np.zeros(0, int),
            purposes=np.zeros(0, int),
            origins=np.zeros(0, int),
            predicted_reductions=np.zeros(0),
            values=np.zeros((0, objective.n_outputs)),
            calls=np.zeros((0, 4), int),
            call_values=np.zeros((0, objective.n_outputs)),
            signals=SignalRows(),
            cases=Cases().matched_to(objective.case_names),
        )

    def __len__(self) -> int:
        return len(self.seeds)

    @property
    def costs(self) -> Float[np.ndarray, " trials"]:
        return self.values[:, 0]

    @property
    def pending(self) -> Bool[np.ndarray, " trials"]:
        return np.isnan(self.costs)

    @functools.cached_property
    def counted(self) -> Bool[np.ndarray, " calls"]:
        current = self._positions != FORMER
        return np.asarray(_COUNTS[self.calls[:, STATUS]] & current)

    @functools.cached_property
    def complete(self) -> Bool[np.ndarray, " trials"]:
        """Those with a call that counts, in every case and on each of their seeds."""
        counts = np.bincount(self.calls[self.counted, TRIAL], minlength=len(self))
        return np.asarray(counts == self._sample_sizes * len(self.cases.current))

    @property
    def with_all_signals(self) -> Bool[np.ndarray, " trials"]:
        lacking = self.counted.copy()
        lacking[list(self.signals)] = False
        return self.complete & ~np.isin(np.arange(len(self)), self.calls[lacking, TRIAL])

    @property
    def n_spent(self) -> int:
        """The calls that a budget pays for."""
        return len(self.calls) - self.n_added - len(self.calls_with(CallStatus.GIVEN_UP))

    def calls_with(self, status: CallStatus) -> Indices:
        return np.flatnonzero(self.calls[:, STATUS] == status)

    def pending_for(self, purpose: Purpose) -> Bool[np.ndarray, " trials"]:
        return self.pending & (self.purposes == purpose)

    def at(self, parameters: Vector) -> Bool[np.ndarray, " trials"]:
        return np.asarray((self.parameters == parameters).all(axis=1))

    def trial_of(self, call: int) -> int:
        return int(self.calls[call, TRIAL])

    def case_of(self, call: int) -> Case:
        return self.cases[self.calls[call, CASE]]

    def calls_of(self, trial: int) -> Indices:
        """Those that count: all the cases on one seed, and then on the next."""
        calls = np.flatnonzero((self.calls[:, TRIAL] == trial) & self.counted)
        return calls[np.lexsort((self._positions[calls], self.calls[calls, LATER_SEED]))]

    def tries(self, call: int) -> int:
        place = [TRIAL, CASE, LATER_SEED]
        retried = self.calls[self.calls_with(CallStatus.RETRIED)]
        return 1 + int((retried[:, place] == self.calls[call, place]).all(axis=1).sum())

    def arguments(self, call: int) -> Arguments:
        return self.arguments_of(np.array([call]))[call]

    def arguments_of(self, calls: Indices) -> dict[int, Arguments]:
        """By ticket. A sample of seeds may have a thousand calls open."""
        trials = self.calls[calls, TRIAL]
        seeds = (self.seeds[trials] + self.calls[calls, LATER_SEED]).tolist()
        columns = calls.tolist(), self.parameters[trials], seeds, self._positions[calls].tolist()
        rows = zip(*columns, strict=True)
        return {call: Arguments(x, seed=seed, case=case) for call, x, seed, case in rows}

    def forms_of(self, trial: int) -> list[Form]:
        return [form for call in self.calls_of(trial) if (form := self.case_of(call).form)]

    def has_tripped(self, call: int) -> bool:
        form = self.case_of(call).form
        is_log = form and form.details.along and call in self.signals
        return bool(form and is_log and resampling.has_tripped(form, self.signals[call]))

    def signals_of_call(self, call: int) -> Signals:
        """As the user's cost gets them."""
        form = self.case_of(call).form
        assert form is not None
        row = self.signals[call]
        return Signals(form, resampling.resampled(form, row) if form.details.along else row)

    def has_signals(self, trial: int) -> bool:
        return bool(self.complete[trial]) and self.signals.keys() >= {*self.calls_of(trial)}

    def signals_of(self, trial: int) -> Float[np.ndarray, " _"]:
        """Those of all its calls, in one row."""
        return np.hstack([self.signals_of_call(call).row for call in self.calls_of(trial).tolist()])

    def with_trial(
        self, parameters: Vector, sample: Sample, purpose: Purpose, origin: int, predicted: float
    ) -> "TrialLog":
        """It is the last, and has an unfinished call for each case and seed."""
        longer = self._with_row(parameters, sample.seed, purpose, origin, predicted)
        places = itertools.product(range(sample.size), self.cases.current)
        return longer._with_calls(len(self), list(places))

    def with_experiment(
        self, parameters: Vector, position: int, seed: int, in_place_of: int | None = None
    ) -> "TrialLog":
        """Its last call is for one that was not asked for. It joins those of the other cases.

        It has the purpose of any trial that it was made `in_place_of`.
        """
        case = self.cases.current[position]
        log = dataclasses.replace(self, n_added=self.n_added + 1)
        alike = self.at(parameters) & (self.seeds == seed) & (self.purposes != Purpose.REPEAT)
        for other in np.flatnonzero(alike).tolist():
            if (0, case) in self._lacking(other):
                return log._with_calls(other, [(0, case)])
        row: tuple[Any, Any, Any] = Purpose.EARLIER, 0, 0.0
        if (trial := in_place_of) is not None:
            row = self.purposes[trial], self.origins[trial], self.predicted_reductions[trial]
        log = log._with_row(parameters, seed, *row)
        return log._with_calls(len(self), [(0, case)])

    def with_retry(self, call: int) -> "TrialLog":
        trial, case, _, later = self.calls[call].tolist()
        calls = _with(self.calls, (call, STATUS), CallStatus.RETRIED)
        return dataclasses.replace(self, calls=calls)._with_calls(trial, [(later, case)])

    def reopened(self, trial: int) -> "TrialLog":
        """With an unfinished call for each that the trial lacks."""
        lacking = self._lacking(trial)
        return self._with_calls(trial, lacking) if lacking else self

    def moved(self, trial: int, parameters: Vector) -> "TrialLog":
        return dataclasses.replace(self, parameters=_with(self.parameters, trial, parameters))

    def with_form(self, case: int, form: Form | None) -> "TrialLog":
        return dataclasses.replace(self, cases=self.cases.with_form(case, form))

    def with_signals(self, call: int, row: Float[np.ndarray, " _"]) -> "TrialLog":
        rows = SignalRows(self.signals)
        rows[call] = row
        return dataclasses.replace(self, signals=rows)

    def without_signals(self) -> "TrialLog":
        return dataclasses.replace(self, signals=SignalRows())

    def with_values(self, objective: Objective, call: int, values: Values | None) -> "TrialLog":
        """None is a failure. With its last call, a trial gets its values too."""
        status = CallStatus.FAILED if values is None else CallStatus.DONE
        call_values = _with(self.call_values, call, math.nan if values is None else values)
        return dataclasses.replace(self, call_values=call_values).marked(objective, [call], status)

    def marked(self, objective: Objective, calls: list[int], status: CallStatus) -> "TrialLog":
        after = dataclasses.replace(self, calls=_with(self.calls, (calls, STATUS), status))
        values = self.values.copy()
        for trial in set(self.calls[calls, TRIAL].tolist()):
            values[trial] = after._combined(objective, trial)
        return dataclasses.replace(after, values=values)

    def with_cases(self, objective: Objective) -> "TrialLog":
        """Those that the user has now. Its values hold once they are `recombined`."""
        after = dataclasses.replace(self, cases=self.cases.matched_to(objective.case_names))
        unwanted = (after.calls[:, STATUS] == CallStatus.UNFINISHED) & ~after.counted
        calls = _with(after.calls, (unwanted, STATUS), CallStatus.GIVEN_UP)
        return dataclasses.replace(after, calls=calls)

    def revalued(self, objective: Objective, new_values: dict[int, Values]) -> "TrialLog":
        """With those values for the calls whose signals are kept. NaN is a failure."""
        old_costs = self.call_values[:, 0]
        calls = _with(self.calls, (np.isfinite(old_costs), STATUS), CallStatus.OUTDATED)
        call_values = np.full((len(calls), objective.n_outputs), math.nan)
        call_values[:, 0] = old_costs
        call_values[np.isinf(old_costs)] = math.inf
        for call, found in new_values.items():
            call_values[call] = found
            calls[call, STATUS] = CallStatus.FAILED if np.isnan(found[0]) else CallStatus.DONE
        return dataclasses.replace(self, calls=calls, call_values=call_values).recombined(objective)

    def recombined(self, objective: Objective) -> "TrialLog":
        values = np.empty((len(self), objective.n_outputs))
        for trial in range(len(self)):
            values[trial] = self._combined(objective, trial)
        return dataclasses.replace(self, values=values)

    def thinned(self, most_useful: Callable[[], Indices]) -> "TrialLog":
        """It keeps the signals of the guess, of the newest trials, and of the first of those."""
        per_trial = int(self.calls[:, LATER_SEED].max() + 1) * len(self.cases.current)
        latest = itertools.islice(reversed(self.signals.values()), len(self.cases))
        numbers_per_trial = per_trial * max(map(len, latest), default=1)
        fewest = constants.MIN_STORED_TRIALS * (self.parameters.shape[1] + 1)
        most = max(constants.MAX_STORED_NUMBERS // numbers_per_trial, fewest)
        if len(self.signals) <= most * per_trial:
            return self
        newest = self.pending | (np.arange(len(self)) >= len(self) - fewest)
        kept = {0, *most_useful()[:most].tolist(), *np.flatnonzero(newest).tolist()}
        rows = {call: row for call, row in self.signals.items() if self.trial_of(call) in kept}
        return dataclasses.replace(self, signals=SignalRows(rows))

    @functools.cached_property
    def _positions(self) -> Int[np.ndarray, " calls"]:
        return np.array([case.position for case in self.cases])[self.calls[:, CASE]]

    @functools.cached_property
    def _sample_sizes(self) -> Int[np.ndarray, " trials"]:
        sizes = np.ones(len(self), int)
        np.maximum.at(sizes, self.calls[:, TRIAL], self.calls[:, LATER_SEED] + 1)
        return sizes

    def _lacking(self, trial: int) -> list[tuple[int, int]]:
        made = set(map(tuple, self.calls[self.calls_of(trial)][:, [LATER_SEED, CASE]].tolist()))
        places = itertools.product(range(self._sample_sizes[trial]), self.cases.current)
        return [place for place in places if place not in made]

    def _combined(self, objective: Objective, trial: int) -> Values | float:
        if (self.calls[self.calls_with(CallStatus.UNFINISHED), TRIAL] == trial).any():
            return math.nan
        if not self.complete[trial]:
            return math.inf
        values = objective.combine(self.call_values[self.calls_of(trial)])
        return values if math.isfinite(values[0]) else math.inf

    def _with_row(
        self, parameters: Vector, seed: int, purpose: Purpose, origin: int, predicted: float
    ) -> "TrialLog":
        return dataclasses.replace(
            self,
            parameters=np.vstack([self.parameters, parameters]),
            seeds=np.append(self.seeds, seed),
            purposes=np.append(self.purposes, purpose),
            origins=np.append(self.origins, origin),
            predicted_reductions=np.append(self.predicted_reductions, predicted),
            values=_with_blank_rows(self.values, 1),
        )

    def _with_calls(self, trial: int, places: list[tuple[int, int]]) -> "TrialLog":
        """Each place is a later seed and a case."""
        new = [[trial, case, CallStatus.UNFINISHED, later] for later, case in places]
        return dataclasses.replace(
            self,
            values=_with(self.values, trial, math.nan),
            calls=np.vstack([self.calls, new]),
            call_values=_with_blank_rows(self.call_values, len(new)),
        )


def _with(array: np.ndarray, place: Any, value: object) -> np.ndarray:
    array = array.copy()
    array[place] = value
    return array


def _with_blank_rows(array: np.ndarray, count: int) -> np.ndarray:
    return np.vstack([array, np.full((count, array.shape[1]), math.nan)])
