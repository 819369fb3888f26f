"""Programs and runs of every released version keep working. Never regenerate what they read."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import azopg_jax as az
from azopg_jax.status import RECOMPILED
from tests.release import records
from tests.release.stored import REPLACED, SENSITIVE, STORED
from tests.release.surface import surface
from tests.runs.test_tuning_runs import table
from tests.support import ROOT
from tests.test_examples import run_example

HERE = Path(__file__).parent
FIXTURES = ROOT / "tests/fixtures"
RELEASES = {path.stem: json.loads(path.read_text()) for path in HERE.glob("*.json")}
every_release = pytest.mark.parametrize("released", RELEASES.values(), ids=RELEASES)


NOW = json.loads(json.dumps(surface()))


def retired(section, each=iter):
    """What the manual or the examples still have is tested with them."""
    pinned = [item for released in RELEASES.values() for item in each(released.get(section, {}))]
    return [item for item in pinned if item not in list(each(NOW[section]))]


@every_release
def test_names_and_arguments_remain(released):
    for name, old in released["parameters"].items():
        new = NOW["parameters"][name]
        assert {key: new.get(key) for key in old} == old, name
        assert [key for key in new.keys() - old if new[key][1] is None] == [], name
    for name, old in released["members"].items():
        assert set(old) <= set(NOW["members"][name]), name
    assert issubclass(az.InputError, ValueError)


@every_release
def test_hydra_keys_remain(released):
    for key, choices in released["keys"].items():
        assert set(choices) <= set(NOW["keys"][key]), key


@pytest.mark.parametrize("arguments", retired("commands"), ids=" ".join)
def test_documented_commands_still_compose(arguments, composes):
    assert composes(*arguments)


@pytest.mark.parametrize(("page", "code"), retired("examples", dict.items), ids=lambda p: p[:12])
def test_documented_examples_still_run(page, code, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    exec(compile("\n".join(code), page, "exec"), names)
    assert names["result"].status == "converged"


def test_example_scripts_still_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert RELEASES["2fab0f4"]["scripts"]
    for name, code in retired("scripts", dict.items):
        (script := tmp_path / f"{name}.py").write_text(code)
        run_example(script)


@pytest.mark.parametrize("stored", sorted(FIXTURES.iterdir()), ids=lambda p: p.name)
def test_stored_runs_open_replay_and_resume(stored, tmp_path, caplog):
    folder = shutil.copytree(stored, tmp_path / "run")
    problem, good = STORED[stored.name]
    old, written = az.load_result(folder), json.loads((folder / "result.json").read_text())
    for key in ("status", "message", "cost", "updates", "rollouts", "seconds", "settings"):
        assert getattr(old, key) == written[key]
    assert (old.gain.tolist(), len(old.history)) == (written["gain"], old.updates + 1)
    if stored.name in REPLACED:
        with pytest.raises(az.InputError, match=r"has been replaced.*version that made it"):
            az.replay(problem, old)
    elif stored.name not in SENSITIVE:
        np.testing.assert_allclose(az.replay(problem, old)[-1], old.gain, rtol=1e-5)

    stop = az.Stop(max_updates=400 if stored.name == "format1_dynamics" else None)
    new = az.resume(folder, problem, stop=stop, plots=False)
    assert new.status == "converged" or new.updates == stop.max_updates
    assert new.updates > old.updates > 0
    assert good(new.gain)
    # These size their rounds to the budget of rollouts.
    resized = (
        isinstance(problem, az.Tuning | az.Environment) and old.settings["stop"]["max_rollouts"]
    )
    # JAX 0.12 lowers `erf_inv`, and so `random.normal`, to other code than 0.10 did.
    recompiled = old.versions["jax"] != new.versions["jax"] and RECOMPILED in caplog.text
    assert new.replayable == (stored.name not in REPLACED and not resized and not recompiled)
    np.testing.assert_equal(new.history.seconds[: old.updates], old.history.seconds[:-1])
    assert (np.diff(new.history.rollouts) >= 0).all()


@pytest.mark.parametrize(
    "stored", sorted(FIXTURES.glob("*_tuning*/calls.csv")), ids=lambda p: p.parent.name
)
def test_a_stored_tuning_keeps_every_call(stored, tmp_path):
    folder = shutil.copytree(stored.parent, tmp_path / "run")
    before = table(folder)
    stop = az.Stop(max_rollouts=az.load_result(folder).rollouts + 10)
    az.resume(folder, STORED[stored.parent.name][0], stop=stop, plots=False)
    after = table(folder)
    assert [row for row in before if row not in after] == []
    assert len(after) > len(before) > 10


@pytest.mark.parametrize("run", list(records.model_based()), ids=lambda run: run[0])
def test_the_model_based_methods_compute_what_they_did(run):
    name, problem, options = run
    then = json.loads((HERE / "recorded/c42cda2.json").read_text())[name]
    now = records.record(problem, options)
    assert (now["status"], now["rollouts"]) == (then["status"], then["rollouts"])
    np.testing.assert_allclose(now["gain"], then["gain"], rtol=1e-5)
