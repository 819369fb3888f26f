"""Settings for the whole process, which the library must leave to its caller."""

import contextlib
import functools
import gc
import glob
import os
import re
import warnings
from pathlib import Path
from typing import Any

import platformdirs

_DAMAGED_ENTRY = re.compile(r"Error \w+ing persistent compilation cache entry for '([^']+)'")


def collect_rarely() -> None:
    """Importing and tracing make a million objects that live on, and are not worth scanning."""
    gc.set_threshold(100_000, 50, 50)


def tune_process(started: float | None = None) -> None:
    """Given the time at which the process `started`, it also opens the cache of kernels."""
    collect_rarely()
    import jax

    # A worker then runs its kernel itself, and does not hand it to another thread and wait.
    jax.config.update("jax_cpu_enable_async_dispatch", False)
    # Compiled code is kept in the user's own folder, since whoever can write there can run code.
    if not jax.config.values["jax_compilation_cache_dir"]:
        cache = platformdirs.user_cache_path("azopg-jax")
        try:
            cache.mkdir(mode=0o700, parents=True, exist_ok=True)
        except OSError:
            return
        owner = cache.stat()
        if os.name == "posix" and (owner.st_uid != os.getuid() or owner.st_mode & 0o022):
            return
        jax.config.update("jax_compilation_cache_dir", str(cache))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    _replace_damaged_entries()
    folder = jax.config.values["jax_compilation_cache_dir"]
    if "://" not in folder and not os.path.isabs(folder):  # A simulator may change directory.
        jax.config.update("jax_compilation_cache_dir", folder := os.path.abspath(folder))
    if started and "://" not in folder and jax.config.values["jax_enable_compilation_cache"]:
        from azopg_jax.engines.workers import kernel_cache

        with contextlib.suppress(OSError):
            os.makedirs(folder, mode=0o700, exist_ok=True)
            kernel_cache.open_at(Path(folder), started)


@functools.cache
def _replace_damaged_entries() -> None:
    """JAX warns of an entry that it cannot read or wholly write, and leaves it where it is."""
    import jax

    show = warnings.showwarning

    def mend_or_show(message: Warning | str, *arguments: Any, **options: Any) -> None:
        if not (found := _DAMAGED_ENTRY.match(str(message))):
            return show(message, *arguments, **options)
        # The warning names the function and not the entry, so all of that name are made again.
        for entry in Path(jax.config.values["jax_compilation_cache_dir"]).glob(
            f"{glob.escape(found[1])}-*"
        ):
            with contextlib.suppress(OSError):
                entry.unlink()

    warnings.showwarning = mend_or_show
    warnings.filterwarnings("always", _DAMAGED_ENTRY.pattern)
