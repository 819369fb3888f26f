import itertools
import threading
import time

import numpy as np
import pytest

import azopg_jax as az
from azopg_jax.analysis import truth
from azopg_jax.engines.master import ledger
from azopg_jax.engines.master.master import Master
from azopg_jax.engines.workers import threaded
from azopg_jax.engines.workers.runner import SimulatorRunner
from tests.support import (
    SMALL,
    TARGET,
    assert_accounted,
    bowl,
    join_workers,
    learn_bowl,
    learn_small,
    wait_for,
)


def is_worker(number):
    return threading.current_thread().name == f"azopg-worker-{number}"


@pytest.fixture
def hang():
    """Blocks until the test is over."""
    released = threading.Event()
    yield released.wait
    released.set()


@pytest.mark.parametrize("chunk", [None, 3, 50])
def test_one_worker_has_no_staleness_and_repeats_exactly(chunk):
    options = {"engine": az.Threads(workers=1, chunk=chunk), "stop": az.Stop()}
    first, second = (learn_small(seed=0, **options) for _ in range(2))
    other = learn_small(1, seed=1, engine=options["engine"])
    assert (first.status, first.max_staleness) == ("converged", 0)
    assert first.gain.tolist() == second.gain.tolist()
    assert first.history.cost[1] != other.history.cost[1]
    assert first.history.cost.tolist() == second.history.cost.tolist()
    assert first.rollouts == second.rollouts == 16 * first.updates


def test_replay_matches_a_four_thread_run(start_together):
    start_together(4)
    result = learn_small(200, engine=az.Threads(workers=4, chunk=3, wait=1e-4))
    assert set(result.record.worker.ravel()) == {0, 1, 2, 3}
    assert result.max_staleness == result.record.staleness.max() > 0
    np.testing.assert_allclose(result.history.staleness[1:], result.record.staleness.mean(axis=1))
    gains = az.replay(SMALL, result)
    np.testing.assert_allclose(gains[-1], result.gain, rtol=1e-13)
    np.testing.assert_allclose([az.cost(SMALL, K) for K in gains], result.history.cost, rtol=1e-12)
    assert_accounted(result)


def test_a_blocked_worker_does_not_block_the_others(hang):
    blocked = threading.Event()

    def simulator(*arguments):
        if is_worker(0):
            blocked.set()
            hang()
        blocked.wait()
        return bowl(*arguments)

    result = learn_bowl(simulator, 100, engine=az.Threads(workers=2))
    assert (result.status, result.updates) == ("stopped", 100)
    assert 0 not in result.record.worker
    np.testing.assert_allclose(result.gain, TARGET, atol=0.01)


def test_hung_workers_do_not_block_the_time_limit(hang):
    result = learn_bowl(lambda *_: hang(), engine=az.Threads(), stop=az.Stop(max_seconds=0.2))
    assert (result.status, result.updates) == ("stopped", 0)
    assert "max_seconds" in result.message


def test_measuring_does_not_hold_the_workers_back(monkeypatch):
    updates, measure, update = itertools.count(1), truth.costs, Master.push
    done = threading.Event()

    def counting(*arguments):
        if next(updates) >= 3000:
            done.set()
        return update(*arguments)

    monkeypatch.setattr(Master, "push", counting)
    monkeypatch.setattr(truth, "costs", lambda *a: wait_for(done.is_set) or measure(*a))
    result = learn_small(3000)
    assert (result.updates, len(result.history)) == (3000, 3001)
    assert np.isfinite(result.history.cost[-1])


@pytest.mark.parametrize("barrier", [False, True])
def test_a_worker_that_raises_is_reported_and_the_others_go_on(barrier, monkeypatch, caplog):
    estimate, raised = SimulatorRunner.run, threading.Event()

    def failing(*arguments, **options):
        if is_worker(1):
            raised.set()
            raise MemoryError("out of luck")
        raised.wait()
        return estimate(*arguments, **options)

    monkeypatch.setattr(SimulatorRunner, "run", failing)
    result = learn_bowl(engine=az.Threads(workers=2, barrier=barrier))
    assert (result.status, result.updates) == ("stopped", 60)
    assert "Worker 1 has stopped, with MemoryError: out of luck" in caplog.text


def test_the_run_fails_with_the_cause_when_no_worker_is_left(monkeypatch):
    monkeypatch.setattr(SimulatorRunner, "run", lambda *_, **__: [][0])
    result = learn_bowl(engine=az.Threads(workers=2))
    assert (result.status, result.exit_code) == ("failed", 1)
    assert "IndexError" in result.message


