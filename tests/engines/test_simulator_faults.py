"""Simulators that break, disturb themselves, wander off or misread their arguments."""

import functools
import itertools
import os
import time

import gymnasium
import numpy as np
import pytest

import azopg_jax as az
from tests.support import (
    SMALL,
    TARGET,
    UNSTABLE,
    Overlap,
    assert_accounted,
    bowl,
    join_workers,
    learn_bowl,
)

ALONE = az.Threads(workers=1)
METHODS = pytest.mark.parametrize(
    "method", [az.Auto(), az.Paper(step_size=0.05)], ids=["auto", "paper"]
)


def learn(function, **options):
    return learn_bowl(function, **{"method": "auto", "stop": az.Stop(max_rollouts=5000)} | options)


def lost_licence():
    raise OSError("licence lost")


@METHODS
@pytest.mark.parametrize("last", [5, 30, 60])
def test_a_simulator_that_breaks_fails_the_run_soon_and_it_resumes(method, last, tmp_path):
    def breaking(*arguments):
        return bowl(*arguments) if next(calls) < last else lost_licence()

    calls, options = itertools.count(), {"method": method, "engine": ALONE}
    result = learn(breaking, output=tmp_path, **options)
    assert (result.status, result.exit_code) == ("failed", 1)
    assert "stopped working" in result.message
    assert ("OSError: licence lost" in result.message, result.failures.total < 60) == (True, True)
    plant = az.Simulator(breaking, [[0, 0]])
    assert az.resume(tmp_path, plant, plots=False).status == "failed"
    mended = az.resume(tmp_path, az.Simulator(bowl, [[0, 0]]), plots=False)
    assert mended.status == "converged"
    np.testing.assert_allclose(mended.gain, TARGET, atol=0.1)


@pytest.mark.parametrize("fault", [np.nan, np.inf])
def test_one_that_breaks_without_an_exception_on_several_workers(fault):
    calls = itertools.count()
    result = learn(lambda *a: bowl(*a) if next(calls) < 20 else fault, engine=az.Threads(workers=3))
    assert (result.status, result.failures.total < 100) == ("failed", True)


def test_one_that_never_worked_resumes_once_it_is_mended(tmp_path):
    assert learn(lambda *_: lost_licence(), output=tmp_path).status == "failed"
    result = az.resume(tmp_path, az.Simulator(bowl, [[0, 0]]), plots=False)
    assert (result.status, result.cost) == ("converged", pytest.approx(1, rel=1e-3))


def test_one_that_raises_at_bad_gains_has_not_broken():
    result = learn(lambda K, *rest: bowl(K, *rest) if abs(K).max() < 2.2 else lost_licence())
    assert (result.status, result.failures.errors > 0) == ("converged", True)


def test_infinite_costs_at_a_bad_gain_end_the_papers_run_though_the_simulator_works():
    method, stop = az.Paper(step_size=5), az.Stop(max_rollouts=5000)
    result = learn(
        lambda K, *rest: bowl(K, *rest) if abs(K).max() < 1 else np.inf, method=method, stop=stop
    )
    assert (result.status, result.rollouts < 500) == ("diverged", True)


@METHODS
def test_calls_that_disturb_each_other_are_made_in_turn(method, caplog):
    def cost(gain, state, horizon):
        rig["gain"] = gain
        if "disturb" not in caplog.text:
            overlap()
        return bowl(rig["gain"], state, horizon)

    rig, overlap = {}, Overlap()
    result = learn(cost, method=method, engine=az.Threads(workers=3))
    assert caplog.text.count("calls disturb each other") == 1
    assert (result.status, result.cost) == ("converged", pytest.approx(1, rel=0.01))
    assert "one call at a time" in result.message
    assert (result.settings["engine"]["workers"], result.settings["workers_asked"]) == (1, 3)
    assert_accounted(result)


def test_processes_that_share_a_file_disturb_each_other_too(tmp_path, caplog):
    def through_a_file(gain, state, horizon):
        np.save(own := tmp_path / f"{os.getpid()}.npy", gain)
        own.replace(tmp_path / "input.npy")
        for _ in range(0 if (tmp_path / "noticed").exists() else 20):  # Until the other call does.
            if (np.load(tmp_path / "input.npy") == gain).all():
                time.sleep(0.005)
        return 1 + float(((np.load(tmp_path / "input.npy") - [1, -2]) ** 2).sum())

    def notice(now):
        if "disturb" in caplog.text:
            (tmp_path / "noticed").touch()

    result = learn(through_a_file, engine=az.Processes(workers=2), callback=notice)
    assert "calls disturb each other" in caplog.text
    np.testing.assert_allclose(result.gain, TARGET, atol=0.04)


@pytest.mark.parametrize("noise", [0, 1e-3])
def test_calls_that_overlap_harmlessly_go_on_doing_so(noise, caplog):
    def slow(*arguments):
        time.sleep(0.002)
        return bowl(*arguments) * (1 + noise * random.standard_normal())

    random = np.random.default_rng(0)
    learn(slow, engine=az.Threads(workers=3), stop=az.Stop(max_rollouts=300))
    assert "disturb" not in caplog.text


