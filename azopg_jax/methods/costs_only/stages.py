"""From an easy objective to the real one: a longer horizon, larger states, and more of them."""

import math

import numpy as np
from jaxtyping import Float

from azopg_jax.methods import trials
from azopg_jax.methods.base import Steps
from azopg_jax.methods.costs_only import evolution
from azopg_jax.methods.costs_only.search import LEAST_NOISE, STEADY, Objective, Search

Costs = Float[np.ndarray, " starts"]

STEEP = 3.0
"""The log of the most that a longer horizon should raise the cost by."""
_IN_STEP = 0.8
"""A cost that grows in step with the horizon has a tail of log 2 at most, which is below this."""
PAID = 0.3
"""A fall in the log of the cost that shows a gain to have had time to act."""
_SHORTEST = 2.0**-12
_SMALL = 1e-2
LADDER = 12
USUAL_HORIZON = 100.0
_NONLINEAR_STARTS = 16


def open_search(objective: Objective, search: Search) -> Steps[None]:
    """Measure the noise, and find a horizon and a size of states that the initial gain can bear."""
    search.costs, search.noise = np.ones(1), LEAST_NOISE
    if not objective.brief.timed:
        search.timed = False
        # An episode ends when it fails, so its cost has steps, and the axes start wide.
        search.tail, search.costs = (
            0.0,
            (yield from objective.own(search, size=1, keep_failures=True)),
        )
        search.outcome, search.first_cost = "broken" * math.isnan(search.costs[0]), search.costs[0]
        keep_offset(search)
        evolution.begin(search, known=False)
        return
    for horizon in (1.0, 2.0**-4, 2.0**-10, 2.0**-20, USUAL_HORIZON):
        search.horizon = min(horizon, objective.longest)
        search.costs = yield from objective.own(search, size=1, keep_failures=True)
        if np.isfinite(search.costs[0]) and (search.costs[0] or horizon == 1):
            break
    if not np.isfinite(search.costs[0]):
        costs = yield from objective.own(search, starts=objective.starts(1, 4), keep_failures=True)
        search.outcome = "broken" * bool(np.isnan([*costs, *search.costs]).all())
        search.costs = np.full(1, math.inf)
        return
    search.first_cost = float(search.costs[0])
    keep_offset(search)
    yield from _measure_noise(objective, search)
    yield from _first_horizon(objective, search)
    if 0 < search.costs[0] < search.first_cost:
        search.first_cost = float(search.costs[0])
    if not search.timed or not settled(search, 1e-2) or search.horizon == objective.longest:
        yield from _first_size(objective, search)
    if search.driven:
        yield from start_early(objective, search)
    states, _ = starts = objective.starts(0, 2)
    (other,) = yield from objective.own(search, starts=(states[1:], starts[1][1:]))
    search.varied = other != search.costs[0] or np.array_equal(*np.abs(states)) or not other
    if search.varied and (search.random or objective.width > 1 or not search.costs[0]):
        search.costs = np.append(search.costs, other)


def _measure_noise(objective: Objective, search: Search) -> Steps[None]:
    if objective.compiled or (yield from objective.own(search))[0] == search.costs[0]:
        return
    values = search.values((yield from objective.costs(search, np.tile(search.point, (5, 1)))))
    values = np.append(values[np.isfinite(values)], search.level)
    search.random, search.noise = (
        True,
        max(search.noise, float(values.std(ddof=int(len(values) > 1)))),
    )


def _first_horizon(objective: Objective, search: Search) -> Steps[None]:
    for _ in range(LADDER):
        yield from _look_ahead(objective, search)
        if not search.tail > STEEP:
            break
        search.horizon *= min(2 / search.tail, 0.5) if math.isfinite(search.tail) else 1 / 4
        search.costs = yield from objective.own(search, size=1)
    if search.horizon == objective.longest or not settled(search, 1e-9):
        return
    if _alike(search, (yield from objective.own(search, horizon=1e-9))):
        search.horizon, search.timed = min(USUAL_HORIZON, objective.longest), False
        search.costs = yield from objective.own(search, size=1)
    else:
        yield from shorten(objective, search)


def start_early(objective: Objective, search: Search) -> Steps[None]:
    """A state that is held tells nothing of the plant's pace, which may be fast and unstable."""
    growth = 2 * search.tail
    while search.timed and search.horizon > _SHORTEST and not search.offset:
        costs = yield from objective.own(search, horizon=search.horizon / 4)
        if not abs(search.level - search.values(costs) - growth) < 0.05 + 6 * search.noise:
            return
        search.horizon, search.costs = search.horizon / 4, costs


