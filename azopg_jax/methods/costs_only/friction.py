"""Where friction or a dead zone holds the state, small states mislead and the horizon runs on."""

import math

import numpy as np
from jaxtyping import Float

from azopg_jax.methods.base import Steps
from azopg_jax.methods.costs_only.search import Objective, Search
from azopg_jax.methods.costs_only.stages import LADDER, PAID, STEEP, Costs, settled

_DOUBTING_STARTS = 4
_MOST_HALVINGS, _MOST_REWINDS = 40, 4
_SLIGHT = 0.01


def doubt_small_states(objective: Objective, search: Search) -> Steps[None]:
    """After the horizon has grown. If only the real states can teach, it goes on with those."""
    idle = search.earned_before < 1e-4
    # Small states that never move, or never die out, would drive the horizon up without end.
    endless = not search.paced or search.steady >= 1 or (search.steady > 0 and idle)
    if not (search.size < 1 and search.linear and (endless or idle)):
        return
    # Friction may hold the first one or two real states as well.
    count = max(len(search.costs), min(_DOUBTING_STARTS, objective.most_starts(search)))
    starts, horizon = objective.starts(0, count), search.horizon

    def compare() -> Steps[tuple[Costs, float]]:
        small = search.costs
        if count > len(small) or search.horizon < horizon:
            small = yield from objective.own(search, starts=starts)
        real = yield from objective.own(search, starts=starts, size=1)
        rise = float(search.values(real)) - float(search.values(small))
        return real, rise + 2 * math.log(search.size)

    real, excess = yield from compare()
    unlike = endless and abs(excess) > 0.1 + 4 * search.level_noise
    if not (unlike or (yield from _only_real_states_respond(objective, search, real))):
        return
    # The last doublings served only the small states, and the real ones may fall in that time.
    if search.steady >= 1:
        search.horizon /= 8
        real, excess = yield from compare()
    for _ in range(LADDER):
        if not excess > STEEP:
            break
        search.horizon /= 2
        real, excess = yield from compare()
    # What they taught may be only to freeze the state, from which no slope leads back.
    first = search.point_of(search.fallback)
    (costs,) = yield from objective.costs(search, first[None], starts, size=1)
    if search.values(costs) < search.values(real) + math.log(2):
        search.point, real = first, costs
    search.size, search.costs, search.linear, search.steady = 1.0, real, False, 0
    search.paced = False
    search.axes, search.trusted, search.tail = np.eye(len(search.axes)), False, math.inf
    search.forget_slopes()


def _only_real_states_respond(objective: Objective, search: Search, costs: Costs) -> Steps[bool]:
    """Without a gain, a dead zone does not show. So wide pairs are tried, on two axes at a time."""
    if search.earned_before > 1e-3:
        return False
    axes = np.roll(search.axes.T, 2 * search.descents, axis=0)[:2]
    offsets, largest = np.vstack([axes, 4 * axes]), int(costs.argmax())
    start, cost = objective.starts(largest, largest + 1), costs[largest]

    def pairs(size: float) -> Steps[Float[np.ndarray, "2 pairs"]]:
        points = search.point + np.vstack([offsets, -offsets])
        return (yield from objective.costs(search, points, start, size=size)).reshape(2, -1)

    real = yield from pairs(1.0)
    for _ in range(3):  # A solver's chatter can pass for curvature, and make an axis far too short.
        short = np.abs(real - cost).max(axis=0)[len(axes) :] < 0.1 * cost
        if not short.any():
            break
        offsets = offsets * np.tile(np.where(short, 16, 1), 2)[:, None]
        real = yield from pairs(1.0)
    small = yield from pairs(search.size)
    with np.errstate(all="ignore"):
        responses = [np.abs(np.log(plus / minus)) for plus, minus in (small, real)]
    return bool((responses[1] > 30 * responses[0] + 0.02 + 6 * search.noise).any())


def forget_slight_gains(objective: Objective, search: Search) -> Steps[None]:
    """Over too short a time, slopes that are worth next to nothing lead to absurd gains."""
    first = search.point_of(search.fallback)
    early = not (search.rough or search.forced or settled(search, _SLIGHT))
    if not early or np.array_equal(search.point, first):
        return
    (costs,) = yield from objective.costs(search, first[None])
    if search.values(costs) < search.level + (_SLIGHT if search.paced else PAID):
        search.point, search.costs, search.trusted = first, costs, False
        search.forget_slopes()


def rewind(objective: Objective, search: Search) -> Steps[bool]:
    """Shorten a horizon that is mostly rest, where the cost only shows where each start stuck."""
    free = search.timed and objective.longest == math.inf and search.rewinds < _MOST_REWINDS
    # A reward changes its sign on the way, which can pass for coming to rest.
    if not (free and search.fallen > PAID) or (search.frozen and search.offset):
        return False
    last, search.fallen = search.frozen, 0.0
    horizon = (16 if last else 2) * (yield from _time_to_rest(objective, search))
    if not horizon < search.horizon:
        return False
    search.horizon, search.tail, search.paced = horizon, math.inf, True
    search.costs = yield from objective.own(search, size=search.size)
    search.steady, search.earned, search.stalls = search.steady * last, 0.0, 0
    search.rewinds, search.trusted = search.rewinds + 1, False
    search.forget_slopes()
    return True


def _time_to_rest(objective: Objective, search: Search) -> Steps[float]:
    """When the cost grows the least with the horizon. Long before and after, it grows in step."""
    horizon, cost = search.horizon, search.costs.mean()
    rest, widest, least = math.inf, 0.0, 0.08 + 4 * search.level_noise
    # What a disturbance costs in the long run matters, so it must not be cut short.
    limit = math.inf if search.frozen and not search.driven else 0.25
    for halvings in range(_MOST_HALVINGS):
        earlier = (yield from objective.own(search, horizon=horizon / 2)).mean()
        with np.errstate(all="ignore"):
            departure = 1.5 * (2 * earlier - cost) / (abs(cost) + abs(earlier))
        if not abs(departure) < (math.inf if halvings else limit):
            break
        if departure > max(0.8 * widest, least):
            rest, widest = horizon, max(widest, departure)
        elif rest < math.inf or departure < -0.25:
            break
        horizon, cost = horizon / 2, earlier
    return rest
