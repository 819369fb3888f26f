"""Now and then the search looks at its progress, and goes on, tries harder, or ends.

It has converged when its gains all cost the same, and a second search, begun wide round the best
gain, comes to rest with nothing better.
"""

import math

import numpy as np

from azopg_jax.methods.base import Steps
from azopg_jax.methods.population.generation import is_better
from azopg_jax.methods.population.situation import FRESH, LOOK, Situation
from azopg_jax.methods.population.state import Population, Record, Verdict
from azopg_jax.methods.shared import cma, trials
from azopg_jax.status import WITHOUT_BOUND

_PROGRESS = 0.25
"""The share of the tolerance that counts as progress."""
_PATIENCE = 3
"""The stalls at the most effort after which the search has given what it can."""
_MOST_RETRIES, _NARROWER = 7, 0.3
_IDLE_GENERATIONS = 40
_NEAR_A_BOUND = 2.0
_FIRST_SEEDS, _FRESH_SEEDS = 2, 64
_MARGIN = 1.5
"""Times the miss of a constraint on fresh seeds."""


def begin(task: Situation, now: Population) -> Steps[None]:
    """The initial gain shows the sizes of the observations, and whether the seed matters."""
    count = max(_FIRST_SEEDS, 2 * task.sizes(now)[1]) if task.info.seeded else 1
    table = yield from task.rounds.run(task.coordinates.gain(now.centre)[None], (LOOK, 0), count)
    now.best = table.record(0, now.centre)
    now.typical = now.first_cost = table.estimate(0, False)[0]
    if task.info.episodic:
        now.seen = table.seen(np.zeros(1, int))
    if np.isnan(table.costs).all() and not task.rounds.compiled:
        now.verdict = Verdict("broken")


def is_due(task: Situation, now: Population) -> bool:
    window = task.window(now)
    return now.generation - now.looked >= window or _is_level(task, now)


def look(task: Situation, now: Population) -> Steps[None]:
    level, now.looked = _is_level(task, now), now.generation
    if not now.moved:
        if now.generation > _IDLE_GENERATIONS:
            yield from _end(task, now, "constant" if now.typical < math.inf else "infinite")
        return
    own, landmark, opinion = yield from _measure(task, now)
    # With many entries the centre arrives long before the gains around it do.
    closing = now.typical < now.typical_then - task.alike(now) * abs(now.typical)
    now.typical_then = math.nan if now.varied else now.typical
    if trials.fitness(now.best.costs[None])[1][0] < -WITHOUT_BOUND * (abs(now.first_cost) or 1):
        now.verdict = Verdict("runaway")
    elif level:
        yield from _come_to_rest(task, now, own, opinion)
    elif closing or landmark is None or _leads(now, own, landmark, _PROGRESS * task.tolerance):
        now.stalls = 0
    else:
        yield from _stall(task, now)


def _is_level(task: Situation, now: Population) -> bool:
    return now.moved and now.flat >= task.window(now) // 2


def _measure(
    task: Situation, now: Population
) -> Steps[tuple[Record, Record | None, Record | None]]:
    """On the same seeds: this search's best, its landmark, and the first opinion."""
    own = [_on_its_bounds(task, now), now.centre, now.landmark]
    listed = [point for point in (*own, now.best.point, now.opinion) if len(point)]
    points = list({point.tobytes(): point for point in listed}.values())
    gains = task.coordinates.gains(np.array(points))
    table = yield from task.rounds.run(gains, (LOOK, 0), task.look_seeds(now))
    ranked = {
        points[i].tobytes(): table.record(i, points[i]) for i in table.order(now.margins).tolist()
    }
    landmark, opinion = ranked.get(now.landmark.tobytes()), ranked.get(now.opinion.tobytes())
    first = next(found for key, found in ranked.items() if key in map(np.ndarray.tobytes, own))
    now.best, now.landmark = next(iter(ranked.values())), first.point
    return first, landmark, opinion