def extend(objective: Objective, search: Search, horizon: float) -> Steps[bool]:
    """To a horizon that may be what a gain needs to show at all. False if it is no longer."""
    if not (search.timed and search.horizon < (horizon := min(horizon, objective.longest))):
        return False
    search.horizon, search.landmark = horizon, np.zeros(0)
    search.costs = yield from objective.own(search, size=search.size)
    return True


def shorten(objective: Objective, search: Search, share: float = 1e-5) -> Steps[None]:
    """A simulator's time goes with its horizon, which a better gain may no longer need."""
    needless = search.timed and objective.longest == math.inf and not objective.compiled
    while needless and search.horizon > 1e-8 and not search.frozen:
        costs = yield from objective.own(search, horizon=search.horizon / 4)
        if not _alike(search, costs, share):
            return
        search.horizon /= 2
        search.costs = yield from objective.own(search, size=search.size)


def _alike(search: Search, costs: Costs, share: float = 1e-5) -> bool:
    return bool(abs(search.values(costs) - search.level) <= share + 3 * search.level_noise)


def _first_size(objective: Objective, search: Search) -> Steps[None]:
    """From small states a nonlinear plant acts as a linear one, which has no wrong valley."""
    size, cost = 1.0, search.costs[0]
    for rung in range(0 if search.offset else 7):
        (smaller,) = yield from objective.own(search, size=size * _SMALL)
        if not 0 < smaller < math.inf:
            break
        if abs(math.log(smaller / _SMALL**2 / cost)) < 0.5 + 4 * search.noise:
            search.size, search.costs = (
                (size, np.array([cost])) if rung else (_SMALL, np.array([smaller]))
            )
            return
        if not rung and not (yield from objective.own(search, size=0))[0] < 1e-9 * smaller:
            break
        size, cost = size * _SMALL, smaller
    search.driven = True


def keep_offset(search: Search) -> None:
    """A cost that is not positive has no log."""
    mean = float(search.costs.mean())
    if not search.offset and mean <= 0:
        search.offset = abs(mean) or abs(search.first_cost) or 1.0
    elif search.offset and math.isfinite(mean) and not 0.25 < abs(mean) / search.offset < 4:
        search.offset = max(abs(mean), search.offset / 10, 1e-9 * abs(search.first_cost))
    else:
        return
    search.forget_slopes()


def settled(search: Search, share: float) -> bool:
    """Whether the horizon is long enough."""
    return search.frozen or abs(search.tail) <= share + search.tail_doubt


def tail_doubt(search: Search, costs: Costs, later: Costs) -> float:
    """How much of a change with the horizon could be chance. A sum over time can only grow."""
    change, doubt = later - costs, 4 * search.noise / math.sqrt(len(costs))
    if np.isfinite(change).all() and change.min() < 0 < change.max():
        # Chance would go both ways alike, so a fall by round-off excuses no rise.
        error = min(trials.mean_and_error(change)[1], -10 * change.min())
        return max(doubt, 2 * error / search.unit)
    return doubt


def _look_ahead(objective: Objective, search: Search) -> Steps[Costs]:
    """The costs over twice the horizon."""
    if search.horizon >= objective.longest or not search.timed:
        search.tail = 0.0
        return search.costs
    horizon = min(2 * search.horizon, objective.longest)
    costs = yield from objective.own(search, horizon=horizon, keep_failures=True)
    if (
        objective.compiled
        and np.isnan(costs).any()
        and abs(search.tail) < _IN_STEP
        and objective.longest == math.inf
    ):
        search.steady = STEADY  # The solver has not the steps for any longer.
        return search.costs
    costs = np.where(np.isnan(costs), math.inf, costs)
    search.tail, search.tail_doubt = (
        float(search.values(costs)) - search.level,
        tail_doubt(search, search.costs, costs),
    )
    search.paced |= abs(abs(search.tail) - math.log(2)) > 0.1 + search.tail_doubt
    if search.tail > _IN_STEP + search.tail_doubt:
        search.steady = 0
    return costs


