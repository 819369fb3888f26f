"""Tuning by hand. The folder is the whole state, and every method reads it anew, under a lock."""

import contextlib
import dataclasses
import math
import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple, NoReturn

import numpy as np

from azopg_jax.assembly import Assembly, Rig, settings_for
from azopg_jax.engines.master.channel import Channel
from azopg_jax.errors import InputError, log
from azopg_jax.methods.tuning import by_hand, core, safety
from azopg_jax.methods.tuning.method import TuningMethod
from azopg_jax.methods.tuning.state import TunerState
from azopg_jax.methods.tuning.trial_log import CallStatus
from azopg_jax.output import Output, Reporting
from azopg_jax.problems.bounds import BoundsLike
from azopg_jax.problems.tuning import experiments
from azopg_jax.problems.tuning.problem import Tuning
from azopg_jax.runs.checkpoint import Checkpoint
from azopg_jax.runs.folder import CHECKPOINT, RESULT, claim
from azopg_jax.runs.journal import Journal
from azopg_jax.runs.result import Result
from azopg_jax.status import Ending, Failures, Work
from azopg_jax.system.blas import serial_if_small


class Trial(NamedTuple):
    """An experiment that a `Study` asks for.

    >>> Trial(1, {"kp": 0.5}, None).parameters
    {'kp': 0.5}

    Attributes:
        number: To tell it by. It counts from one, as `call` in `calls.csv` does.
        parameters: In the form that the study was given them.
        case: The one to run them in, or None.
    """

    number: int
    parameters: Any
    case: Any


