"""A thread for each worker, which does its jobs or passes them on. Three engines are this."""

import abc
import threading
import time
from collections.abc import Callable

from azopg_jax.engines.base import Assignment, Team
from azopg_jax.engines.jobs import Delivery, Job
from azopg_jax.engines.master.channel import Channel
from azopg_jax.engines.master.master import Master

GRACE_SECONDS = 0.3
"""How long the end of a run waits for jobs that are under way."""

Worker = Callable[[Job], Delivery]


class ThreadedTeam(Team):
    @abc.abstractmethod
    def start_worker(self, number: int, assignment: Assignment, channel: Channel) -> Worker:
        """Make a worker ready, on its own thread. The clock starts once all are."""

    def warm_up(self, assignment: Assignment) -> None:
        assignment.runner.warm_up(assignment.examples, assignment.plan.chunk)

    def attend(self, assignment: Assignment, channel: Channel) -> None:
        """Pass the time while the workers work."""
        channel.closed.wait()

    def grace(self, longest_job: float) -> float:
        return GRACE_SECONDS

    def release(self, worker: Worker) -> None:
        """On a worker's own thread, after its last job."""

    def dismiss(self) -> None:
        """End whatever is still running, where that can be done."""

    def run(self, assignment: Assignment, channel: Channel) -> None:
        plan = assignment.plan
        ready = threading.Semaphore(0)
        master = Master(assignment.method, plan, channel)

        def work(number: int) -> None:
            try:
                with assignment.setup.runtime.active():
                    try:
                        worker = self.start_worker(number, assignment, channel)
                    finally:
                        ready.release()
                    while job := master.pull(number):
                        delivery = worker(job)
                        if plan.waits[number]:
                            channel.closed.wait(plan.waits[number] * delivery.rollouts)
                        master.push(job, delivery)
                    self.release(worker)
            except BaseException as error:
                master.retire(number, error)

        self.warm_up(assignment)
        # Daemons, so that a hung worker cannot keep the process alive.
        threads = [
            threading.Thread(
                target=work, args=(number,), name=f"azopg-worker-{number}", daemon=True
            )
            for number in range(plan.workers)
        ]
        try:
            for thread in threads:
                thread.start()
            for _ in threads:
                while not (ready.acquire(timeout=0.05) or channel.over):
                    pass
            channel.start_clock()
            master.begin()
            self.attend(assignment, channel)
            longest_job = master.wind_up()
            grace = GRACE_SECONDS if channel.interrupted else self.grace(longest_job)
            self.winding_up = grace + 2
            _join(threads, grace)
        finally:
            self.dismiss()
            master.finish()


def _join(threads: list[threading.Thread], seconds: float) -> None:
    deadline = time.monotonic() + seconds
    for thread in threads:
        thread.join(max(deadline - time.monotonic(), 0))
