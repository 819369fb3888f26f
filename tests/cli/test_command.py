import csv
import errno
import os
import tempfile
from pathlib import Path

import matplotlib.image
import numpy as np
import pytest

import azopg_jax as az
from tests.support import SMALL, learn_small, read_result

QUICK = ["plant.masses=1", "rollout=exact", "method.step_size=0.01", "method.batch_size=8"]
QUICK += ["engine.workers=1", "plots=false"]


def test_a_run_writes_its_files_into_its_folder_and_matches_the_library(command, tmp_path):
    code, output = command(*QUICK, "plots=true", "seed=3")
    (folder,) = tmp_path.glob("outputs/*/*")
    assert (code, "converged" in output, folder.name in output) == (0, True, True)
    assert {path.name for path in folder.iterdir()} == {
        *("result.json", "history.csv", "checkpoint.npz", "gain.csv", "gain.mat", ".hydra"),
        *("policy.npz", "convergence.png", "response.png"),
    }
    result, library = read_result(folder), learn_small(seed=3, stop=az.Stop())
    assert result["gain"] == library.gain.tolist()
    assert (result["format"], result["max_staleness"], result["settings"]["seed"]) == (1, 0, 3)
    assert result["optimal_cost"] == pytest.approx(az.cost(SMALL, az.optimal_gain(SMALL)))
    rows = list(csv.DictReader((folder / "history.csv").read_text().splitlines()))
    assert [int(row["update"]) for row in rows] == list(range(result["updates"] + 1))
    assert (float(rows[-1]["cost"]), int(rows[-1]["rollouts"])) == (
        result["cost"],
        result["rollouts"],
    )
    assert matplotlib.image.imread(folder / "convergence.png").std() > 0.05


def test_a_file_selects_auto_and_exact_and_resumes_without_the_file(command, tmp_path):
    (tmp_path / "my plänt.yaml").write_text("A: [0 1; 4 0.3]\nB: [0; 1]")
    plant = "plant=file", "plant.path='my plänt.yaml'", "plant.Q=[2,.5]", "engine.workers=1"
    code, output = command(*plant, "stop.max_updates=1", "hydra.run.dir=run")
    result = read_result("run")
    assert (code, result["status"], "No R was given" in output) == (1, "diverged", True)
    assert [result["settings"][key]["name"] for key in ("method", "rollout")] == ["auto", "exact"]
    assert next(csv.DictReader(Path("run/history.csv").read_text().splitlines()))["cost"] == ""
    (tmp_path / "my plänt.yaml").unlink()
    assert command("resume=run", "stop.max_updates=1e2", "plots=false")[0] == 0
    best = az.optimal_gain(az.LQR([[0, 1], [4, 0.3]], [0, 1], [2, 0.5], 1))
    np.testing.assert_allclose(read_result("run")["gain"], best, rtol=1e-2)
    assert not (tmp_path / "outputs").exists()


def test_a_users_function_is_named_by_the_config_and_resumed(command, tmp_path):
    (tmp_path / "rig.py").write_text("def cost(K, x, t): return 1 + float(((K - 1) ** 2).sum())")
    plant = "plant=simulator", "plant.function=rig.py:cost", "plant.initial_gain=[0,0]"
    code, output = command(
        *plant, "method.step_size=0.05", "stop.max_updates=5", "hydra.run.dir=run"
    )
    assert (code, "optimum is unknown" in output) == (0, True)
    assert command("resume=run", "stop.max_updates=null", "engine.workers=3", "plots=false")[0] == 0
    result = read_result("run")
    assert (result["status"], result["optimal_cost"]) == ("converged", None)
    np.testing.assert_allclose(result["gain"], [[1, 1]], atol=0.05)


def test_own_dynamics_are_named_by_the_config(command, tmp_path):
    (tmp_path / "model.py").write_text("def f(t, x, u): return x + u")
    plant = "plant=dynamics", "plant.function=model:f", "plant.Q=1", "plant.R=1"
    start = "plant.initial_states=[1,-1]", "plant.initial_gain=3", "hydra.run.dir=run"
    assert command(*plant, *start, "method=paper", "method.step_size=0.5", "plots=false")[0] == 0
    assert read_result("run")["gain"][0][0] == pytest.approx(1 + np.sqrt(2), rel=1e-2)


def test_one_bad_job_does_not_end_a_multirun(command, tmp_path):
    code, output = command(
        "-m", *QUICK[:2], *QUICK[3:], "method.step_size=30,0,0.01", "hydra.sweep.dir=all"
    )
    assert (code, "method.step_size is 0" in output) == (2, True)
    assert [read_result(f"all/{job}")["status"] for job in (0, 2)] == ["diverged", "converged"]
    assert "already holds runs" in command("-m", "seed=0,1", "hydra.sweep.dir=all")[1]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["method.stepsize=1"], "Did you mean method.step_size?"),
        (["workers=4"], "Did you mean engine.workers?"),
        (["+method.extra=1"], "There is no setting method.extra"),
        (["method.tolerance=0.1"], "a setting of method=auto"),
        (["engine=thread"], "Did you mean threads?"),
        (["method.radius=0"], "method.radius is 0. Set it to a finite number above 0"),
        (["plant.initial_gain=[[-9,0]]", "plant.masses=1"], "does not stabilise"),
        (["plant=file"], "needs plant.path"),
        (["plant=file", "plant.path=none.mat"], "no file or folder none.mat"),
        (["plant=file", "plant.path=é (1).mat"], "\"plant.path='é (1).mat'\""),
        (["heli.mat"], "not of the form key=value"),
        (["seed=1,2"], "Add -m"),
        (["plant=dynamics", "plant.function=no:f", "plant.Q=1", "plant.R=1"], "Cannot load"),
        (["resume=nowhere"], "no checkpoint.npz"),
        (["hydra.run.dir=/dev/null/run"], "Cannot write to"),
    ],
)
def test_bad_input_gets_a_short_message_and_exit_code_2(arguments, message, command, tmp_path):
    code, output = command(*arguments)
    assert (code, output.count("\n")) == (2, 1)
    assert message in output
    assert not list(tmp_path.glob("outputs/*/*"))


def test_a_full_disk_is_reported_and_the_gain_is_still_printed(command, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "fsync", full)
    code, output = command(*QUICK)
    assert (code, "No space left" in output) == (1, True)
    assert str(learn_small(stop=az.Stop()).gain.tolist()) in output


def test_a_read_only_folder_is_refused_before_any_work(command, monkeypatch):
    def read_only(**options):  # Permissions would not stop root.
        raise OSError(errno.EROFS, os.strerror(errno.EROFS))

    monkeypatch.setattr(tempfile, "TemporaryFile", read_only)
    code, output = command(*QUICK)
    assert (code, "Read-only file system" in output) == (2, True)


@pytest.mark.parametrize(
    "plant", ["plant=python plant.problem=loop.py:problem", "plant=file plant.path=loop.m"]
)
def test_a_file_is_looked_for_where_the_command_was_typed(command, tmp_path, plant):
    (tmp_path / "loop.py").write_text("import azopg_jax as az\nproblem = az.LQR(-1, 1, 1, 1)\n")
    (tmp_path / "loop.m").write_text("A = -1;\nB = 1;\n")
    code, said = command("-m", *plant.split(), "seed=0,1", "plots=false", "hydra.job.chdir=true")
    assert (code, len(list(tmp_path.rglob("result.json")))) == (0, 2), said
