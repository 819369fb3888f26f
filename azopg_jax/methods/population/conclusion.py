"""Which gain is returned, and what is said of it."""

import math

import numpy as np

from azopg_jax.methods.base import Conclusion, Steps
from azopg_jax.methods.costs_only import endings
from azopg_jax.methods.population.situation import CHOICE, FRESH, Situation
from azopg_jax.methods.population.state import Population, Verdict
from azopg_jax.methods.tuning.conclusion import with_constraints
from azopg_jax.status import Ending

_ENOUGH, _FEWEST = 80, 12
"""The trials that choose a gain and measure it, unless the device makes more at once."""
_TO_CHOOSE = 0.6
"""Their share for the choice. The rest are fresh, since the winner of a choice was lucky."""
_FLAT = (
    "The gains around this one cost the same or more, and a second search from a wide radius found "
    "none that is better by {:.1e} of its cost."
)
_NOISY = Ending(
    "stopped",
    "The cost is too noisy or too rough to show any more progress, or that the gain is optimal. "
    "More method.samples may take a new run further.",
)


def ending(task: Situation, now: Population) -> Ending | None:
    outcome = now.verdict.outcome
    if outcome == "flat" and task.tolerance < task.info.resolution:
        return endings.limited_by_round_off(task.info.resolution, task.info)
    if outcome == "flat":
        return Ending("converged", _FLAT.format(task.allowed(now)))
    if outcome == "noisy":
        return _NOISY
    return endings.Verdict(outcome).ending(task.info, math.nan, None)


def rollouts_wanted(task: Situation, now: Population, usual: int) -> int:
    each = task.rounds.each
    return max(min(usual, _wanted(task) * each), _FEWEST * each) * now.varied


def conclude(task: Situation, now: Population, end: Ending, allowance: float) -> Steps[Conclusion]:
    point, found = now.best.point, now.verdict
    if found.outcome == "runaway":
        return Conclusion(end, task.info.initial_gain)
    if not (found.outcome or now.varied) and len(now.best.costs):
        cost = float(np.nan_to_num(now.best.costs[0], nan=math.inf, posinf=math.inf))
        found = Verdict("", cost, 0.0 if cost < math.inf else math.nan, now.best.constraints)
    elif not found.outcome:
        trials = int(min(allowance / task.rounds.each, _wanted(task)))
        point, found = yield from _choose(task, now, trials)
    if math.isinf(found.cost) and end.status == "stopped":
        end = end.adding("The gain fails from some seeds." if now.varied else "No cost was finite.")
    elif math.isfinite(found.cost) and math.isnan(found.error):
        end = end.adding("Its cost is from only a few rollouts, so may be far off.")
    terms, constraints = task.info.terms, None
    if terms and len(found.constraints) == len(terms.constraints):
        constraints = dict(zip(terms.constraints, found.constraints.tolist(), strict=True))
        end = with_constraints(end, constraints, bool((now.best.constraints <= 0).all()))
    return Conclusion(end, task.coordinates.gain(point), found.cost, found.error, constraints)


def _wanted(task: Situation) -> int:
    return max(_ENOUGH, 4 * task.info.width)


def _choose(task: Situation, now: Population, trials: int) -> Steps[tuple[np.ndarray, Verdict]]:
    """Among the centre, those of the best generations, and the initial gain."""
    leaders, initial = now.leaders.reshape(-1, 1 + task.d)[:, 1:], task.info.initial_gain
    points = [now.centre, *leaders, now.best.point, task.coordinates.point(initial)]
    points = list({point.tobytes(): point for point in points}.values())
    while len(points) > 2 and _TO_CHOOSE * trials < 4 * len(points):
        del points[-2]
    if not (count := int(_TO_CHOOSE * trials) // len(points)):
        return now.centre, Verdict()
    gains = task.coordinates.gains(np.array(points))
    table = yield from task.rounds.run(gains, (CHOICE, now.generation), count)
    best, left = int(table.order(now.margins)[0]), trials - count * len(points)
    table = yield from task.rounds.run(gains[best, None], (FRESH, now.generation), left)
    return points[best], Verdict("", *table.estimate(0, False), table.constraints[0])
