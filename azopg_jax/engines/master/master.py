"""The master: it turns a method's asks into jobs, and their results into its answers.

It has no thread and no queue of its own. Whoever pushes the last result of an ask runs the
method's next move, so nothing piles up, and a worker never waits for anything but that.
"""

import threading
from typing import Any

from azopg_jax.engines.calls import Finished
from azopg_jax.engines.jobs import Delivery, Job, Order, job_for, job_for_call
from azopg_jax.engines.master import budgets
from azopg_jax.engines.master.audit import Audit, AuditResult
from azopg_jax.engines.master.channel import Channel, Update
from azopg_jax.engines.master.dispatch import Dispatcher, Plan, Source, gather, sources
from azopg_jax.engines.master.ledger import Ledger
from azopg_jax.engines.master.pool import Pool
from azopg_jax.engines.master.rounds import Round, Tape, Taped
from azopg_jax.engines.master.scans import Scans
from azopg_jax.errors import InputError, describe, log
from azopg_jax.methods.base import (
    Arrivals,
    Ask,
    Calls,
    Conclusion,
    Estimates,
    Method,
    Past,
    Repeat,
    Scan,
    Steps,
    Tree,
    Trials,
)
from azopg_jax.rollouts.calls.results import fingerprint
from azopg_jax.status import DISTURBED, EDITED, TRIES, Ending, broken, no_estimates
from azopg_jax.stop import out_of_rollouts, out_of_time

_MOST_REJECTED_IN_A_ROW = 100
_PENDING = object()