@pytest.mark.parametrize("masked", [np.ma.masked, np.ma.masked_all(1)], ids=["scalar", "array"])
def test_a_masked_cost_is_a_failure(masked):
    result = learn(lambda K, *rest: bowl(K, *rest) if abs(K).max() < 2.2 else masked)
    assert (result.cost, result.failures.errors > 0) == (pytest.approx(1, rel=1e-3), True)


@pytest.mark.parametrize("output", ["library", "command"])
def test_a_simulator_that_changes_directory_keeps_its_output(output, command, tmp_path):
    (tmp_path / "model").mkdir()
    (tmp_path / "rig.py").write_text(
        f"import os\ndef f(K, x, t):\n    os.chdir({str(tmp_path / 'model')!r})\n"
        "    return 1 + ((K - 2) ** 2).sum()"
    )
    if output == "library":
        result = learn(lambda *a: os.chdir(tmp_path / "model") or bowl(*a), output="run/0")
        assert result.output_error is None
    else:
        plant = "plant=simulator", "plant.function=rig.py:f", "plant.initial_gain=[0]"
        options = "method=auto", "plots=false", "hydra.sweep.dir=run"
        assert command("-m", "seed=0,1", *plant, *options)[0] == 0
        assert az.load_result(tmp_path / "run/1").status == "converged"
    assert az.load_result(tmp_path / "run/0").status == "converged"
    assert list((tmp_path / "model").iterdir()) == []


@METHODS
@pytest.mark.parametrize("misreading", [lambda K: (lambda kp, ki: kp)(*K), lambda K: K[1]])
def test_a_gain_that_is_taken_for_flat_gets_its_shape(method, misreading):
    result = learn(lambda K, x, t: misreading(K), method=method)
    assert (result.status, "shape (1, 2)" in result.message) == ("failed", True)


@METHODS
def test_a_gain_that_is_unpacked_ends_the_run_at_once(method):
    def cost(gain, state, horizon):
        kp, ki = gain
        return kp + ki

    result = learn(cost, method=method, engine=ALONE)
    assert "f(gain, initial_state, horizon), with a gain of shape (1, 2)" in result.message
    assert (result.status, result.rollouts <= 4) == ("failed", True)


def test_a_function_of_the_parameters_alone_is_refused(command, tmp_path):
    with pytest.raises(az.InputError, match=r"takes \(K\).*initial_state, horizon.*\(1, 3\)"):
        az.Simulator(lambda K: 1.0, [0, 0, 0])
    (tmp_path / "rig.py").write_text("def f(K): return 1.0")
    code, said = command("plant=simulator", "plant.function=rig.py:f", "plant.initial_gain=[0]")
    assert (code, "takes (K)" in said) == (2, True)
    adapted = functools.wraps(lambda K: 1.0)(lambda K, x, t: 1.0)
    assert az.Simulator(adapted, [0]).m == 1


def test_a_run_that_returns_its_initial_gain_says_so():
    assert "The initial gain is returned" in learn(bowl, stop=az.Stop(max_rollouts=2)).message
    assert "initial gain" not in learn(bowl).message


@pytest.mark.parametrize(("plant", "status"), [(SMALL, "stopped"), (UNSTABLE, "diverged")])
def test_with_no_rollouts_a_stable_plant_is_not_called_diverged(plant, status):
    assert az.learn(plant, stop=az.Stop(max_rollouts=0)).status == status


def steady(folder, reward=1.0):
    class Steady(gymnasium.Env):
        observation_space = action_space = gymnasium.spaces.Box(-1, 1, (1,), np.float64)

        def __init__(self):
            self.mark = folder / f"{os.getpid()}-{time.monotonic_ns()}.open"
            self.mark.touch()

        def reset(self, *, seed=None, options=None):
            return np.zeros(1), {}

        def step(self, action):
            return np.zeros(1), reward + 0, False, False, {}

        def close(self):
            self.mark.rename(self.mark.with_suffix(".closed"))

    return Steady


def limited(make, steps):
    return az.Environment(lambda: gymnasium.wrappers.TimeLimit(make(), steps))


def test_an_episode_runs_to_its_time_limit_and_a_cut_is_announced(tmp_path, caplog):
    assert az.rollout_costs(limited(steady(tmp_path), 12_000), 0, [0.0]) == -12_000
    assert (caplog.text, list(tmp_path.glob("*.open"))) == ("", [])
    assert az.rollout_costs(az.Environment(steady(tmp_path)), 0, [0.0]) == -10_000
    assert "cut off after 10,000 steps" in caplog.text


@pytest.mark.parametrize("reward", [np.ma.masked, None], ids=["masked", "raises"])
def test_an_episode_with_no_reward_fails_and_is_closed(reward, tmp_path):
    assert np.isnan(az.rollout_costs(limited(steady(tmp_path, reward), 3), 0, [0.0]))
    assert list(tmp_path.glob("*.open")) == []


@pytest.mark.parametrize(
    "engine", [az.Threads(workers=2), az.Processes(workers=2)], ids=["threads", "processes"]
)
def test_every_environment_is_closed(engine, tmp_path):
    az.learn(limited(steady(tmp_path), 5), engine=engine, stop=az.Stop(max_rollouts=40))
    join_workers()
    assert list(tmp_path.glob("*.open")) == []
    assert len(list(tmp_path.glob("*.closed"))) > 1
