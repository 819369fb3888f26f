"""What a gain that seems the best costs beyond the horizon."""

import math
from typing import NamedTuple

import numpy as np

from azopg_jax.methods.base import Steps
from azopg_jax.methods.costs_only.search import Objective, Search, Vector
from azopg_jax.methods.costs_only.stages import Costs, tail_doubt
from azopg_jax.methods.trials import StartsDrawn

FAR = 8.0
_MOST_DOUBLINGS = 8


class Tail(NamedTuple):
    horizon: float = 0.0
    """A longer one, if the search must go on with it."""
    share: float = 0.0
    """Of the cost, which another gain might save."""
    outcome: str = ""
    """How the search ends, if not as converged."""


def of_a_settled_state(
    objective: Objective, search: Search, starts: StartsDrawn, costs: Costs, tolerance: float
) -> Steps[Tail]:
    far, later, growth = min(search.horizon * FAR, objective.longest), costs, abs(search.tail)
    for _ in range(4):
        found = yield from objective.own(search, starts=starts, horizon=far, keep_failures=True)
        later = np.where(np.isnan(found) & objective.compiled, later, found)  # Out of steps.
        before, growth = growth, float(search.values(later) - search.values(costs))
        doubt = tail_doubt(search, costs, later)
        # A small cost that keeps growing is a slow mode's, which may come to matter.
        slow = max(2.5 * before, tolerance / 100 + doubt) < growth < tolerance + doubt
        if not slow or far == objective.longest:
            break
        far = min(far * FAR, objective.longest)
    if abs(growth) > tolerance + doubt:
        return Tail(horizon=max(2 * search.horizon, far / FAR))
    return Tail(share=max(abs(growth) - doubt, 0))


def of_a_lasting_state(
    objective: Objective, search: Search, starts: StartsDrawn, costs: Costs, tolerance: float
) -> Steps[Tail]:
    """The horizon was frozen, as the cost seemed to grow for ever."""
    span, ends = (search.horizon, 2 * search.horizon), [costs, costs]
    ends[1] = yield from objective.own(search, starts=starts, horizon=span[1], keep_failures=True)
    if objective.compiled and np.isnan(ends[1]).any():
        # The solver can go no further, so the last half of the horizon must tell.
        span = search.horizon / 2, search.horizon
        ends = [(yield from objective.own(search, starts=starts, horizon=span[0])), costs]
    growth = float(search.values(ends[1]) - search.values(ends[0]))
    allowed = tolerance + tail_doubt(search, *ends)
    if search.offset:
        return Tail()
    if growth <= allowed:  # A gain can be tuned to hide an unstable mode for just this long.
        far = FAR * search.horizon
        later = yield from objective.own(search, starts=starts, horizon=far, keep_failures=True)
        return Tail(horizon=2 * search.horizon * bool(later.mean() > FAR * costs.mean()))
    if not growth < 1:
        return Tail(outcome="unstable")
    added = float((ends[1] - ends[0]).mean())
    if (yield from _driven(objective, search, starts, span, added)):
        return (yield from _of_a_driven_state(objective, search, starts, span, ends))
    if span[0] == search.horizon:
        needed = yield from _time_to_die_out(objective, search, starts, ends[1], added, allowed)
        if needed < math.inf:
            return Tail(horizon=needed)
    return Tail(outcome="lasting")


def _driven(
    objective: Objective,
    search: Search,
    starts: StartsDrawn,
    span: tuple[float, float],
    added: float,
) -> Steps[bool]:
    """Whether the late cost comes from a disturbance, and so is there from rest too."""
    near = yield from objective.own(search, starts=starts, size=0, horizon=span[0])
    later = yield from objective.own(search, starts=starts, size=0, horizon=span[1])
    return bool(np.isfinite(later).all() and abs((later - near).mean() / added - 1) < 0.25)


def _of_a_driven_state(
    objective: Objective,
    search: Search,
    starts: StartsDrawn,
    span: tuple[float, float],
    ends: list[Costs],
) -> Steps[Tail]:
    """A slow mode can pass for a steady state, until the rate of the cost changes."""
    rates = (ends[1] - ends[0]) / (span[1] - span[0])
    margin = 1.05 + 10 * search.noise
    for far, count in ((FAR * search.horizon, len(ends[1])), (FAR**2 * search.horizon, 1)):
        some = starts[0][:count], starts[1][:count]
        later = yield from objective.own(search, starts=some, horizon=far, keep_failures=True)
        if objective.compiled and np.isnan(later).any():  # Out of steps.
            break
        late = (later - ends[1][:count]).mean() / (far - span[1])
        if not rates.min() / margin < late < margin * rates.max():
            return Tail(horizon=far / 4)
    return Tail()


def _time_to_die_out(
    objective: Objective,
    search: Search,
    starts: StartsDrawn,
    costs: Costs,
    added: float,
    allowed: float,
) -> Steps[float]:
    """A creeping state can pass for a stuck one. `costs` are those of twice the horizon."""
    for doublings in range(1, _MOST_DOUBLINGS):
        horizon = search.horizon * 2**doublings
        later = yield from objective.own(search, starts=starts, horizon=2 * horizon)
        before, added, costs = added, float((later - costs).mean()), later
        if not added < 1.9 * before:
            break
        if added < min(allowed * costs.mean(), before) / 4:
            return horizon
    return math.inf


def hides_a_mode(objective: Objective, search: Search) -> Steps[bool]:
    """Whether some small state that a singular covariance never gives fails to die out."""
    covariance, source = objective.brief.starts.covariance, objective.source
    if source is objective.brief.starts or search.frozen or objective.longest < math.inf:
        return False
    assert source.covariance is not None
    states = np.diag(np.sqrt(np.diag(source.covariance - covariance)))
    starts = states, np.zeros(len(states), int)
    near = yield from objective.own(search, starts=starts, horizon=FAR**2 * search.horizon)
    far = yield from objective.own(search, starts=starts, horizon=FAR**3 * search.horizon)
    return not (np.isfinite(far).all() and (np.abs(far) <= 1.01 * np.abs(near)).all())


def is_on_an_edge(objective: Objective, search: Search) -> Steps[bool]:
    """Whether the gain is unstable, but tuned so that the one start does not excite that mode."""
    alone = objective.most_starts(search) == 1 and not search.offset
    if not (alone and search.timed and objective.longest == math.inf):
        return False
    costs = []
    for horizon in (2 * FAR * search.horizon, 4 * FAR * search.horizon):
        found = yield from objective.costs(
            search, off_the_edge(search)[None], horizon=horizon, keep_failures=True
        )
        costs.append(found.mean())
    return bool(costs[1] == math.inf or costs[1] > 5 * costs[0])  # A lasting ITAE gives 4.


def off_the_edge(search: Search) -> Vector:
    return search.point * (1 + 0.01 * np.cos(np.arange(len(search.axes))))
