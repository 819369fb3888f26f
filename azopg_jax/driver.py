"""One run from start to end: the engine works in the background, and this thread watches."""

import atexit
import dataclasses
import functools
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from azopg_jax.assembly import Assembly
from azopg_jax.engines.base import Team
from azopg_jax.engines.master import budgets
from azopg_jax.engines.master.channel import Channel
from azopg_jax.errors import InputError, describe, log
from azopg_jax.runs import checkpoint, files, plot_process, policies
from azopg_jax.runs.journal import Journal
from azopg_jax.runs.monitor import Callback
from azopg_jax.runs.progress import Progress
from azopg_jax.runs.result import Result
from azopg_jax.status import Ending, Work
from azopg_jax.stop import out_of_time
from azopg_jax.system.interrupts import Interrupts
from azopg_jax.traits import PlantTrait

CHECKPOINT_SECONDS = 1.5  # With a tick and the writing, the last one is at most 2 s old.
_TICK_SECONDS = 0.1  # Measuring in bursts disturbs the workers least.
_EXIT_SECONDS = 10.0
_BACKLOG = 1000  # With more updates than this awaiting measurement, some go unmeasured.


@dataclasses.dataclass(frozen=True)
class Reporting:
    """What a run shows and writes."""

    folder: Path | None = None
    progress: bool = False
    plots: bool = True
    callback: Callback | None = None
    plant: dict[str, Any] | None = None
    """The command line's description of the problem, for the record."""
    targets: dict[str, Any] = dataclasses.field(default_factory=dict)
    """The same of the user's own functions, by key."""
    extras: dict[str, str] = dataclasses.field(default_factory=dict)
    """Text files to write at the start, by name."""

    def __post_init__(self) -> None:
        if self.folder is not None:  # A simulator may change the working directory.
            object.__setattr__(self, "folder", self.folder.absolute())
        if not (self.callback is None or callable(self.callback)):
            raise InputError(f"callback is {self.callback!r}. Pass a function of one argument.")


