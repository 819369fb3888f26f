"""Judging each update by the model, where there is one. Nothing here reaches the method."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from azopg_jax.analysis import truth
from azopg_jax.analysis.wellposed import obstacle
from azopg_jax.methods.base import Gain
from azopg_jax.problems.lqr import LQR
from azopg_jax.runs.journal import Journal
from azopg_jax.status import Ending, plants_named

_REMEDY = "Lower method.step_size, raise method.batch_size, or use method=auto."


class Reading(NamedTuple):
    gain: Gain
    cost: float
    gap: float = math.nan


class Referee:
    """Unless the method is `safeguarded`, instability ends the run."""

    def __init__(
        self,
        models: tuple[LQR, ...],
        initial_gain: Gain,
        optimal_cost: float | None,
        target: float | None,
        safeguarded: bool,
    ) -> None:
        """The cost is the mean over the `models`."""
        self._models = models
        self._target = target
        self._safeguarded = safeguarded
        self._optimal = math.nan if optimal_cost is None else optimal_cost
        self._initial = float(self.costs_of_each(initial_gain).mean())
        excess = self._initial - self._optimal
        # A start at the optimum leaves only round-off to divide by.
        usable = 1e-9 * abs(self._optimal) < excess < math.inf
        self._unit = excess if usable else abs(self._optimal) or 1.0

    def costs_of_each(self, gain: Gain) -> Float[np.ndarray, " plants"]:
        return np.array([truth.cost(model, gain) for model in self._models])

    def read(self, gains: list[Gain]) -> list[Reading]:
        costs = np.mean([truth.costs(each, np.array(gains)) for each in self._models], 0).tolist()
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
            lost = f"Update {journal.last.version:,} lost stability{self._where(reading.gain)}"
            return Ending("diverged", f"{lost}, so the best gain is kept. {_REMEDY}")
        return None

    def conclude(self, ending: Ending, gain: Gain, journal: Journal) -> tuple[Ending, Reading]:
        """The final word, and the gain to return, which is never worse than the initial one."""
        last, best = self.read([gain, journal.best_gain])
        if self._safeguarded:
            if math.isinf(last.cost) and ending.status in ("converged", "stopped"):
                ending = Ending("diverged", "The gain is at the very edge of stability, at best.")
            if where := self._where(gain):
                ending = ending.adding(f"The gain is unstable{where}.")
            causes = map(obstacle, self._models if ending.status == "diverged" else ())
            return ending._replace(message=ending.message + next(filter(None, causes), "")), last
        if ending.status in ("diverged", "failed"):
            return ending, best
        if not last.cost > self._initial + 1e-9 * abs(self._initial):
            return ending, last
        message = f"{ending.message} The last gain is worse than the first, so the best is kept."
        return ending._replace(message=message), best

    def _where(self, gain: Gain) -> str:
        """On which of several plants it is unstable."""
        unstable = np.isinf(self.costs_of_each(gain)) if len(self._models) > 1 else []
        return f" on {plants_named(unstable)}" if any(unstable) else ""
