"""Which gain a run returns, and what its cost is said to be, in the rollouts that are left."""

import math

import numpy as np

from azopg_jax.methods.base import Conclusion, Steps
from azopg_jax.methods.costs_only import checks
from azopg_jax.methods.costs_only.horizon import STEEP
from azopg_jax.methods.costs_only.objective import Measured, Objective
from azopg_jax.methods.costs_only.oracle import Oracle
from azopg_jax.methods.costs_only.space import Points
from azopg_jax.methods.costs_only.state import Search
from azopg_jax.methods.shared import trials
from azopg_jax.status import Ending

_FEW = 8
"""The starts on which gains are first compared, and which it takes to believe a small lead."""
_RIVAL, _CLEAR_LEAD = 0.5, 2.0
"""Differences in level: one that a few starts could reverse, and one that needs no more starts."""
_BACK_FROM_A_CLIFF = (0.9, 0.5)
"""A gain that is fitted up to a cliff fails from a few more starts than it has seen."""
_BEYOND = 4
"""A horizon that is still growing could hide an instability, so gains are compared for longer."""
_LONG_RUN, _SPANS = 64, 3
"""The initial gain is tried this many times further on, at this many horizons."""


def rollouts_wanted(oracle: Oracle, search: Search) -> tuple[int, bool]:
    """To compare the gain with the initial one; and whether more would be of any use."""
    if oracle.is_exact(_FEW):
        return 3 * oracle.most_starts, False
    return 2 * max(oracle.samples.source.group, _FEW), True


def conclude(oracle: Oracle, search: Search, ending: Ending, allowance: float) -> Steps[Conclusion]:
    verdict, space, initial = (
        search.verdict,
        oracle.space,
        oracle.space.point(oracle.info.initial_gain),
    )
    objective, points = _final_objective(oracle, search), _candidates(oracle, search, ending)
    before = len(oracle.evaluations.made)
    checked = not math.isnan(verdict.cost)
    found = yield from _choose(oracle, np.vstack([*points, initial]), objective, allowance, checked)
    if found is None:
        ending = yield from _stable_or_not(oracle, search, ending, 0)
        return Conclusion(ending, space.gain(points[0]), verdict.cost, verdict.error)
    cost, error = oracle.estimate(found)
    if np.array_equal(found.point, search.here.point) and checked:
        cost, error = verdict.cost, verdict.error
    elif ending.status == "converged" and np.array_equal(found.point, initial):
        doubt = 3 * np.nan_to_num(math.hypot(error, verdict.error))
        if not cost >= verdict.cost - oracle.tolerance * abs(cost) - doubt:
            message = "It found a local minimum that is worse than the initial gain, which is kept."
            ending = Ending("stopped", message)
    spent = sum(len(made.costs) for made in oracle.evaluations.made[before:])
    ending = yield from _stable_or_not(oracle, search, ending, allowance - spent)
    if math.isinf(cost) and ending.status == "stopped":
        ending = ending.adding("The gain fails from some initial states.")
    elif math.isfinite(cost) and math.isnan(error):
        ending = ending.adding(
            f"Its cost is from only {len(found.costs)} rollouts, so may be far off."
        )
    timeless = ending.status == "converged" and not search.continuation.horizon.frozen
    if oracle.open_ended and not timeless and "up to t" not in ending.message:
        depends = "depends on the horizon, and is" if ending.status == "converged" else "is"
        ending = ending.adding(f"The cost {depends} that up to t = {objective.horizon:.6g}.")
    return Conclusion(ending, space.gain(found.point), cost, error)


def _final_objective(oracle: Oracle, search: Search) -> Objective:
    here, growing = search.here, not (search.verdict.outcome or search.continuation.settled)
    horizon = here.horizon * _BEYOND**growing if oracle.longest == math.inf else oracle.longest
    objective = checks.fresh(oracle, search, here)._replace(horizon=horizon, size=1.0)
    return objective._replace(count=1, stream=0) if oracle.most_starts == 1 else objective


