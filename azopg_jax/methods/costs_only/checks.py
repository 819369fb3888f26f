"""What a gain must pass before it is called converged, and what its cost is then said to be."""

import dataclasses
import math

import numpy as np
import scipy
from jaxtyping import Float

from azopg_jax.methods import trials
from azopg_jax.methods.base import Gain, Steps
from azopg_jax.methods.costs_only import descent, evolution, slopes, stages, tails, wide
from azopg_jax.methods.costs_only.search import LEAST_NOISE, Objective, Search

_SAFETY = 100.0
"""The gap is taken to be at most this many times the fall that a Newton step promises, which
understates it in a curved valley."""
NOISY_TOLERANCES = 10.0
"""Where noise or sampling is the limit, the bound may be this many times the tolerance."""
_MOST_FOR_A_HESSIAN = 150


def newton_step(objective: Objective, search: Search) -> Steps[None]:
    """With the whole Hessian, for when BFGS has had as many steps as that costs."""
    found = yield from slopes.two_sided(objective, search)
    along = found.along
    if len(along) <= _MOST_FOR_A_HESSIAN:
        along, _ = yield from _whiten(objective, search, found)
    fall = yield from descent.descend(objective, search, along)
    search.falls = np.append(search.falls, fall)


def verify(objective: Objective, search: Search, tolerance: float) -> Steps[None]:
    """The descent seems to have ended. Either show that it has, or set it going again."""
    # It has been here before, and the cost has fallen since, as it does along a curved valley.
    creeping = search.stalls > 0 and search.falls.sum() > tolerance / _SAFETY
    search.falls, count, d = np.zeros(0), len(search.costs), len(search.axes)
    if not search.random:  # A solver's unseen jumps would pass for curvature.
        noise = yield from slopes.roughness(objective, search)
        search.noise = max(search.noise, min(noise, slopes.CLEAR))
    found = yield from slopes.two_sided(objective, search)
    search.forget_slopes()
    if found.stepped:
        evolution.begin(search, known=True)
        return
    doubt, clear = _sampling_error(objective, search, found), search.noise <= slopes.CLEAR
    most, margin = objective.most_starts(search), _sampling_margin(found)
    wanted = min(most, objective.samples * (1 if doubt < tolerance else 16))
    more = count < wanted and (
        doubt * max(margin / 2, 2) > tolerance
        or search.level_noise > tolerance
        or objective.fixed_sample
    )

    along, whitened = found.along, True
    premature = more and clear and not objective.fixed_sample
    if d <= _MOST_FOR_A_HESSIAN and not premature:
        along, whitened = yield from _whiten(objective, search, found)
    promise = float(along @ along) / 2
    before = search.point
    fall = yield from descent.descend(objective, search, along)
    jumpy = slopes.QUIET / 100 < search.noise < slopes.CLEAR and not search.random
    if jumpy and fall < promise / 10:
        # The promise was the noise's doing, so there is more of it than has been measured.
        implied = math.sqrt(4 * promise / d) / found.error
        search.noise = min(search.noise * min(max(implied, 1), 10), slopes.CLEAR)
    # Where rollouts are cheap, a flat valley is followed to its end, though the cost is settled.
    far = np.linalg.norm(search.point - before) > 0.05 * np.linalg.norm(before)
    sliding = far and objective.compiled and not more
    if (sliding or not whitened) and search.stalls < 4:
        search.stalls += 1
        return
    if more:
        growth = 4 if objective.fixed_sample else min(max(2 * doubt / tolerance, 2), 4)
        yield from stages.resample(objective, search, min(wanted, math.ceil(count * growth)))
        search.stalls = 0
        return

    search.bound = _SAFETY * max(promise, fall) if clear else 5 * promise
    # A true minimum soon leaves ten times less to gain, which a long valley does not.
    wary = search.noise <= slopes.QUIET and (creeping or search.stalls < 3)
    sharp = _SAFETY * max(promise, fall) <= tolerance / (10 if wary else 1)
    drowned = search.noise > slopes.QUIET and promise <= 8 * d * found.error**2
    if not objective.fixed_sample:
        search.bound += max(2 if clear else 4, margin) * doubt
    limit = tolerance * NOISY_TOLERANCES
    if (sharp or drowned) and search.bound <= limit and (clear or (whitened and not sliding)):
        if search.random:  # Of many noisy tests one passes by luck, so the margin is doubled.
            hidden = yield from slopes.hidden_fall(objective, search)
            search.bound = 2 * (search.bound + 2 * hidden)
        if search.bound > limit:
            search.narrowing, search.stalls = max(search.narrowing / 1.5, 0.5), search.stalls + 1
        elif (yield from wide.look(objective, search, tolerance)):
            search.stalls += 1
        elif (yield from _has_kinks(objective, search, tolerance)):
            evolution.begin(search, known=True)
        else:
            search.bound = max(search.bound, tolerance / 10)  # A small dent can fake less.
            yield from final_check(objective, search, tolerance, "smooth")
    elif fall < max(tolerance / _SAFETY / 3, 2 * search.level_noise):
        search.stalls += not (wary and creeping)


