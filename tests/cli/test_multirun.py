"""Sweeps on the command line: a user's own keys and objects, and the summary."""

import numpy as np
import pandas as pd
import pytest

import azopg_jax as az
from azopg_jax.cli.options import experiments

QUICK = "plant.masses=1", "rollout=exact", "engine=simulated", "plots=false"
OWN = """
import jax
import jax.numpy as jnp
import azopg_jax as az

def make(mass=1.0, label=""):
    return az.LQR([[0, 1], [0, 0]], [0, 1 / mass], 1, 1)

def field(t, x, u, rate=1.0):
    return -rate * x + u

def simulate(gain, state, horizon, best=0.0):
    return 1 + float((gain[0, 0] - best) ** 2)

def constant(cost, gain, key, size=1.0):
    return -size * jnp.ones_like(gain)

def half(d):
    return 0.5

def policy(gain):
    return az.Policy(lambda params, x: -params * x, jnp.array([gain]))
"""


@pytest.fixture(autouse=True)
def _own(tmp_path):
    (tmp_path / "own.py").write_text(OWN)


def test_the_summary_has_a_row_for_every_job(command, tmp_path):
    plant = "plant=python", "plant.problem=own.py:make", "rollout=exact", "plots=false"
    sweep = "+plant.mass=1,0,2", "+plant.label='=1+1',plain", "hydra.sweep.dir=all"
    assert command("-m", *plant, *sweep)[0] == 2
    table = pd.read_csv(tmp_path / "all/summary.csv")
    assert [*table.columns[:4]] == ["job", "plant.mass", "plant.label", "status"]
    assert table["plant.label"].tolist() == ["'=1+1", "plain"] * 3
    assert table.status.tolist() == np.repeat(["converged", "failed", "converged"], 2).tolist()
    assert "ZeroDivisionError" in table.message[2]
    # The double integrator's Riccati equation has a closed form.
    for row in table[table.status == "converged"].to_dict("records"):
        mass = row["plant.mass"]
        assert row["cost"] == pytest.approx((1 + mass) * np.sqrt(1 + 2 * mass), rel=1e-3)
        assert row["rollouts"] == az.load_result(tmp_path / "all" / str(row["job"])).rollouts
    assert (tmp_path / "all/summary.png").stat().st_size > 10_000


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        ("plant=dynamics plant.function=own.py:field plant.Q=1 plant.R=1 +plant.rate=0.75", 0.5),
        ("plant=simulator plant.function=own.py:simulate plant.initial_gain=0 +plant.best=3", 3),
    ],
)
def test_keys_reach_the_plant_s_function(command, tmp_path, arguments, expected):
    others = "method=auto", "plots=false", "hydra.run.dir=run"
    assert command(*arguments.split(), *others)[0] == 0
    assert az.load_result(tmp_path / "run").gain.item() == pytest.approx(expected, rel=0.05)


def test_a_key_that_the_function_lacks_is_refused(command):
    code, said = command("plant=python", "plant.problem=own.py:make", "+plant.mas=2")
    assert code == 2
    assert "Did you mean mass?" in said


def test_targets_make_the_user_s_objects_and_survive_a_resume(command, tmp_path):
    targets = (
        "method.estimator={_target_:own.constant,size:2}",
        "engine.staleness_weight=own.py:half",
        "+optimizer._target_=optax.sgd",
    )
    assert command(*QUICK, *targets, "stop.max_updates=2", "hydra.run.dir=run")[0] == 0
    assert command("resume=run", "stop.max_updates=5", "plots=false")[0] == 0
    result = az.load_result(tmp_path / "run")
    np.testing.assert_allclose(result.gain, np.full((1, 2), 5 * az.Paper.step_size))
    assert (
        result.settings["optimizer"]["name"] == result.settings["method"]["estimator"] == "custom"
    )


def test_a_policy_is_named_by_its_target(command, tmp_path):
    plant = "plant=dynamics", "plant.function=own.py:field", "plant.Q=1", "plant.R=1"
    policy = "+plant.policy._target_=own.py:policy", "+plant.policy.gain=0.25"
    others = "method=paper", "method.step_size=1e-9", "stop.max_updates=1", "plots=false"
    assert command(*plant, *policy, *others, "hydra.run.dir=run")[0] == 0
    assert az.load_result(tmp_path / "run").gain.item() == pytest.approx(0.25)


def test_a_bad_target_is_refused_by_its_key(command):
    code, said = command("+optimizer._target_=optax.adam", "+optimizer.beta=1")
    assert code == 2
    assert "Cannot make optimizer from optax.adam" in said


@pytest.mark.parametrize("name", experiments())
def test_each_experiment_composes(composes, name):
    assert composes(f"+experiment={name}", "engine.workers=2", "seed=0")


@pytest.mark.usefixtures("optimised")
def test_the_speedup_is_linear_in_the_summary(command, tmp_path):
    sweep = "engine.workers=1,4", "engine.slow_share=0", "seed=0,1", "hydra.sweep.dir=all"
    assert command("-m", "+experiment=speedup", "plant.masses=2", *sweep)[0] == 0
    times = pd.read_csv(tmp_path / "all/summary.csv").groupby("engine.workers").seconds.mean()
    assert times[1] / times[4] == pytest.approx(4, rel=0.2)
    history = az.load_result(tmp_path / "all/0").history
    assert history.to_pandas().gap.tolist() == history.gap.tolist()