def _candidates(oracle: Oracle, search: Search, ending: Ending) -> list[np.ndarray]:
    """In order of preference."""
    here, evolution, space = search.here, search.evolution, oracle.space
    initial, points = space.point(oracle.info.initial_gain), [here.point]
    if search.verdict.outcome == "runaway":
        return [initial]
    if search.evolving and ending.status != "converged":
        back = [initial + share * (evolution.centre - initial) for share in _BACK_FROM_A_CLIFF]
        points = [evolution.centre, evolution.fallback, evolution.began, *back]
    best = None if oracle.known.random else oracle.evaluations.best(here.objective)
    if best and best.level < here.level:
        exact = oracle.is_exact(len(here.costs))
        if not search.verdict.outcome and (exact or not search.evolving):
            points.insert(0, best.point)
        elif exact and not oracle.open_ended:  # Or else only the checked gain is known to last.
            points.append(best.point)
    return list({point.tobytes(): point for point in points}.values())


def _choose(
    oracle: Oracle, points: Points, objective: Objective, allowance: float, checked: bool
) -> Steps[Measured | None]:
    """The last point is the initial gain. None if not even the first can be compared with it."""
    group, random = oracle.samples.source.group, oracle.known.random
    few = objective._replace(count=min(objective.count, -(-_FEW // group) * group))
    while len(points) > 2 and oracle.calls_for(points, few) > allowance:
        points = np.delete(points, -2, axis=0)
    if not (few := _affordable(oracle, points, few, allowance)).count:
        return None
    allowance -= oracle.calls_for(points, few)
    costs = yield from oracle.costs(points, few)
    levels = few.levels(costs)
    rivals = [i for i, level in enumerate(levels) if not i or level < levels[0] + _RIVAL]
    # A gain that was fitted to one or two starts can lead on one or two more by chance.
    doubtful = few.count < min(objective.count, group if group > 1 else _FEW) and not checked
    if doubtful and not levels[-1] - levels.min() > _CLEAR_LEAD and levels[-1] < math.inf:
        rivals = [len(points) - 1]
    points, costs, has_initial = points[rivals], costs[rivals], rivals[-1] == len(points) - 1
    if not (checked and rivals == [0]):
        first = few.count * random  # Otherwise the memory supplies those.
        whole = _affordable(oracle, points, objective, allowance + first * len(points))
        costs = np.hstack([costs[:, :first], (yield from oracle.costs(points, whole, first))])
    whole = few._replace(count=costs.shape[1])
    if oracle.is_exact(whole.count) and np.isfinite(costs).all():
        best = int(whole.levels(costs).argmin())
    else:
        best = trials.best_of(costs, ends_with_initial=has_initial)
    return Measured.of(points[best], whole, costs[best])


def _affordable(
    oracle: Oracle, points: Points, objective: Objective, allowance: float
) -> Objective:
    """With as many of its starts as that allows, in whole frames if it allows one."""
    count, group = objective.count, oracle.samples.source.group
    while count and oracle.calls_for(points, objective._replace(count=count)) > allowance:
        count -= 1 if count <= group else count % group or group
    return objective._replace(count=count)


def _stable_or_not(
    oracle: Oracle, search: Search, ending: Ending, allowance: float
) -> Steps[Ending]:
    """A run has `diverged` only if its initial gain is seen to be unstable too."""
    tail, here = search.continuation.horizon.tail, search.here
    unfinished = not search.verdict.outcome and ending.status == "stopped"
    if not (search.verdict.outcome == "unstable" or (unfinished and STEEP / 2 < tail < math.inf)):
        return ending
    unstable = not unfinished
    if allowance >= _SPANS:
        initial = oracle.space.point(oracle.info.initial_gain)
        far = min(_LONG_RUN * here.horizon, oracle.longest)
        later, unstable = (
            (yield from oracle.at(initial, Objective(far, offset=here.objective.offset))),
            True,
        )
        # The onset of a disturbance is steep only once.
        for _ in range((_SPANS - 1) * later.sound):
            earlier = yield from oracle.again(later, horizon=later.horizon / 2)
            later, unstable = earlier, unstable and later.level - earlier.level > STEEP
    if unfinished:
        ending = ending.adding("No gain had been shown to stabilise the plant yet.")
    return ending._replace(status="diverged" if unstable else "stopped")
