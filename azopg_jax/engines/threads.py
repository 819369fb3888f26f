"""Workers as threads. Compiled kernels release the GIL, so they run side by side."""

import contextlib
import os
import threading
import time

from azopg_jax.engines.calls import Calls
from azopg_jax.engines.dispatch import Plan
from azopg_jax.engines.feed import Feed
from azopg_jax.engines.master import Master
from azopg_jax.methods.base import Method
from azopg_jax.runtime import Runtime

GRACE_SECONDS = 0.3
"""How long the end of a run waits for estimates that are under way."""


def run(method: Method, plan: Plan, feed: Feed, runtime: Runtime) -> None:
    calls = Calls(method, plan.seed, plan.chunk)
    calls.warm_up_worker(feed.start.state)
    calls.warm_up_master(feed.start.state, weighted=plan.damp_after is not None)
    master = Master(calls, plan, feed)
    master.begin()

    # Linux tends to wake a thread on the core of the one that gave it the GIL, and leave the
    # other cores idle. So workers that are meant to fill the machine get a core each.
    cores = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else []
    compiled = method.traceable_estimate and method.traceable_update
    pin = compiled and plan.workers == len(cores) and not any(plan.waits)

    def work(worker: int) -> None:
        job = None
        try:
            if pin:
                with contextlib.suppress(OSError):
                    os.sched_setaffinity(0, {cores[worker]})
            with runtime.active():
                while job := master.pull(worker):
                    delivery = calls.estimate(job.snapshot, job.order)
                    if plan.waits[worker]:
                        feed.closed.wait(plan.waits[worker] * job.order.size)
                    master.push(delivery)
        except BaseException as error:
            master.retire(worker, job.order if job else None, error)

    # Daemons, so that a hung worker cannot keep the process alive.
    workers = [
        threading.Thread(target=work, args=(worker,), name=f"azopg-worker-{worker}", daemon=True)
        for worker in range(plan.workers)
    ]
    for thread in workers:
        thread.start()
    feed.closed.wait()
    deadline = time.monotonic() + GRACE_SECONDS
    for thread in workers:
        thread.join(max(deadline - time.monotonic(), 0))
    master.finish()
