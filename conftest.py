"""Set-up for the tests, and for the examples in the docstrings."""

import gc
import logging
import os
import shutil
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests import shapes

os.environ["JAX_NUM_CPU_DEVICES"] = "2"  # So that sweeps are really sharded.
shapes.install()  # Before anything imports the package.


_QUICK_FLAGS = (
    " --xla_cpu_use_fusion_emitters=false",
    " --xla_cpu_parallel_codegen_split_count=1",
    " --xla_backend_extra_options=xla_cpu_disable_tiled_emitter=true",
)


def _if_known(flag: str) -> str:
    """XLA ends a process that is given a flag which it has dropped."""
    command, flags = [sys.executable, "-c", "import jax; jax.devices()"], {"XLA_FLAGS": flag}
    done = subprocess.run(command, env=os.environ | flags, capture_output=True)
    return "" if done.returncode else flag


def _compilation_cache(config: pytest.Config) -> str:
    """For every process of the tests, and not the user's own. `--cache-clear` empties it.

    JAX looks up machine code by the whole traced program, so an edit never meets stale code.
    """
    if hasattr(config, "cache"):
        return str(config.cache.mkdir("compiled"))
    folder = tempfile.mkdtemp(prefix="azopg-tests-")
    config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))
    return folder


def pytest_configure(config: pytest.Config) -> None:
    if "AZOPG_TEST_CACHE" not in os.environ:
        os.environ["AZOPG_TEST_CACHE"] = _compilation_cache(config)
    os.environ["JAX_COMPILATION_CACHE_DIR"] = os.environ["AZOPG_TEST_CACHE"]
    os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
    # Compiling is most of the work, and these make it several times as quick. See `optimised`.
    if "XLA_FLAGS" not in os.environ:
        with ThreadPoolExecutor() as pool:
            known = "".join(pool.map(_if_known, _QUICK_FLAGS))
        os.environ["XLA_FLAGS"] = "--xla_backend_optimization_level=0" + known
    os.environ["JAX_TRACEBACK_IN_LOCATIONS_LIMIT"] = "0"  # Lowering would record one for each line.
    os.environ.setdefault("OMP_NUM_THREADS", "1")
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # Many tests start a process.
    gc.set_threshold(100_000, 50, 50)  # As the command does. Tracing makes many objects.


def pytest_collection_finish() -> None:
    gc.freeze()  # What has been imported lives on.


def pytest_sessionfinish() -> None:
    gc.freeze()  # Or pytest's last collections would scan all that JAX has made, for seconds.


def pytest_xdist_auto_num_workers() -> int:
    """One more than the cores, since many tests wait for a process."""
    return (os.cpu_count() or 1) + 1


@pytest.fixture(autouse=True)
def _check_shapes_afresh() -> None:
    shapes.calls.clear()


@pytest.fixture(autouse=True)
def _library_logging() -> None:
    """The command gives the logger its own handler, which would hide messages from `caplog`."""
    log = logging.getLogger("azopg_jax")
    log.handlers, log.propagate = [], True
