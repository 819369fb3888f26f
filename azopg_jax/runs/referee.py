"""Judging each update by the model, where there is one. Nothing here reaches the method."""

import math
from typing import NamedTuple

import numpy as np

from azopg_jax.analysis import truth
from azopg_jax.analysis.wellposed import obstacle
from azopg_jax.methods.base import Gain
from azopg_jax.problems.lqr import LQR
from azopg_jax.runs.journal import Journal
from azopg_jax.status import Ending

_REMEDY = "Lower method.step_size, raise method.batch_size, or use method=auto."


class Reading(NamedTuple):
    gain: Gain
    cost: float
    gap: float = math.nan


class Referee:
    """Unless the method is `safeguarded`, instability ends the run."""

    def __init__(
        self, problem: LQR, optimal_cost: float | None, target: float | None, safeguarded: bool
    ) -> None:
        self._problem = problem
        self._target = target
        self._safeguarded = safeguarded
        self._optimal = math.nan if optimal_cost is None else optimal_cost
        self._initial = truth.cost(problem, problem.initial_gain)
        excess = self._initial - self._optimal
        # A start at the optimum leaves only round-off to divide by.
        usable = 1e-9 * abs(self._optimal) < excess < math.inf
        self._unit = excess if usable else abs(self._optimal) or 1.0

    def read(self, gains: list[Gain]) -> list[Reading]:
        costs = truth.costs(self._problem, np.array(gains)).tolist()
        return [
            Reading(gain, cost, (cost - self._optimal) / self._unit)
            for gain, cost in zip(gains, costs, strict=True)
        ]

    def judge(self, reading: Reading, journal: Journal) -> Ending | None:
        """Called once the reading is in the journal."""
        if reading.cost < journal.best_cost:
            journal.best_gain = reading.gain
            journal.best_cost = reading.cost
        if self._target is not None and reading.gap <= self._target:
            return Ending("converged", f"The gap reached its target of {self._target:g}.")
        if math.isinf(reading.cost) and not self._safeguarded:
            lost = f"Update {journal.last.version:,} lost stability, so the best gain is kept."
            return Ending("diverged", f"{lost} {_REMEDY}")
        return None

    def conclude(self, ending: Ending, gain: Gain, journal: Journal) -> tuple[Ending, Reading]:
        """The final word, and the gain to return, which is never worse than the initial one."""
        last, best = self.read([gain, journal.best_gain])
        if self._safeguarded:
            if math.isinf(last.cost) and ending.status in ("converged", "stopped"):
                ending = Ending("diverged", "The gain is at the very edge of stability, at best.")
            cause = obstacle(self._problem) if ending.status == "diverged" else ""
            return ending._replace(message=ending.message + cause), last
        if ending.status in ("diverged", "failed"):
            return ending, best
        if not last.cost > self._initial + 1e-9 * abs(self._initial):
            return ending, last
        message = f"{ending.message} The last gain is worse than the first, so the best is kept."
        return ending._replace(message=message), best
