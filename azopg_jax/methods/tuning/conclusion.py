"""When a tuning ends, and what its result says of its parameters."""

import math
from typing import NamedTuple

import numpy as np

from azopg_jax.methods.base import Conclusion
from azopg_jax.methods.costs_only.samples import widening
from azopg_jax.methods.shared import trials
from azopg_jax.methods.shared.scales import Row
from azopg_jax.methods.tuning import searching
from azopg_jax.methods.tuning.history import Purpose
from azopg_jax.methods.tuning.situation import Situation
from azopg_jax.methods.tuning.state import Noise, Stage, Tuner
from azopg_jax.status import RUNAWAY, WITHOUT_BOUND, Ending

_FEWEST_FOR_AN_ERROR = 4
_HOPELESS = 300
"""The trials after which a plant that has fallen over in all of them is given up."""
_NOWHERE = Ending(
    "diverged",
    "No cost was finite. Give a start that works, or charge a finite cost for a failure, which is "
    "less the later it comes.",
)


class Measure(NamedTuple):
    cost: float
    error: float
    constraints: np.ndarray
    """The worst that each has been."""
    count: int  # type: ignore[assignment]


def measure(tuner: Tuner, parameters: Row) -> Measure | None:
    history = tuner.history
    found = np.flatnonzero(history.at(parameters) & ~history.pending & ~history.outdated)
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


def ending(now: Situation) -> Ending | None:
    """The tuning's own reason to end, if it has one."""
    tuner, costs = now.tuner, now.history.costs
    finite = costs[np.isfinite(costs)]
    if tuner.fault:
        return Ending("failed", tuner.fault)
    if not len(finite):
        return _NOWHERE if np.isinf(costs).sum() >= _HOPELESS else None
    if finite.min() < -WITHOUT_BOUND * (np.abs(finite[: now.d + 1]).max() or 1):
        return RUNAWAY
    if now.progress.stage != Stage.ENDED:
        return None
    if now.standings.is_zero and tuner.noise == Noise.NONE:
        return Ending("converged", "The cost is zero, beside that of any parameters nearby.")
    if not now.progress.rough:
        return Ending(
            "converged",
            "A model of the signals, checked round these parameters, puts the cost within "
            f"{tuner.tolerance:.1e} of a local minimum.",
        )
    if searching.is_outdated(now):
        return Ending("stopped", "No minimum could be shown that meets the constraints.")
    return now.searcher.ending(tuner.fallback)


def conclude(now: Situation, ending: Ending) -> Conclusion:
    tuner, history, start = now.tuner, now.history, now.info.initial_gain
    gain, found, first = tuner.gain, measure(tuner, tuner.gain[0]), measure(tuner, start[0])
    lucky = tuner.noise == Noise.RANDOM and found and first and first.cost < found.cost
    if ending.message == RUNAWAY.message or (lucky and first and (first.constraints <= 0).all()):
        gain, found = start, first
        if ending.status == "converged":
            ending = Ending("stopped", "It found nothing that is better than the start.")
    if found is None:
        return Conclusion(ending, gain)
    constraints = dict(zip(now.terms.constraints, found.constraints.tolist(), strict=True))
    if math.isinf(found.cost):
        where = (
            "there in some calls" if np.isfinite(history.costs).any() else "at every point tried"
        )
        ending = _short_of_converged(
            ending, f"The simulator fails, or the plant falls over, {where}."
        )
    else:
        ever_met = (history.values[:, 1:] <= 0).all(axis=1).any()
        ending = with_constraints(ending, constraints, bool(ever_met))
    if tuner.noise > Noise.NONE and math.isfinite(found.cost) and math.isnan(found.error):
        draws = f"{found.count} trial{'s' * (found.count > 1)}"
        ending = ending.adding(f"Its cost is noisy, and from only {draws}, so may be far off.")
    return Conclusion(ending, gain, found.cost, found.error, constraints)


def with_constraints(ending: Ending, constraints: dict[str, float], ever_met: bool) -> Ending:
    """No run has converged that misses one."""
    listed = [f"{name} by {value:.3g}" for name, value in constraints.items() if value > 0]
    lead = "No parameters that were tried meet all the constraints. The nearest ones miss"
    lead = "In their worst call, the parameters miss" if ever_met else lead
    return _short_of_converged(ending, f"{lead} {', and '.join(listed)}.") if listed else ending


def _short_of_converged(ending: Ending, sentence: str) -> Ending:
    return Ending("stopped", sentence) if ending.status == "converged" else ending.adding(sentence)
