"""What a tuning's result says of its parameters."""

import math
from typing import NamedTuple

import numpy as np

from azopg_jax.methods import trials
from azopg_jax.methods.base import Conclusion
from azopg_jax.methods.costs_only.samples import widening
from azopg_jax.methods.tuning.history import Purpose
from azopg_jax.methods.tuning.state import Noise, Tuner
from azopg_jax.methods.tuning.terms import Terms
from azopg_jax.status import Ending

_FEWEST_FOR_AN_ERROR = 4


class Measure(NamedTuple):
    cost: float
    error: float
    constraints: np.ndarray
    """The worst that each has been."""
    count: int  # type: ignore[assignment]


def measure(tuner: Tuner) -> Measure | None:
    history = tuner.history
    found = np.flatnonzero(history.at(tuner.gain[0]) & ~history.pending & ~history.outdated)
    if not len(found):
        return None
    worst = history.values[found, 1:].max(axis=0)
    if tuner.noise <= Noise.NONE:
        error = 0.0 if tuner.noise == Noise.NONE else math.nan
        return Measure(float(history.costs[found[0]]), error, worst, 1)
    # The trials that the parameters were chosen on were lucky.
    fresh = found[history.purposes[found] == Purpose.REPEAT]
    costs = history.costs[fresh if len(fresh) else found]
    cost, error = trials.mean_and_error(costs)
    known = len(fresh) >= _FEWEST_FOR_AN_ERROR and math.isfinite(cost)
    error = error * widening(costs, len(costs) - 1) if known else math.nan
    return Measure(cost, error, worst, len(costs))


def conclude(terms: Terms, tuner: Tuner, ending: Ending) -> Conclusion:
    if (found := measure(tuner)) is None:
        return Conclusion(ending, tuner.gain)
    constraints = dict(zip(terms.constraints, found.constraints.tolist(), strict=True))
    if math.isinf(found.cost):
        failing = (
            "at every point tried"
            if np.isinf(tuner.history.costs[~tuner.history.pending]).all()
            else "there in some calls"
        )
        ending = _short_of_converged(ending, f"The simulator fails or falls over {failing}.")
    elif missed := {name: value for name, value in constraints.items() if value > 0}:
        listed = ", ".join(f"{name} by {value:.3g}" for name, value in missed.items())
        met_once = (tuner.history.values[:, 1:] <= 0).all(axis=1).any()
        lead = (
            "In their worst call the parameters miss"
            if met_once
            else ("No parameters that were tried meet all the constraints. The nearest miss")
        )
        ending = _short_of_converged(ending, f"{lead} {listed}.")
    if tuner.noise > Noise.NONE and math.isfinite(found.cost) and math.isnan(found.error):
        draws = f"{found.count} trial{'s' * (found.count > 1)}"
        ending = ending.adding(f"Its cost is noisy, and from only {draws}, so may be far off.")
    return Conclusion(ending, tuner.gain, found.cost, found.error, constraints)


def _short_of_converged(ending: Ending, sentence: str) -> Ending:
    return Ending("stopped", sentence) if ending.status == "converged" else ending.adding(sentence)
