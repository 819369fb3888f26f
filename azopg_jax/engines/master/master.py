"""The master: it turns a method's asks into jobs, and their results into its answers.

It has no thread and no queue of its own. Whoever pushes the last result of an ask runs the
method's next move, so nothing piles up, and a worker never waits for anything but that.
"""

import threading

from azopg_jax.engines.calls import Finished
from azopg_jax.engines.jobs import REPEAT, Delivery, Job, Order, job_for
from azopg_jax.engines.master import budgets
from azopg_jax.engines.master.audit import TRIES, Audit, Finding, repeat_of
from azopg_jax.engines.master.channel import Channel, Update
from azopg_jax.engines.master.dispatch import Dispatcher, Plan, Source, gather, sources
from azopg_jax.engines.master.ledger import Ledger
from azopg_jax.engines.master.pool import Pool
from azopg_jax.engines.master.rounds import Round, Tape, Taped
from azopg_jax.errors import describe, log
from azopg_jax.methods.base import (
    Arrivals,
    Ask,
    Calls,
    Conclusion,
    Estimates,
    Method,
    Past,
    Steps,
    Tree,
    Trials,
)
from azopg_jax.status import DISTURBED, EDITED, Ending, broken, no_estimates
from azopg_jax.stop import out_of_rollouts, out_of_time

_MOST_REJECTED_IN_A_ROW = 100
_PENDING = object()


