"""Kernels, kept compiled on disk under a digest of all that they came from.

JAX's cache is looked up by the traced program, so it saves neither the tracing nor the import of
diffrax. A user's function is still traced on every run, and enters the digest by what it computes.
Only the command opens this cache, as there no other Python can have changed the package in memory.
"""

import contextlib
import functools
import hashlib
import importlib.util
import math
import os
import pickle
import platform
import sys
import time
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax

from azopg_jax.jax_support.runtime import jit

_PACKAGES = ("azopg_jax", "diffrax", "equinox", "jax", "jaxlib", "numpy")
_MOST_KEPT = 64
_WRITING_SECONDS = 600

_opened: list[tuple[Path, float]] = []


def open_at(folder: Path, started: float) -> None:
    """`started` is a time before the package was imported."""
    _opened[:] = [(folder, started)]


def compiled(
    program: functools.partial[Any], structure: object, *examples: Any
) -> Callable[..., Any]:
    """`program`, made ready for arguments like these.

    `structure` is what is static in it, or None if it must not be kept.
    """
    arguments = *program.args, *examples
    path = _path(structure, arguments)
    try:
        from jax.experimental import serialize_executable
    except ImportError:
        path = None
    if path is None:
        program.func.lower(*arguments).compile()  # type: ignore[attr-defined]
        return program
    try:
        digest, kept = pickle.loads(path.read_bytes())
        if hashlib.sha256(kept).digest() != digest:
            raise ValueError("It is damaged.")
        code, inputs, outputs = pickle.loads(kept)
        devices = list(program.args[0][0].devices())
        ready = serialize_executable.deserialize_and_load(
            code, inputs, outputs, execution_devices=devices
        )
        jax.block_until_ready(ready(*arguments))
    except Exception:
        ready = _compile_afresh(program.func.__wrapped__, arguments)  # type: ignore[attr-defined]
        with contextlib.suppress(Exception):
            _store(path, pickle.dumps(serialize_executable.serialize(ready)))

    def call(*given: Any) -> Any:
        try:
            return ready(*program.args, *given)
        except TypeError:  # Arguments of other shapes.
            return program(*given)

    return call


def _compile_afresh(
    function: Callable[..., Any], arguments: tuple[Any, ...]
) -> jax.stages.Compiled:
    """Code that came from JAX's own cache cannot be stored again, so this takes a new name."""

    def renamed(*given: Any) -> Any:
        return function(*given)

    renamed.__name__ = f"kernel_{uuid.uuid4().hex}"
    option = "jax_persistent_cache_min_compile_time_secs"
    before = jax.config.values[option]
    jax.config.update(option, math.inf)  # Nobody would ask that cache for this name.
    try:
        return jit(renamed).lower(*arguments).compile()  # type: ignore[attr-defined]
    finally:
        jax.config.update(option, before)


def _store(path: Path, kept: bytes) -> None:
    partial = path.with_suffix(f".{os.getpid()}")
    try:
        partial.write_bytes(pickle.dumps((hashlib.sha256(kept).digest(), kept)))
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
    for left in path.parent.glob(f"{'[0-9a-f]' * len(path.stem)}.[0-9]*"):  # By a killed process.
        if time.time() - left.stat().st_mtime > _WRITING_SECONDS:
            left.unlink()
    for old in sorted(path.parent.glob("*.kernel"), key=os.path.getmtime)[:-_MOST_KEPT]:
        old.unlink()


def _path(structure: object, arguments: tuple[Any, ...]) -> Path | None:
    if structure is None or not _opened or (sources := _sources(_opened[0][1])) is None:
        return None
    leaves, tree = jax.tree.flatten(arguments)
    settings = sorted(jax.config.values.items()), os.environ.get("XLA_FLAGS"), sys.version
    key = sources, structure, tree, list(map(jax.typeof, leaves)), settings, _processor()
    return _opened[0][0] / f"{hashlib.sha256(repr(key).encode()).hexdigest()}.kernel"


@functools.cache
def _sources(started: float) -> str | None:
    """None if a file has changed so lately that this process may have read it before."""
    digest = hashlib.sha256()
    for package in _PACKAGES:
        spec = importlib.util.find_spec(package)
        if spec is None or not spec.submodule_search_locations:
            return None
        for folder, inner, names in os.walk(spec.submodule_search_locations[0]):
            inner[:] = sorted(set(inner) - {"__pycache__", "tests", "include"})
            for name in sorted(names):
                # Unlike the time of modification, the time of change cannot be set back.
                status = os.stat(path := os.path.join(folder, name))
                if status.st_ctime > started:
                    return None
                digest.update(f"{path} {status.st_size} {status.st_ctime_ns}".encode())
    return digest.hexdigest()


@functools.cache
def _processor() -> list[str]:
    """A home folder may be shared by unlike machines."""
    try:
        lines = Path("/proc/cpuinfo").read_text().partition("\n\n")[0].splitlines()
    except OSError:
        return [platform.node()]
    return [line for line in lines if line.startswith(("model name", "flags", "Features"))]
