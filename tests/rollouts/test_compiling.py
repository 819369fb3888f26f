"""Compiled code is used again where that is right, and never where it is stale."""

import contextlib
import gc

import jax
import numpy as np
import optax
import psutil
import pytest

import azopg_jax as az
from tests.support import budget, learn_small


@contextlib.contextmanager
def compilations():
    found = []

    def listen(event, duration, **_):
        found.extend([event] * event.endswith("backend_compile_duration"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield found
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def test_one_dynamics_compiles_once_and_fifty_runs_hold_memory_level():
    problem, process = az.Dynamics(lambda t, x, u: -1.25 * x - x**3 + u, 1, 1), psutil.Process()

    def learn():
        az.learn(problem, method="paper", engine=az.Threads(workers=1), stop=budget(1))
        az.rollout_costs(problem, 1, [1.0])
        gc.collect(1)  # The tests collect rarely, and the heap would grow to hold the garbage.

    def held():
        gc.collect()
        return process.memory_info().rss, len(process.memory_maps(grouped=False))

    with compilations() as first:
        learn()
    before = held()
    with compilations() as later:
        for _ in range(50):
            learn()
    memory, mappings = np.subtract(held(), before)
    assert (bool(first), later) == (True, [])
    assert (memory < 30e6, mappings < 50) == (True, True)


def test_a_function_whose_values_have_changed_gets_the_new_ones():
    rate, table = 1.0, np.ones(200)
    problem = az.Dynamics(lambda t, x, u: -rate * (table * x).mean(keepdims=True) + u, 1, 1)
    assert az.rollout_costs(problem, 0, [1.0]) == pytest.approx(1 / 2)
    rate = 2.0
    assert az.rollout_costs(problem, 0, [1.0]) == pytest.approx(1 / 4)
    table[100] = 201
    assert az.rollout_costs(problem, 0, [1.0]) == pytest.approx(1 / 8)


def test_an_optimizer_whose_values_have_changed_gets_the_new_ones():
    def optimizer(step_size):
        return optax.sgd(step_size, momentum=decay)

    for decay in (0.1, 0.9):
        own, named = (learn_small(20, optimizer=o) for o in (optimizer, az.Momentum(decay=decay)))
        np.testing.assert_allclose(own.gain, named.gain, rtol=1e-12)


@pytest.mark.parametrize("engine", [az.Threads(workers=1), az.Simulated(workers=1)], ids=str)
@pytest.mark.parametrize(
    "own", [optax.polyak_sgd(0.01), optax.noisy_sgd(0.01, key=0)], ids=["value", "key"]
)
def test_optimizers_that_take_a_value_or_hold_a_key_run_and_resume(own, engine, tmp_path):
    options = {"method": az.Paper(batch_size=8), "optimizer": own, "engine": engine}
    assert learn_small(9, output=tmp_path, **options).output_error is None
    resumed = az.resume(tmp_path, optimizer=own, stop=budget(20), plots=False)
    assert resumed.gain.tolist() == learn_small(20, **options).gain.tolist()
    assert resumed.cost < resumed.history.cost[0]


def test_an_optimizer_that_cannot_work_is_refused_before_the_run():
    with pytest.raises(az.InputError, match="cannot take a step"):
        learn_small(method="paper", optimizer=optax.lbfgs())


def test_jitted_functions_and_branches_get_the_new_values_too(tmp_path):
    def decay(x):
        return -rate * x

    def from_a_file(x):
        return -np.loadtxt(tmp_path / "rate") * x

    fields = [
        jax.jit(lambda t, x, u: decay(x) + u),
        lambda t, x, u: jax.lax.cond(x[0] > 0, decay, decay, x) + u,
        jax.jit(lambda t, x, u: from_a_file(x) + u),
    ]
    for rate in (1.0, 2.0):
        (tmp_path / "rate").write_text(str(rate))
        costs = [az.rollout_costs(az.Dynamics(f, 1, 1), 0, [1.0]).item() for f in fields]
        assert costs == pytest.approx([0.5 / rate] * 3)


def test_dynamics_that_have_not_changed_are_not_traced_again(monkeypatch):
    problem = az.Dynamics(lambda t, x, u: -x + u, 1, 1)
    az.rollout_costs(problem, 0, [1.0])
    with monkeypatch.context() as patch:
        patch.setattr(jax, "make_jaxpr", pytest.fail)
        assert az.rollout_costs(problem, 1, [2.0]) == pytest.approx(2)
    problem.Q = 3 * problem.Q
    assert az.rollout_costs(problem, 0, [1.0]) == pytest.approx(1.5)


@pytest.mark.parametrize(
    ("field", "warning"),
    [
        (lambda t, x, u: 0.3 - x + u, "changes by [0.3] at t = 0,"),
        (lambda t, x, u: 2 * t - x + u, "changes by [1.4] at t = 0.7,"),
        (lambda t, x, u: 0.1 + 0.2 - x + u - 0.3, ""),
    ],
    ids=["offset", "ramp", "round-off"],
)
def test_an_origin_that_is_no_equilibrium_is_pointed_out(field, warning, caplog):
    az.learn(az.Dynamics(field, 1, 1), stop=az.Stop(max_rollouts=0))
    assert (warning in caplog.text, bool(caplog.text)) == (True, bool(warning))
