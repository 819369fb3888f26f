"""What the user of a `Tuning` wants: a cost, and constraints, over all the cases."""

import math
import pickle
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from azopg_jax.errors import describe
from azopg_jax.methods.shared import constants
from azopg_jax.rollouts.calls.forms import Form
from azopg_jax.rollouts.calls.results import Failure, Signals, read_cost

Evaluator = Callable[[Any], Any]
"""From the signals to the cost, or to a constraint."""
Values = Float[np.ndarray, " outputs"]
"""The cost, and then each constraint."""


class CaseName(NamedTuple):
    digest: str = "none"
    """By which a resumed run knows it."""
    label: str | float = ""


class Experiment(NamedTuple):
    """A call that the user has made."""

    parameters: Float[np.ndarray, " d"]
    result: float | Signals
    case: int = 0


class Objective(NamedTuple):
    form: Form
    """Of the parameters."""
    logarithmic: Bool[np.ndarray, " d"]
    integer: Bool[np.ndarray, " d"]
    case_names: tuple[CaseName, ...] = (CaseName(),)
    worst: bool = False
    cost: str | Evaluator | None = None
    constraints: Mapping[str, Evaluator] = {}
    time: str | None = None
    duration: float | None = None
    safe: bool = False
    earlier: tuple[Experiment, ...] = ()

    @property
    def cases(self) -> int:
        return len(self.case_names)

    @property
    def n_outputs(self) -> int:
        return 1 + len(self.constraints)

    @property
    def output_names(self) -> list[str]:
        return ["the cost", *(f"the constraint {name!r}" for name in self.constraints)]

    def evaluate(self, signals: Signals) -> Values | Failure:
        """Of one case. An infinite cost marks bad parameters, and so does a cost of NaN."""
        return self._evaluate(signals, lambda: signals.form.build(signals.row))

    def reads(self, signals: Signals) -> list[bool]:
        """For each part, whether the values depend on it. A log has columns that nothing reads."""
        form, row, _ = signals
        own = self.evaluate(signals)
        found = []
        for part in form.slices:
            spoilt = row.copy()
            spoilt[part] = math.nan
            other = self.evaluate(Signals(form, spoilt))
            has_failed = isinstance(own, Failure) or isinstance(other, Failure)
            found.append(has_failed or not np.array_equal(own, other))  # type: ignore[arg-type]
        return found if any(found) else [True] * len(found)

    def discrepancy(self, signals: Signals, rebuilt: Values | Failure) -> str | None:
        """How the values of the object that was returned differ from those of its rebuilt form."""
        pickled = signals.pickled
        if pickled is None or not callable(self.cost):
            return None
        own = self._evaluate(signals, lambda: pickle.loads(pickled))
        # A cost may be written for the rebuilt form, as with s["y"] of a named tuple.
        if isinstance(own, Failure):
            return None
        if isinstance(rebuilt, Failure):
            return f"On a copy of it, {rebuilt.cause}"
        # A constraint may be near zero, so round-off is judged by the signals too.
        largest = np.abs(np.nan_to_num(signals.row, posinf=0, neginf=0)).max()
        round_off = constants.SINGLE_PRECISION * largest
        differs = ~np.isclose(own, rebuilt, rtol=constants.SAME_VALUE, atol=0)
        differs[1:] &= ~np.isclose(own[1:], rebuilt[1:], rtol=0, atol=round_off)
        if not differs.any():
            return None
        again = self.evaluate(signals)
        if isinstance(again, Failure) or not np.array_equal(again, rebuilt):
            return None  # A cost that does not repeat cannot be compared.
        index = int(differs.argmax())
        name = self.output_names[index].capitalize()
        return f"{name} is {own[index]:.6g} on it, and {rebuilt[index]:.6g} on a copy"

    def _evaluate(self, signals: Signals, given: Callable[[], Any]) -> Values | Failure:
        """`given` makes the signals anew for each function, since one may change them."""
        values = np.empty(self.n_outputs)
        functions = [self.cost, *self.constraints.values()]
        for index, (name, function) in enumerate(zip(self.output_names, functions, strict=True)):
            try:
                if not callable(function):
                    found = signals.form.sum_of_squares(signals.row)
                else:
                    found = function(given())
                value = _read_constraint(found, name) if index else _read_number(found, name)
            except OverflowError:
                return np.full(self.n_outputs, math.inf)
            except Exception as error:
                text = ", ".join(map(repr, signals.form.details.passed_over))
                hint = f" (text is passed over, as {text} is)" if text else ""
                return Failure(f"{name} raised {describe(error)}{hint}")
            if isinstance(value, Failure):
                return value
            values[index] = value
        if values[0] == -math.inf:
            values[0] = math.inf
        return values

    def evaluate_rows(
        self, forms: Sequence[Form], rows: Float[np.ndarray, "points signals"]
    ) -> Float[np.ndarray, "points outputs"]:
        """Of predicted signals. Each row has those of every call of a trial, in those forms."""
        values = np.empty((len(rows), len(forms), self.n_outputs))
        end = 0
        for call, form in enumerate(forms):
            end += form.size
            for index, row in enumerate(rows[:, end - form.size : end]):
                found = self.evaluate(Signals(form, row))
                values[index, call] = math.inf if isinstance(found, Failure) else found
        if len(forms) == 1 or not len(rows):
            return values[:, 0]
        return np.array(list(map(self.combine, values)))

    def by_seed(
        self, calls: Float[np.ndarray, "calls outputs"]
    ) -> Float[np.ndarray, "seeds outputs"]:
        """A trial's calls go through all the cases on one seed, and then on the next."""
        table = calls.reshape(-1, self.cases, self.n_outputs)
        values = table.max(axis=1)
        if not self.worst:
            values[:, 0] = table[:, :, 0].sum(axis=1) / self.cases
        return values

    def combine(self, calls: Float[np.ndarray, "calls outputs"]) -> Values:
        """The mean cost over the seeds, and the worst of each constraint."""
        by_seed = self.by_seed(calls)
        return np.append(by_seed[:, 0].mean(), by_seed[:, 1:].max(axis=0))


def _read_constraint(found: Any, name: str) -> float | Failure:
    if isinstance(found, bool | np.bool_):
        return Failure(f"{name} returned {found}, and not a number that must be ≤ 0")
    return _read_number(found if isinstance(found, float) else np.max(found), name)


def _read_number(found: Any, name: str) -> float | Failure:
    """NaN, as for the settling time of a response that never settles, is worse than any number."""
    return read_cost(found, name, nan=math.inf)