def is_at_zero(search: Search) -> bool:
    """Whether the cost has fallen to nothing, and not just from an unstable gain's."""
    cost = abs(search.costs.mean())
    if search.varied or not cost < _nothing(search):
        return False
    size = np.maximum(np.abs(search.point), np.abs(search.point_of(search.fallback))).max()
    return bool(not cost or np.linalg.norm(search.axes, axis=1).min() < 1e-8 * size)


def verify_zero(objective: Objective, search: Search) -> Steps[None]:
    """Over a simulator's first step or two, some gain can cancel any cost."""
    far = min(max(tails.FAR * search.horizon, stages.USUAL_HORIZON), objective.longest)
    if abs((yield from objective.own(search, horizon=far)).mean()) < 1e6 * _nothing(search):
        search.bound = 0.0  # The least cost is zero, so no share of it can be told.
        yield from final_check(objective, search, math.inf, "smooth")
        return
    search.point, search.trusted = search.point_of(search.fallback), False
    search.axes, search.noise, search.offset = np.eye(len(search.axes)), LEAST_NOISE, 0.0
    yield from _go_on_for_longer(objective, search, min(max(tails.FAR * search.horizon, 1), far))


def _nothing(search: Search) -> float:
    return 1e-24 * abs(search.first_cost) * search.size**2


def _has_kinks(objective: Objective, search: Search, tolerance: float) -> Steps[bool]:
    """Many starts smooth them out. From one, as in a step response, they can pass for minima."""
    if search.doubted or objective.most_starts(search) > 1:
        return False
    if search.noise > tolerance / 10:
        return True
    # At a kink the curvature is the greater the closer it is measured.
    offsets = 0.1 * np.vstack([search.axes.T, -search.axes.T])
    values = search.values((yield from objective.costs(search, search.point + offsets)))
    return bool((values.reshape(2, -1).mean(axis=0) - search.level).min() < 0.1**2 / 2 / 10)


def _sampling_error(objective: Objective, search: Search, found: slopes.Slopes) -> float:
    """What fitting the gain to this sample, with its noise, is expected to cost on all starts."""
    count = len(search.costs)
    noise = len(found.along) * found.error**2 / 4
    if count < 2 or objective.covers_all(search, count):
        return noise
    return max(noise, float(found.each.var(axis=1, ddof=1).sum()) / (2 * count))


def _sampling_margin(found: slopes.Slopes) -> float:
    """A factor by which that is seldom exceeded. It is large while starts may agree by chance."""
    count, spread = found.each.shape[1], found.each - found.each.mean(axis=1, keepdims=True)
    covariance = spread @ spread.T
    if not 0 < (squares := np.sum(covariance**2)) < math.inf:
        return 1.0
    directions = covariance.trace() ** 2 / squares
    return float(scipy.special.fdtri(directions, directions * (count - 1), 0.995))


def hessian_starts(objective: Objective) -> int:
    return max(2 * objective.brief.starts.n, 16)


def _whiten(
    objective: Objective, search: Search, found: slopes.Slopes
) -> Steps[tuple[np.ndarray, bool]]:
    """The slopes along the Hessian's own axes, and whether the old ones were much like those."""
    part, along, few = dataclasses.replace(search), found.along, hessian_starts(objective)
    if search.noise <= slopes.CLEAR and len(search.costs) > few:
        part.costs = search.costs[:few]
        along = found.each[:, :few].mean(axis=1) * search.unit / part.unit
    change = yield from slopes.whitening(objective, part, along)
    if change is None:
        return found.along, False
    search.axes = search.axes @ change
    # An axis that grew much may hide a flatter valley still, unless there is no slope to speak of.
    along = found.along @ change
    limit = 1.9 if search.noise > slopes.QUIET else 30 if along @ along < 1e-9 else 4
    return along, bool(np.linalg.norm(change, axis=0).max() < limit)


