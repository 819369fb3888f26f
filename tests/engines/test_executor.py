import dataclasses
import os
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import psutil
import pytest

import azopg_jax as az
from tests.engines.test_processes import calls, logged, survivors
from tests.support import TARGET, bowl, budget, join_workers, learn_bowl, wait_for


def test_a_dask_cluster_loses_a_worker_and_gains_another(tmp_path):
    from distributed import Client, LocalCluster

    options = {"host": "127.0.0.1", "processes": True, "dashboard_address": None}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster) as client,
    ):
        seen, killed = set(), []

        def disturb(now):
            seen.update(path.stem for path in tmp_path.glob("*.pid"))
            if len(seen) == 2 and not killed:
                killed.append(psutil.Process(int(min(seen))))
                killed[0].kill()
                cluster.scale(3)
                wait_for(lambda: len(client.nthreads()) == 3 and not killed[0].is_running())
            return len(seen) == 4 and now.update >= 80

        simulator = logged(tmp_path, lambda turn: time.sleep(0.002))
        engine = az.Executor(client.get_executor(), workers=4)
        capped = dataclasses.replace(engine, max_staleness=10)  # A lost task comes back very late.
        result = learn_bowl(simulator, updates=3000, engine=capped, callback=disturb)
        assert (result.status, result.message) == ("stopped", "The callback ended the run.")
        assert len(survivors(tmp_path)) == 3
        np.testing.assert_allclose(result.gain, TARGET, atol=0.01)
        # Dask runs the killed worker's tasks again, and does not say so.
        assert 0 <= calls(tmp_path) - result.rollouts <= engine.workers
        tuning = az.Tuning(lambda x: {"error": x - 2, "floor": 1}, [1, 1], cost="squares")
        tuned = az.learn(tuning, engine=engine, stop=az.Stop(max_rollouts=30))
        assert tuned.cost == pytest.approx(1, abs=0.01)
        one_update = learn_bowl(simulator, updates=1, engine=az.Executor(client.get_executor()))
        assert one_update.settings["engine"]["workers"] == 3  # The cluster's, and not the cores.
        assert client.submit(os.getpid).result() != os.getpid()


def test_an_executor_of_threads_needs_no_pickle_and_is_given_again_to_resume(tmp_path):
    made, stop = [], budget(20)
    plant = az.Simulator(lambda *a: made.append(pool) or bowl(*a), [[0, 0]])
    with ThreadPoolExecutor(2) as pool:
        engine = az.Executor(pool, workers=6)
        result = az.learn(plant, engine=engine, stop=budget(10), output=tmp_path, plots=False)
        join_workers()
        assert result.rollouts == len(made)
        with pytest.raises(az.InputError, match="checkpoint holds none"):
            az.resume(tmp_path, plant, stop=stop)
        result = az.resume(tmp_path, plant, engine=engine, stop=stop, plots=False)
    assert (result.updates, result.rollouts) == (20, len(made))
    assert np.abs(az.replay(plant, result) - result.gain).max(axis=(1, 2)).min() < 1e-9
    closed = az.learn(plant, engine=engine)
    assert (closed.status, "takes no more tasks" in closed.message) == ("failed", True)


def test_the_command_names_a_function_that_makes_the_executor(command, tmp_path):
    (tmp_path / "pool.py").write_text("from concurrent.futures import ThreadPoolExecutor as make")
    options = "plant.masses=1", "method=auto", "rollout=exact", "plots=false", "engine=executor"
    assert command(*options, "engine.executor=pool.py:make", "engine.workers=2")[0] == 0
    assert command(*options)[0] == 2
    with pytest.raises(az.InputError, match=r"Give a concurrent\.futures\.Executor"):
        az.Executor(4)
