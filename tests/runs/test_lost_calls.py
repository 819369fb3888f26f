"""A slow simulator's finished calls are in the checkpoint, however the run ends."""

import os
import shutil
import signal
import threading

import numpy as np
import pytest

import azopg_jax as az
from azopg_jax import driver
from azopg_jax.engines.calls import CallLog
from azopg_jax.engines.master.channel import Channel
from tests.support import checkpointed, join_workers, wait_for

ALONE = az.Threads(workers=1)
METHODS = {"auto": az.Auto(), "paper": az.Paper(step_size=0.05, batch_size=12)}
STOP = az.Stop(max_updates=3)


def plant(calls, at=None, action=None):
    def cost(gain, state, horizon):
        calls.append(gain.tobytes() + state.tobytes())
        if len(calls) == at:
            action()
        return 1 + float(((gain - np.arange(12)) ** 2).sum())

    return az.Simulator(cost, np.zeros(12))


@pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)
@pytest.mark.parametrize("share", [0.3, 0.6, 0.97], ids=["early", "later", "in the conclusion"])
@pytest.mark.parametrize("end", ["SIGINT", "a copy, as SIGKILL would leave"])
def test_a_run_that_is_ended_within_a_round_repeats_no_call(
    method, share, end, tmp_path, monkeypatch
):
    def interrupt():
        if end == "SIGINT":
            os.kill(os.getpid(), signal.SIGINT)
            return closed.wait(120)
        # This call stays under way until a checkpoint has been written during it.
        logs[-1].count += 1
        wait_for(lambda: checkpointed(tmp_path / "first", "rollouts") == at)
        (tmp_path / "copy").mkdir()
        shutil.copy(tmp_path / "first/checkpoint.npz", tmp_path / "copy")

    closed, logs, close = threading.Event(), [], Channel.close
    monkeypatch.setattr(driver, "CHECKPOINT_SECONDS", 0)
    monkeypatch.setattr(CallLog, "begin", lambda log, _: logs.append(log))
    options = {"method": method, "engine": ALONE, "stop": STOP, "plots": False}
    unbroken = az.learn(plant([]), **options)
    at, before, after = int(share * unbroken.rollouts), [], []
    monkeypatch.setattr(Channel, "close", lambda *a: close(*a) or closed.set())
    az.learn(plant(before, at, interrupt), output=tmp_path / "first", **options)
    join_workers()
    folder, made = (tmp_path / "first", len(before)) if end == "SIGINT" else (tmp_path / "copy", at)
    resumed = az.resume(folder, plant(after), plots=False)
    assert (resumed.gain.tolist(), resumed.cost) == (unbroken.gain.tolist(), unbroken.cost)
    assert resumed.rollouts == made + len(after)
    # One call checks that the plant is the same, and one may have been under way.
    assert 1 <= resumed.rollouts - unbroken.rollouts <= 2