def test_slow_workers_wait_after_each_rollout():
    start = time.monotonic()
    result = learn_bowl(updates=5, engine=az.Threads(workers=1, slow_share=1, slow_wait=0.02))
    assert time.monotonic() - start >= result.seconds >= 5 * 2 * 2 * 0.02
    result = learn_bowl(engine=az.Threads(workers=4, slow_share=0.5, slow_wait=3600))
    assert set(result.record.worker.ravel()) <= {0, 1}


def test_a_barrier_gives_every_worker_its_share_and_no_staleness():
    method = az.Paper(step_size=0.05, batch_size=7)
    result = learn_bowl(method=method, updates=20, engine=az.Threads(workers=3, barrier=True))
    assert result.max_staleness == 0
    assert (np.sort(result.record.worker) == [0, 0, 0, 1, 1, 2, 2]).all()


def test_by_default_an_estimate_is_used_however_stale_and_each_is_counted(monkeypatch):
    push, delivered, overtaken, late = Master.push, [], threading.Event(), threading.Event()

    def ordered(master, job, delivery):
        """Worker 0 delivers its first estimate after a hundred of worker 1's."""
        if job.order.worker == 0:
            overtaken.wait()
        elif sum(delivered) >= 100:
            overtaken.set()
            late.wait()
        push(master, job, delivery)
        delivered.append(job.order.size)
        if job.order.worker == 0:
            late.set()

    def pulled(master, worker):
        if worker == 1:
            first.wait()
        job = pull(master, worker)
        first.set()
        return job

    pull, first = Master.pull, threading.Event()
    monkeypatch.setattr(Master, "pull", pulled)
    monkeypatch.setattr(Master, "push", ordered)
    result = learn_small(20, engine=az.Threads(workers=2, chunk=1))
    join_workers()
    assert (result.record.staleness[12, 4], result.record.worker[12, 4]) == (12, 0)
    assert (result.estimates.used, result.estimates.dropped) == (160, 0)
    # One more may have been delivered after the books were closed.
    assert 0 <= sum(delivered) - result.estimates.received <= 1


def test_a_cap_drops_stale_estimates(start_together):
    start_together(8)
    result = learn_bowl(engine=az.Threads(workers=8, wait=1e-3, max_staleness=1))
    assert result.max_staleness == 1
    assert result.estimates.dropped > 0
    assert_accounted(result)


def test_memory_stays_flat_apart_from_the_history():
    import tracemalloc

    def peak(updates):
        tracemalloc.start()
        # With a callback, no backlog of updates waits for the monitor.
        learn_small(updates, engine=az.Threads(workers=4, chunk=8), callback=lambda now: None)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return peak

    peak(10)
    # A row of history and one of the record are 120 bytes, and the result copies them.
    assert peak(1800) - peak(600) < 1200 * 600


def test_quick_calls_are_handed_out_a_batch_at_a_time_and_slow_ones_singly(monkeypatch):
    method, engine = az.Paper(step_size=0.05, batch_size=6), az.Threads(workers=2)
    slow = learn_bowl(lambda *a: time.sleep(0.005) or bowl(*a), 5, method=method, engine=engine)
    monkeypatch.setattr(ledger, "_JOB_SECONDS", 100)  # Every call is then a quick one.
    quick = learn_bowl(method=method, engine=engine)
    assert [result.record._pieces[:, 4].max() for result in (slow, quick)] == [1, 6]
    later = az.replay(az.Simulator(bowl, [[0, 0]]), quick)[1:]
    assert np.abs(later - quick.gain).max(axis=(1, 2)).min() < 1e-9  # It need not keep the last.


@pytest.mark.parametrize("method", ["paper", "auto"])
def test_a_job_that_the_end_cuts_short_delivers_no_estimates(method, monkeypatch):
    ended, run, join = threading.Event(), SimulatorRunner.run, threaded._join
    first = threading.Lock()

    def held(runner, job, *rest, **options):
        if job.order.size > 1 and first.acquire(blocking=False):
            ended.wait(120)
        return run(runner, job, *rest, **options)

    monkeypatch.setattr(SimulatorRunner, "run", held)
    monkeypatch.setattr(threaded, "_join", lambda threads, _: (ended.set(), join(threads, 120)))
    counted = []
    monkeypatch.setattr(threaded.Master, "finish", lambda master: counted.append(master))
    monkeypatch.setattr("azopg_jax.engines.master.ledger._FIRST_PATIENCE", 0.25)
    before = []
    wind_up = threaded.Master.wind_up

    def noting(master):
        before.append(master._dispatcher.received)
        return wind_up(master)

    monkeypatch.setattr(threaded.Master, "wind_up", noting)
    learn_bowl(method=method, updates=3, engine=az.Threads(workers=2, chunk=2))
    wait_for(lambda: counted)
    assert first.locked()
    assert counted[0]._dispatcher.received == before[0]
