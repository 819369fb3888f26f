"""What the user wants: a cost, and constraints, over all the cases."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from azopg_jax.errors import describe
from azopg_jax.rollouts.calls.caller import Loss, read_cost
from azopg_jax.rollouts.calls.forms import Form

Judge = Callable[[Any], Any]
Values = Float[np.ndarray, " values"]
"""The cost, and then each constraint."""


class Terms(NamedTuple):
    form: Form
    """Of the parameters."""
    logarithmic: Bool[np.ndarray, " d"]
    cases: int = 1
    worst: bool = False
    cost: str | Judge | None = None
    constraints: Mapping[str, Judge] = {}

    @property
    def width(self) -> int:
        return 1 + len(self.constraints)

    def judge(self, form: Form, row: Float[np.ndarray, " signals"]) -> Values | Loss:
        """Of one case's signals. An infinite cost says that the plant fell over."""
        values, name = np.empty(self.width), "the cost"
        try:
            cost = self.cost(form.build(row)) if callable(self.cost) else row @ row
            if isinstance(cost := read_cost(cost, name), Loss):
                return cost
            values[0] = cost if math.isfinite(cost) else math.inf
            for index, (key, constraint) in enumerate(self.constraints.items(), 1):
                name, found = f"the constraint {key!r}", constraint(form.build(row))
                if isinstance(found, bool | np.bool_):
                    return Loss(f"{name} returned {found}, and not a number that must be ≤ 0")
                found = found if isinstance(found, float) else np.max(found)
                if isinstance(value := read_cost(found, name), Loss):
                    return value
                values[index] = value
        except OverflowError:
            return np.full(self.width, math.inf)
        except Exception as error:
            return Loss(f"{name} raised {describe(error)}")
        return values

    def combine(self, cases: Float[np.ndarray, "cases values"]) -> Values:
        values = cases.max(axis=0)
        if not self.worst:
            values[0] = cases[:, 0].sum() / len(cases)
        return values
