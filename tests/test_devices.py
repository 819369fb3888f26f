"""What a GPU asks for: float32, wide calls, a device for each worker, and no host callback."""

import concurrent.futures
import functools
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import azopg_jax as az
from azopg_jax.engines.workers.runner import KernelRunner
from azopg_jax.jax_support.runtime import Runtime
from experiments.machines import MACHINES
from tests.environments import unstable
from tests.support import ROOT, UNSTABLE, assemble, budget, suboptimality

ONE = az.Threads(workers=1)
CART_POLE = MACHINES["cart-pole"]


@pytest.fixture
def as_on_a_gpu(monkeypatch):
    monkeypatch.setattr(Runtime, "on_cpu", False)


@pytest.fixture
def calls(monkeypatch):
    """The worker and the device of each call of a kernel."""
    made, run = [], KernelRunner.run

    def noted(runner, job, over=None):
        made.append((job.order.worker, *jax.tree.leaves(runner.kernel)[0].devices()))
        return run(runner, job)

    monkeypatch.setattr(KernelRunner, "run", noted)
    return made


def excess_on_the_cart_pole(gain):
    """The states are small enough for the Riccati gain to be all but the best."""
    problem, states = CART_POLE.dynamics(), CART_POLE.states(64, 1)
    gains = gain, CART_POLE.riccati_gain()
    return np.divide(*(az.rollout_costs(problem, K, states, 50).mean() for K in gains)) - 1


def test_the_cart_pole_is_learned_in_float32_which_says_when_it_is_the_limit():
    options = {"precision": "float32", "engine": ONE, "method": az.Auto(tolerance=1e-7, samples=32)}
    result = az.learn(CART_POLE.dynamics(), **options)
    assert excess_on_the_cart_pole(result.gain) < 0.01
    assert result.status == "stopped"
    assert "precision=float64" in result.message


@pytest.mark.parametrize("dt", [None, 0.1])
def test_a_state_of_zero_costs_nothing_in_float32(dt):
    problem, runtime = az.Dynamics(lambda t, x, u: x + u, 1, 1, dt=dt), Runtime("float32", None)
    with runtime.active():
        kernel = problem.rollouts(az.Diffrax(), runtime)
        costs = kernel.costs(jnp.full((2, 1), 2.0), jnp.array([[0.0], [1e-6]]), 1.0)
    assert costs.tolist() == [0, pytest.approx(5e-11 if dt else 2.5e-12 * (1 - np.e**-2), 1e-4, 0)]


def test_newtons_method_converges_in_float32():
    result = az.learn(UNSTABLE, precision="float32", engine=ONE)
    assert result.status == "converged"
    assert suboptimality(UNSTABLE, result.gain) < 1e-3


def test_a_wide_device_gets_far_fewer_calls(calls):
    problem, counts = MACHINES["pendulum"].dynamics(), []
    for chunk in (32, 1024):
        calls.clear()
        assert az.learn(problem, engine=az.Threads(workers=1, chunk=chunk)).status == "converged"
        counts.append(len(calls))
    assert counts[1] < 0.6 * counts[0]


def test_a_gpu_is_wide_by_default(as_on_a_gpu):
    assert assemble(az.Environment(unstable()), "auto").plan.chunk == 4096


@pytest.mark.parametrize("remote", [False, True])
def test_workers_take_the_devices_in_turn(remote, as_on_a_gpu, calls):
    options, method = {"workers": 3, "chunk": 2, "barrier": True}, az.Paper(batch_size=6)
    with concurrent.futures.ThreadPoolExecutor(3) as pool:
        engine = az.Executor(pool, **options) if remote else az.Threads(**options)
        problem = az.mass_spring_damper(1)
        result = az.learn(problem, method=method, rollout="exact", engine=engine, stop=budget(5))
    first, second = jax.local_devices()
    assert (result.updates, {*calls}) == (5, {(0, first), (1, second), (2, first)})


@pytest.mark.parametrize(
    "problem",
    [
        az.Environment(unstable(edge=3)),
        az.Tuning(lambda x, key: jnp.sum(x * jax.random.normal(key, 2)), [1, 2], compiled=True),
        az.LQR([[1, 0.1], [0, 1]], [0, 1], 1, 1, dt=0.1),
        az.Dynamics(lambda t, x, u: jnp.sin(x) + u, [1, 1], 1, dt=0.1),
    ],
    ids=["episodes", "tuning", "sampled", "iteration"],
)
def test_kernels_export_for_cuda_with_no_host_callback(problem, as_on_a_gpu):
    runtime, count = Runtime("float32", None), 2**17
    with runtime.active():
        kernel = problem.rollouts(az.Diffrax(), runtime)
        gains, states, seeds = jnp.ones((count, 2)), jnp.ones((count, 2)), jnp.arange(count)
        if problem.integrated:
            function, arguments = kernel.costs, (gains, states, 1.0)
        else:
            function = functools.partial(kernel.outcomes, observations=0, most_steps=jnp.array(99))
            arguments = gains, seeds
        module = jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments).mlir_module()
    assert not kernel.fused
    assert "stablehlo.while" in module
    assert "custom_call" not in module  # A host callback would be one.


@pytest.mark.parametrize(("device", "code"), [("cpu", 0), ("tpu", 2)])
def test_the_check_for_a_gpu_passes_on_a_cpu_and_names_a_missing_device(tmp_path, device, code):
    keys = f"device={device}", "batches=[32]", "updates=40", f"hydra.run.dir={tmp_path}"
    command = [sys.executable, "-m", "experiments.gpu", *keys]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=False)
    assert done.returncode == code, done.stdout + done.stderr
