"""A resumed run never passes off the costs of one plant as those of another."""

import shutil

import jax.numpy as jnp
import numpy as np
import pytest

import azopg_jax as az
from tests.support import ROOT, TARGET, bowl

ALONE = az.Threads(workers=1)
MOVED = np.array([[4.0, -3.0]])


def simulator(function):
    return az.Simulator(function, [[0, 0]])


def moved(gain, state, horizon):
    return 5 + float(((gain - MOVED) ** 2).sum())


def learn(plant, folder, calls=None, **options):
    options = {"method": "auto", "engine": ALONE, "stop": az.Stop(max_rollouts=calls)} | options
    return az.learn(plant, output=folder, plots=False, **options)


def resume(folder, plant):
    return az.resume(folder, plant, stop=az.Stop(max_rollouts=20_000), plots=False)


@pytest.mark.parametrize("calls", [None, 40], ids=["converged", "unfinished"])
@pytest.mark.parametrize("method", [az.Auto(), az.Paper(step_size=0.05)], ids=["auto", "paper"])
def test_an_edited_simulator_gets_fresh_costs(method, calls, tmp_path, caplog):
    learn(simulator(bowl), tmp_path, calls, method=method)
    result = resume(tmp_path, simulator(moved))
    assert (result.status, result.cost) == ("converged", pytest.approx(5, rel=0.01))
    assert ("no longer the one" in caplog.text, result.replayable) == (True, False)


def test_an_edit_that_shows_only_near_the_best_gain_is_noticed(tmp_path):
    def limited(gain, state, horizon):
        return bowl(gain, state, horizon) + 3 * max(gain[0, 0] - 0.5, 0) ** 2

    learn(simulator(bowl), tmp_path)
    np.testing.assert_allclose(resume(tmp_path, simulator(limited)).gain, [[0.625, -2]], atol=0.04)


@pytest.mark.parametrize("calls", [None, 200], ids=["converged", "unfinished"])
def test_an_edited_simulator_that_is_noisy(calls, tmp_path):
    def noisy(function):
        return simulator(lambda *a: function(*a) * (1 + 1e-4 * random.standard_normal()))

    random = np.random.default_rng(0)
    learn(noisy(bowl), tmp_path, calls)
    assert resume(tmp_path, noisy(moved)).cost == pytest.approx(5, rel=0.01)


def test_the_same_simulator_keeps_its_verdict_for_a_few_calls(tmp_path, caplog):
    first = learn(simulator(bowl), tmp_path)
    again = resume(tmp_path, simulator(bowl))
    assert (again.status, again.gain.tolist()) == ("converged", first.gain.tolist())
    assert (again.updates, again.replayable, caplog.text) == (first.updates, True, "")
    assert 0 < again.rollouts - first.rollouts <= 8


def test_with_no_call_left_to_check_the_plant_no_verdict_is_repeated(tmp_path):
    stop = az.Stop(max_rollouts=learn(simulator(bowl), tmp_path).rollouts)
    result = az.resume(tmp_path, simulator(moved), stop=stop, plots=False)
    assert (result.status, result.cost) == ("stopped", None)
    assert resume(tmp_path, simulator(moved)).cost == pytest.approx(5, rel=0.01)


def test_a_checkpoint_from_before_plants_were_checked_gets_fresh_costs(tmp_path):
    folder = shutil.copytree(ROOT / "tests/fixtures/format2_starts", tmp_path / "run")
    np.testing.assert_allclose(resume(folder, simulator(moved)).gain, MOVED, atol=0.08)


def test_edited_dynamics_get_fresh_costs(tmp_path, caplog):
    def plant(pole):
        return az.Dynamics(lambda t, x, u: pole * jnp.copy(x) + u, 1, 1, initial_states=[1, -1])

    first = learn(plant(-0.75), tmp_path)
    assert (resume(tmp_path, plant(-0.75)).updates, caplog.text) == (first.updates, "")
    result = resume(tmp_path, plant(0.75))  # The old gain of 0.5 is now unstable.
    assert (result.status, result.gain.item()) == ("converged", pytest.approx(2, rel=0.05))


def test_the_command_notices_an_edited_file(command, tmp_path):
    def write(centre):
        (tmp_path / "rig.py").write_text(f"def f(K, x, t): return 1 + ((K - {centre})**2).sum()")

    write(TARGET.tolist())
    plant = "plant=simulator", "plant.function=rig.py:f", "plant.initial_gain=[0,0]"
    assert command(*plant, "method=auto", "plots=false", "hydra.run.dir=run")[0] == 0
    write(MOVED.tolist())
    assert "no longer the one" in command("resume=run", "plots=false")[1]
    np.testing.assert_allclose(az.load_result(tmp_path / "run").gain, MOVED, atol=0.04)
