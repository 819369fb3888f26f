"""The paper's method on a plant with no model, where only rollouts can say how it is going."""

import collections
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from azopg_jax.errors import log
from azopg_jax.methods.base import (
    Conclusion,
    Estimates,
    Estimating,
    Parameters,
    Past,
    ProblemInfo,
    Report,
    Steps,
    Trials,
)
from azopg_jax.methods.paper import constants
from azopg_jax.methods.paper.algorithm import PaperMethod, PaperState, Updater
from azopg_jax.methods.shared import statistics, trials
from azopg_jax.status import RUNAWAY, Ending, Work

_BLOWN_UP = Ending(
    "diverged",
    "The measured cost has blown up, so the best gain is kept. Start from a stabilising gain, and "
    "lower method.step_size or raise method.batch_size.",
)
_UNMOVED = (
    "The gain has never moved, as both rollouts of every pair cost the same. If the cost is "
    "rounded or steps, raise method.radius, or use method=auto."
)


class _Milestone(NamedTuple):
    updates: int
    parameters: Parameters
    work: Work


class MeasuredPaper(PaperMethod):
    examines = True

    def __init__(
        self,
        estimator: Estimating,
        updater: Updater,
        batch_size: int,
        info: ProblemInfo,
        horizon: float,
    ) -> None:
        super().__init__(estimator, updater, batch_size)
        self.tasks = {**self.tasks, "costs": trials.CostTask()}
        self._info = info
        self._horizon = horizon
        self._costs: list[float] = []
        self._scale = 0.0
        """The size of the first cost that was not zero."""
        self._milestones: collections.deque[_Milestone] = collections.deque()
        """Of the last part of the run."""
        self._best: tuple[Parameters, float] | None = None

    def warm_up(self, state: PaperState) -> list[Estimates | Trials]:
        sample = self._info.initial_states.draw(np.random.default_rng(0), 1)
        example = trials.ask(self._info.initial_parameters[None], *sample, 1)
        return [*super().warm_up(state), example]

    def prepare(self, state: PaperState, past: Past) -> Steps[PaperState]:
        # The last of them is in the state, and is noted by the review that follows.
        self._costs = past.costs[:-1].tolist()
        self._best = past.best
        self._milestones.clear()
        self._scale = next((abs(cost) for cost in self._costs if cost), 0.0)
        return (yield from super().prepare(state, past))

    def report(self, state: PaperState) -> Report:
        return super().report(state)._replace(best=self._best)

    def review(self, state: PaperState, work: Work) -> Steps[Ending | None]:
        if not math.isnan(cost := float(np.asarray(state.measured_cost))):
            self._costs.append(cost)
            self._scale = self._scale or abs(cost)
        updates = len(self._costs)
        if abs(cost) > constants.WITHOUT_BOUND * self._scale > 0:
            return _BLOWN_UP if cost > 0 else RUNAWAY
        # Testing ever more rarely keeps the work, and the chance of a fluke, in bounds.
        spacing = max(constants.WINDOW, 2 ** (updates.bit_length() - 5))
        if self._milestones and updates % spacing:
            return None
        parameters = self.report(state).parameters
        if not np.isfinite(parameters).all():
            return _BLOWN_UP
        self._add_milestone(_Milestone(updates, parameters, work))
        if updates == constants.PLATEAU_TEST_INTERVAL and self._unmoved(parameters):
            log.warning(_UNMOVED)
        due = updates and updates % max(constants.PLATEAU_TEST_INTERVAL, spacing) == 0
        if self._info.plateau and due:
            return (yield from self._test_plateau(parameters, work, self._info.plateau))
        return None

    def _add_milestone(self, new: _Milestone) -> None:
        milestones = self._milestones
        if milestones:
            # An update's rollouts measure the gains before it, so the older gain is the safe one.
            last = milestones[-1]
            cost = math.fsum(self._costs[last.updates :]) / (new.updates - last.updates)
            all_finite = new.work.failures.infinite == last.work.failures.infinite
            if all_finite and (self._best is None or cost < self._best[1]):
                self._best = last.parameters, cost
        milestones.append(new)
        while (
            len(milestones) > 1
            and milestones[1].updates <= (1 - constants.RECENT_SHARE) * new.updates
        ):
            milestones.popleft()

    def _test_plateau(
        self, parameters: Parameters, work: Work, share: float
    ) -> Steps[Ending | None]:
        costs = np.array(self._costs)
        _, second, third, last = np.array_split(costs, 4)
        recent, recent_error = _reduction(third, last)
        total, total_error = _reduction(costs[: max(4, len(costs) // 32)], last)
        # A wild first step makes the total reduction huge, so the cost's own size counts as well.
        negligible = max(share / 5 * abs(last.mean()), 1e-3 * (second.mean() - last.mean()))
        flat = abs(recent) + recent_error <= share * total and recent - recent_error <= negligible
        earlier = self._milestones[0]
        long_enough = earlier.updates <= (1 - constants.RECENT_SHARE) * len(costs)
        if not (flat and total > total_error and long_enough):
            return None

        rollouts = work.rollouts - earlier.work.rollouts
        count = self._n_samples(work)
        if failed := work.failures.total - earlier.work.failures.total:
            # Enough to expect three failures.
            count = max(count, int(min(3 / (failed / rollouts), constants.MAX_SAMPLES)))
        samples, (own_costs,) = yield from self._examine([parameters], count, work)
        infinite_rate = (work.failures.infinite - earlier.work.failures.infinite) / rollouts
        if failure_rate := max(infinite_rate, float(np.mean(~np.isfinite(own_costs)))):
            return Ending(
                "stopped",
                f"The cost of the rollouts that work has levelled off, but {failure_rate:.1%} of "
                "them fail at this gain. Charge a finite cost for a failure, or use method=auto.",
            )
        previous_rise = 0.0
        for stride in constants.EXTRAPOLATION_FACTOR ** np.arange(constants.MAX_EXTRAPOLATIONS):
            further = parameters + stride * (parameters - earlier.parameters)
            further = further.clip(*self._info.limits)
            (further_costs,) = yield from trials.measure(further[None], *samples, self._horizon)
            rise, error = statistics.mean_and_error(further_costs - own_costs)
            if -rise > negligible + 2 * error:
                return None
            if rise >= previous_rise:
                break
            previous_rise = rise
        return Ending("converged", "The measured cost has levelled off (stop.plateau).")

    def conclude(
        self, state: PaperState, ending: Ending, work: Work, allowance: float
    ) -> Steps[Conclusion]:
        last = self.report(state).parameters
        initial = self._info.initial_parameters
        if not self._costs:
            return Conclusion(ending, last)
        recent = float(np.mean(self._costs[-constants.WINDOW :]))
        if ending.status in ("stopped", "converged") and self._running_away(recent):
            ending = RUNAWAY
        elif ending.status == "stopped" and self._unmoved(last):
            ending = ending._replace(message=f"{ending.message} {_UNMOVED}")

        # They are in order of preference, for where they cannot be measured.
        candidates = [last, self._best[0], initial] if self._best else [last, initial]
        blown_up = recent > constants.BLOW_UP_FACTOR * self._scale > 0
        if ending == RUNAWAY:
            candidates = [initial]
        elif ending.status in ("diverged", "failed") or not np.isfinite(last).all():
            candidates = candidates[1:]
        elif ending.status == "converged":
            candidates = [last, initial]
        count = int(min(self._n_samples(work), allowance / len(candidates)))
        if count < 2:
            if not blown_up or candidates[0] is not last:
                return Conclusion(ending, candidates[0])
            return Conclusion(_BLOWN_UP if ending.status == "stopped" else ending, candidates[1])

        _, costs = yield from self._examine(candidates, count, work)
        means = [statistics.mean_and_error(row)[0] for row in costs]
        choice = statistics.best_of(costs)
        if candidates[0] is last and (choice or math.isinf(means[0])):
            ending = _demoted(ending, costs[0], means[choice], blown_up)
        return Conclusion(ending, candidates[choice], *statistics.mean_and_error(costs[choice]))

    def _examine(
        self, candidates: list[Parameters], count: int, work: Work
    ) -> Steps[tuple[trials.Sample, Float[np.ndarray, "candidates samples"]]]:
        """A fresh sample, and the costs on it. Two states will do if they make no difference."""
        random = np.random.default_rng([self._info.seed, len(self._costs), count])
        states, seeds = self._info.initial_states.draw(random, count)
        stacked = np.array(candidates)
        costs = yield from trials.measure(stacked, states[:2], seeds[:2], self._horizon)
        alike = np.isfinite(costs).all() and np.array_equal(*costs.T) and not work.failures.total
        if not alike or np.array_equal(*np.abs(states[:2])):  # The cost of −ζ may be that of ζ.
            rest = yield from trials.measure(stacked, states[2:], seeds[2:], self._horizon)
            costs = np.hstack([costs, rest])
        return (states[: costs.shape[1]], seeds[: costs.shape[1]]), costs

    @staticmethod
    def _n_samples(work: Work) -> int:
        return min(
            max(work.rollouts // constants.ROLLOUTS_PER_SAMPLE, constants.MIN_SAMPLES),
            constants.MAX_SAMPLES,
        )

    def _unmoved(self, parameters: Parameters) -> bool:
        return np.array_equal(parameters, self._info.initial_parameters)

    def _running_away(self, recent: float) -> bool:
        if len(self._costs) < 4 or not recent < -constants.RUNAWAY_FACTOR * self._scale:
            return False
        _, second, third, last = (part.mean() for part in np.array_split(np.array(self._costs), 4))
        return bool(third - last > second - third > 0)


def _reduction(first: np.ndarray, second: np.ndarray) -> tuple[float, float]:
    """From one mean to the next, with two standard errors."""
    error = math.sqrt(first.var(ddof=1) / len(first) + second.var(ddof=1) / len(second))
    return float(first.mean() - second.mean()), 2 * error


def _demoted(ending: Ending, costs: np.ndarray, kept: float, blown_up: bool) -> Ending:
    """The ending of a run whose last gain, with these costs, failed its examination."""
    if blown_up:
        return _BLOWN_UP
    failure_rate = np.mean(~np.isfinite(costs))
    fault = "costs more"
    if failure_rate:
        fault = f"fails from {failure_rate:.0%} of fresh initial states"
    outcome = "an earlier one is kept" if math.isfinite(kept) else "every earlier one fails too"
    message = f"{ending.message} The last gain {fault}, and {outcome}."
    return Ending("stopped" if math.isfinite(kept) else "diverged", message)
