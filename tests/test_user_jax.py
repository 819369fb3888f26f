"""A user's simulator sees the user's own JAX, and a run survives what JAX may drop."""

import concurrent.futures
import multiprocessing
import sys

import jax
import jax.numpy as jnp
import pytest

import azopg_jax as az
from azopg_jax.jax_support import runtime
from tests.support import SMALL, budget, learn_bowl, run


@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize("engine", ["threads", "processes", "thread pool", "process pool"])
def test_a_simulator_computes_in_the_users_precision(engine, x64):
    if engine == "process pool":
        pool = concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))
    else:
        pool = concurrent.futures.ThreadPoolExecutor(1)
    chosen = {"threads": az.Threads(), "processes": az.Processes(workers=1)}
    with pool, jax.enable_x64(x64):
        constant, seen = jnp.zeros(()), set()
        result = learn_bowl(
            lambda *_: 4.0 * (constant.itemsize + jnp.zeros(()).itemsize),
            updates=1,
            engine=chosen.get(engine) or az.Executor(pool),
            callback=lambda now: seen.add(jax.config.jax_enable_x64),
        )
    assert (result.cost, seen) == (64 if x64 else 32, {x64})


def test_so_does_one_that_is_replayed_or_judged():
    plant = az.Simulator(lambda K, *_: float(jnp.zeros(()).itemsize + K.sum()), [[0]])
    assert az.rollout_costs(plant, 0, [0.0]) == 4
    result = az.learn(plant, stop=budget(2))
    assert az.replay(plant, result)[-1] == pytest.approx(result.gain)


def test_a_pool_that_forks_is_refused_for_a_kernel_and_so_is_a_run_in_a_fork(tmp_path):
    script = (
        "import concurrent.futures as futures, multiprocessing, os, signal, azopg_jax as az\n"
        "def learn(**options):\n"
        "    signal.alarm(60)\n"
        "    try: az.learn(az.LQR(-1, 1, 1, 1), stop=az.Stop(max_seconds=5), **options)\n"
        "    except az.InputError as error: return str(error)\n"
        "with futures.ProcessPoolExecutor(1, multiprocessing.get_context('fork')) as pool:\n"
        "    print(learn(engine=az.Executor(pool)), flush=True)\n"
        "    print(pool.submit(learn).result(), flush=True)\n"
    )
    assert run([sys.executable, "-c", script], tmp_path).stdout.count("get_context('spawn')") == 2


def test_a_run_is_right_without_the_internals_that_speed_it_up(monkeypatch):
    options = runtime._COMPILER_OPTIONS | {"xla_cpu_option_that_was_dropped": 1}
    monkeypatch.setattr(runtime, "_COMPILER_OPTIONS", options)
    monkeypatch.setattr(runtime, "_program", runtime._program.__wrapped__)
    monkeypatch.setitem(sys.modules, "jax.experimental.xla_metadata", None)
    result = az.learn(SMALL)
    assert (result.status, result.cost) == ("converged", pytest.approx(result.optimal_cost))
