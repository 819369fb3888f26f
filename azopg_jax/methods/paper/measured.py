"""The paper's method on a plant with no model, where only rollouts can say how it is going."""

import collections
import math

import numpy as np
from jaxtyping import Float

from azopg_jax.errors import log
from azopg_jax.methods.base import Ask, Conclusion, Gain, Past, ProblemInfo, Report, Steps
from azopg_jax.methods.paper.algorithm import Estimator, PaperMethod, PaperState, Updater
from azopg_jax.methods.shared import trials
from azopg_jax.status import RUNAWAY, WITHOUT_BOUND, Ending, Work

_WINDOW = 8
_TEST_EVERY = 32
_MOST_STATES = 256

_BLOWN_UP = Ending(
    "diverged",
    "The measured cost has blown up, so the best gain is kept. Start from a stabilising gain, and "
    "lower method.step_size or raise method.batch_size.",
)
_UNMOVED = (
    "The gain has never moved, as both rollouts of every pair cost the same. If the cost is "
    "rounded or steps, raise method.radius, or use method=auto."
)


class MeasuredPaper(PaperMethod):
    examines = True

    def __init__(
        self, estimator: Estimator, updater: Updater, batch_size: int, info: ProblemInfo
    ) -> None:
        super().__init__(estimator, updater, batch_size)
        self.tasks = {**self.tasks, "costs": trials.Costs()}
        self._info, self._horizon = info, float(estimator.horizon)
        self._costs: list[float] = []
        self._scale = 0.0
        """The size of the first cost that was not zero."""
        self._marks: collections.deque[tuple[int, Gain, Work]] = collections.deque()
        """How things stood at some updates in the last half of the run."""
        self._best: tuple[Gain, float] | None = None

    def warm_up(self, state: PaperState) -> list[Ask]:
        starts = self._info.starts.draw(np.random.default_rng(0), 1)
        return [*super().warm_up(state), trials.ask(self._info.initial_gain[None], *starts, 1)]

    def prepare(self, state: PaperState, past: Past) -> Steps[PaperState]:
        # The last of them is in the state, and is noted by the review that follows.
        self._costs, self._best = past.costs[:-1].tolist(), past.best
        self._marks.clear()
        self._scale = next((abs(cost) for cost in self._costs if cost), 0.0)
        return (yield from super().prepare(state, past))

    def report(self, state: PaperState) -> Report:
        return super().report(state)._replace(best=self._best)

    def review(self, state: PaperState, work: Work) -> Steps[Ending | None]:
        if not math.isnan(cost := float(np.asarray(state.measured_cost))):
            self._costs.append(cost)
            self._scale = self._scale or abs(cost)
        updates = len(self._costs)
        if abs(cost) > WITHOUT_BOUND * self._scale > 0:
            return _BLOWN_UP if cost > 0 else RUNAWAY
        # Testing ever more rarely keeps the work, and the chance of a fluke, in bounds.
        spacing = max(_WINDOW, 2 ** (updates.bit_length() - 5))
        if self._marks and updates % spacing:
            return None
        gain = self.report(state).gain
        if not np.isfinite(gain).all():
            return _BLOWN_UP
        self._mark(gain, work)
        if updates == _TEST_EVERY and self._unmoved(gain):
            log.warning(_UNMOVED)
        if self._info.plateau and updates and updates % max(_TEST_EVERY, spacing) == 0:
            return (yield from self._test_plateau(gain, work, self._info.plateau))
        return None

    def _mark(self, gain: Gain, work: Work) -> None:
        updates = len(self._costs)
        if self._marks:
            # An update's rollouts measure the gains before it, so the older gain is the safe one.
            since, older, then = self._marks[-1]
            cost = math.fsum(self._costs[since:]) / (updates - since)
            sound = work.failures.infinite == then.failures.infinite
            if sound and (self._best is None or cost < self._best[1]):
                self._best = older, cost
        self._marks.append((updates, gain, work))
        while len(self._marks) > 1 and self._marks[1][0] <= 0.75 * updates:
            self._marks.popleft()

    def _test_plateau(self, gain: Gain, work: Work, share: float) -> Steps[Ending | None]:
        costs = np.array(self._costs)
        _, second, third, last = np.array_split(costs, 4)
        start = costs[: max(4, len(costs) // 32)]
        (lately, doubt), (overall, overall_doubt) = _fall(third, last), _fall(start, last)
        # A wild first step makes the whole fall huge, so the cost's own size counts as well.
        slight = max(share / 5 * abs(last.mean()), 1e-3 * (second.mean() - last.mean()))
        level = abs(lately) + doubt <= share * overall and lately - doubt <= slight
        since, earlier, then = self._marks[0]
        if not (level and overall > overall_doubt and since <= 0.75 * len(costs)):
            return None

        # A short step falls slowly even on a steep slope, so look further along its way.
        lost = (work.failures.total - then.failures.total) / max(work.rollouts - then.rollouts, 1)
        count = max(self._states(work), min(3 / lost, _MOST_STATES) if lost else 0)
        starts, (here,) = yield from self._examine([gain], int(count), work)
        fell = (work.failures.infinite - then.failures.infinite) / (work.rollouts - then.rollouts)
        if failing := max(fell, float(np.mean(~np.isfinite(here)))):
            return Ending(
                "stopped",
                f"The cost of the rollouts that work has levelled off, but {failing:.1%} of them "
                "fail at this gain. Charge a finite cost for a failure, or use method=auto.",
            )
        before = 0.0
        for reach in 4.0 ** np.arange(16):
            further = gain + reach * (gain - earlier)
            further = further if self._info.bounds is None else further.clip(*self._info.bounds)
            (there,) = yield from trials.measure(further[None], *starts, self._horizon)
            rise, error = trials.mean_and_error(there - here)
            if -rise > slight + 2 * error:
                return None
            if rise >= before:
                break
            before = rise
        return Ending("converged", "The measured cost has levelled off (stop.plateau).")

    def conclude(
        self, state: PaperState, ending: Ending, work: Work, allowance: float
    ) -> Steps[Conclusion]:
        last, initial = self.report(state).gain, self._info.initial_gain
        if not self._costs:
            return Conclusion(ending, last)
        recent = float(np.mean(self._costs[-_WINDOW:]))
        if ending.status in ("stopped", "converged") and self._running_away(recent):
            ending = RUNAWAY
        elif ending.status == "stopped" and self._unmoved(last):
            ending = ending._replace(message=f"{ending.message} {_UNMOVED}")

        # They are in order of preference, for where they cannot be measured.
        gains = [last, *([self._best[0]] if self._best else []), initial]
        blown_up = recent > 10 * self._scale > 0
        if ending == RUNAWAY:
            gains = [initial]
        elif ending.status in ("diverged", "failed") or not np.isfinite(last).all():
            gains = gains[1:]
        elif ending.status == "converged":
            gains = [last, initial]
        count = int(min(self._states(work), allowance / len(gains)))
        if count < 2:
            if not blown_up or gains[0] is not last:
                return Conclusion(ending, gains[0])
            return Conclusion(_BLOWN_UP if ending.status == "stopped" else ending, gains[1])

        _, costs = yield from self._examine(gains, count, work)
        means = [trials.mean_and_error(row)[0] for row in costs]
        choice = trials.best_of(costs)
        if gains[0] is last and (choice or math.isinf(means[0])):
            ending = _demoted(ending, costs[0], means[choice], blown_up)
        return Conclusion(ending, gains[choice], *trials.mean_and_error(costs[choice]))

    def _examine(
        self, gains: list[Gain], count: int, work: Work
    ) -> Steps[tuple[tuple[np.ndarray, np.ndarray], Float[np.ndarray, "gains states"]]]:
        """Fresh starts, and the gains' costs from them. Two will do if they make no difference."""
        random = np.random.default_rng([self._info.seed, len(self._costs), count])
        (states, seeds), stacked = self._info.starts.draw(random, count), np.array(gains)
        costs = yield from trials.measure(stacked, states[:2], seeds[:2], self._horizon)
        alike = np.isfinite(costs).all() and np.array_equal(*costs.T) and not work.failures.total
        if not alike or np.array_equal(*np.abs(states[:2])):  # The cost of −ζ may be that of ζ.
            rest = yield from trials.measure(stacked, states[2:], seeds[2:], self._horizon)
            costs = np.hstack([costs, rest])
        return (states[: costs.shape[1]], seeds[: costs.shape[1]]), costs

    @staticmethod
    def _states(work: Work) -> int:
        return min(max(work.rollouts // 20, 8), _MOST_STATES)

    def _unmoved(self, gain: Gain) -> bool:
        return np.array_equal(gain, self._info.initial_gain)

    def _running_away(self, recent: float) -> bool:
        if len(self._costs) < 4 or not recent < -1e3 * self._scale:
            return False
        _, second, third, last = (part.mean() for part in np.array_split(np.array(self._costs), 4))
        return bool(third - last > second - third > 0)


def _fall(first: np.ndarray, second: np.ndarray) -> tuple[float, float]:
    """From one mean to the next, with two standard errors."""
    error = math.sqrt(first.var(ddof=1) / len(first) + second.var(ddof=1) / len(second))
    return float(first.mean() - second.mean()), 2 * error


def _demoted(ending: Ending, costs: np.ndarray, kept: float, blown_up: bool) -> Ending:
    """The ending of a run whose last gain, with these costs, failed its examination."""
    if blown_up:
        return _BLOWN_UP
    failing = np.mean(~np.isfinite(costs))
    fault = f"fails from {failing:.0%} of fresh initial states" if failing else "costs more"
    outcome = "an earlier one is kept" if math.isfinite(kept) else "no earlier one is sound"
    message = f"{ending.message} The last gain {fault}, and {outcome}."
    return Ending("stopped" if math.isfinite(kept) else "diverged", message)