class Driver:
    def __init__(
        self, assembly: Assembly, journal: Journal, reporting: Reporting, team: Team
    ) -> None:
        self._assembly = assembly
        self._reporting = reporting
        self._team = team
        self._monitor = assembly.monitor(journal, reporting.plant, reporting.callback)
        # A callback may end the run at any update, so the method waits for it.
        self._channel = Channel(
            journal.last, journal.past(), lock_step=reporting.callback is not None
        )
        self._reports = assembly.problem.reports
        self._complaints: set[str] = set()

    def run(self) -> Result:
        channel = self._channel
        monitor = self._monitor
        engine = threading.Thread(target=self._engine, name="azopg", daemon=True)
        with Interrupts() as interrupts:
            self._write(self._save_checkpoint)
            engine.start()
            self._write(functools.partial(files.write_texts, texts=self._reporting.extras))
            try:
                self._watch(interrupts)
            finally:
                channel.close(Ending("failed", "The run could not be watched."))
            closed = time.monotonic()
            while engine.is_alive() and time.monotonic() < closed + (
                0.6 if interrupts.ending else self._team.winding_up
            ):
                engine.join(0.05)
            while channel.updates and not monitor.ending:
                self._catch_up(hurry=interrupts.ending is not None)
            if self._assembly.assignment.runner.compiled and not interrupts.ending:
                _let_finish_at_exit()
            result = monitor.result(channel)
            return self._save(result, interrupts) if self._reporting.folder else result

    def _engine(self) -> None:
        try:
            with self._assembly.rig.runtime.active():
                self._team.run(self._assembly.assignment, self._channel)
        except BaseException as error:
            log.debug("The engine failed.", exc_info=True)
            self._channel.close(Ending("failed", f"The engine failed with {describe(error)}"))

    def _watch(self, interrupts: Interrupts) -> None:
        channel = self._channel
        monitor = self._monitor
        assembly = self._assembly
        progress = None
        if self._reporting.progress:
            progress = Progress(assembly.settings.stop, assembly.target_gap, self._reports)
        saved_at = time.monotonic()
        saved = channel.latest
        counted = 0
        behind = False
        while not channel.over:
            channel.news.wait(0 if behind else _TICK_SECONDS)
            channel.news.clear()
            waiting = bool(channel.updates)
            behind = waiting and self._catch_up()
            if ending := monitor.ending or interrupts.ending:
                channel.close(ending)
            elif monitor.request:
                channel.halt(monitor.request)
            self._keep_time()
            if waiting:
                channel.acknowledge()
            # Only when there is news, so that a slow round is saved as soon as it is over.
            calls = channel.latest.calls
            news = channel.latest is not saved or (calls and calls.count != counted)
            if news and time.monotonic() - saved_at > CHECKPOINT_SECONDS:
                monitor.update_books(channel)
                saved_at = time.monotonic()
                saved = monitor.journal.last
                if calls:
                    counted = calls.count
                    calls.forget_before(saved.next_identity)
                work = channel.begun() if calls else saved.work
                self._write(functools.partial(self._save_checkpoint, work=work))
            if progress:
                progress.show(monitor.journal, channel.rollouts)
        if progress:
            progress.close()

    def _keep_time(self) -> None:
        """The master sees to this between updates, but its workers may all be slow or hung."""
        channel = self._channel
        settings = self._assembly.settings
        if settings.stop.max_seconds is None or settings.engine.clock != "real":
            return
        over = channel.seconds() - settings.stop.max_seconds
        examines = self._assembly.method.examines and channel.latest.version > 0
        if over > 0:
            channel.halt(out_of_time(settings.stop))
        if over > (budgets.overtime(settings.stop) if examines else 0):
            channel.close(out_of_time(settings.stop))

    def _catch_up(self, hurry: bool = False) -> bool:
        """Observe some of the waiting updates, few enough to stay responsive. Were there more?"""
        waiting = self._channel.updates
        models = self._assembly.rig.models
        available = len(waiting)
        stride = 1
        most = _BACKLOG
        if models:  # Measuring takes of the order of n³.
            stride = max(available, 1) if hurry else 1 + available // _BACKLOG
            most = stride * max(1, min(256, 10**6 // (len(models) * models[0].n ** 3)))
        self._monitor.observe([waiting.popleft() for _ in range(min(available, most))], stride)
        return available > most

    def _save_checkpoint(self, folder: Path, work: Work | None = None) -> None:
        """`work` may count calls that are still under way, in case this is the last checkpoint."""
        assembly = self._assembly
        journal = self._monitor.journal
        if work:
            journal = dataclasses.replace(journal, last=journal.last._replace(work=work))
        described = self._reporting.plant, self._reporting.targets, assembly.rig.digest
        checkpoint.save(folder, assembly.problem, assembly.settings, journal, *described)

    def _save(self, result: Result, interrupts: Interrupts) -> Result:
        """Write every file that can be written, the most precious first."""
        writers: list[Callable[[Path], None]] = [
            self._save_checkpoint,
            functools.partial(files.write_result, result=result),
            functools.partial(files.write_history, history=result.history),
            functools.partial(files.write_gain, gain=result.gain, offset=result.offset),
            functools.partial(policies.write, policy=result.policy),
            functools.partial(self._reports.write_tables, state=self._monitor.journal.last.state),
        ]
        errors = [self._write(writer) for writer in writers]
        if self._reporting.plots and result.status != "interrupted" and not interrupts.ending:
            errors.append(self._write(functools.partial(self._plot, result=result)))
        if interrupts.ending and result.status != "interrupted":
            result = dataclasses.replace(result, exit_code=interrupts.ending.exit_code)
        if error := next(filter(None, errors), None):
            return dataclasses.replace(result, output_error=error, exit_code=result.exit_code or 1)
        return result

    def _plot(self, folder: Path, result: Result) -> None:
        rig = self._assembly.rig
        problem = self._assembly.problem
        # Another process draws it, and the user's functions may not be fit to send there.
        result = dataclasses.replace(result, policy=None, parameters=None)
        figures: plot_process.Figures = {"convergence": (folder, result, self._assembly.target_gap)}
        if rig.models and PlantTrait.ENSEMBLE not in problem.traits:
            (best,) = rig.state_feedback or [rig.optimum]
            figures["response"] = folder, rig.models[0], result.gain, best
        if problem.structured and not problem.chosen_policy:
            pattern = (
                None if problem.pattern is None else problem.pattern[:, : result.gain.shape[1]]
            )
            figures["heat_map"] = folder, result.gain, pattern, problem.outputs is not None
        plot_process.draw(figures)
        self._reports.draw(folder, self._monitor.journal.last.state, result.gain.ravel())

    def _write(self, writer: Callable[[Path], None]) -> str | None:
        """A fault in the output is reported, once, and never costs the run."""
        if self._reporting.folder is None:
            return None
        try:
            writer(self._reporting.folder)
        except Exception as error:
            cause = getattr(error, "strerror", None) or describe(error)
            message = f"Could not write to {self._reporting.folder}: {cause}."
            if message not in self._complaints:
                self._complaints.add(message)
                remedy = (
                    " Free some space, or check its permissions."
                    if isinstance(error, OSError)
                    else ""
                )
                log.error("%s%s", message, remedy)
            return message
        return None


@functools.cache
def _let_finish_at_exit() -> None:
    """Python can crash if it exits while a thread is inside XLA."""

    def wait() -> None:
        deadline = time.monotonic() + _EXIT_SECONDS
        for thread in threading.enumerate():
            if thread.name.startswith("azopg"):
                thread.join(max(deadline - time.monotonic(), 0))

    atexit.register(wait)
