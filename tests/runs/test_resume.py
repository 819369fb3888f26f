import errno
import json
import os

import numpy as np
import optax
import pytest

import azopg_jax as az
from azopg_jax.runs.folder import claim
from tests.support import (
    SMALL,
    UNSTABLE,
    assert_accounted,
    bowl,
    budget,
    learn_bowl,
    learn_small,
)


def resume(folder, updates, *problem, **options):
    return az.resume(folder, *problem, stop=budget(updates), plots=False, **options)


@pytest.mark.parametrize(
    "engine", [az.Threads(workers=1, chunk=3), az.Simulated(workers=1)], ids=repr
)
def test_one_worker_resumes_to_the_same_gain_as_an_unbroken_run(engine, tmp_path):
    options = {"engine": engine, "optimizer": "adam"}
    unbroken = learn_small(50, **options)
    learn_small(17, output=tmp_path, **options)
    resumed = resume(tmp_path, 50)
    assert resumed.gain.tolist() == unbroken.gain.tolist()
    np.testing.assert_allclose(resumed.history.cost, unbroken.history.cost, rtol=1e-14)
    assert resumed.record.identity.tolist() == unbroken.record.identity.tolist()
    assert (np.diff(resumed.history.seconds) > 0).all()


def test_auto_resumes_in_mid_discount_and_to_a_tighter_tolerance(tmp_path):
    engine = az.Threads(workers=1)
    unbroken = az.learn(UNSTABLE, engine=engine)
    assert az.learn(UNSTABLE, engine=engine, stop=budget(1), output=tmp_path, plots=False).exit_code
    resumed = resume(tmp_path, 100)
    assert (resumed.gain.tolist(), resumed.rollouts) == (unbroken.gain.tolist(), unbroken.rollouts)
    assert resume(tmp_path, 100).updates == resumed.updates
    tighter = resume(tmp_path, 100, method=az.Auto(tolerance=1e-10))
    assert (tighter.status, tighter.updates > resumed.updates) == ("converged", True)


def test_other_workers_and_engines_carry_on(tmp_path):
    learn_small(10, output=tmp_path)
    result = resume(tmp_path, 40, engine=az.Threads(workers=4, chunk=3, wait=1e-4))
    np.testing.assert_allclose(az.replay(SMALL, az.load_result(tmp_path))[-1], result.gain, 1e-12)
    result = resume(tmp_path, 60, engine=az.Simulated(workers=5))
    assert (result.updates, len(result.history), result.clock) == (60, 61, "mixed")
    assert_accounted(result)


def test_code_must_be_given_again(tmp_path):
    optimizer = optax.sgd(0.05)
    learn_bowl(updates=5, output=tmp_path, method="paper", optimizer=optimizer)
    with pytest.raises(az.InputError, match="holds no code"):
        resume(tmp_path, 9)
    with pytest.raises(az.InputError, match="optimizer of your own"):
        resume(tmp_path, 9, az.Simulator(bowl, [[0, 0]]))
    with pytest.raises(az.InputError, match="does not fit"):
        resume(tmp_path, 9, az.Simulator(bowl, [[0, 0]]), optimizer=optax.adam(0.1))
    assert resume(tmp_path, 9, az.Simulator(bowl, [[0, 0]]), optimizer=optimizer).updates == 9


@pytest.fixture
def folder(tmp_path):
    learn_small(3, output=tmp_path / "run")
    return tmp_path / "run"


def test_another_problem_or_method_is_refused(folder):
    with pytest.raises(az.InputError, match=r"differs.*in its A"):
        resume(folder, 9, UNSTABLE)
    with pytest.raises(az.InputError, match="method=paper, which cannot change"):
        resume(folder, 9, method="auto")


def test_a_damaged_checkpoint_gets_a_clear_message(folder):
    path = folder / "checkpoint.npz"
    whole = path.read_bytes()
    flipped = bytearray(whole)
    flipped[whole.index(np.load(path)["history"].tobytes()) + 30] ^= 1
    for content in (b"", whole[: len(whole) // 2], bytes(flipped)):
        path.write_bytes(content)
        with pytest.raises(az.InputError, match="is damaged"):
            az.resume(folder)
    path.unlink()
    with pytest.raises(az.InputError, match=r"no checkpoint\.npz"):
        az.resume(folder)


def test_a_newer_format_gets_a_clear_message(folder):
    arrays = dict(np.load(folder / "checkpoint.npz", allow_pickle=False))
    header = json.loads(arrays["header"].tobytes()) | {"format": 99}
    arrays["header"] = np.frombuffer(json.dumps(header).encode(), np.uint8)
    np.savez(folder / "checkpoint.npz", **arrays)
    (folder / "result.json").write_text('{"format": 99}')
    for read in (az.resume, az.load_result):
        with pytest.raises(az.InputError, match=r"format 99.*Upgrade"):
            read(folder)


def test_a_run_never_overwrites_another(folder, tmp_path):
    before = (folder / "result.json").read_bytes()
    with pytest.raises(az.InputError, match="already holds a run"):
        learn_small(output=folder)
    assert (folder / "result.json").read_bytes() == before
    with claim(folder, fresh=False), pytest.raises(az.InputError, match="Another run is using"):
        az.resume(folder)


def test_a_failed_write_leaves_the_last_checkpoint_whole(folder, monkeypatch, caplog):
    def full(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", full)
        result = resume(folder, 9)
    assert (result.updates, result.exit_code) == (9, 1)
    assert "No space left" in result.output_error
    assert caplog.text.count("No space left") == 1
    assert resume(folder, 3).updates == 3


def test_a_result_comes_back_from_its_files(tmp_path):
    result = learn_small(output=tmp_path)
    loaded = az.load_result(tmp_path)
    for name, value in vars(result).items():
        unpackers = {"history": vars, "record": vars, "policy": lambda policy: policy.arrays()}
        unpack = unpackers.get(name, lambda same: same)
        np.testing.assert_equal(unpack(getattr(loaded, name)), unpack(value))
    for source in (tmp_path, tmp_path / "gain.csv", tmp_path / "gain.mat"):
        np.savez(tmp_path / "plant.npz", A=SMALL.A, B=SMALL.B)
        problem = az.load_plant(tmp_path / "plant.npz", initial_gain=source)
        assert problem.initial_gain.tolist() == result.gain.tolist()
