"""Every call is counted, none begins after the end, and records stay true."""

import itertools
import threading

import numpy as np
import pytest

import azopg_jax as az
from tests.support import (
    SMALL,
    UNSTABLE,
    assert_accounted,
    bowl,
    budget,
    join_workers,
    learn_bowl,
    learn_small,
)


def test_no_call_begins_after_the_end_and_those_under_way_are_counted():
    began, release = [], threading.Event()

    def simulator(*arguments):
        began.append(1)
        if threading.current_thread().name.endswith(("-2", "-3")):
            release.wait()
        return bowl(*arguments)

    result = learn_bowl(simulator, updates=2, engine=az.Threads(workers=4))
    release.set()
    join_workers()
    assert result.rollouts == len(began)


@pytest.mark.parametrize(
    "change",
    [az.Paper(batch_size=8, estimator="one_point", radius=0.1), az.Paper(batch_size=4)],
    ids=["one rollout each", "a smaller batch"],
)
def test_records_stay_true_across_a_resume(change, tmp_path):
    before = learn_small(100, output=tmp_path)
    after = az.resume(tmp_path, method=change, stop=budget(110), plots=False)
    assert (before.rollouts, after.rollouts) == (1600, 1680)
    assert (np.diff(after.history.rollouts) > 0).all()
    identities = az.load_result(tmp_path).record.identity
    assert identities[:100].tolist() == before.record.identity.tolist()
    assert identities[100].tolist() == [*range(800, 800 + change.batch_size), -1, -1, -1, -1][:8]
    assert_accounted(after)
    with pytest.raises(az.InputError, match="cannot be replayed"):
        az.replay(SMALL, after)


def test_a_replay_that_goes_another_way_is_refused():
    wear = itertools.count()
    plant = az.Simulator(lambda *a: bowl(*a) + 0.01 * next(wear), [[0, 0]])
    result = az.learn(plant, method=az.Paper(radius=0.3), stop=budget(5))
    with pytest.raises(az.InputError, match="leaves the run at update 1"):
        az.replay(plant, result)


@pytest.mark.parametrize("most", [0, 3, 25, 101])
@pytest.mark.parametrize("method", ["paper", "auto"])
def test_a_budget_of_rollouts_is_never_exceeded(method, most):
    calls = []

    def rosenbrock(gain, *_):
        calls.append(1)
        return 1 + (gain[0, 1] - gain[0, 0] ** 2) ** 2 * 30 + (2 - gain[0, 0]) ** 2

    stop, engine = az.Stop(max_rollouts=most), az.Threads(workers=3, wait=1e-3)
    result = learn_bowl(rosenbrock, method=method, engine=engine, stop=stop)
    join_workers()
    assert (result.status, "stop.max_rollouts" in result.message) == ("stopped", True)
    assert 0.7 * most - 10 < result.rollouts == len(calls) <= most


def test_a_callback_sees_each_update_and_ends_the_run_there():
    seen = []
    result = learn_small(1000, callback=lambda now: seen.append(now) or now.cost < 1.62)
    assert (result.status, result.message) == ("stopped", "The callback ended the run.")
    assert (result.updates, result.overrun_rollouts) == (seen[-1].update, 0)
    for column in ("update", "rollouts", "seconds", "cost"):
        assert [getattr(now, column) for now in seen] == result.history[column][1:].tolist()
    assert seen[-1].gain.tolist() == result.gain.tolist()
    assert seen[-2].cost >= 1.62 > az.cost(SMALL, result.gain)


def test_a_callback_that_raises_costs_no_result():
    result = learn_small(callback=lambda now: 1 / (3 - now.update))
    assert (result.status, result.updates) == ("failed", 3)
    assert "ZeroDivisionError" in result.message
    with pytest.raises(az.InputError, match="Pass a function"):
        learn_small(callback=True)


def test_autos_probes_are_shared_out_and_charged_like_any_rollout():
    alone, many = (
        az.learn(
            az.mass_spring_damper(), engine=az.Simulated(workers=workers, distribution="constant")
        )
        for workers in (1, 16)
    )
    assert (alone.status, many.status, many.clock) == ("converged", "converged", "virtual")
    assert alone.seconds == pytest.approx(alone.rollouts * az.Simulated.duration)
    assert alone.seconds / many.seconds > 8


def test_a_stuck_worker_holds_up_none_of_autos_rounds():
    engine = az.Threads(workers=3, slow_share=0.4, slow_wait=3600)
    result = az.learn(UNSTABLE, engine=engine)
    assert (result.status, 2 in result.record.worker) == ("converged", False)
    np.testing.assert_allclose(az.replay(UNSTABLE, result)[-1], result.gain, rtol=1e-12)
