import inspect
import os
import shutil
import signal
import subprocess
import sys
import threading
import time
import tomllib
import types
import unittest.mock

import cloudpickle
import numpy as np
import psutil
import pytest

import azopg_jax as az
from azopg_jax.engines import threads
from azopg_jax.engines.processes import team
from tests.support import ROOT, TARGET, join_workers, learn_bowl, run, wait_for

TWO = az.Processes(workers=2)


def logged(folder, body=lambda turn: None):
    """A closure, as in a notebook. Each call leaves a byte in its process's file."""

    def simulator(gain, state, horizon):
        with open(folder / "calls", "ab", buffering=0) as file:
            file.write(b".")
            turn = file.tell()
        (folder / f"{os.getpid()}.pid").touch()
        body(turn)
        return 1 + float(((gain - [[1, -2]]) ** 2).sum())

    return simulator


def calls(folder):
    return (folder / "calls").stat().st_size


def survivors(folder):
    def alive(pid):
        try:
            return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False

    return [path.stem for path in folder.glob("*.pid") if alive(int(path.stem))]


@pytest.mark.parametrize("method", [az.Paper(step_size=0.05), az.Auto()], ids=["paper", "auto"])
def test_a_simulator_that_dies_and_hangs_still_learns_with_every_call_counted(method, tmp_path):
    def misbehave(turn):
        if turn % 100 == 7:
            os._exit(3) if turn < 100 else os.kill(os.getpid(), signal.SIGSEGV)
        time.sleep(3600 * (turn % 100 == 23))

    # The other worker goes on for as long as a process takes to start, which has no bound.
    cap = 4 if isinstance(method, az.Paper) else None
    engine = az.Processes(workers=2, timeout=2, max_staleness=cap)
    result = learn_bowl(logged(tmp_path, misbehave), method=method, engine=engine, stop=az.Stop())
    assert result.status == "converged"
    np.testing.assert_allclose(result.gain, TARGET, atol=0.1)
    turns = np.arange(1, calls(tmp_path) + 1) % 100
    crashes, hangs = (turns == 7).sum(), (turns == 23).sum()
    # A busy machine may time out other calls too. One under way at the end is a rollout alone.
    others = max(result.failures.timeouts - hangs + 1, 0)
    assert 0 <= result.rollouts - len(turns) <= others + engine.workers
    assert max(crashes - 1 - others, 1) <= result.failures.crashes <= crashes
    assert result.failures.timeouts >= hangs - 1
    assert len(list(tmp_path.glob("*.pid"))) > 2
    assert survivors(tmp_path) == []


def test_a_worker_has_no_jax_and_one_blas_thread(monkeypatch):
    monkeypatch.delenv("OPENBLAS_NUM_THREADS", raising=False)
    result = learn_bowl(
        lambda *_: 10.0 * ("jax" in sys.modules) + int(os.environ["OPENBLAS_NUM_THREADS"]),
        updates=2,
        engine=TWO,
    )
    assert result.cost == 1


def test_a_hung_worker_with_no_timeout_is_killed_at_the_end(tmp_path):
    simulator = logged(tmp_path, lambda turn: time.sleep(3600 * (turn == 1)))
    result = learn_bowl(simulator, engine=TWO)
    assert (result.updates, survivors(tmp_path)) == (60, [])
    # The other worker may be killed with a call on its way to it.
    assert 0 <= result.rollouts - calls(tmp_path) <= 1


def test_a_simulator_that_always_crashes_ends_the_run():
    result = az.learn(az.Simulator(lambda *_: os._exit(7), [[0]]), method="auto", engine=TWO)
    assert (result.status, "died with EXIT(7)" in result.message) == ("failed", True)


def test_what_cannot_be_pickled_is_refused_before_the_run(tmp_path):
    lock = threading.Lock()
    with pytest.raises(az.InputError, match=r"cannot be sent.*first call"):
        learn_bowl(lambda *_: float(lock.locked()), engine=TWO, output=tmp_path)
    assert list(tmp_path.iterdir()) == []


def test_the_command_imports_a_simulator_in_each_worker(command, tmp_path):
    (tmp_path / "rig.py").write_text(
        "import threading\nlock = threading.Lock()\n"
        "def cost(K, x, t):\n    with lock: return 1 + float(((K - 1) ** 2).sum())"
    )
    plant = "plant=simulator", "plant.function=rig.py:cost", "plant.initial_gain=[0,0]"
    code, output = command(*plant, "engine=processes", "method.step_size=0.05", "plots=false")
    assert (code, "converged" in output) == (0, True)


def test_no_worker_outlives_a_killed_parent_whose_script_has_no_main_guard(tmp_path):
    (tmp_path / "script.py").write_text(
        "import ctypes, os, pathlib, azopg_jax as az\n"
        "def rig(*_):\n"
        "    pathlib.Path(f'{os.getpid()}.pid').touch()\n"
        "    ctypes.PyDLL(None).sleep(3600)  # It holds the GIL, so no thread can help.\n"
        "az.learn(az.Simulator(rig, [[0, 0]]), engine=az.Processes(workers=2))\n"
    )
    command = [sys.executable, "script.py"]
    with subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.DEVNULL) as parent:
        wait_for(lambda: len(survivors(tmp_path)) == 2)
        parent.kill()
    wait_for(lambda: not survivors(tmp_path), seconds=90)


