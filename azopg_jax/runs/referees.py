"""Measuring each update, and calling the end of a run. Nothing here reaches the method."""

import collections
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from azopg_jax.analysis import truth
from azopg_jax.methods.base import Report
from azopg_jax.problems.lqr import LQR
from azopg_jax.runs.journal import Journal
from azopg_jax.status import Ending

_REMEDY = "Lower method.step_size, raise method.batch_size, or use method=auto."


class Reading(NamedTuple):
    gain: Float[np.ndarray, "m n"]
    cost: float
    gap: float = math.nan


class Referee:
    """With no model, for a method that verifies its own gains and has its own stopping test."""

    def read(self, reports: list[Report]) -> list[Reading]:
        return [Reading(report.gain, report.measured_cost) for report in reports]

    def judge(self, reading: Reading, journal: Journal) -> Ending | None:
        """Called once the reading is in the journal."""
        return None

    def conclude(self, ending: Ending, report: Report, journal: Journal) -> tuple[Ending, Reading]:
        """The final word, and the gain to return."""
        return _check_verified(ending, report), self.read([report])[0]


def _check_verified(ending: Ending, report: Report) -> Ending:
    if ending.status == "stopped" and math.isnan(report.measured_cost):
        return Ending("diverged", f"{ending.message} No stabilising gain had been verified yet.")
    if ending.status == "diverged" and not math.isnan(report.measured_cost):
        return Ending("stopped", "The gain is stabilising, but no rollout near it stays finite.")
    return ending


class ModelReferee(Referee):
    """Judges by the true cost. Unless the method is `safeguarded`, instability ends the run."""

    def __init__(
        self, problem: LQR, optimal_cost: float | None, target: float | None, safeguarded: bool
    ) -> None:
        self._problem, self._target, self._safeguarded = problem, target, safeguarded
        self._optimal = math.nan if optimal_cost is None else optimal_cost
        excess = truth.cost(problem, problem.initial_gain) - self._optimal
        # A start at the optimum leaves only round-off to divide by.
        usable = 1e-9 * abs(self._optimal) < excess < math.inf
        self._unit = excess if usable else abs(self._optimal) or 1.0

    def read(self, reports: list[Report]) -> list[Reading]:
        costs = truth.costs(self._problem, np.array([report.gain for report in reports])).tolist()
        return [
            Reading(report.gain, cost, (cost - self._optimal) / self._unit)
            for report, cost in zip(reports, costs, strict=True)
        ]

    def judge(self, reading: Reading, journal: Journal) -> Ending | None:
        if reading.cost < journal.best_cost:
            journal.best_gain, journal.best_cost = reading.gain, reading.cost
        if self._target is not None and reading.gap <= self._target:
            return Ending("converged", f"The gap reached its target of {self._target:g}.")
        if math.isinf(reading.cost) and not self._safeguarded:
            lost = f"Update {journal.last.version:,} lost stability, so the best gain is kept."
            return Ending("diverged", f"{lost} {_REMEDY}")
        return None

    def conclude(self, ending: Ending, report: Report, journal: Journal) -> tuple[Ending, Reading]:
        reading = self.read([report])[0]
        if self._safeguarded:
            return _check_verified(ending, report), reading
        if ending.status in ("diverged", "failed") or math.isinf(reading.cost):
            reading = self.read([report._replace(gain=journal.best_gain)])[0]
        return ending, reading


class MeasuredReferee(Referee):
    """With no model and no probes, all there is to go on is the noisy cost of the rollouts."""

    _WINDOW = 20
    _TEST_EVERY = 32

    def __init__(self, plateau: float | None) -> None:
        self._plateau = plateau
        self._gains: collections.deque[np.ndarray] = collections.deque(maxlen=self._WINDOW + 1)

    def judge(self, reading: Reading, journal: Journal) -> Ending | None:
        self._gains.append(reading.gain)
        updates = journal.last.version
        if updates == 0:
            return None
        recent = self._recent_cost(journal)
        # An update's rollouts measure the gains before it, so the window's oldest is the safe one.
        if updates == 1 or (len(self._gains) > self._WINDOW and recent < journal.best_cost):
            journal.best_gain, journal.best_cost = self._gains[0], recent
        if reading.cost > 1e9 * self._first(journal) > 0 or not np.isfinite(reading.gain).all():
            return self._diverged()
        # Testing ever more rarely keeps the work, and the chance of a fluke, in bounds.
        every = max(self._TEST_EVERY, 2 ** (updates.bit_length() - 5))
        if self._plateau and updates % every == 0 and self._levelled_off(journal, self._plateau):
            return Ending("converged", "The measured cost has levelled off (stop.plateau).")
        return None

    def conclude(self, ending: Ending, report: Report, journal: Journal) -> tuple[Ending, Reading]:
        updates = journal.last.version
        if updates == 0:
            return ending, Reading(report.gain, math.nan)
        recent = self._recent_cost(journal)
        if ending.status == "stopped" and recent > 10 * self._first(journal) > 0:
            ending = self._diverged()
        if ending.status in ("diverged", "failed"):
            return ending, Reading(journal.best_gain, journal.best_cost)
        rows = min(updates, max(self._WINDOW, updates // 8))
        return ending, Reading(report.gain, float(journal.column("cost", rows).mean()))

    def _recent_cost(self, journal: Journal) -> float:
        return float(journal.column("cost", min(self._WINDOW, journal.last.version)).mean())

    def _first(self, journal: Journal) -> float:
        return abs(journal.cell("cost", 1))

    @staticmethod
    def _diverged() -> Ending:
        return Ending(
            "diverged",
            "The measured cost has blown up, so the best gain is kept. Start from a stabilising "
            "gain, and lower method.step_size or raise method.batch_size.",
        )

    @staticmethod
    def _levelled_off(journal: Journal, share: float) -> bool:
        costs = journal.column("cost")[1:]
        start, (_, _, before, after) = costs[: max(4, len(costs) // 32)], np.array_split(costs, 4)

        def fall(first: np.ndarray, second: np.ndarray) -> tuple[float, float]:
            error = math.sqrt(first.var(ddof=1) / len(first) + second.var(ddof=1) / len(second))
            return float(first.mean() - second.mean()), 2 * error

        (lately, doubt), (overall, overall_doubt) = fall(before, after), fall(start, after)
        return overall > overall_doubt and abs(lately) + doubt <= share * overall
