"""The loop on the device, and the same method on asynchronous workers."""

import jax
import numpy as np
import pytest

import azopg_jax as az
from azopg_jax.engines.workers.device_loop import DeviceLoop, Program
from azopg_jax.jax_support.runtime import Runtime
from azopg_jax.jax_support.trees import Packing, pack
from tests.methods.networks.plants import PARABOLA, Parabola, thirds
from tests.support import assemble, assert_accounted, budget

ONE = az.Threads(workers=1)


@pytest.fixture
def calls(monkeypatch):
    """The updates in each call of the loop, and the bytes that cross to it and back."""
    made, run = [], DeviceLoop.run

    def noted(loop, ask, first_seed):
        delivery = run(loop, ask, first_seed)
        crossing = jax.tree.leaves((ask.state, delivery.scanned.state, delivery.rows))
        made.append((ask.updates, sum(leaf.nbytes for leaf in crossing)))
        return delivery

    monkeypatch.setattr(DeviceLoop, "run", noted)
    return made


def test_a_run_is_the_same_however_it_is_cut_into_calls(calls, tmp_path, monkeypatch):
    monkeypatch.setattr("azopg_jax.engines.master.scans._MAX_SECONDS", np.inf)
    monkeypatch.setattr("azopg_jax.engines.master.scans._SHARE_OF_THE_RUN", 1e9)
    whole = az.learn(PARABOLA, engine=ONE, stop=budget(40))
    assert [updates for updates, _ in calls] == [0, 1, 39]
    assert whole.history.rollouts.tolist() == list(range(0, 41 * 64, 64))
    assert_accounted(whole)

    seen = []
    options = {"plots": False, "callback": seen.append}
    az.learn(PARABOLA, engine=ONE, stop=budget(15), output=tmp_path, **options)
    resumed = az.resume(tmp_path, PARABOLA, stop=budget(40), **options)
    assert [now.update for now in seen] == list(range(1, 41))
    assert resumed.history.cost[1:].tolist() == whole.history.cost[1:].tolist()
    assert az.replay(PARABOLA, whole)[1:].tolist() == [now.gain.tolist() for now in seen]


def test_devices_share_a_population_and_what_crosses_does_not_grow_with_it(calls):
    alone = az.learn(PARABOLA, engine=ONE, stop=budget(3))
    method = az.Auto(population=1026)
    shared = az.learn(PARABOLA, stop=budget(3))
    az.learn(PARABOLA, method=method, stop=budget(3))
    assert ({*alone.record.worker.flat}, {*shared.record.worker.flat}) == ({-2}, {-3})
    np.testing.assert_allclose(shared.history.cost, alone.history.cost, rtol=1e-3)
    assert len({size for _, size in calls}) == 1
    assert len(az.replay(PARABOLA, shared)) == 4


@pytest.mark.parametrize("most", [0, 10, 150, 2000])
def test_a_budget_holds(most):
    result = az.learn(
        PARABOLA, method=az.Auto(population=64), engine=ONE, stop=az.Stop(max_rollouts=most)
    )
    assert most - 128 < result.rollouts <= most
    assert "stop.max_rollouts" in result.message


def test_stale_estimates_are_used_and_replayed():
    engine = az.Simulated(workers=128, distribution="pareto")
    gains = []
    result = az.learn(
        PARABOLA, engine=engine, stop=budget(150), callback=lambda now: gains.append(now.gain)
    )
    assert result.record.staleness[20:].mean() > 2
    assert (result.estimates.dropped, result.estimates.used) == (0, 150 * 32)
    assert result.cost < 0.5 * Parabola.linear_cost
    np.testing.assert_equal(az.replay(PARABOLA, result)[1:], gains)


def test_threads_do_not_wait_for_each_other(start_together):
    start_together(4)
    result = az.learn(PARABOLA, engine=az.Threads(workers=4), stop=budget(20))
    assert {*result.record.worker.flat} == {0, 1, 2, 3}
    assert len(az.replay(PARABOLA, result)) == 21
    assert_accounted(result)


@pytest.mark.parametrize(
    "problem",
    [
        az.Environment(thirds, policy=az.MLP(8)),
        az.Environment(Parabola(), policy=az.Policy(lambda p, x: p * x**2 + 50, 1.0)),
    ],
    ids=["Gymnasium", "own policy"],
)
def test_a_run_on_processes_resumes_and_is_replayed(problem, tmp_path):
    options = {"plots": False, "method": az.Auto(population=16)}
    az.learn(problem, engine=az.Processes(workers=2), stop=budget(5), output=tmp_path, **options)
    result = az.resume(tmp_path, problem, engine=az.Threads(workers=2), stop=budget(9), **options)
    assert (result.updates, result.replayable) == (9, True)
    assert len(az.replay(problem, result)) == 10


def test_an_environment_that_always_raises_fails_with_its_cause():
    def broken():
        environment = thirds()
        environment.step = lambda action: 1 / 0
        return environment

    result = az.learn(az.Environment(broken, policy=az.MLP(8)), engine=ONE)
    assert result.status == "failed"
    assert "ZeroDivisionError" in result.message
    assert result.rollouts < 20


def test_an_edited_policy_is_compiled_again():
    offset = [50.0]
    problem = az.Environment(Parabola(), policy=az.Policy(lambda p, x: p * x**2 + offset[0], 40.0))
    before = az.rollout_costs(problem, problem.initial_gain, [[0]])
    offset[0] = 54.0
    assert (before, az.rollout_costs(problem, problem.initial_gain, [[0]])) == (
        pytest.approx(0, abs=1e-9),
        pytest.approx(0.04, rel=1e-3),
    )


@pytest.mark.parametrize(
    ("problem", "options"),
    [
        (PARABOLA, {}),
        (az.Environment(Parabola(), policy=az.Policy(lambda p, x: p * x, 1.0)), {}),
        (az.Tuning(lambda x: x @ x, np.ones(300), compiled=True), {}),
        (az.Dynamics(lambda t, x, u: u, 1, 1, policy=az.MLP(4)), {"horizon": 1}),
    ],
    ids=["network", "own policy", "tuning", "dynamics"],
)
def test_the_loop_exports_for_cuda_with_no_host_callback(problem, options, monkeypatch):
    monkeypatch.setattr(Runtime, "on_cpu", False)
    for module in ("natural_gradient.layers", "natural_gradient.geometry", "shared.sampling"):
        monkeypatch.setattr(f"azopg_jax.methods.{module}.computes_on_cpu", lambda: False)
    assembly = assemble(problem, az.Auto(**options))
    with (runtime := assembly.rig.runtime).active():
        ask = assembly.method.scan(assembly.first_state)
        devices = tuple(runtime.devices[:1])
        parts = ask.estimator, ask.updater, assembly.rig.rollouts
        program = Program(*parts, 2048, devices, Packing.of(ask.state))
        leaves, structure = jax.tree.flatten((program, pack(ask.state), np.uint32(0), np.int32(1)))
        run = jax.jit(lambda *given: jax.tree.leaves(Program.run(*structure.unflatten(given))))
        module = jax.export.export(run, platforms=["cuda"])(*leaves).mlir_module()
    assert ask.batch_size == 2048
    assert "stablehlo.while" in module
    assert "callback" not in module
    assert "xla_cpu" not in module
