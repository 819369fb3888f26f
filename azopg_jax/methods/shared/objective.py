"""What the user of a `Tuning` wants: a cost, and constraints, over all the cases."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from azopg_jax.errors import describe
from azopg_jax.rollouts.calls.forms import Form
from azopg_jax.rollouts.calls.results import Failure, Signals, read_cost

Evaluator = Callable[[Any], Any]
"""From the signals to the cost, or to a constraint."""
Values = Float[np.ndarray, " outputs"]
"""The cost, and then each constraint."""


class Objective(NamedTuple):
    form: Form
    """Of the parameters."""
    logarithmic: Bool[np.ndarray, " d"]
    cases: int = 1
    worst: bool = False
    cost: str | Evaluator | None = None
    constraints: Mapping[str, Evaluator] = {}

    @property
    def n_outputs(self) -> int:
        return 1 + len(self.constraints)

    def evaluate(self, signals: Signals) -> Values | Failure:
        """Of one case. An infinite cost says that the plant fell over."""
        form, row = signals
        values = np.empty(self.n_outputs)
        name = "the cost"
        try:
            cost = self.cost(form.build(row)) if callable(self.cost) else row @ row
            if isinstance(cost := read_cost(cost, name), Failure):
                return cost
            values[0] = cost if math.isfinite(cost) else math.inf
            for index, (key, constraint) in enumerate(self.constraints.items(), 1):
                name = f"the constraint {key!r}"
                found = constraint(form.build(row))
                if isinstance(found, bool | np.bool_):
                    return Failure(f"{name} returned {found}, and not a number that must be ≤ 0")
                found = found if isinstance(found, float) else np.max(found)
                if isinstance(value := read_cost(found, name), Failure):
                    return value
                values[index] = value
        except OverflowError:
            return np.full(self.n_outputs, math.inf)
        except Exception as error:
            return Failure(f"{name} raised {describe(error)}")
        return values

    def combine(self, cases: Float[np.ndarray, "cases outputs"]) -> Values:
        values = cases.max(axis=0)
        if not self.worst:
            values[0] = cases[:, 0].sum() / len(cases)
        return values
