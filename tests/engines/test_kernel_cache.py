import errno
import functools
import pathlib
import shutil
import sys
import time

import jax
import numpy as np
import pytest

import azopg_jax as az
from azopg_jax.engines.workers import kernel_cache


@pytest.fixture
def package(tmp_path, monkeypatch):
    (tmp_path / "kernels").mkdir()
    (tmp_path / "kernels/__init__.py").write_text("1")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(kernel_cache, "_PACKAGES", ("kernels",))
    monkeypatch.setattr(kernel_cache, "_opened", [])
    return tmp_path / "kernels/__init__.py"


def run(package, factor, structure="same", started=None):
    """As a new process would, whose source multiplies by that factor."""
    kernel_cache.open_at(package.parents[1], started or time.time() + 1)
    program = jax.jit(lambda constants, x: factor * constants[0] * x)
    bound = functools.partial(program, [jax.numpy.ones(())])
    return kernel_cache.compiled(bound, structure, np.ones(2, np.float32))


def test_a_kernel_is_kept_until_anything_that_it_came_from_changes(package):
    x = np.ones(2, np.float32)
    assert run(package, 1)(x)[0] == 1
    kept = run(package, 2)
    assert (kept(x)[0], kept(np.ones(3))[0]) == (1, 2)  # Only other shapes are traced.
    assert run(package, 3, structure="another")(x)[0] == run(package, 3, structure=None)(x)[0] == 3

    before = shutil.copy2(package, package.parents[1] / "old")
    time.sleep(0.02)
    package.write_text("4")
    shutil.copystat(before, package)  # The same size and time of modification.
    assert run(package, 4)(x)[0] == 4


def test_nothing_is_kept_if_a_source_changed_after_the_process_started(package):
    run(package, 1, started=time.time() - 60)
    assert list(package.parents[1].glob("*.kernel")) == []


def test_a_damaged_kernel_is_made_again(package):
    run(package, 1)
    (path,) = package.parents[1].glob("*.kernel")
    path.write_bytes(path.read_bytes()[:-50] + b"x" * 49 + b".")
    assert (
        run(package, 2)(np.ones(2, np.float32))[0]
        == run(package, 3)(np.ones(2, np.float32))[0]
        == 2
    )


def test_a_kernel_that_is_in_the_cache_of_jax_can_still_be_kept(package):
    for structure in ("first", "second"):
        run(package, 5, structure)
    assert run(package, 6, "second")(np.ones(2, np.float32))[0] == 5


def test_a_users_dynamics_are_kept_by_what_they_compute(package):
    def learn(pole):
        kernel_cache.open_at(package.parents[1], time.time() + 1)
        plant = az.Dynamics(lambda t, x, u: pole * x + u, 1, 1, initial_states=[1, -1])
        return az.learn(plant).gain.item(), len(list(package.parents[1].glob("*.kernel")))

    for pole, kept in ((-0.75, 1), (-0.75, 1), (0.75, 2)):
        assert learn(pole) == (pytest.approx(pole + 1.25, rel=1e-2), kept)


def test_a_full_disk_leaves_no_partial_file(package, monkeypatch):
    def fill(path, data):
        path.write_text("half")
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(pathlib.Path, "write_bytes", fill)
    assert run(package, 2)(np.ones(2, np.float32))[0] == 2
    assert [path.name for path in package.parents[1].iterdir()] == ["kernels"]


def test_without_jaxs_serialiser_a_kernel_is_just_compiled(package, monkeypatch):
    monkeypatch.delattr(jax.experimental, "serialize_executable", raising=False)
    monkeypatch.setitem(sys.modules, "jax.experimental.serialize_executable", None)
    assert run(package, 2)(np.ones(2, np.float32))[0] == 2
