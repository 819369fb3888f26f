"""Real ranks, on this machine only."""

import json
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import psutil
import pytest

from azopg_jax.jax_support.runtime import Runtime
from tests.support import AZOPG, ROOT, checkpointed, read_result, run, wait_for

MPIEXEC = shutil.which("mpiexec", path=Path(sys.executable).parent) or "mpiexec"


def mpiexec(ranks, *command):
    local = ["--mca", "btl", "self,sm", "--mca", "pml", "ob1", "--bind-to", "none"]
    return [MPIEXEC, "--allow-run-as-root", "--oversubscribe", *local, "-n", str(ranks), *command]


def test_a_script_learns_with_both_methods_resumes_and_waits_for_a_slow_rank(tmp_path):
    done = run(mpiexec(3, sys.executable, ROOT / "tests/engines/mpi_script.py"), tmp_path)
    assert done.returncode == 0, done.stderr
    found = json.loads((tmp_path / "found.json").read_text())
    assert found["paper"] == {"status": "converged", "replays": True}
    assert found["auto"] == {"status": "converged", "replays": True}
    assert found["resumed"] == {"updates": 30, "staleness": 0}
    assert found["workers at a barrier"] == [0, 1]
    assert found["tuned"] == ["converged", [2, 2]]
    assert found["same result on every rank"]
    assert found["local ranks"] == [0, 1, 2]
    assert found["raised"][0] == "failed"
    assert found["raised"][1].startswith("Rank 2 failed with MemoryError: out of luck")
    assert found["busy share of an idle rank"] < 0.5
    assert found["hung"] == {"updates": 40, "workers": [0]}
    assert (tmp_path / "rank2").read_text() == "stopped"
    assert found["freed"] == [1, 1, 1]
    np.testing.assert_allclose(found["auto gain"], found["optimal gain"], rtol=1e-2)


@pytest.fixture(scope="module")
def aborted(tmp_path_factory):
    """The launcher lingers over a job that is aborted, so these two run side by side."""
    hung = (
        "import os, time, azopg_jax as az; from mpi4py import MPI\n"
        "from azopg_jax.engines.mpi import team as ranks\n"
        "ranks._HUNG_SECONDS, hangs = 1, MPI.COMM_WORLD.rank == 2\n"
        "plant = az.Simulator(lambda *_: time.sleep(3600 if hangs else 0) or 1.0, [[0]])\n"
        "print(az.learn(plant, engine='mpi', stop=az.Stop(max_updates=40)).updates, flush=True)\n"
        "open(f'done{MPI.COMM_WORLD.rank}', 'w').close()\n"
        "while not os.path.exists('done1'): time.sleep(0.02)"
    )
    single = "import mpi4py; mpi4py.rc.thread_level = 'single'; import azopg_jax.cli as c; c.main()"
    jobs = {
        "hung": mpiexec(3, sys.executable, "-c", hung),
        "single": mpiexec(2, sys.executable, "-c", single, "engine=mpi"),
    }
    with ThreadPoolExecutor() as pool:
        return {k: pool.submit(run, job, tmp_path_factory.mktemp(k)) for k, job in jobs.items()}


def test_a_hung_rank_is_aborted_once_the_master_has_its_result(aborted):
    done = aborted["hung"].result()
    assert (done.returncode, done.stdout.count("40")) == (0, 2)


def test_an_mpi_that_allows_no_second_thread_is_refused(aborted):
    done = aborted["single"].result()
    assert (done.returncode, "thread_level" in done.stderr) == (2, True)


def test_only_rank_0_writes_and_sigterm_to_every_rank_saves_the_run(tmp_path):
    (tmp_path / "rig.py").write_text("def cost(K, x, t): return float(((K - 1) ** 2).sum())")
    options = ["plant=simulator", "plant.function=rig.py:cost", "plant.initial_gain=[0,0]"]
    command = mpiexec(3, *AZOPG, "engine=mpi", *options, "stop.plateau=null", "engine.wait=0.01")
    with subprocess.Popen(command, cwd=tmp_path, stdout=subprocess.PIPE, text=True) as job:
        wait_for(lambda: any(checkpointed(f) > 0 for f in tmp_path.glob("outputs/*/*")))
        for rank in psutil.Process(job.pid).children():
            rank.terminate()
        output = job.communicate(timeout=60)[0]
    (folder,) = tmp_path.glob("outputs/*/*")
    assert (job.returncode, read_result(folder)["status"]) == (143, "interrupted")
    assert output.count("interrupted:") == 1


@pytest.mark.parametrize(
    ("first", "second", "message"),
    [
        ("method.radius=0", "method.radius=0", "method.radius is 0"),
        ("seed=0", "plant.R=-1", "On rank 1: R must"),
    ],
)
def test_bad_input_on_any_rank_ends_the_job_with_one_message(first, second, message, tmp_path):
    ranks = mpiexec(1, *AZOPG, "engine=mpi", first, ":", "-n", "1", *AZOPG, "engine=mpi", second)
    done = run(ranks, tmp_path)
    assert done.returncode == 2
    assert done.stderr.count("azopg: error") == 1
    assert message in done.stderr
    assert "Traceback" not in done.stderr


def test_without_mpiexec_it_says_what_to_do(tmp_path):
    done = run([*AZOPG, "engine=mpi"], tmp_path)
    assert (done.returncode, "mpiexec -n 5 azopg" in done.stderr) == (2, True)


def test_without_the_extra_it_says_what_to_do(command, monkeypatch):
    monkeypatch.setitem(sys.modules, "mpi4py", None)
    code, output = command("engine=mpi")
    assert (code, "`mpi` extra" in output) == (2, True)


def test_ranks_on_a_node_take_different_devices():
    first, second, third = (Runtime("float64", None, rank).home for rank in range(3))
    assert first == third != second