def test_a_script_that_loops_is_ended_by_sigterm_after_its_run_returns(tmp_path):
    script = (
        "import os, azopg_jax as az\n"
        "for seed in range(3):\n"
        "    plant = az.Simulator(lambda *_: os.kill(os.getpid(), 15) or 1.0, [[0]])\n"
        "    print(az.learn(plant, seed=seed).status)"
    )
    done = run([sys.executable, "-c", script], tmp_path)
    assert (done.returncode, done.stdout) == (143, "interrupted\n")


@pytest.mark.parametrize(
    ("load", "warned"),
    [
        (threads.Load(cores=1.0, seconds_per_call=0.02, wake_up_delay=1e-4), True),
        (threads.Load(cores=0.0, seconds_per_call=0.02, wake_up_delay=0.02), True),
        (threads.Load(cores=0.0, seconds_per_call=0.02, wake_up_delay=1e-4), False),
        (threads.Load(cores=1.9, seconds_per_call=0.02, wake_up_delay=0.02), False),
        (threads.Load(cores=1.0, seconds_per_call=1e-5, wake_up_delay=0.02), False),
        (None, False),
    ],
    ids=["computes", "waits with the GIL", "waits", "parallel", "too quick to move", "ended"],
)
def test_threads_that_gain_nothing_are_pointed_to_processes(load, warned, monkeypatch, caplog):
    monkeypatch.setattr(threads, "_measure_load", lambda channel: load)
    monkeypatch.setattr(threads, "usable_cores", lambda: 2)
    learn_bowl(updates=3, engine=az.Threads(workers=2))
    join_workers()
    assert caplog.text.count("engine=processes") == warned


def test_the_load_is_measured_on_the_clocks(monkeypatch):
    now = types.SimpleNamespace(seconds=0.0, rollouts=0)

    def oversleep(seconds):
        now.seconds += seconds + 0.005
        now.rollouts += 5

    clocks = {"perf_counter": lambda: now.seconds, "process_time": lambda: now.seconds / 2}
    monkeypatch.setattr(threads, "time", types.SimpleNamespace(**clocks))
    channel = unittest.mock.Mock(spec=threads.Channel)
    channel.closed = types.SimpleNamespace(wait=oversleep)
    channel.latest = types.SimpleNamespace(work=now)
    assert threads._measure_load(channel) == pytest.approx((0.5, 0.005, 0.005))


def start_children(folder):
    """One in the worker's session with no environment, and one in a session of its own."""
    for options in ({"env": {}}, {"start_new_session": True}):
        child = subprocess.Popen([shutil.which("sleep"), "100"], **options)
        (folder / f"{child.pid}.pid").touch()


def test_a_simulators_children_end_with_a_crash_a_timeout_and_the_run(tmp_path, monkeypatch):
    def misbehave(turn):
        if turn <= 3:
            start_children(tmp_path)
        if turn == 1:
            os._exit(1)
        if turn == 2:
            (tmp_path / "hung").touch()
            time.sleep(3600)

    def clock():
        """It jumps once a call hangs, so that no other can time out."""
        return time.monotonic() + (2000 if (tmp_path / "hung").exists() else 0)

    def look(now):
        seen.append(len(survivors(tmp_path)))

    cloudpickle.register_pickle_by_value(sys.modules[__name__])
    monkeypatch.setattr(team, "time", types.SimpleNamespace(monotonic=clock))
    seen, engine = [], az.Processes(workers=1, timeout=1000)
    result = learn_bowl(logged(tmp_path, misbehave), updates=3, engine=engine, callback=look)
    assert (result.failures.crashes, result.failures.timeouts, seen) == (1, 1, [3, 3, 3])
    assert survivors(tmp_path) == []


def test_they_end_with_a_killed_master_too(tmp_path):
    script = (
        "import pathlib, shutil, subprocess, time, azopg_jax as az\n"
        f"{inspect.getsource(start_children)}"
        "plant = az.Simulator(lambda *_: start_children(pathlib.Path()) or time.sleep(99), [[0]])\n"
        "az.learn(plant, engine=az.Processes(workers=1))\n"
    )
    options = {"cwd": tmp_path, "stderr": subprocess.DEVNULL, "start_new_session": True}
    with subprocess.Popen([sys.executable, "-c", script], **options) as parent:
        wait_for(lambda: len(survivors(tmp_path)) == 2)
        os.killpg(parent.pid, signal.SIGKILL)
    wait_for(lambda: not survivors(tmp_path), seconds=90)


def test_the_core_install_can_find_a_workers_children():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    assert any(name.startswith("psutil") for name in project["dependencies"])
