"""From an engine's updates to a result."""

import dataclasses
import functools
import importlib.metadata
import math
import platform
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from azopg_jax.engines.master.channel import Channel, Update
from azopg_jax.errors import describe, listed, log
from azopg_jax.methods.base import Gain, Method, Tree, serve
from azopg_jax.problems.base import Problem
from azopg_jax.problems.bounds import bounds_reached
from azopg_jax.runs import policies
from azopg_jax.runs.journal import Journal
from azopg_jax.runs.referee import Reading, Referee
from azopg_jax.runs.result import Functions, History, Record, Result
from azopg_jax.status import IN_TURN, Ending
from azopg_jax.traits import PlantTrait

_PACKAGES = ("azopg-jax", "jax", "jaxlib", "diffrax", "optax", "numpy", "scipy")
_MOST_NAMED = 8


class _Now(NamedTuple):
    update: int
    rollouts: int
    seconds: float
    gain: Gain
    cost: float


class Now(_Now):
    """What a callback is shown after an update. The numbers are that row of the history."""

    offset: np.ndarray | None = None
    """It is no part of the tuple, which a callback may unpack."""


Callback = Callable[[Now], object]


@dataclasses.dataclass
class Monitor:
    method: Method[Tree]
    referee: Referee | None
    journal: Journal
    problem: Problem
    optimal_cost: float | None
    lower_bound: float | None
    settings: dict[str, Any]
    """As the result is to record them."""
    callback: Callback | None = None
    remarks: Sequence[str] = ()
    """Sentences that the result needs, to be read rightly."""
    functions: Mapping[str, Callable[..., Any]] = dataclasses.field(default_factory=dict)
    """The user's own among the settings, by key."""
    ending: Ending | None = None
    """Set once the referee has ended the run. Whatever the engine did after that is overrun."""
    request: Ending | None = None
    """Set once the callback wants the run to end."""

    def observe(self, updates: list[Update], stride: int = 1) -> None:
        """Note consecutive updates. The last is measured, and every `stride`-th before it."""
        if self.ending or not updates:
            return
        reports = [self.method.report(update.state) for update in updates]
        journal = self.journal
        referee = self.referee
        noted = max(len(self.journal), 1)
        readings: list[Reading | None] = [None] * len(updates)
        gains = self.problem.as_gains(np.array([report.parameters for report in reports]))
        if referee:
            readings[::-stride] = referee.read(list(gains[::-stride]))
        elif best := reports[-1].best:
            journal.best_gain = self.problem.as_gains(best[0])
            journal.best_cost = best[1]
        for update, gain, report, read in zip(updates, gains, reports, readings, strict=True):
            measured = report.measured_cost
            reading = read or Reading(gain, math.nan if referee else measured)
            journal.add(update, reading.cost, reading.gap, measured)
            if self.callback and update.version >= noted and not self.request:
                self._call_back(self.callback, update, reading)
            if referee and read and (ending := referee.judge(read, journal)):
                self.ending = ending
                return

    def _call_back(self, callback: Callback, update: Update, reading: Reading) -> None:
        place = update.version, update.work.rollouts, update.seconds
        gain, offset = self.problem.split(reading.gain)
        now = Now(*place, gain, reading.cost)
        now.offset = offset
        try:
            answer = callback(now)
        except Exception as error:
            log.debug("The callback failed.", exc_info=True)
            self.request = Ending("failed", f"The callback raised {describe(error)}")
        else:
            # Only True: a lambda that plots or writes returns something too.
            if answer is True or (getattr(answer, "dtype", None) == "bool" and answer):
                self.request = Ending("stopped", "The callback ended the run.")

    def update_books(self, channel: Channel) -> None:
        """Take in the work that has been done since the last update."""
        latest = channel.latest
        if not (self.ending or channel.updates) and latest.version == self.journal.last.version:
            self.journal.last = latest

    def result(self, channel: Channel) -> Result:
        """Once the channel is closed, or the referee has ended the run."""
        journal = self.journal
        if not len(journal):
            self.observe([journal.last])
        self.update_books(channel)
        last = journal.last
        conclusion = channel.conclusion
        if self.ending or conclusion is None:
            ending = self.ending or channel.ending
            assert ending is not None
            conclusion = serve(self.method.conclude(last.state, ending, last.work, 0))
        ending = conclusion.ending
        reading = Reading(self.problem.as_gains(conclusion.parameters), conclusion.cost)
        if self.referee:
            ending, reading = self.referee.conclude(ending, reading.gain, journal)
        plant_costs = conclusion.plant_costs
        if self.referee and PlantTrait.ENSEMBLE in self.problem.traits:
            plant_costs = self.referee.costs_of_each(reading.gain)
        if conclusion.idle:
            ending = ending.adding(self._naming_idle(conclusion.idle))
        if others := [index for index in conclusion.undetermined if index not in conclusion.idle]:
            ending = ending.adding(f"The trials do not determine {_listed(self._names(others))}.")
        ranges = None
        if conclusion.ranges is not None:
            ends = map(tuple, conclusion.ranges.T.tolist())
            ranges = dict(zip(self._names(range(len(conclusion.parameters))), ends, strict=True))
        ending = self._reworded(ending, reading, channel)
        gain, offset = self.problem.split(reading.gain)
        history = History.from_table(journal.table())
        settings = self.settings
        if channel.in_turn:  # A replay still needs the workers that the run was planned for.
            engine = settings["engine"]
            settings = settings | {"workers_asked": engine["workers"]}
            settings["engine"] = engine | {"workers": 1}
        return Result(
            status=ending.status,
            message=ending.message,
            gain=gain,
            offset=offset,
            parameters=self.problem.as_given(reading.gain),
            policy=policies.trained(self.problem, reading.gain),
            constraints=conclusion.constraints,
            ranges=ranges,
            undetermined=tuple(self._names(conclusion.undetermined)),
            plant_costs=plant_costs,
            _functions=Functions(self.functions),
            cost=_known(reading.cost),
            cost_error=None if self.referee else _known(conclusion.error),
            optimal_cost=self.optimal_cost,
            lower_bound=self.lower_bound,
            gap=_known(reading.gap),
            updates=last.version,
            rollouts=last.work.rollouts,
            seconds=last.seconds,
            clock=journal.clock,
            max_staleness=int(history.max_staleness.max()),
            estimates=last.tally,
            failures=last.work.failures,
            overrun_rollouts=channel.latest.work.rollouts - last.work.rollouts,
            exit_code=ending.exit_code,
            replayable=journal.replayable,
            settings=settings,
            versions=dict(_versions()),
            history=history,
            record=Record(journal.record()),
        )

    def _names(self, entries: Iterable[int]) -> list[str]:
        columns = self.problem.initial_gain.shape[1]
        return [self.problem.entry_name(*divmod(index, columns)) for index in entries]

    def _naming_idle(self, idle: tuple[int, ...]) -> str:
        names = self._names(idle)
        if len(names) == 1:
            return f"{names[0]} has no effect here, so it keeps its initial value."
        return f"{_listed(names)} have no effect here, so they keep their initial values."

    def _reworded(self, ending: Ending, reading: Reading, channel: Channel) -> Ending:
        """With what only the monitor knows: whether anything was measured, and what was kept."""
        # A method calls a gain unstable until it has seen otherwise.
        stable = self.method.safeguarded and self.referee and math.isfinite(reading.cost)
        cut_short = channel.ending and channel.ending.status == "stopped"
        if ending.status == "diverged" and cut_short and stable:
            ending = channel.ending or ending
        if not channel.rollouts and channel.latest.work.rollouts and ending.status != "interrupted":
            ending = ending.adding("No rollout had come back yet.")
        in_turn = IN_TURN if channel.in_turn else ""
        for remark in (bounds_reached(self.problem, reading.gain), *self.remarks, in_turn):
            if remark:
                ending = ending.adding(remark)
        said = re.search(r"initial gain(, which)? is kept", ending.message)
        if np.array_equal(reading.gain, self.problem.initial_gain) and not said:
            start = "initial policy" if self.problem.chosen_policy else "initial gain"
            start = "start" if self.problem.terms else start
            ending = ending.adding(f"The {start} is returned.")
        return ending


def _listed(names: list[str]) -> str:
    if len(names) > _MOST_NAMED:
        names = [*names[:_MOST_NAMED], f"{len(names) - _MOST_NAMED} more"]
    return listed(names)


def _known(value: float) -> float | None:
    return None if math.isnan(value) else float(value)


@functools.cache
def _versions() -> dict[str, str]:
    versions = {name: importlib.metadata.version(name) for name in _PACKAGES}
    return {"python": platform.python_version(), **versions}