def _leads(now: Population, one: Record, other: Record, share: float) -> bool:
    """Beyond doubt, and by more than that share of its cost or of a constraint that is missed."""
    if not is_better(one, other, now.margins):
        return False
    both = np.isfinite(one.costs) & np.isfinite(other.costs)
    if np.isfinite(one.costs).sum() > np.isfinite(other.costs).sum():
        return True
    if (one.constraints + now.margins > 0).any():
        change = np.abs(one.constraints - other.constraints)
        return bool((change > share * np.abs(one.constraints)).any())
    fall, error = trials.mean_and_error(other.costs[both] - one.costs[both])
    # The centre misses a constraint that holds it about as often as not.
    fall = abs(fall) if (other.constraints + now.margins > 0).any() else fall
    return bool(fall > share * abs(one.costs[both].mean()) + np.nan_to_num(error))


def _on_its_bounds(task: Situation, now: Population) -> np.ndarray:
    """The centre is a mean of points, so it comes near a bound that holds it, but never to it."""
    coordinates, lengths = task.coordinates, cma.lengths(now.axes)
    reach, point = _NEAR_A_BOUND * np.abs(coordinates.changes(now.seen, lengths)), now.centre
    for bound, given in zip((coordinates.low, coordinates.high), coordinates.given, strict=True):
        point = np.where(given & (np.abs(now.centre - bound) <= reach), bound, point)
    return point


def _come_to_rest(
    task: Situation, now: Population, own: Record, opinion: Record | None
) -> Steps[None]:
    if opinion and not _leads(now, now.best, opinion, task.allowed(now)):
        yield from _end(task, now, "flat")
    elif not _leads(now, now.best, own, task.allowed(now)):
        now.opinion = now.best.point
        _reopen(task, now)
    elif now.retries < _MOST_RETRIES:  # It has seen a better basin than the one that it is in.
        now.opinion, now.retries = np.zeros(0), now.retries + 1
        _reopen(task, now, _NARROWER**now.retries)
    else:
        yield from _end(task, now, "noisy")


def _reopen(task: Situation, now: Population, share: float = 1.0) -> None:
    now.centre, now.axes, now.path = now.best.point, share * task.first_axes, np.zeros(task.d)
    now.landmark, now.flat, now.stalls = np.zeros(0), 0, 0


def _stall(task: Situation, now: Population) -> Steps[None]:
    now.stalls = (now.stalls + 1) * (now.effort >= task.most_effort)
    now.effort = min(2 * now.effort, task.most_effort)
    if now.stalls >= _PATIENCE:
        failing = not (np.isfinite(now.best.costs).all() and now.typical < math.inf)
        yield from _end(task, now, "failing" if failing else "noisy")


def _end(task: Situation, now: Population, outcome: str) -> Steps[None]:
    """Unless seeds that the gain was not fitted to show that there is more to do."""
    count = max(_FRESH_SEEDS, 2 * task.look_seeds(now), task.width(now))
    count = count if task.info.seeded else 1
    gain = task.coordinates.gain(now.best.point)[None]
    table = yield from task.rounds.run(gain, (FRESH, now.generation), count)
    costs, constraints = table.costs[0], table.constraints[0]
    sound, met = np.isfinite(costs).all(), (now.best.constraints + now.margins <= 0).all()
    unforeseen = not now.varied and table.varies
    missed = met and (constraints > 0).any() and now.varied
    doubtful = outcome == "flat" and (not sound or trials.has_outliers(costs, task.tolerance))
    if unforeseen or ((doubtful or missed) and now.retries < _MOST_RETRIES):
        now.margins = now.margins + _MARGIN * np.nan_to_num(constraints, posinf=0).clip(0)
        now.effort = min(now.effort * (1 + now.varied), task.most_effort)
        now.varied, now.opinion, now.retries = True, np.zeros(0), now.retries + 1
        _reopen(task, now)
        return
    outcome = outcome if not doubtful else "noisy" if sound else "failing"
    now.verdict = Verdict(outcome, *table.estimate(0, not task.info.seeded), constraints)