class Master:
    def __init__(self, method: Method[Tree], plan: Plan, channel: Channel) -> None:
        self._method, self._plan, self._channel, start = method, plan, channel, channel.start
        self._dispatcher = Dispatcher(plan, start.version, start.next_identity, start.tally)
        self._lock = threading.RLock()
        self._changed = threading.Condition(self._lock)
        self._steps: Steps[object] = self._learn(start.state, channel.past)
        self._ask: Ask | None = None
        self._round: Round | None = None
        self._pool = Pool(self._dispatcher)
        self._concluding = False

        self._ledger, self._tape = Ledger(start.work, channel.seconds), Tape(start.tape)
        self._limit = budgets.learning_rollouts(plan.stop, method, start.state)
        self._sources: list[Source] = []
        self._sleepers = self._rejected_in_a_row = 0
        self._fault: str | None = None

        self._calls, self._audit = start.calls, start.calls and Audit(start.calls)
        self._repeat: Trials | None = None
        self._aside: tuple[Trials, Finished] | None = None
        self._in_turn = False
        """Whether calls must not overlap."""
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
                overdue = [] if self._in_turn else self._ledger.overdue(self._repeat or self._ask)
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
            ledger, dispatcher = self._ledger, self._dispatcher
            ask = ledger.settle(job, delivery.rollouts)
            self._channel.rollouts = ledger.rollouts
            if delivery.failures:
                ledger.failures += delivery.failures
            if isinstance(ask, Estimates):
                dispatcher.receive(job.order, delivery.rows, delivery.finite)
            elif isinstance(ask, Calls):
                self._pool.receive(job.order, delivery)
            else:
                wanted = self._round is not None and self._round.receive(job.order, delivery)
                if ask.recorded:
                    dispatcher.received += job.order.size
                    dispatcher.dropped += 0 if wanted else job.order.size
            if self._channel.over:
                return
            if delivery.finite is not None or self._rejected_in_a_row:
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
        method, channel, stop = self._method, self._channel, self._plan.stop
        state = yield from method.prepare(state, past)
        # What the preparation used belongs to the first update.
        update = self._publish(state, channel.seconds(), [])
        while True:
            ending = channel.ending or (yield from method.review(state, update.work))
            if ending := ending or budgets.spent_updates(stop, update.version):
                return ending
            state = yield from method.step(state)
            seconds, used, self._sources = channel.seconds(), self._sources, []
            if stop.max_seconds is not None and seconds > stop.max_seconds:
                return out_of_time(stop)
            self._dispatcher.advance(used)
            self._tape.stored.clear()
            update = self._publish(state, seconds, used)

    def _publish(self, state: Tree, seconds: float, used: list[Source]) -> Update:
        dispatcher = self._dispatcher
        self._tape.finished.clear()
        self._limit = budgets.learning_rollouts(self._plan.stop, self._method, state)
        books = dispatcher.next_identity, dispatcher.tally(), self._ledger.work, used
        tape = (*self._tape.stored.values(),)
        update = Update(dispatcher.version, state, seconds, *books, tape, self._calls)
        if self._calls:
            self._calls.mark()
            self._calls.converged = False
        self._channel.publish(update)
        return update

    def _go_on(self) -> None:
        """Answer the method if that can be done, and no check of the simulator is open."""
        if self._audit and self._audit.wanted:
            return
        if (answer := None if self._ask is None else self._answer()) is not _PENDING:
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
                    self._ask, self._round = self._steps.send(answer), None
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
        stop, channel, ledger = self._plan.stop, self._channel, self._ledger
        allowance = budgets.allowance(stop, ending, ledger.committed, channel.seconds())
        last = channel.latest
        if self._audit and self._calls:
            last = last if self._audit.verified else last.restart(self._method)
            self._calls.learning, self._repeat = False, None
            self._audit.drop()
        self._steps = self._method.conclude(last.state, ending, ledger.work, allowance)
        self._concluding, self._limit = True, budgets.all_rollouts(stop)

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
        key = self._tape.key(ask)
        if not self._concluding and (taped := self._tape.stored.pop(key, None)):
            return self._note_round(taped)
        if self._ledger.committed + ask.rollouts > self._limit:
            self._run_out()  # Part of a round is of no use.
            return None
        self._round = Round(ask, key, self._dispatcher, self._quick(ask))
        return _PENDING

    def _answer(self) -> object:
        if isinstance(self._ask, Calls):
            results, used = self._pool.take()
            self._sources += used
            width = 1 if self._in_turn else None
            return Arrivals(results, width) if results else _PENDING
        if self._round is not None:
            taped = self._round.finished()
            return _PENDING if taped is None else self._note_round(taped)
        if not (pieces := self._dispatcher.take_batch()):
            return _PENDING
        self._sources += sources(pieces)
        return gather(pieces, self._dispatcher.version, self._plan.damp_after)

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
        if (ask := self._ask) is None or (self._in_turn and self._ledger.busy):
            return None
        most, current = (self._limit - self._ledger.committed) / ask.rollouts_each, self._round
        if isinstance(ask, Calls):
            return self._pool_job(ask, worker) if most >= 1 else None
        if current is None:
            order = self._dispatcher.order(worker, most, self._plan.elastic and self._quick(ask))
        else:
            order = current.order(worker, most)
        if order is None:
            return None
        job = job_for(ask, order, self._plan.chunk, order.first - current.first if current else 0)
        if calls := self._calls:
            job.known, job.on_call, job.on_result = calls.known, calls.begin, calls.note
        self._ledger.open(job, ask)
        return job

    def _pool_job(self, ask: Calls, worker: int) -> Job | None:
        if self._audit and (call := self._audit.aside):
            self._audit.aside, self._aside = None, (repeat := repeat_of(call.arguments), call)
            return self._repeat_job(repeat, worker)
        if (order := self._pool.order(worker)) is None:
            return None
        job = job_for(ask, order, 1, ask.tickets.tolist().index(order.first))
        if calls := self._calls:
            job.on_call, job.on_result = calls.begin, calls.note
        self._ledger.open(job, ask)
        return job

    def _job_to_audit(self, audit: Audit, worker: int) -> Job | None:
        assert audit.wanted is not None
        if self._ledger.busy:
            return None
        # It may draw on what is kept for the final look, which would be worthless without it.
        if self._ledger.committed >= budgets.all_rollouts(self._plan.stop):
            self._run_out()
            return None
        self._repeat = self._repeat or repeat_of(audit.wanted)
        return self._repeat_job(self._repeat, worker)

    def _repeat_job(self, repeat: Trials, worker: int) -> Job:
        job = job_for(repeat, Order(worker, self._dispatcher.version, -1, 1), 1)
        self._ledger.open(job, repeat)
        return job

    def _go_through_audit(self, audit: Audit, ask: Ask, delivery: Delivery) -> None:
        if audit.misread():
            self._channel.halt(Ending("failed", f"No call works: {self._fault}."))
        if self._aside and ask is self._aside[0]:
            audit.tell_aside(self._aside[1], float(delivery.rows[0, 0]))
            return
        if ask is not self._repeat:
            pooled = isinstance(ask, Calls)
            audit.look(pooled or bool(self._round and self._round.over), aside=pooled)
            return
        self._repeat, finding = None, audit.tell(float(delivery.rows[0, 0]))
        if finding is Finding.BROKEN:
            ending, last = broken(TRIES, delivery.fault), self._channel.latest
            if self._concluding:
                self._channel.conclude(Conclusion(ending, self._method.report(last.state).gain))
            self._channel.halt(ending)
            self._tell(None)
        elif finding is Finding.DISTURBED:
            log.warning(DISTURBED)
            self._in_turn = True
            self._restart()
        elif finding is Finding.EDITED:
            log.warning(EDITED)
            self._restart()
        elif finding is Finding.UNSURE and self._method.compares_costs:
            self._restart()
        self._changed.notify_all()

    def _restart(self) -> None:
        """Begin again from the gain that the run was started or resumed with."""
        self._dispatcher.discard()
        self._dispatcher.dropped += sum(source[-1] for source in self._sources)
        now = self._channel.latest._replace(state=self._channel.start.state, work=self._ledger.work)
        update = now.restart(self._method)
        self._calls, self._audit = update.calls, update.calls and Audit(update.calls)
        self._tape, self._sources, self._ask, self._round = Tape(()), [], None, None
        self._pool = Pool(self._dispatcher)
        self._channel.publish(update)
        self._steps = self._learn(update.state, Past())

    def _quick(self, ask: Ask) -> int:
        """The rows that a job may hold beyond the plan's chunk, because they take so little."""
        return self._plan.elastic * self._ledger.quick_rollouts() // ask.rollouts_each

    def _write_off(self, job: Job) -> None:
        if job not in self._ledger.written_off:
            self._ledger.written_off.add(job)
            self._dispatcher.write_off(job.order)
            if self._round is not None:
                self._round.write_off(job.order)

    def _out_of_rollouts(self) -> bool:
        """With nothing to hand out or to wait for, the budget must have run out."""
        ledger, rows = self._ledger, self._plan.chunk if self._round else 1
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
        if delivery.fault and self._fault is None and (not isinstance(ask, Trials) or ask.recorded):
            log.warning("A rollout failed, and any more are counted: %s.", delivery.fault)
        self._fault = delivery.fault or self._fault
        if ask.task == REPEAT:
            return
        if delivery.finite is None or delivery.finite.any() or not isinstance(ask, Estimates):
            self._rejected_in_a_row = 0
            return
        self._rejected_in_a_row += len(delivery.finite)
        if self._rejected_in_a_row >= _MOST_REJECTED_IN_A_ROW:
            self._channel.halt(no_estimates(delivery.fault))
