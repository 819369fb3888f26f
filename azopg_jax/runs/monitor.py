"""From an engine's updates to a result."""

import dataclasses
import functools
import importlib.metadata
import math
import platform
from typing import Any

from azopg_jax.engines.dispatch import Tally
from azopg_jax.engines.feed import Update
from azopg_jax.methods.base import Method
from azopg_jax.runs.journal import Journal
from azopg_jax.runs.referees import Reading, Referee
from azopg_jax.runs.result import History, Record, Result
from azopg_jax.status import Ending

_PACKAGES = ("azopg-jax", "jax", "jaxlib", "diffrax", "optax", "numpy", "scipy")


@dataclasses.dataclass
class Monitor:
    method: Method
    referee: Referee
    journal: Journal
    optimal_cost: float | None
    max_seconds: float | None
    settings: dict[str, Any]
    """As the result is to record them."""
    ending: Ending | None = None
    """Set once an update has ended the run. Whatever the engine did after that is overrun."""

    def observe(self, updates: list[Update], stride: int = 1) -> None:
        """Note consecutive updates. The last is measured, and every `stride`-th before it."""
        if self.ending or not updates:
            return
        reports = [self.method.report(update.state) for update in updates]
        measured = range(len(updates))[::-stride]
        readings = dict(zip(measured, self.referee.read(reports[::-stride]), strict=True))
        budget, journal = self.max_seconds, self.journal
        for index, (update, report) in enumerate(zip(updates, reports, strict=True)):
            if (
                budget is not None
                and update.seconds > budget
                and update.version >= len(journal) > 0
            ):
                self.ending = out_of_time(budget)
                return
            reading = readings.get(index, Reading(report.gain, math.nan))
            rollouts = self._rollouts(update.tally, report.probes)
            journal.add(update, rollouts, reading.cost, reading.gap, report.measured_cost)
            if index in readings and (ending := self.referee.judge(reading, journal)):
                self.ending = ending
                return

    def result(self, ending: Ending, final: Tally | None = None) -> Result:
        """`ending` and `final` are the engine's, and give way to an earlier end."""
        journal, overrun = self.journal, 0
        if not len(journal):
            self.observe([journal.last])
        if final and self.ending:
            overrun = self._rollouts(final, 0) - self._rollouts(journal.last.tally, 0)
        elif final:
            journal.last = journal.last._replace(tally=final)
        last = journal.last
        report = self.method.report(last.state)
        ending, reading = self.referee.conclude(self.ending or ending, report, journal)
        history = History.from_table(journal.table())
        return Result(
            status=ending.status,
            message=ending.message,
            gain=reading.gain.copy(),
            cost=None if math.isnan(reading.cost) else reading.cost,
            optimal_cost=self.optimal_cost,
            gap=None if math.isnan(reading.gap) else reading.gap,
            updates=last.version,
            rollouts=self._rollouts(last.tally, report.probes),
            seconds=last.seconds,
            clock=journal.clock,
            max_staleness=int(history.max_staleness.max()),
            estimates=last.tally,
            overrun_rollouts=overrun,
            exit_code=ending.exit_code,
            replayable=journal.replayable,
            settings=self.settings,
            versions=dict(_versions()),
            history=history,
            record=Record(journal.record()),
        )

    def _rollouts(self, tally: Tally, probes: int) -> int:
        return tally.received * self.method.rollouts_per_estimate + probes


def out_of_time(limit: float) -> Ending:
    return Ending("stopped", f"The budget of {limit:g} s ran out (stop.max_seconds).")


@functools.cache
def _versions() -> dict[str, str]:
    versions = {name: importlib.metadata.version(name) for name in _PACKAGES}
    return {"python": platform.python_version(), **versions}
