"""What the search does next, and when it has ended."""

import dataclasses
import math

import numpy as np

from azopg_jax.methods import trials
from azopg_jax.methods.base import Ask, Brief, Conclusion, Gain, Past, Report, Steps
from azopg_jax.methods.costs_only import (
    checks,
    descent,
    endings,
    evolution,
    friction,
    slopes,
    stages,
    wide,
)
from azopg_jax.methods.costs_only.search import Objective, Search, Vector
from azopg_jax.methods.restarts import LocalMethod
from azopg_jax.status import Ending, Work

# Falls in the log of the cost, below which a stage has given what it can.
_SLOW_WHILE_GROWING, _STUCK_WHILE_GROWING, _SLOW, _SLOW_ON_A_SAMPLE = 0.2, 0.03, 1e-2, 3e-4
_ROUND_OFF, _TOO_ROUGH = 1e-11, 0.02
_PATIENCE = 6
_MOST_FORCED = 24
_RUNAWAY = 1e9
_LONGEST_IDLE = 4096.0
"""A cost that no gain changes in this time is taken to be constant."""
_LASTING = 0.05
"""A tail above this is that of a state that never dies out, however rough the cost."""


class CostsOnlyMethod(LocalMethod[Search]):
    batch_size = 0
    safeguarded = True
    examines = True

    def __init__(self, brief: Brief, tolerance: float, samples: int, horizon: float | None) -> None:
        self.tasks = {"costs": trials.Costs()}
        self._brief, self._tolerance = brief, tolerance
        self._objective = Objective(brief, horizon, samples)

    def init(self, gain: Gain) -> Search:
        free = self._brief.free
        return Search(gain, free, np.eye(len(free)), fallback=gain, descended=gain)

    def warm_up(self, state: Search) -> list[Ask]:
        return [trials.ask(state.gain[None], *self._objective.starts(0, 1), 1)]

    def prepare(self, state: Search, past: Past) -> Steps[Search]:
        search, aim = (
            dataclasses.replace(state),
            np.array([self._tolerance, self._objective.longest]),
        )
        if not len(search.costs):
            yield from stages.open_search(self._objective, search)
        elif not np.array_equal(search.aim, aim):  # Resumed with another aim.
            search.outcome, search.checked, search.stalls, search.forced = "", np.zeros(0), 0, 0
            search.horizon, search.steady = min(search.horizon, self._objective.longest), 0
            search.costs, search.tail = (
                (yield from self._objective.own(search, size=search.size)),
                math.inf,
            )
            search.forget_slopes()
        search.aim = aim
        return search

    def step(self, state: Search) -> Steps[Search]:
        search = dataclasses.replace(state)
        stages.keep_offset(search)
        if not search.rough and not np.isfinite(search.costs).all():
            evolution.begin(search, known=search.moved)
        yield from (self._evolve(search) if search.rough else self._descend(search))
        if not search.rough:
            search.measured = float(search.costs.mean())
        if search.measured < -_RUNAWAY * (abs(search.first_cost) or 1):
            search.outcome = "runaway"
        elif search.forced > _MOST_FORCED:
            search.outcome = search.outcome or "unstable"
        return search

    def review(self, state: Search, work: Work) -> Steps[Ending | None]:
        return endings.ending(state)
        yield

    def report(self, state: Search) -> Report:
        real = state.size == 1 and stages.settled(state, _SLOW)
        return Report(state.gain, state.measured if real else math.nan)

    def scales(self, state: Search) -> Vector:
        return np.linalg.norm(state.axes, axis=1)

    def standing(self, state: Search) -> float:
        """Until a search has ended, its cost is that of too few starts to compare."""
        if len(state.checked):
            return float(state.checked[0])
        return self.report(state).measured_cost if state.outcome else math.nan

    def conclude(
        self, state: Search, ending: Ending, work: Work, allowance: float
    ) -> Steps[Conclusion]:
        initial = self._brief.initial_gain
        if not len(state.costs):
            return Conclusion(ending, state.gain)
        if (
            not state.outcome
            and ending.status == "stopped"
            and stages.STEEP / 2 < state.tail < math.inf
        ):
            ending = Ending("diverged", f"{ending.message} No stabilising gain had been found yet.")
        gains = [state.gain]
        if state.rough and ending.status != "converged":
            gains += [state.fallback] + [state.descended] * bool((state.descended != initial).any())
            # A gain that is fitted up to a cliff fails from a few more starts than it has seen.
            gains += [initial + share * (state.gain - initial) for share in (0.9, 0.5)]
        gains = [initial] if state.outcome == "runaway" else [*gains, initial]
        choice, cost, error = yield from checks.choose(self._objective, state, gains, allowance)
        if (
            choice
            and ending.status == "converged"
            and not cost
            >= state.checked[0]
            - self._tolerance * abs(cost)
            - 3 * np.nan_to_num(math.hypot(error, state.checked[1]))
        ):
            ending = Ending(
                "stopped",
                "It found a local minimum that is worse than the initial gain, which is kept.",
            )
        if math.isinf(cost) and ending.status == "stopped":
            ending = ending._replace(
                message=f"{ending.message} The gain fails from some initial states."
            )
        return Conclusion(ending, gains[choice], cost, error)

    def _descend(self, search: Search) -> Steps[None]:
        objective, found, d = self._objective, None, len(search.axes)
        search.descents += 1
        unsure = search.noise > _ROUND_OFF and not (search.random or search.stalls)
        if unsure and search.descents % 4 == 0:
            # Roughness goes with the gain and the horizon, so it may have passed.
            noise = yield from slopes.roughness(objective, search)
            search.noise = min(search.noise, max(2 * noise, search.noise / 10))
        crawling = len(search.falls) % max(d, 4) == 0 < len(search.falls)
        if crawling and search.noise < slopes.CLEAR and stages.settled(search, _SLOW):
            yield from checks.newton_step(objective, search)
            return
        if search.trusted and search.noise <= slopes.QUIET:
            found = yield from slopes.one_sided(objective, search)
        careful = found is None
        found = found or (yield from slopes.two_sided(objective, search))
        if found.stepped:
            if search.driven and not search.moved:  # A settling time shows nothing early on.
                yield from stages.extend(objective, search, 1.0)
            evolution.begin(search, known=search.moved)
            return
        along = descent.learn_curvature(search, found)
        fall = yield from descent.descend(objective, search, along)
        search.falls, search.earned = np.append(search.falls, fall), search.earned + fall
        search.fallen += fall
        steepness = float(along @ along)
        if not (fall or careful) and steepness > self._tolerance / 100:
            return
        # Slopes that promise a fall that is not there may be noise. So may a stall before the gain
        # is even stable, which would drive the horizon up for nothing.
        false_promise = fall < min(steepness / 20, _SLOW) and steepness > self._tolerance / 100
        early_stall = (
            fall < _STUCK_WHILE_GROWING and search.tail > 1 and search.noise < slopes.QUIET
        )
        if (false_promise or early_stall) and not search.random:
            noise = yield from slopes.roughness(objective, search)
            if noise > slopes.CLEAR and not careful:  # Axes that are too long can fake it.
                search.trusted = False
                return
            if noise > _TOO_ROUGH and search.size < 1 and stages.settled(search, _SLOW):
                search.linear = False  # Small states may be lost in a solver's own tolerance.
                yield from stages.enlarge(objective, search)
                return
            if noise > max(3 * search.noise, _ROUND_OFF):
                search.noise, search.trusted = noise, False
                search.forget_slopes()
                if noise > _TOO_ROUGH:
                    evolution.begin(search, known=False)
                return
        if checks.is_at_zero(search):
            yield from checks.verify_zero(objective, search)
            return
        drowned = search.noise > slopes.QUIET and steepness < len(along) * found.error**2
        if (yield from self._advance(search, 0.0 if drowned else fall)) and (
            drowned or self._at_rest(search)
        ):
            yield from checks.verify(objective, search, self._tolerance)
        if search.stalls > _PATIENCE and not (search.outcome or search.rough):
            if search.random:
                search.outcome = "noisy"
            else:  # A kink or a cliff.
                evolution.begin(search, known=True)

    def _at_rest(self, search: Search) -> bool:
        """BFGS crawls along a curved valley, so one small fall proves nothing unless it is tiny."""
        # It waits for about as long as a verification would take.
        share = min(checks.hessian_starts(self._objective) / len(search.costs), 1)
        span, falls = int(share * len(search.axes)) // 2 + 2, search.falls
        if self._objective.fixed_sample and len(search.costs) < self._objective.most_starts(search):
            return bool(falls[-1] < self._tolerance / 2)  # More starts are sure to follow.
        steady = len(falls) >= span and falls[-span:].sum() < self._tolerance / 20
        return bool(steady or falls[-1] < max(1e-4 * self._tolerance, 2 * search.level_noise))

    def _advance(self, search: Search, fall: float) -> Steps[bool]:
        """Make the objective more real, once progress is slow. True if it is the real one."""
        objective, count = self._objective, len(search.costs)
        least = min(objective.least_starts, objective.most_starts(search))
        held = fall < _SLOW_WHILE_GROWING and search.unlike_lqr
        if held and (yield from friction.rewind(objective, search)):
            return False
        if not stages.settled(search, _SLOW):
            # Behind a dead zone no slope shows the way, however long the horizon grows.
            stuck = held and search.earned < (_STUCK_WHILE_GROWING if search.tail > 0.3 else 1e-4)
            if stuck and (yield from wide.walk(objective, search, _SLOW)):
                search.stalls = 0
            elif fall < _SLOW_WHILE_GROWING:
                yield from self._lengthen(search, _SLOW, force=fall < _STUCK_WHILE_GROWING)
                # A gain can hide an unstable mode from a few starts, but not from all.
                if search.tail > stages.STEEP and count < least:
                    yield from stages.resample(objective, search, min(2 * count, least))
            return False
        if fall >= _SLOW and search.descents % 3 == 0 and not search.random:
            yield from stages.shorten(objective, search, _SLOW)
        if search.size < 1 and search.linear:
            yield from stages.enlarge(objective, search)
        if fall >= _SLOW or (yield from self._lengthen(search, self._tolerance / 2, force=True)):
            return False
        if count < least:
            if fall < _SLOW_ON_A_SAMPLE or search.size < 1:
                if abs(search.tail) < 1e-8:
                    yield from stages.shorten(objective, search)
                yield from stages.resample(objective, search, min(2 * count, least))
            return False
        if search.size < 1:
            yield from stages.enlarge(objective, search)
            return False
        return stages.settled(search, _SLOW)

    def _lengthen(self, search: Search, share: float, force: bool) -> Steps[bool]:
        objective = self._objective
        if not (yield from stages.lengthen(objective, search, share, force)):
            return False
        yield from friction.doubt_small_states(objective, search)
        if search.driven and search.tail > stages.STEEP:
            # The descent would only tune the gain until the unstable mode is not excited.
            yield from wide.walk(objective, search, _SLOW)
        if search.unlike_lqr:
            yield from friction.forget_slight_gains(objective, search)
        if search.frozen:
            search.fallen = math.inf
        return True

    def _evolve(self, search: Search) -> Steps[None]:
        objective, tolerance = self._objective, self._tolerance
        yield from evolution.evolve(objective, search, tolerance)
        level = search.moved and search.flat == evolution.window(search) // 2
        if search.generation % evolution.window(search) and not level:
            return
        count = min(
            max(len(search.costs), 8 * search.draws),
            objective.most_starts(search),
            objective.samples,
        )
        before, starts = search.landmark, objective.starts(0, max(count, len(search.costs)))
        search.costs = search.landmark = yield from objective.own(search, starts=starts)
        if objective.brief.timed:
            yield from evolution.leave_plateau(objective, search, tolerance)
        improved = not len(before) or _improved(before, search.costs[: len(before)], tolerance)
        if improved and not level:
            search.fallback = search.gain
            return
        failing = not np.isfinite(search.costs).all()
        if not (search.moved or failing):
            longer = min(8 * search.horizon, _LONGEST_IDLE)
            unsettled = not stages.settled(search, _SLOW)
            if unsettled and (yield from stages.extend(objective, search, longer)):
                evolution.begin(search, known=False)
            elif search.generation > 40:
                search.outcome = "constant"
            return
        stages.keep_offset(search)
        if not failing and not (yield from self._advance(search, 0.0)):
            search.landmark = search.costs
        elif not failing and search.flat >= evolution.window(search) // 2:
            if objective.brief.timed and not search.doubted:
                # A narrow valley looks flat too, and slopes would show it.
                yield from evolution.end(objective, search)
            else:
                yield from checks.final_check(objective, search, tolerance, "flat")
        else:
            search.stalls += 1
            search.draws = min(2 * search.draws, 16, objective.most_starts(search))
        if search.stalls > _PATIENCE and not search.outcome:
            lost = not np.isfinite(search.costs).any() and not search.moved
            if lost:
                search.outcome = "infinite"
            elif failing or math.isinf(search.measured):
                search.outcome = "failing"
            else:
                lasting = search.frozen and search.tail > _LASTING + search.tail_doubt
                search.outcome = "lasting" if lasting and not search.offset else "noisy"


def _improved(before: np.ndarray, after: np.ndarray, tolerance: float) -> bool:
    both = np.isfinite(before) & np.isfinite(after)
    if (cured := int(np.isfinite(after).sum() - np.isfinite(before).sum())) or not both.any():
        return cured > 0
    fall, error = trials.mean_and_error(before[both] - after[both])
    return bool(fall > tolerance / 4 * abs(after[both].mean()) + np.nan_to_num(error))
