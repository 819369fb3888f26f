"""One run from start to end: the engine works in the background, and this thread watches."""

import atexit
import contextlib
import dataclasses
import functools
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from azopg_jax.assembly import Assembly
from azopg_jax.engines import mpi, simulated, threads
from azopg_jax.engines.feed import Feed
from azopg_jax.engines.world import World
from azopg_jax.errors import describe, log
from azopg_jax.problems.lqr import LQR
from azopg_jax.runs import checkpoint, files
from azopg_jax.runs.journal import Journal
from azopg_jax.runs.monitor import out_of_time
from azopg_jax.runs.progress import Progress
from azopg_jax.runs.result import Result
from azopg_jax.settings import Simulated
from azopg_jax.signals import Signals
from azopg_jax.status import Ending

CHECKPOINT_SECONDS = 2.0
_TICK_SECONDS = 0.1  # Measuring in bursts disturbs the workers least.
_EXIT_SECONDS = 10.0
_BACKLOG = 1000  # With more updates than this awaiting measurement, some go unmeasured.


@dataclasses.dataclass(frozen=True)
class Reporting:
    """What a run shows and writes."""

    folder: Path | None = None
    progress: bool = False
    plots: bool = True
    plant: Any = None
    """The command line's description of the problem, for the record."""
    extras: dict[str, str] = dataclasses.field(default_factory=dict)
    """Text files to write at the start, by name."""


class Driver:
    def __init__(self, assembly: Assembly, journal: Journal, reporting: Reporting) -> None:
        self._assembly, self._reporting = assembly, reporting
        self._monitor = assembly.monitor(journal, reporting.plant)
        self._feed = Feed(journal.last)
        self._complaints: set[str] = set()

    def run(self, world: World | None) -> Result:
        feed = self._feed
        engine = threading.Thread(target=self._engine, args=(world,), name="azopg", daemon=True)
        with Signals() as signals:
            engine.start()
            self._write(self._save_checkpoint)
            self._write(functools.partial(files.write_texts, texts=self._reporting.extras))
            try:
                self._watch(signals)
            finally:
                feed.close(Ending("failed", "The run could not be watched."))
            engine.join(threads.GRACE_SECONDS + 0.2)
            while feed.updates and not self._monitor.ending:
                self._catch_up(hurry=signals.ending is not None)
            if self._assembly.method.traceable_estimate and not signals.ending:
                _let_finish_at_exit()
            assert feed.ending is not None
            result = self._monitor.result(feed.ending, feed.final_tally)
            return self._save(result, signals) if self._reporting.folder else result

    def _engine(self, world: World | None) -> None:
        assembly = self._assembly
        engine, parts = assembly.settings.engine, (assembly.method, assembly.plan, self._feed)
        try:
            with assembly.runtime.active():
                if world:
                    mpi.run(*parts, world)
                elif isinstance(engine, Simulated):
                    simulated.run(*parts, engine)
                else:
                    threads.run(*parts, assembly.runtime)
        except BaseException as error:
            log.debug("The engine failed.", exc_info=True)
            self._feed.close(Ending("failed", f"The engine failed with {describe(error)}"))

    def _watch(self, signals: Signals) -> None:
        feed, monitor, assembly = self._feed, self._monitor, self._assembly
        progress = None
        if self._reporting.progress:
            progress = Progress(assembly.settings.stop, assembly.target_gap)
        saved = time.monotonic()
        behind = False
        while not feed.closed.wait(0 if behind else _TICK_SECONDS):
            behind = self._catch_up()
            if ending := monitor.ending or signals.ending:
                feed.close(ending)
            elif monitor.max_seconds is not None and feed.seconds() > monitor.max_seconds:
                feed.close(out_of_time(monitor.max_seconds))
            elif time.monotonic() - saved > CHECKPOINT_SECONDS:
                self._write(self._save_checkpoint)
                saved = time.monotonic()
            if progress:
                progress.show(monitor.journal)
        if progress:
            progress.close()

    def _catch_up(self, hurry: bool = False) -> bool:
        """Observe some of the waiting updates, few enough to stay responsive. Were there more?"""
        waiting, problem = self._feed.updates, self._assembly.problem
        stride = 1
        if isinstance(problem, LQR):  # Measuring takes of the order of n³.
            stride = max(len(waiting), 1) if hurry else 1 + len(waiting) // _BACKLOG
        available, most = len(waiting), stride * max(1, min(256, 10**6 // problem.n**3))
        self._monitor.observe([waiting.popleft() for _ in range(min(available, most))], stride)
        return available > most

    def _save_checkpoint(self, folder: Path) -> None:
        assembly, journal = self._assembly, self._monitor.journal
        checkpoint.save(folder, assembly.problem, assembly.settings, journal, self._reporting.plant)

    def _save(self, result: Result, signals: Signals) -> Result:
        """Write every file that can be written, the most precious first."""
        writers: list[Callable[[Path], None]] = [
            self._save_checkpoint,
            functools.partial(files.write_result, result=result),
            functools.partial(files.write_history, history=result.history),
            functools.partial(files.write_gain, gain=result.gain),
        ]
        errors = [self._write(writer) for writer in writers]
        if self._reporting.plots and result.status != "interrupted" and not signals.ending:
            errors.append(self._write(functools.partial(self._plot, result=result)))
        if signals.ending and result.status != "interrupted":
            result = dataclasses.replace(result, exit_code=signals.ending.exit_code)
        if error := next(filter(None, errors), None):
            return dataclasses.replace(result, output_error=error, exit_code=result.exit_code or 1)
        return result

    def _plot(self, folder: Path, result: Result) -> None:
        from azopg_jax.runs import plots

        assembly = self._assembly
        plots.convergence(folder, result, assembly.target_gap)
        if isinstance(assembly.problem, LQR):
            plots.response(folder, assembly.problem, result.gain, assembly.optimum)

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
                remedy = " Free some space, or check its permissions." * isinstance(error, OSError)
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


def drive(
    prepare: Callable[[World | None, contextlib.ExitStack], tuple[Assembly, Journal | None]],
    reporting: Reporting,
    world: World | None,
) -> Result:
    """Run what `prepare` sets up. Under MPI every rank calls this, and all get the result."""
    with contextlib.ExitStack() as stack:
        with world.together() if world else contextlib.nullcontext():
            assembly, journal = prepare(world, stack)
            driver = None if journal is None else Driver(assembly, journal, reporting)
            plan = assembly.plan
        if world is None:
            assert driver is not None
            return driver.run(None)
        if driver is None:
            state = assembly.method.init(assembly.problem.initial_gain)
            if answer := mpi.work(assembly.method, plan, state, world):
                return answer
            raise SystemExit(0)  # Rank 0 has the error, and its exit code is the job's.
        result = None
        try:
            result = driver.run(world)
        finally:
            mpi.dismiss(world, result, result.exit_code if result else 1)
        return result