class Master:
    def __init__(self, method: Method[Tree], plan: Plan, channel: Channel) -> None:
        self._method = method
        self._plan = plan
        self._channel = channel
        start = channel.start
        self._dispatcher = Dispatcher(plan, start.version, start.next_identity, start.tally)
        self._lock = threading.RLock()
        self._changed = threading.Condition(self._lock)
        self._steps: Steps[object] = self._learn(start.state, channel.past)
        self._ask: Ask | None = None
        self._round: Round | None = None
        self._pool = Pool(self._dispatcher)
        self._scans = Scans(plan, self._dispatcher, channel)
        self._concluding = False

        self._ledger = Ledger(start.work, channel.seconds)
        self._tape = Tape(start.tape)
        self._limit = budgets.learning_rollouts(plan.stop, method, start.state)
        self._sources: list[Source] = []
        self._sleepers = 0
        self._rejected_in_a_row = 0
        self._fault: str | None = None

        self._calls = start.calls
        self._audit = start.calls and Audit(start.calls)
        self._repeat: Repeat | None = None
        self._repeated: object = _PENDING
        self._aside: tuple[Repeat, Finished] | None = None
        if start.calls:
            channel.begun = self._ledger.begun

    def begin(self) -> None:
        with self._lock:
            self._go_on()

    def pull(self, worker: int, block: bool = True) -> Job | None:
        """The next job. None once the run is over, or unless `block`, while there is none."""
        with self._lock:
            while not self._channel.over:
                if self._channel.ending and not self._concluding:
                    self._tell(None)
                    continue
                if job := self._next_job(worker):
                    return job
                ask = self._repeat or self._ask
                waits = self._channel.in_turn or isinstance(ask, Scan)
                overdue = [] if waits else self._ledger.overdue(ask)
                for late in overdue:
                    self._write_off(late)  # So that a hung worker holds up nothing.
                if overdue or self._out_of_rollouts():
                    continue
                if not block:
                    break
                self._sleepers += 1
                self._changed.wait(0.05)
                self._sleepers -= 1
        return None

    def push(self, job: Job, delivery: Delivery) -> None:
        with self._lock:
            ledger = self._ledger
            dispatcher = self._dispatcher
            ask = ledger.settle(job, delivery.rollouts)
            self._channel.rollouts = ledger.rollouts
            if delivery.failures:
                ledger.failures += delivery.failures
            if self._channel.over:  # The end may have cut the job short, so its rows do not count.
                return
            if isinstance(ask, Estimates):
                dispatcher.receive(job.order, delivery.rows, delivery.finite)
            elif isinstance(ask, Calls):
                self._pool.receive(job.order, delivery)
            elif isinstance(ask, Scan):
                self._scans.receive(job.order, delivery, wanted=ask is self._ask)
            elif isinstance(ask, Trials):
                wanted = self._round is not None and self._round.receive(job.order, delivery)
                if ask.recorded:
                    dispatcher.count(job.order.size, wanted)
            elif ask is self._ask:
                self._repeated = delivery.result
            if delivery.finite is not None or delivery.fault or self._rejected_in_a_row:
                self._watch_failures(ask, delivery)
            if self._audit:
                self._go_through_audit(self._audit, ask, delivery)
            self._go_on()

    def retire(self, worker: int, error: BaseException) -> None:
        """Carry on without a worker that raised."""
        with self._lock:
            if self._channel.over:
                return
            log.warning("Worker %d has stopped, with %s", worker, describe(error))
            order = None
            if worker in self._ledger.under_way:
                job = self._ledger.under_way[worker][0]
                self._write_off(job)
                if isinstance(self._ledger.settle(job, job.begun or 0), Estimates):
                    order = job.order
                self._pool.offer_again(job.order)
            self._dispatcher.retire(worker, order)
            if not self._dispatcher.live:
                message = f"Every worker has failed, the last with {describe(error)}"
                self._channel.close(Ending("failed", message))
            elif (plants := self._plan.n_plants) and not self._dispatcher.sharing(worker):
                lost = f"Plant {worker % plants} has lost its last worker, with {describe(error)}"
                self._channel.close(Ending("failed", lost))

    def wind_up(self) -> float:
        """Once the run is over, wake the idle workers. Returns the seconds of a long job."""
        with self._lock:
            self._changed.notify_all()
            return self._ledger.longest_job()

    def finish(self) -> None:
        with self._lock:
            books = self._dispatcher.tally(), self._ledger.begun()
            self._channel.latest = self._channel.latest._replace(tally=books[0], work=books[1])

    def _learn(self, state: Tree, past: Past) -> Steps[Ending]:
        method = self._method
        channel = self._channel
        stop = self._plan.stop
        state = yield from method.prepare(state, past)
        # What the preparation used belongs to the first update.
        update = self._publish(state, channel.seconds(), [])
        while True:
            ending = channel.ending or (yield from method.review(state, update.work))
            if ending := ending or budgets.spent_updates(stop, update.version):
                return ending
            costs = None
            if self._plan.devices and (scan := method.scan(state)):
                part, costs = yield self._scans.sized(scan, self._limit - self._ledger.committed)
                state = method.scanned(state, part)
            else:
                state = yield from method.step(state)
            seconds = channel.seconds()
            used = self._sources
            self._sources = []
            if stop.max_seconds is not None and seconds > stop.max_seconds:
                return out_of_time(stop)
            self._dispatcher.advance(used, 1 if costs is None else len(costs))
            self._tape.stored.clear()
            update = self._publish(state, seconds, used, costs)

    def _publish(
        self, state: Tree, seconds: float, used: list[Source], costs: Any = None
    ) -> Update:
        dispatcher = self._dispatcher
        self._tape.finished.clear()
        self._limit = budgets.learning_rollouts(self._plan.stop, self._method, state)
        books = dispatcher.next_identity, dispatcher.tally(), self._ledger.work, used
        tape = (*self._tape.stored.values(),)
        update = Update(dispatcher.version, state, seconds, *books, tape, self._calls, False, costs)
        if self._calls:
            self._calls.mark()
            self._calls.converged = False
        self._channel.publish(update)
        return update

    def _go_on(self) -> None:
        """Answer the method if that can be done, and no check of the simulator is open."""
        if self._audit and self._audit.wanted:
            return
        try:
            answer = None if self._ask is None else self._answer()
        except InputError as error:  # From the user's weight, which is no fault of this worker.
            return self._channel.close(Ending("failed", str(error)))
        if answer is not _PENDING:
            self._tell(answer)

    def _tell(self, answer: object) -> None:
        """Let the method go on, until it asks for something that is not here yet."""
        channel = self._channel
        try:
            while answer is not _PENDING and not channel.over:
                if channel.ending and not self._concluding:
                    self._begin_conclusion(channel.ending)
                    answer = None
                try:
                    self._ask = self._steps.send(answer)
                    self._round = None
                    answer = self._open(self._ask)
                except StopIteration as end:
                    (self._conclude if self._concluding else channel.halt)(end.value)
        except Exception as error:
            log.debug("The update failed.", exc_info=True)
            channel.close(Ending("failed", f"The update failed with {describe(error)}"))
        if self._sleepers:
            self._changed.notify_all()

    def _begin_conclusion(self, ending: Ending) -> None:
        if ending.status == "failed" and self._fault and self._fault not in ending.message:
            ending = ending._replace(message=f"{ending.message.rstrip('.')}: {self._fault}.")
        stop = self._plan.stop
        channel = self._channel
        ledger = self._ledger
        allowance = budgets.allowance(stop, ending, ledger.committed, channel.seconds())
        last = channel.latest
        if self._audit and self._calls:
            last = last if self._audit.verified else last.restart(self._method)
            self._calls.learning = False
            self._repeat = None
            self._audit.drop()
        self._steps = self._method.conclude(last.state, ending, ledger.work, allowance)
        self._concluding = True
        self._limit = budgets.all_rollouts(stop)

    def _conclude(self, conclusion: Conclusion) -> None:
        if self._calls and self._audit and self._audit.verified:
            self._calls.converged = conclusion.ending.status == "converged"
        self._channel.conclude(conclusion)

    def _open(self, ask: Ask) -> object:
        if isinstance(ask, Estimates):
            return self._answer() if self._dispatcher.want(ask.fewer) else _PENDING
        if isinstance(ask, Calls):
            self._pool.want(ask)
            return self._answer()
        if isinstance(ask, Scan):
            if ask.updates:
                return _PENDING
            self._run_out()
            return None
        if isinstance(ask, Repeat):
            self._repeated = _PENDING
            return _PENDING
        key = self._tape.key(ask)
        if not self._concluding and (taped := self._tape.stored.pop(key, None)):
            return self._note_round(taped)
        if self._ledger.committed + ask.rollouts > self._limit:
            self._run_out()  # Part of a round is of no use.
            return None
        self._round = Round(ask, key, self._dispatcher, self._quick(ask))
        return _PENDING

    def _answer(self) -> object:
        if isinstance(self._ask, Repeat):
            return self._repeated
        if isinstance(self._ask, Calls):
            results, used = self._pool.take()
            self._sources += used
            parallelism = 1 if self._channel.in_turn else None
            return Arrivals(results, parallelism) if results else _PENDING
        if isinstance(self._ask, Scan):
            scanned, used = self._scans.take()
            self._sources += used
            return scanned or _PENDING
        if self._round is not None:
            taped = self._round.finished()
            return _PENDING if taped is None else self._note_round(taped)
        if not (pieces := self._dispatcher.take_batch()):
            return _PENDING
        self._sources += sources(pieces)
        return gather(pieces, self._dispatcher.version, self._plan.weight)

    def _note_round(self, taped: Taped) -> object:
        if not self._concluding:
            self._sources += taped.sources
            self._tape.finished.append(taped)
            if self._calls:
                self._calls.mark()
            self._channel.latest = self._channel.latest._replace(
                next_identity=self._dispatcher.next_identity,
                tally=self._dispatcher.tally(),
                work=self._ledger.work,
                tape=(*self._tape.finished, *self._tape.stored.values()),
            )
        return taped.rows.copy()

    def _next_job(self, worker: int) -> Job | None:
        if self._audit and self._audit.wanted:
            return self._job_to_audit(self._audit, worker)
        if (ask := self._ask) is None or (self._channel.in_turn and self._ledger.busy):
            return None
        most = (self._limit - self._ledger.committed) / ask.rollouts_each
        current = self._round
        if isinstance(ask, Calls):
            return self._pool_job(ask, worker) if most >= 1 else None
        if isinstance(ask, Repeat):
            return self._repeat_job(ask, worker) if most >= 1 and not self._ledger.busy else None
        if isinstance(ask, Scan):
            order = None if self._ledger.busy else self._scans.order(worker, ask)
        elif current is None:
            order = self._dispatcher.order(worker, most, self._quick(ask), ask.chunk)
        else:
            order = current.order(worker, most)
        if order is None:
            return None
        job = job_for(ask, order, self._plan.chunk, order.first - current.first if current else 0)
        if calls := self._calls:
            job.known = calls.known
            job.on_call = calls.begin
            job.on_result = calls.note
        self._ledger.open(job, ask)
        return job

    def _pool_job(self, ask: Calls, worker: int) -> Job | None:
        if self._audit and (call := self._audit.aside):
            repeat = Repeat(call.arguments)
            self._audit.aside = None
            self._aside = repeat, call
            return self._repeat_job(repeat, worker)
        if (order := self._pool.order(worker)) is None:
            return None
        job = job_for_call(ask.by_ticket[order.first], order)
        if calls := self._calls:
            job.on_call = calls.begin
            job.on_result = calls.note
        self._ledger.open(job, ask)
        return job

    def _job_to_audit(self, audit: Audit, worker: int) -> Job | None:
        assert audit.wanted is not None
        if self._ledger.busy:
            return None
        # It may draw on the reserve for the final measurement, which is worthless without it.
        if self._ledger.committed >= budgets.all_rollouts(self._plan.stop):
            self._run_out()
            return None
        self._repeat = self._repeat or Repeat(audit.wanted)
        return self._repeat_job(self._repeat, worker)

    def _repeat_job(self, repeat: Repeat, worker: int) -> Job:
        job = job_for_call(repeat.arguments, Order(worker, self._dispatcher.version, -1, 1))
        self._ledger.open(job, repeat)
        return job

    def _go_through_audit(self, audit: Audit, ask: Ask, delivery: Delivery) -> None:
        if audit.misread():
            self._channel.halt(Ending("failed", f"No call works: {self._fault}."))
        if self._aside and ask is self._aside[0]:
            audit.tell_aside(self._aside[1], fingerprint(delivery.result))
            return
        if ask is not self._repeat:
            pooled = isinstance(ask, Calls)
            audit.begin_check(pooled or bool(self._round and self._round.over), aside=pooled)
            return
        self._repeat = None
        finding = audit.tell(fingerprint(delivery.result))
        if finding is AuditResult.BROKEN:
            ending = broken(TRIES, delivery.fault)
            last = self._channel.latest
            if self._concluding:
                self._channel.conclude(
                    Conclusion(ending, self._method.report(last.state).parameters)
                )
            self._channel.halt(ending)
            self._tell(None)
        elif finding is AuditResult.DISTURBED:
            log.warning(DISTURBED)
            self._channel.in_turn = True
            self._restart()
        elif finding is AuditResult.EDITED:
            log.warning(EDITED)
            self._restart()
        elif finding is AuditResult.UNSURE and self._method.compares_costs:
            self._restart()
        self._changed.notify_all()

    def _restart(self) -> None:
        """Begin again from the gain that the run was started or resumed with."""
        self._dispatcher.discard()
        self._dispatcher.dropped += sum(source[-1] for source in self._sources)
        now = self._channel.latest._replace(work=self._ledger.work)
        update = now.restart(self._method, self._channel.start.state)
        self._calls = update.calls
        self._audit = update.calls and Audit(update.calls)
        self._tape = Tape(())
        self._sources = []
        self._ask = None
        self._round = None
        self._pool = Pool(self._dispatcher)
        self._channel.publish(update)
        self._steps = self._learn(update.state, Past())

    def _quick(self, ask: Ask) -> int:
        """The rows that a job may hold beyond the plan's chunk, because they take so little."""
        return self._ledger.quick_rollouts() // ask.rollouts_each if self._plan.elastic else 0

    def _write_off(self, job: Job) -> None:
        if job not in self._ledger.written_off:
            self._ledger.written_off.add(job)
            self._dispatcher.write_off(job.order)
            if self._round is not None:
                self._round.write_off(job.order)

    def _out_of_rollouts(self) -> bool:
        """With nothing to hand out or to wait for, the budget must have run out."""
        ledger = self._ledger
        rows = self._plan.chunk if self._round else 1
        if self._channel.over or (self._channel.ending and not self._concluding):
            return True
        # A tuning's calls may each take minutes, and none is in vain however late it comes.
        if self._ask is None or ledger.busy or (isinstance(self._ask, Calls) and ledger.under_way):
            return False
        if spent := self._limit - ledger.committed < rows * self._ask.rollouts_each:
            self._run_out()
        return spent

    def _run_out(self) -> None:
        end = self._channel.close if self._concluding else self._channel.halt
        end(out_of_rollouts(self._plan.stop))

    def _watch_failures(self, ask: Ask, delivery: Delivery) -> None:
        recorded = ask.recorded if isinstance(ask, Trials) else not isinstance(ask, Repeat)
        if delivery.fault and self._fault is None and recorded:
            log.warning("A rollout failed, and any more are counted: %s.", delivery.fault)
        self._fault = delivery.fault or self._fault
        if isinstance(ask, Repeat):
            return
        if delivery.finite is None or delivery.finite.any() or not isinstance(ask, Estimates):
            self._rejected_in_a_row = 0
            return
        self._rejected_in_a_row += len(delivery.finite)
        if self._rejected_in_a_row >= _MOST_REJECTED_IN_A_ROW:
            self._channel.halt(no_estimates(delivery.fault))
