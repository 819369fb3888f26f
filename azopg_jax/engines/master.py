"""The master: it turns a method's asks into jobs, and their results into its answers.

It has no thread and no queue of its own. Whoever pushes the last result of an ask runs the
method's next move, so nothing piles up, and a worker never waits for anything but that.
"""

import collections
import math
import threading
from typing import Any

from azopg_jax.engines import budgets
from azopg_jax.engines.dispatch import Dispatcher, Plan, Source, gather, sources, staleness_weights
from azopg_jax.engines.feed import Feed, Update
from azopg_jax.engines.jobs import Delivery, Job, job_for
from azopg_jax.engines.rounds import Round, Taped, digest
from azopg_jax.errors import describe, log
from azopg_jax.methods.base import Ask, Batch, Estimates, Method, Steps, Tree, Trials
from azopg_jax.status import Ending
from azopg_jax.stop import out_of_rollouts, out_of_time

_MOST_REJECTED_IN_A_ROW = 100
_FIRST_PATIENCE = 20.0
_PENDING = object()


class Master:
    def __init__(self, method: Method[Tree], plan: Plan, feed: Feed) -> None:
        self._method, self._plan, self._feed, start = method, plan, feed, feed.start
        self._dispatcher = Dispatcher(plan, start.version, start.next_identity, start.tally)
        self._lock = threading.RLock()
        self._changed = threading.Condition(self._lock)
        self._steps: Steps[object] = self._learn(start.state)
        self._ask: Ask | None = None
        self._round: Round | None = None
        self._concluding = False

        self._work, self._limit = start.work, budgets.learning_rollouts(plan.stop, method.examines)
        self._committed = start.work.rollouts
        """The rollouts made, and those that the jobs under way may make."""
        self._sources: list[Source] = []
        self._tape, self._stored = list[Taped](), {taped.digest: taped for taped in start.tape}

        self._under_way: dict[int, tuple[Job, Ask, float]] = {}
        self._written_off: set[Job] = set()
        self._durations: collections.deque[float] = collections.deque(maxlen=32)
        self._seconds_each = math.inf
        self._sleepers = self._rejected_in_a_row = 0
        self._fault: str | None = None

    def begin(self) -> None:
        with self._lock:
            self._tell(None)

    def pull(self, worker: int, block: bool = True) -> Job | None:
        """The next job. None once the run is over, or unless `block`, while there is none."""
        with self._lock:
            while not self._feed.closed.is_set():
                if self._feed.ending and not self._concluding:
                    self._tell(None)
                    continue
                if job := self._next_job(worker) or (self._write_off() and self._next_job(worker)):
                    return job
                if self._out_of_rollouts():
                    continue
                if not block:
                    break
                self._sleepers += 1
                self._changed.wait(0.05)
                self._sleepers -= 1
        return None

    def push(self, job: Job, delivery: Delivery) -> None:
        with self._lock:
            ask = self._settle(job, delivery.rollouts)
            if delivery.failures:
                self._work = self._work.plus(0, delivery.failures)
            if isinstance(ask, Estimates):
                self._dispatcher.receive(job.order, delivery.rows, delivery.finite)
            else:
                wanted = self._round is not None and self._round.receive(job.order, delivery)
                if ask.recorded:
                    self._dispatcher.received += job.order.size
                    self._dispatcher.dropped += 0 if wanted else job.order.size
            if self._feed.closed.is_set():
                return
            if delivery.finite is not None or self._rejected_in_a_row:
                self._watch_failures(ask, delivery)
            if (answer := self._answer()) is not _PENDING:
                self._tell(answer)

    def retire(self, worker: int, error: BaseException) -> None:
        """Carry on without a worker that raised."""
        with self._lock:
            if self._feed.closed.is_set():
                return
            log.warning("Worker %d has stopped, with %s", worker, describe(error))
            order = None
            if worker in self._under_way:
                job = self._under_way[worker][0]
                self._give_up(job)
                if isinstance(self._settle(job, job.begun or 0), Estimates):
                    order = job.order
            self._dispatcher.retire(worker, order)
            if not self._dispatcher.live:
                message = f"Every worker has failed, the last with {describe(error)}"
                self._feed.close(Ending("failed", message))

    def wake(self) -> None:
        """Let idle workers see at once that the run is over."""
        with self._lock:
            self._changed.notify_all()

    def longest_job(self) -> float:
        """In seconds, of the recent ones."""
        return max(tuple(self._durations), default=0.0)

    def finish(self) -> None:
        """Close the books, with the rollouts that have begun and not come back."""
        with self._lock:
            for job, _, _ in list(self._under_way.values()):
                self._work = self._work.plus(job.rollouts if job.begun is None else job.begun)
            self._post_books()

    def _learn(self, state: Tree) -> Steps[Ending]:
        method, feed, stop = self._method, self._feed, self._plan.stop
        state = yield from method.prepare(state, feed.past)
        opening, self._sources = self._sources, []
        self._publish(state)
        self._sources = opening  # They belong to the first update.
        while True:
            ending = feed.ending or (yield from method.review(state, self._work))
            if ending := ending or budgets.spent_updates(stop, self._dispatcher.version):
                return ending
            state = yield from method.step(state)
            if stop.max_seconds is not None and feed.seconds() > stop.max_seconds:
                return out_of_time(stop)
            self._dispatcher.advance(self._sources)
            self._stored = {}
            self._publish(state)

    def _publish(self, state: Tree) -> None:
        dispatcher, feed = self._dispatcher, self._feed
        books = dispatcher.next_identity, dispatcher.tally(), self._work, self._sources
        self._sources, self._tape = [], []
        feed.publish(
            Update(dispatcher.version, state, feed.seconds(), *books, tuple(self._stored.values()))
        )

    def _post_books(self, **more: Any) -> None:
        books = {"tally": self._dispatcher.tally(), "work": self._work, **more}
        self._feed.latest = self._feed.latest._replace(**books)

    def _tell(self, answer: object) -> None:
        """Let the method go on, until it asks for something that is not here yet."""
        feed = self._feed
        try:
            while answer is not _PENDING and not feed.closed.is_set():
                if feed.ending and not self._concluding:
                    self._begin_conclusion(feed.ending)
                    answer = None
                try:
                    self._ask, self._round = self._steps.send(answer), None
                    answer = self._open(self._ask)
                except StopIteration as end:
                    (feed.conclude if self._concluding else feed.halt)(end.value)
        except Exception as error:
            log.debug("The update failed.", exc_info=True)
            feed.close(Ending("failed", f"The update failed with {describe(error)}"))
        if self._sleepers:
            self._changed.notify_all()

    def _begin_conclusion(self, ending: Ending) -> None:
        if ending.status == "failed" and self._fault and self._fault not in ending.message:
            ending = ending._replace(message=f"{ending.message.rstrip('.')}: {self._fault}.")
        stop, last = self._plan.stop, self._feed.latest
        now = last._replace(
            seconds=self._feed.seconds(), work=self._work._replace(rollouts=self._committed)
        )
        allowance = 0 if ending.status == "failed" else budgets.allowance(stop, now)
        self._steps = self._method.conclude(last.state, ending, self._work, allowance)
        self._concluding, self._limit = True, budgets.learning_rollouts(stop, examines=False)

    def _open(self, ask: Ask) -> object:
        if isinstance(ask, Estimates):
            self._dispatcher.want(ask.fewer)
            return self._answer()
        self._digest = digest(ask, len(self._tape))
        if not self._concluding and (taped := self._stored.pop(self._digest, None)):
            return self._note_round(taped)
        if self._committed + len(ask.inputs[0]) * ask.rollouts_each > self._limit:
            self._run_out()  # Part of a round is of no use.
            return None
        self._round = Round(ask, self._dispatcher, self._seconds_each)
        return _PENDING

    def _note_round(self, taped: Taped) -> object:
        if not self._concluding:
            self._sources += taped.sources
            self._tape.append(taped)
            tape = (*self._tape, *self._stored.values())
            self._post_books(tape=tape, next_identity=self._dispatcher.next_identity)
        return taped.rows.copy()

    def _answer(self) -> object:
        if self._round is not None:
            rows = self._round.rows()
            return (
                _PENDING
                if rows is None
                else self._note_round(Taped(self._digest, rows, self._round.sources))
            )
        if not (batch := self._dispatcher.take_batch()):
            return _PENDING
        self._sources += sources(batch)
        return Batch(
            gather(batch), staleness_weights(batch, self._dispatcher.version, self._plan.damp_after)
        )

    def _next_job(self, worker: int) -> Job | None:
        if (ask := self._ask) is None:
            return None
        most, desk = (
            (self._limit - self._committed) / ask.rollouts_each,
            self._round or self._dispatcher,
        )
        if most < 1 or not (order := desk.order(worker, most)):
            return None
        job = job_for(
            ask, order, self._plan.chunk, order.first - self._round.first if self._round else 0
        )
        self._under_way[worker] = job, ask, self._feed.seconds()
        self._committed += job.rollouts
        return job

    def _settle(self, job: Job, rollouts: int) -> Ask:
        _, ask, since = self._under_way.pop(job.order.worker)
        self._durations.append(self._feed.seconds() - since)
        self._seconds_each = self._durations[-1] / max(rollouts, 1)
        self._written_off.discard(job)
        self._committed -= job.rollouts - rollouts
        self._work = self._work.plus(rollouts)
        self._feed.rollouts = self._work.rollouts
        return ask

    def _write_off(self) -> bool:
        """Stop counting on jobs that are overdue, so that a hung worker holds up nothing."""
        awaited = [entry for entry in self._under_way.values() if entry[0] not in self._written_off]
        if not awaited:
            return False
        usual = sorted(self._durations)
        patience = max(4 * usual[len(usual) * 3 // 4], 0.25) if usual else _FIRST_PATIENCE
        # A copy may be just as slow, so each one buys the next more time.
        patience *= 1 + sum(
            ask is self._ask and job in self._written_off
            for job, ask, _ in self._under_way.values()
        )
        now = self._feed.seconds()
        overdue = [job for job, _, since in awaited if now - since > patience]
        for job in overdue:
            self._give_up(job)
        return bool(overdue)

    def _give_up(self, job: Job) -> None:
        if job not in self._written_off:
            self._written_off.add(job)
            self._dispatcher.write_off(job.order)
            if self._round is not None:
                self._round.write_off(job.order)

    def _out_of_rollouts(self) -> bool:
        """With nothing to hand out or to wait for, the budget must have run out."""
        if (
            self._limit == math.inf
            or self._ask is None
            or len(self._under_way) > len(self._written_off)
        ):
            return False
        if self._limit - self._committed >= self._ask.rollouts_each * (
            self._plan.chunk if self._round else 1
        ):
            return False
        self._run_out()
        return True

    def _run_out(self) -> None:
        (self._feed.close if self._concluding else self._feed.halt)(
            out_of_rollouts(self._plan.stop)
        )

    def _watch_failures(self, ask: Ask, delivery: Delivery) -> None:
        if delivery.fault and self._fault is None and (isinstance(ask, Estimates) or ask.recorded):
            log.warning("A rollout failed, and any more are counted: %s.", delivery.fault)
        self._fault = delivery.fault or self._fault
        if delivery.finite is None or delivery.finite.any() or isinstance(ask, Trials):
            self._rejected_in_a_row = 0
            return
        self._rejected_in_a_row += len(delivery.finite)
        if self._rejected_in_a_row >= _MOST_REJECTED_IN_A_ROW:
            self._feed.halt(no_estimates(delivery.fault))


def no_estimates(fault: str | None) -> Ending:
    if fault:
        return Ending("failed", f"The rollouts keep failing: {fault}.")
    return Ending(
        "diverged",
        "The cost of every rollout is infinite. Start from a stabilising gain, and with "
        "method=paper, lower method.step_size or method.radius.",
    )