def final_check(
    objective: Objective, search: Search, tolerance: float, outcome: str
) -> Steps[None]:
    """Try the gain on fresh starts, and for longer. It passes, or the search goes on."""
    starts = objective.fresh(search, math.inf)
    costs = yield from objective.own(search, starts=starts)
    if not np.isfinite(costs).all() or (outcome == "flat" and _has_outliers(costs, tolerance)):
        search.stalls, search.draws = search.stalls + 1, 2 * search.draws
        yield from _double_the_sample(objective, search)
        return

    if objective.brief.timed and search.horizon < objective.longest:
        few = max(objective.brief.starts.n, 8) if not objective.compiled else len(costs)
        some = starts[0][:few], starts[1][:few]
        look = tails.of_a_lasting_state if search.frozen else tails.of_a_settled_state
        tail = yield from look(objective, search, some, costs[:few], tolerance)
        if tail.horizon > search.horizon:
            yield from _go_on_for_longer(objective, search, tail.horizon)
            if len(search.costs) < objective.samples:
                yield from _double_the_sample(objective, search)
            return
        search.bound, outcome = search.bound + tail.share, tail.outcome or outcome
    if (yield from tails.hides_a_mode(objective, search)):
        yield from _go_on_for_longer(objective, search, 4 * search.horizon)
        return
    if (yield from tails.is_on_an_edge(objective, search)):
        search.point = tails.off_the_edge(search)
        yield from _go_on_for_longer(objective, search, 2 * tails.FAR * search.horizon)
        yield from wide.walk(objective, search, tolerance)
        return
    search.outcome = outcome
    if objective.fixed_sample:
        starts = objective.starts(0, len(search.costs))
        far = search.horizon * (1 if search.frozen or not objective.brief.timed else tails.FAR)
        costs = yield from objective.own(search, horizon=min(far, objective.longest))
        costs = costs if np.isfinite(costs).all() else search.costs
    search.checked = np.array(objective.estimate(search, starts[0], costs))


def _double_the_sample(objective: Objective, search: Search) -> Steps[None]:
    count = min(2 * len(search.costs), objective.most_starts(search))
    yield from stages.resample(objective, search, count)


def _go_on_for_longer(objective: Objective, search: Search, horizon: float) -> Steps[None]:
    search.stalls, search.tail, search.steady = search.stalls + 1, math.inf, 0
    search.horizon, search.timed = horizon, True
    search.costs = yield from objective.own(search, size=1)
    search.forget_slopes()


def _has_outliers(costs: Float[np.ndarray, " starts"], tolerance: float) -> bool:
    """As when an episode ends early now and then, which a better gain might prevent."""
    usual = np.median(costs)
    spread = np.median(np.abs(costs - usual))
    rare = costs - usual > 100 * spread
    return bool((costs - usual)[rare].sum() / len(costs) > tolerance * abs(usual))


def choose(
    objective: Objective, search: Search, gains: list[Gain], allowance: float
) -> Steps[tuple[int, float, float]]:
    """Which gain to return, with its cost and standard error. The last one is the initial gain."""
    cost, error = search.checked.tolist() or (math.nan, math.nan)
    whole = dataclasses.replace(search, size=1.0)
    if objective.longest < math.inf:
        whole.horizon = objective.longest
    states, seeds = objective.fresh(whole, allowance / len(gains))
    if len(states) < 2:
        return 0, cost, error
    few, points = min(8, len(states)), np.reshape(gains, (len(gains), -1))[:, search.free]
    costs = yield from objective.costs(whole, points, (states[:few], seeds[:few]))
    levels = whole.values(costs)
    rivals = [i for i, level in enumerate(levels) if not i or level < levels[0] + 0.5]
    if rivals == [0] and len(search.checked):
        return 0, cost, error
    costs = costs[rivals]
    if len(states) > few:
        rest = yield from objective.costs(whole, points[rivals], (states[few:], seeds[few:]))
        costs = np.hstack([costs, rest])
    best = trials.best_of(costs, ends_with_initial=rivals[-1] == len(gains) - 1)
    if best == 0 and len(search.checked):
        return 0, cost, error
    return rivals[best], *objective.estimate(whole, states, costs[best])
