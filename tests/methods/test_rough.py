"""`auto` on simulators as people write them: noisy, rounded, with cliffs, or with no horizon."""

import functools
import signal
import subprocess
import sys

import numpy as np
import pytest
import scipy.linalg

import azopg_jax as az
from tests.methods.test_costs_only import ALONE, wrapped
from tests.support import ROOT, UNSTABLE, checkpointed, suboptimality, wait_for

EXACT = wrapped(UNSTABLE).function


def learn(function, gain=((0, 0),), calls=30_000, seed=0, **options):
    plant, stop = az.Simulator(function, gain, **options), az.Stop(max_rollouts=calls)
    return az.learn(plant, method="auto", engine=ALONE, stop=stop, seed=seed)


@pytest.mark.parametrize(
    ("spoil", "within"),
    [
        (lambda cost, random: cost * (1 + 0.01 * random.standard_normal()), 1e-2),
        (lambda cost, random: np.float32(min(cost, 1e38)), 1e-3),
        (lambda cost, random: np.array([cost]), 1e-3),
        (lambda cost, random: float(f"{cost:.3g}"), 1e-2),
        (lambda cost, random: 1e9 if cost > 1e3 else cost, 1e-3),
        (lambda cost, random: np.inf if cost > 1e3 else cost, 1e-3),
        (lambda cost, random: np.nan if random.random() < 0.05 else cost, 1e-3),
    ],
    ids=["noise", "float32", "array", "three digits", "1e9", "cliff", "crashes"],
)
def test_a_spoiled_cost(spoil, within):
    random = np.random.default_rng(0)
    result = learn(lambda *arguments: spoil(EXACT(*arguments), random))
    assert suboptimality(UNSTABLE, result.gain) < within
    assert result.status == "converged", result.message


def test_a_horizon_that_the_simulator_ignores():
    result = learn(lambda gain, state, horizon: EXACT(gain, state, 8.0))
    assert (result.status, suboptimality(UNSTABLE, result.gain) < 1e-3) == ("converged", True)


def test_a_staircase_that_counts_the_steps_until_a_fall():
    def steps_lost(gain, state, horizon):
        step = scipy.linalg.expm(0.05 * np.clip(UNSTABLE.A - UNSTABLE.B @ gain, -1e3, 1e3))
        for done in range(100):
            state = step @ state
            if abs(state[0]) > 1:
                return 100.0 - done
        return 0.0

    starts = np.random.default_rng(0).uniform(-0.2, 0.2, (20, 2))
    result = learn(steps_lost, initial_states=starts)
    assert (result.status, result.cost) == ("converged", 0)


@pytest.mark.parametrize("steps_for", [lambda horizon: 1000, lambda horizon: int(horizon) + 1])
def test_the_noisy_discrete_plant_of_dean_mania_matni_recht_and_tu(steps_for):
    A = 1.01 * np.eye(3) + 0.01 * (np.eye(3, k=1) + np.eye(3, k=-1))

    @functools.lru_cache(64)
    def draws(seed, steps):
        return np.random.default_rng(seed).standard_normal((steps, 3)).T

    def mean_cost_of_a_step(gain, state, horizon, seed):
        x = draws(seed, min(steps_for(horizon), 4000)).copy()
        power, lag = A - gain, 1
        with np.errstate(all="ignore"):
            while lag < x.shape[1] and np.abs(power).max() > 1e-17:
                x[:, lag:] += power @ x[:, :-lag]  # x⁺ = (A − K)x + w, by doubling.
                power, lag = power @ power, 2 * lag
            cost = np.vdot(1e-3 * np.eye(3) + gain.T @ gain, x @ x.T) / x.shape[1]
        return cost if np.isfinite(cost) else np.inf

    result = learn(mean_cost_of_a_step, np.zeros((3, 3)), calls=10_000)
    K, best = (
        result.gain,
        scipy.linalg.solve_discrete_are(A, np.eye(3), 1e-3 * np.eye(3), np.eye(3)),
    )
    assert np.abs(np.linalg.eigvals(A - K)).max() < 1
    P = scipy.linalg.solve_discrete_lyapunov((A - K).T, 1e-3 * np.eye(3) + K.T @ K)
    assert P.trace() < 1.02 * best.trace() == pytest.approx(1.02 * 0.137287, rel=1e-5)


def test_a_pid_loop_has_three_gains_and_any_number_of_states():
    A = np.eye(5, k=-1) - np.eye(5)  # Four lags in a row, and the integral of the last.
    A[4, 4] = 0
    C = np.array([np.eye(5)[3], np.eye(5)[4], A[3]])
    model = az.LQR(A, np.eye(5)[0], [0, 0, 0, 1, 1], 0.1, outputs=C)
    loop, starts = wrapped(model.unstructured).function, 5**0.5 * np.eye(5)
    result = learn(lambda K, x, t: loop(K @ C, x, t), [0, 0, 0], initial_states=starts)
    assert result.status == "converged"
    assert result.cost == pytest.approx(az.cost(model, result.gain), rel=1e-3)
    assert result.cost == pytest.approx(az.learn(model).cost, rel=1e-3)


def test_a_killed_run_repeats_no_stored_call_and_ends_as_an_unbroken_one(tmp_path):
    script = (
        "import sys, time\n"
        "from tests.methods.test_rough import *\n"
        "calls = []\n"
        "def slow(*arguments):\n"
        "    calls.append(1)\n"
        "    time.sleep(3600 if len(calls) == 60 else 0)\n"
        "    return EXACT(*arguments)\n"
        "plant, folder = az.Simulator(slow, [0, 0]), sys.argv[1] + '/run'\n"
        "az.learn(plant, method='auto', engine=ALONE, output=folder)"
    )
    with subprocess.Popen([sys.executable, "-c", script, tmp_path], cwd=ROOT) as child:
        wait_for(lambda: checkpointed(tmp_path / "run", "rollouts") >= 59)
        child.send_signal(signal.SIGKILL)
    calls, unbroken = [], learn(EXACT)
    resumed = az.resume(tmp_path / "run", wrapped(UNSTABLE, calls), plots=False)
    assert resumed.gain.tolist() == unbroken.gain.tolist()
    # One call checks the plant, and the checkpoint may have been written during the last two.
    assert 1 <= 60 + len(calls) - unbroken.rollouts <= 3


def test_a_gymnasium_pole_is_balanced():
    pytest.importorskip("mujoco")
    import gymnasium

    def short():
        return gymnasium.make("InvertedPendulum-v5", max_episode_steps=100)

    result = az.learn(az.Environment(short), engine=ALONE, stop=az.Stop(max_rollouts=300))
    assert result.cost < -95


def test_rare_jumps_as_of_an_adaptive_solver_do_not_pass_for_curvature():
    def jumpy(gain, state, horizon):
        k = gain.ravel() - [1, -2, 3]
        steps = np.floor(20 * k @ state)  # As when the solver takes one step more.
        return (1 + k @ k + (k[0] + 0.01 * state[0]) ** 2) * (1 + 1e-6 * np.sin(1e3 * steps))

    for seed in range(4):
        result = learn(jumpy, [0, 0, 0], calls=4000, seed=seed)
        assert result.status == "converged", seed
        np.testing.assert_allclose(result.gain, [[1, -2, 3]], atol=0.02)
