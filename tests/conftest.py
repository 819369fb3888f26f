import functools
import importlib
import sys
import threading

import pytest
from hydra.core.plugins import Plugins
from hydra.plugins.sweeper import Sweeper

from azopg_jax.cli import command as cli
from azopg_jax.cli.options import keywords


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Run `azopg` in this process, in an empty folder: its exit code, and all that it printed."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["azopg"])
    monkeypatch.setenv("HYDRA_FULL_ERROR", "1")  # The command sets it, so have it undone.

    def call(*arguments):
        code = cli.Command().run(list(map(str, arguments)))
        return code, "".join(capsys.readouterr())

    return call


@pytest.fixture
def composes(command, monkeypatch):
    """Whether a command line gives valid settings. Nothing is run."""
    (sweeper,) = (s for s in Plugins.instance().discover(Sweeper) if s.__name__ == "BasicSweeper")
    checked, split = [], sweeper.split_arguments

    def ends(*arguments):
        """Hydra takes a quarter of a second for each job of a sweep."""
        return [[jobs[0], jobs[-1]] for jobs in split(*arguments)]

    monkeypatch.setattr(sweeper, "split_arguments", staticmethod(ends))
    monkeypatch.setattr(
        cli, "run_job", lambda values, *_, **__: checked.append(keywords(values)) or 0
    )
    return lambda *arguments: command(*arguments)[0] == 0 and bool(checked)


@pytest.fixture
def start_together(monkeypatch):
    """So many workers all pull a first job before any delivers, and deliver before any goes on."""
    from azopg_jax.engines.master.master import Master

    def install(workers):
        gate, pull, pulls = threading.Barrier(workers, timeout=120), Master.pull, [0] * workers

        def gated(master, worker):
            pulls[worker] += 1
            if pulls[worker] == 2:
                gate.wait()
            job = pull(master, worker)
            if pulls[worker] == 1:
                gate.wait()
            return job

        monkeypatch.setattr(Master, "pull", gated)

    return install


@pytest.fixture(scope="session")
def _optimised_programs():
    from azopg_jax.jax_support import (
        runtime,  # JAX must not be imported before the session is configured.
    )

    return runtime, functools.lru_cache(32)(runtime._program.__wrapped__)


@pytest.fixture
def optimised(monkeypatch, _optimised_programs):
    """Quicker machine code, for long runs. The kernels' own tests compile as users do."""
    runtime, programs = _optimised_programs
    options = runtime._COMPILER_OPTIONS | {"xla_backend_optimization_level": 1}
    monkeypatch.setattr(runtime, "_COMPILER_OPTIONS", options)
    monkeypatch.setattr(runtime, "_program", programs)
    # A sweep's code would outlive the test, and its round-off differs from that of the others.
    scans = importlib.import_module("azopg_jax.engines.simulated.scan")
    monkeypatch.setattr(scans, "_scan_many", functools.cache(scans._scan_many.__wrapped__))