def lengthen(objective: Objective, search: Search, share: float, force: bool) -> Steps[bool]:
    """Double the horizon, if that adds more than `share` to the cost, and is bearable or forced."""
    level, before = search.level, search.horizon
    least = objective.longest if objective.longest < math.inf else objective.brief.least_horizon
    for doubling in range(2):
        earlier_tail = search.tail
        costs = yield from _look_ahead(objective, search)
        if settled(search, share) and (search.horizon >= least or costs is search.costs):
            break
        horizon = min(2 * search.horizon, objective.longest)
        if search.values(costs) - level > STEEP:
            if doubling or not force:
                break
            search.forced += 1
            if search.tail > 2 * STEEP:
                horizon = min(search.horizon * (1 + max(2 * STEEP / search.tail, 0.25)), horizon)
                costs = yield from objective.own(search, horizon=horizon)
                if not np.isfinite(costs).all():
                    break
        elif not doubling and objective.longest == math.inf:
            yield from _count_steady(objective, search, costs, earlier_tail)
        search.horizon, search.costs = horizon, costs
        # It doubles again only if it is too short for the gain to matter, or nearly long enough.
        if search.steady >= 1 or (search.earned > 0.1 and search.tail > 0.1):
            break
    if search.horizon > before:
        search.earned, search.earned_before = 0.0, search.earned
        search.tail *= search.horizon < objective.longest
    if abs(search.level - level) > 0.01:
        search.forget_slopes()
        if search.level - level > 0.5:
            search.trusted = False
            if search.earned_before < 0.1:  # The axes may be what is holding it up.
                search.axes = np.diag(np.linalg.norm(search.axes, axis=1))
    return search.horizon > before


def _count_steady(
    objective: Objective, search: Search, later: Costs, earlier_tail: float
) -> Steps[None]:
    """Note whether the cost seems to go on changing for ever, as a slow mode's would not."""
    tail, doubt = abs(search.tail), search.tail_doubt
    lasting = 0.4 * abs(earlier_tail) <= tail < _IN_STEP + doubt
    # While the tail shrinks, a longer horizon is nearing some limit, and may change the gain more.
    nearing = tail < abs(earlier_tail) + doubt and search.earned > max(
        1.5 * search.earned_before, 1e-4
    )
    if not (lasting and (search.paced or search.horizon > 1e6)) or nearing:
        search.steady *= lasting
        return
    if search.tail > 0 and search.linear:
        # The late cost of a linear plant is a quarter as much from half the states.
        near = yield from objective.own(search, size=search.size / 2)
        far = yield from objective.own(search, size=search.size / 2, horizon=2 * search.horizon)
        with np.errstate(invalid="ignore"):
            mismatch = abs(4 * (far - near).mean() - (later - search.costs).mean()) / search.unit
        if mismatch < 0.05 * tail + 2 * doubt:
            search.steady += 0.25 * (search.earned < 1e-4 + search.level_noise)
            return
    search.steady += yield from _evidence_of_steadiness(objective, search)


def _evidence_of_steadiness(objective: Objective, search: Search) -> Steps[float]:
    """If nothing happens without a gain, and not much with one, it may just be too soon."""
    none = np.zeros((1, len(search.axes)))
    (idle,) = search.values((yield from objective.costs(search, none)))
    saving = idle - search.level
    if saving < 1 and search.driven and search.horizon < 1:
        return 0.0
    if saving > PAID:
        return 1.0
    (brief,) = yield from objective.costs(search, none, horizon=search.horizon / 64)
    return 0.25 if abs(search.values(64 * brief) - idle) < 0.1 else 1.0


def enlarge(objective: Objective, search: Search) -> Steps[None]:
    """Grow the states as far as the gain still copes, and at least a little."""
    if not search.linear and len(search.costs) < (
        count := min(_NONLINEAR_STARTS, objective.most_starts(search))
    ):
        yield from resample(objective, search, count)
    size = 1.0
    while True:
        costs = yield from objective.own(search, size=size)
        excess = float(search.values(costs)) - search.level - 2 * math.log(size / search.size)
        if abs(excess) > 1e-6 + 4 * search.level_noise and search.linear:
            search.linear = False  # It pays to finish with the small states first.
            return
        if excess < 0.5 or size < 1.2 * search.size:
            break
        size = max(math.sqrt(size * search.size), size / 2)
    search.size, search.costs = size, costs
    if excess < -STEEP:  # The small states were ruled by a dead zone, say, and so are the axes.
        search.axes, search.trusted = np.diag(0.3 * np.abs(search.point) + 1e-3), False
    if not search.linear:
        search.forget_slopes()


def resample(objective: Objective, search: Search, count: int) -> Steps[None]:
    if count > len(search.costs):
        more = yield from objective.own(search, starts=objective.starts(len(search.costs), count))
        search.costs, search.falls = np.append(search.costs, more), np.zeros(0)
        search.forget_slopes()
