"""One generation: gains are drawn round the centre and ranked, and the centre and axes follow."""

import math

import numpy as np

from azopg_jax.methods.base import Steps
from azopg_jax.methods.population.coordinates import Seen
from azopg_jax.methods.population.rounds import Each, Table
from azopg_jax.methods.population.situation import GENERATION, LOOK, Situation
from azopg_jax.methods.population.state import Population, Record
from azopg_jax.methods.shared import cma
from azopg_jax.methods.shared.cma import Moves

_WARMING_UP, _GROWN = 5, 4.0
"""So early, a generation whose observations have this many times the variance that was expected
was drawn too wide to learn from."""
_LEADERS = 3
_CLOSER, _MOST_SHRINKINGS = 0.3, 8


def breed(task: Situation, now: Population) -> Steps[None]:
    pairs, draws = task.sizes(now)
    random = np.random.default_rng([task.info.seed, now.generation])
    drawn = cma.mirrored(random, pairs, task.d)
    moves, points = _within_bounds(task, now, drawn)
    stream = (GENERATION, now.generation) if now.moved else (LOOK, 0)
    table = yield from task.rounds.run(task.coordinates.gains(points), stream, draws)
    now.generation += 1
    failures, misses, means = standings = table.standings(now.margins)
    order = np.lexsort(standings[::-1])
    better, expected = order[: pairs + 1], now.seen
    if not now.moved and _spoils_the_start(now, table, order):
        now.axes = _CLOSER * now.axes
        return
    if task.info.episodic:  # A gain that blows the plant up would swamp the statistics.
        now.seen = expected.including(seen := table.seen(better))
        if now.generation <= _WARMING_UP and _has_grown(expected, seen):
            return
    if draws > 1 and np.ptp(means) and not now.retries and not table.varies:
        now.varied, now.effort = False, 1
        now.best = now.best._replace(costs=now.best.costs[:1])
    now.typical = (
        math.inf if failures[better].any() else float(np.sort(means)[pairs - 1 : pairs + 1].mean())
    )
    now.flat = (now.flat + 1) * _alike(task, now, table, means, better)
    _keep_the_best(task, now, table.record(int(order[0]), points[order[0]]))
    if all((key == key[0]).all() for key in standings):
        # With nothing to go by, look wider. Where all fail, the units may be off either way.
        factor = cma.sweep(now.generation) if failures[0] == 1 else cma.WIDER
        now.axes = now.axes * (1 if now.moved and not failures[0] else factor)
        return
    now.moved = True
    if now.flat > 2 and means[better[0]] == means[better[-1]] and not misses[better].any():
        # On a plateau, only chance would move the gain, and it would drift without bound.
        now.axes = cma.NARROWER * now.axes
        return
    pull, shape = cma.weights(order, *standings)
    now.centre = (now.centre + pull @ (points - now.centre)).clip(*_bounds(task))
    # Moves that a bound has cut lean towards the thinnest axis. To shun them would thin it further.
    moves = np.where(pull[:, None] > 0, moves, drawn)
    widest = max(task.coordinates.widest, _width(now.axes))
    axes, now.path = cma.adapt(now.axes, now.path, moves, pull, shape)
    now.axes = axes * min(widest / _width(axes), 1)


def is_better(one: Record, other: Record, margins: np.ndarray | float = 0.0) -> bool:
    """On the same seeds."""
    costs, constraints = map(np.array, zip(other[1:], one[1:], strict=True))
    return bool(Table(costs, constraints, np.zeros((*costs.shape, 0))).order(margins)[0])


def _width(axes: cma.Axes) -> float:
    return float(np.linalg.norm(axes)) / math.sqrt(len(axes)) or math.ulp(0)


def _bounds(task: Situation) -> tuple[np.ndarray, np.ndarray]:
    return task.coordinates.low, task.coordinates.high


def _within_bounds(task: Situation, now: Population, moves: Moves) -> tuple[Moves, Moves]:
    """The points, and the moves that reach them. A move that is cut short counts as it then is."""
    coordinates = task.coordinates
    wanted = now.centre + coordinates.changes(now.seen, cma.steps(now.axes, moves))
    points = wanted.clip(*_bounds(task))
    if not (points == wanted).all():
        lost = coordinates.steps(now.seen, points - wanted)
        lost = np.linalg.lstsq(now.axes, lost.T)[0].T if now.axes.ndim > 1 else lost / now.axes
        before, after = (np.linalg.norm(x, axis=1, keepdims=True) for x in (moves, moves + lost))
        moves = (moves + lost) * before / np.maximum(after, before)
    return moves, points


def _spoils_the_start(now: Population, table: Table, order: np.ndarray) -> bool:
    """Whether the initial gain leads them all, by more than the best leads the middle one.

    Then it is a good one, and steps this long would lose it.
    """
    own, (best, middle) = now.best.costs[: table.costs.shape[1]], order[[0, len(order) // 2]]
    if now.generation > _MOST_SHRINKINGS or not np.isfinite(own).all():
        return False
    if (now.best.constraints > 0).any():
        return False
    failures, _, means = table.standings()
    return bool(failures[best] or means[best] - own.mean() > abs(means[middle] - means[best]))


def _has_grown(before: Seen, after: Seen) -> bool:
    known = before.variance > 0
    spread = after.variance + (after.mean - before.mean) ** 2
    return bool(known.any() and np.mean(spread[known] / before.variance[known]) > _GROWN)


def _alike(task: Situation, now: Population, table: Table, means: Each, better: np.ndarray) -> bool:
    if now.typical == math.inf:
        return False
    share, values = task.alike(now), table.constraints[better] + now.margins
    # Where nothing meets a constraint, it is that which the search is still lowering.
    compared = [means[better], *values.T[values.min(axis=0) > 0]]
    collapsed = cma.lengths(now.axes).max() < task.info.round_off
    return bool(collapsed or all(np.ptp(x) <= share * np.abs(x).min() for x in compared))


def _keep_the_best(task: Situation, now: Population, first: Record) -> None:
    if not now.varied:
        first = first._replace(costs=first.costs[:1])
        now.best = first if is_better(first, now.best) else now.best
    elif now.typical < math.inf:
        rows = np.vstack([now.leaders.reshape(-1, 1 + task.d), [now.typical, *now.centre]])
        now.leaders = rows[np.argsort(rows[:, 0], kind="stable")[:_LEADERS]].ravel()