class Study:
    """Tune a rig by hand: ask for a trial, run it, and tell what it gave.

    All that it is told is on disk at once, and several processes may share the folder.

    >>> import tempfile
    >>> import azopg_jax as az
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     study = az.Study(folder, {"kp": 1.0}, cost="squares")
    ...     for _ in range(6):
    ...         trial = study.ask()
    ...         study.tell(trial.number, [trial.parameters["kp"] - 2, 1])
    ...     round(study.result(plots=False).parameters["kp"], 1)
    2.0

    Args:
        folder: A new one, or that of a study to go on with. The cost, the constraints, the bounds
            and the cases may have changed.
        parameters: As for a `Tuning`, like the next nine.
        bounds: For the parameters that have none of their own.
        cases: Each trial is in one of them.
        worst: Whether the cost is the largest over the cases.
        cost: From the signals to the cost. With None, the cost itself is told.
        constraints: By name, functions of the signals that must be at most zero.
        time: The name of the signal that holds the time.
        duration: How long a whole log lasts.
        safe: Whether to ask only for trials that are predicted to meet the constraints.
        earlier: Experiments to `add`, unless they are there.
        seed: It fixes the trials that are asked for.
    """

    def __init__(
        self,
        folder: str | os.PathLike[str],
        parameters: Any,
        *,
        bounds: BoundsLike | None = None,
        cases: Iterable[Any] | None = None,
        worst: bool = False,
        cost: str | Callable[[Any], Any] | None = None,
        constraints: Mapping[str, Callable[[Any], Any]] | None = None,
        time: str | None = None,
        duration: float | None = None,
        safe: bool = False,
        earlier: Iterable[tuple[Any, ...]] = (),
        seed: int = 0,
    ) -> None:
        self.folder = Path(folder).absolute()
        self._problem = Tuning(
            _no_simulator,
            parameters,
            bounds=bounds,
            cases=cases,
            worst=worst,
            cost=cost,
            constraints=constraints,
            time=time,
            duration=duration,
            safe=safe,
        )
        added = list(map(self._problem.as_earlier, earlier))
        settings = settings_for(self._problem, None, None, seed=seed)
        rig = Rig(self._problem, settings)
        self._assembly = Assembly(rig, settings, workers=1)
        method = self._assembly.method
        assert isinstance(method, TuningMethod)
        method.config = dataclasses.replace(method.config, is_study=True)
        self._config = method.config
        with self._opened() as journal:
            for experiment in added:
                self._note(journal, by_hand.add(self._config, journal.last.state, experiment))
            if added or not (self.folder / CHECKPOINT).exists():
                self._save(journal)

    def __repr__(self) -> str:
        return f"Study({str(self.folder)!r}, {', '.join(self._problem.form.names)})"

    @property
    def open_trials(self) -> list[Trial]:
        """Those that have been asked for, and neither told nor given up."""
        with self._opened() as journal:
            state = journal.last.state
            return [self._trial(state, ticket) for ticket in by_hand.handed_out(state)]

    def ask(self) -> Trial:
        """The next trial. Others may still be open."""
        with self._opened() as journal:
            state, ticket = by_hand.ask(self._config, journal.last.state)
            self._note(journal, state)
            self._save(journal)
        return self._trial(state, ticket)

    def tell(self, number: int, signals: Any, *, parameters: Any = None) -> None:
        """What an open trial gave. If that is refused, nothing changes.

        Args:
            number: The trial's.
            signals: Its log, or its cost if the study has no `cost`. `math.inf` if it tripped.
            parameters: Those that were really run, if they were others.
        """
        problem = self._problem
        with self._opened() as journal:
            state = journal.last.state
            ticket = by_hand.ticket_of(state, number)
            result = experiments.as_result(signals, problem.signals, problem.time)
            row = None if parameters is None else experiments.as_row(problem.space, parameters)
            self._note(journal, by_hand.tell(self._config, state, ticket, result, row))
            self._save(journal)
            self._warn(journal.last.state, ticket)

    def add(self, parameters: Any, signals: Any, case: Any = None) -> None:
        """An experiment that was not asked for. Adding the same one again changes nothing."""
        experiment = self._problem.experiment(parameters, signals, case)
        with self._opened() as journal:
            self._note(journal, by_hand.add(self._config, journal.last.state, experiment))
            self._save(journal)

    def give_up(self, number: int) -> None:
        """An open trial will not be run. That says nothing against its parameters."""
        with self._opened() as journal:
            state = journal.last.state
            self._note(journal, core.give_up(self._config, state, by_hand.ticket_of(state, number)))
            self._save(journal)

    def result(self, plots: bool = True) -> Result:
        """The best trial so far. It writes the files of a run, and with `plots` its figures."""
        with self._opened() as journal:
            last = journal.last
            channel = Channel(last)
            told = "1 trial has" if last.version == 1 else f"{last.version} trials have"
            ending = Ending(
                "stopped", f"{told} been told. A study shows no minimum, and can go on."
            )
            fault = safety.fault(self._config, last.state)
            channel.close(Ending("failed", fault) if fault else ending)
            result = self._assembly.monitor(journal).result(channel)
            return Output(self._assembly, journal, Reporting(self.folder, plots=plots)).save(result)

    @contextlib.contextmanager
    def _opened(self) -> Iterator[Journal]:
        with contextlib.ExitStack() as stack:
            stack.enter_context(claim(self.folder, fresh=False, waits=True))
            stack.enter_context(serial_if_small(self._config.d))
            journal = self._stored() if (self.folder / CHECKPOINT).exists() else self._new()
            if fault := journal.last.state.fault:
                raise InputError(fault.replace("resume the run", "open the study again"))
            yield journal

    def _stored(self) -> Journal:
        stored = Checkpoint(self.folder)
        stored.problem(self._problem)
        if (seed := stored.settings["seed"]) != self._config.seed:
            raise InputError(f"The study in {self.folder} has seed={seed}. Give the same.")
        return stored.journal(self._assembly.method, self._problem)

    def _new(self) -> Journal:
        if any((self.folder / name).exists() for name in (RESULT, "calls.csv")):
            raise InputError(
                f"{self.folder} holds a run, but its {CHECKPOINT} is gone. Restore that, or choose "
                "another folder."
            )
        journal = self._assembly.new_journal()
        journal.replayable = False
        journal.add(journal.last, math.nan, math.nan, math.nan)
        journal.last = journal.last._replace(
            state=self._assembly.method.reopened(journal.last.state)
        )
        return journal

    def _note(self, journal: Journal, state: TunerState) -> None:
        """Each call that is told is an update."""
        last = journal.last
        before, told = (len(each.log.calls_with(CallStatus.DONE)) for each in (last.state, state))
        if told == before:
            journal.last = last._replace(state=state)
            return
        tripped = int(np.isinf(state.log.call_values[:, 0]).sum())
        work = Work(last.work.rollouts + 1, Failures(infinite=tripped))
        cost = self._assembly.method.report(state).measured_cost
        update = last._replace(version=last.version + 1, state=state, work=work, sources=[])
        journal.add(update, cost, math.nan, cost)

    def _save(self, journal: Journal) -> None:
        output = Output(self._assembly, journal, Reporting(self.folder))
        try:
            output.save_checkpoint(self.folder)
        except OSError as error:
            raise InputError(
                f"Could not write to {self.folder}: {error.strerror}. Nothing has changed. Free "
                "some space, or check its permissions, and do this again."
            ) from None
        output.write(lambda folder: self._problem.reports.write_tables(folder, journal.last.state))

    def _warn(self, state: TunerState, ticket: int) -> None:
        if state.log.has_tripped(ticket):
            log.warning(
                "The log of trial %d ends early, so it counts as tripped. If it is whole, open the "
                "study with duration= its length.",
                ticket + 1,
            )
        if fault := safety.fault(self._config, state):
            log.warning(fault)

    def _trial(self, state: TunerState, ticket: int) -> Trial:
        arguments = state.log.arguments(ticket)
        cases = self._problem.cases or (None,)
        return Trial(
            ticket + 1, self._problem.form.build(arguments.parameters), cases[arguments.case]
        )


def _no_simulator(*parameters: Any, **named: Any) -> NoReturn:
    raise AssertionError("A study calls no simulator.")
