"""One run from start to end: the engine works in the background, and this thread watches."""

import atexit
import dataclasses
import functools
import threading
import time

from azopg_jax.assembly import Assembly
from azopg_jax.engines.base import Team
from azopg_jax.engines.master import budgets
from azopg_jax.engines.master.channel import Channel
from azopg_jax.errors import describe, log
from azopg_jax.output import Output, Reporting
from azopg_jax.runs import files
from azopg_jax.runs.journal import Journal
from azopg_jax.runs.progress import Progress
from azopg_jax.runs.result import Result
from azopg_jax.status import Ending
from azopg_jax.stop import out_of_time
from azopg_jax.system.interrupts import Interrupts

CHECKPOINT_SECONDS = 1.5  # With a tick and the writing, the last one is at most 2 s old.
_TICK_SECONDS = 0.1  # Measuring in bursts disturbs the workers least.
_EXIT_SECONDS = 10.0
_BACKLOG = 1000  # With more updates than this awaiting measurement, some go unmeasured.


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
        self._output = Output(assembly, journal, reporting)

    def run(self) -> Result:
        channel = self._channel
        monitor = self._monitor
        engine = threading.Thread(target=self._engine, name="azopg", daemon=True)
        with Interrupts() as interrupts:
            self._output.write(self._output.save_checkpoint)
            engine.start()
            self._output.write(functools.partial(files.write_texts, texts=self._reporting.extras))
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
            if not self._reporting.folder:
                return result
            result = self._output.save(result, lambda: interrupts.ending)
            if interrupts.ending and result.status != "interrupted":
                return dataclasses.replace(result, exit_code=interrupts.ending.exit_code)
            return result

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
                self._output.write(functools.partial(self._output.save_checkpoint, work=work))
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


@functools.cache
def _let_finish_at_exit() -> None:
    """Python can crash if it exits while a thread is inside XLA."""

    def wait() -> None:
        deadline = time.monotonic() + _EXIT_SECONDS
        for thread in threading.enumerate():
            if thread.name.startswith("azopg"):
                thread.join(max(deadline - time.monotonic(), 0))

    atexit.register(wait)
