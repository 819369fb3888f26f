"""What takes a process of its own: signals, start-up, a terminal, and an installed wheel."""

import os
import pty
import select
import signal
import subprocess
import sys
import zipfile

import pandas as pd
import pytest

import azopg_jax as az
from tests.cli.test_command import QUICK
from tests.support import (
    AZOPG,
    ROOT,
    budget,
    checkpointed,
    learn_small,
    read_result,
    run,
    wait_for,
)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_a_signalled_run_resumes_to_the_gain_of_an_unbroken_one(number, tmp_path):
    endless = [*QUICK, "stop.gap=null", "engine.wait=0.001", "engine.chunk=3", "hydra.run.dir=."]
    with subprocess.Popen([*AZOPG, *endless], cwd=tmp_path) as process:
        wait_for(lambda: checkpointed(tmp_path) > 0)
        process.send_signal(number)
    reached = checkpointed(tmp_path)
    if number != signal.SIGKILL:
        result = read_result(tmp_path)
        assert (process.returncode, result["status"]) == (128 + number, "interrupted")
        assert result["updates"] == reached
    resumed = az.resume(tmp_path, stop=budget(reached + 20), plots=False)
    unbroken = learn_small(reached + 20, engine=az.Threads(workers=1, chunk=3))
    assert resumed.gain.tolist() == unbroken.gain.tolist()


def test_a_hung_worker_does_not_block_exit_and_a_terminal_gets_a_bar(tmp_path):
    (tmp_path / "rig.py").write_text(
        "import itertools, os, threading, time\n"
        "calls = itertools.count()\n"
        "def cost(K, x, t):\n"
        "    late = next(calls) > 50\n"
        "    while late and not os.path.exists('seen'): time.sleep(0.02)\n"
        "    time.sleep(3600 * threading.current_thread().name.endswith('0'))\n"
        "    return 1.0\n"
    )
    plant = ["plant=simulator", "plant.function=rig.py:cost", "plant.initial_gain=[0,0]"]
    reader, terminal = pty.openpty()
    command = [
        *AZOPG,
        *plant,
        "stop.max_updates=40",
        "engine.workers=2",
        "plots=false",
    ]
    environment = os.environ | {"TQDM_NCOLS": "100", "TQDM_NROWS": "20"}
    shown = bytearray()

    def cost_is_shown():
        if select.select([reader], [], [], 0)[0]:
            shown.extend(os.read(reader, 10**5))
        return b"measured cost 1" in shown

    with subprocess.Popen(command, cwd=tmp_path, stderr=terminal, env=environment) as process:
        try:
            wait_for(cost_is_shown)
        finally:
            (tmp_path / "seen").touch()
        wait_for(lambda: cost_is_shown() and process.poll() is not None)
    assert (process.returncode, b"%|" in shown) == (0, True)


@pytest.mark.parametrize(("argument", "code"), [("--help", 0), ("method.radius=0", 2)])
def test_help_and_refusals_do_not_wait_for_jax_or_hydra(argument, code, tmp_path):
    done = run([sys.executable, "-X", "importtime", *AZOPG[1:], argument], tmp_path)
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert (done.returncode, imported & {"hydra", "jax", "yaml"}) == (code, {"yaml"})
    assert "radius" in done.stdout + done.stderr


def test_a_wheel_runs_from_another_folder(tmp_path):
    built = run([sys.executable, "-m", "build", "-wn", "-o", tmp_path, ROOT], tmp_path)
    assert built.returncode == 0, built.stderr
    zipfile.ZipFile(next(tmp_path.glob("*.whl"))).extractall(tmp_path / "site")
    script = "import azopg_jax.cli as cli; print(cli.__file__); cli.main()"
    environment = os.environ | {"PYTHONPATH": str(tmp_path / "site")}
    done = run([sys.executable, "-c", script, *QUICK], tmp_path, env=environment)
    assert done.returncode == 0, done.stderr
    assert str(tmp_path / "site") in done.stdout
    assert "converged" in done.stdout


def test_a_launcher_of_processes_keeps_the_worst_exit_code_and_every_row(tmp_path):
    sweep = "-m", "hydra/launcher=joblib", "hydra.launcher.n_jobs=2", *QUICK[:2], *QUICK[3:]
    done = run([*AZOPG, *sweep, "method.step_size=0,30", "hydra.sweep.dir=all"], tmp_path)
    table = pd.read_csv(tmp_path / "all/summary.csv")
    assert table[["method.step_size", "status"]].values.tolist() == [
        [0, "failed"],
        [30, "diverged"],
    ]
    assert (tmp_path / "all/summary.png").exists()
    assert (done.returncode, "diverged" in done.stdout) == (2, True)


def test_a_damaged_entry_of_the_compilation_cache_is_replaced(tmp_path):
    script = (
        "from azopg_jax.cli.process import tune_process; tune_process()\n"
        "import jax; print(jax.jit(lambda x: 2 * x)(3))"
    )
    environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(tmp_path)}
    run([sys.executable, "-c", script], tmp_path, env=environment)
    (entry,) = tmp_path.glob("*-cache")
    entry.write_bytes(entry.read_bytes()[:100])
    done = run([sys.executable, "-c", script], tmp_path, env=environment)
    assert (done.stdout, done.stderr, entry.stat().st_size > 100) == ("6\n", "", True)


def test_a_first_run_makes_the_cache_folder_and_opens_the_shelf_in_it(tmp_path):
    script = (
        "from azopg_jax.cli.process import tune_process; tune_process(1.0)\n"
        "from azopg_jax.engines.workers import kernel_cache; print(kernel_cache._opened[0][0].name)"
    )
    environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(tmp_path / "new")}
    assert run([sys.executable, "-c", script], tmp_path, env=environment).stdout == "new\n"


def test_help_for_a_reader_that_has_gone_is_no_error(tmp_path):
    reader, writer = os.pipe()
    os.close(reader)
    done = subprocess.run([*AZOPG, "--help"], cwd=tmp_path, stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert (done.returncode, done.stderr) == (0, b"")
