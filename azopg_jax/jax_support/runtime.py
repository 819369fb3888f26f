"""Where, and in what precision, JAX computes. The caller's configuration is never changed."""

import contextlib
import dataclasses
import functools
import os
from collections.abc import Callable, Iterator
from typing import Any, TypeAlias, TypeVar, cast, dataclass_transform

import jax
import numpy as np
from numpy.typing import ArrayLike

from azopg_jax.errors import InputError, log

Device: TypeAlias = jax.Device  # type: ignore[name-defined]
Function = TypeVar("Function", bound=Callable[..., Any])
Class = TypeVar("Class", bound=type)

_COMPILER_OPTIONS = {
    # The kernels are elementwise across rollouts, so they fill whole vector registers.
    "xla_cpu_prefer_vector_width": 512,
    # YNNPACK is quick at dense products, and five times slower than XLA's loops at short sums.
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
    # The workers are the parallelism. Splitting microsecond operations over threads only costs.
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
}

Options = tuple[tuple[str, Any], ...]
FOR_MANY_OPERATIONS: Options = (("xla_cpu_use_fusion_emitters", False),)
"""The older emitters compile them in half the time. A hot loop must be `as_one_kernel` then."""
FOR_A_NETWORK: Options = (
    *FOR_MANY_OPERATIONS,
    ("xla_backend_optimization_level", 1),
    ("xla_cpu_parallel_codegen_split_count", 4),
)
"""Its loop compiles in 40% of the time, and runs 7% slower. A linear gain's would lose a third."""


FORKED = (
    "JAX would hang in a process that was forked after it had started. Use engine=processes, or "
    "give the pool mp_context=multiprocessing.get_context('spawn')."
)
_started_in: list[int] = []
"""The process in which a run first used JAX. A fork inherits it."""


def jit(function: Function, more: Options = ()) -> Function:
    """`jax.jit` with the package's compiler options. For outermost calls only."""
    options = _supported(*(_COMPILER_OPTIONS | dict(more)).items())
    return cast(Function, jax.jit(function, compiler_options=options))


@functools.cache
def _supported(*options: tuple[str, Any]) -> dict[str, Any]:
    """They are XLA's internals, and only add speed, so one that it has dropped is left out."""
    try:
        jax.jit(lambda: (), compiler_options=dict(options)).lower().compile()
    except Exception as error:
        if len(options) > 1:
            return {name: value for option in options for name, value in _supported(option).items()}
        log.debug("XLA refuses the option %s: %s", options[0][0], error)
        return {}
    return dict(options)


def bind(function: Callable[..., Any], constants: Any, more: Options = ()) -> functools.partial:
    """`function`, compiled, with its first argument taken apart once and not at every call."""
    leaves, structure = jax.tree.flatten(constants)
    on_device = [
        jax.device_put(np.asarray(x)) if not isinstance(x, jax.Array) else x for x in leaves
    ]
    return functools.partial(_program(function, structure, more), on_device)


@functools.lru_cache(maxsize=32)  # Forgetting a program frees its compiled code.
def _program(function: Callable[..., Any], structure: Any, more: Options) -> Callable[..., Any]:
    return jit(lambda leaves, *arguments: function(structure.unflatten(leaves), *arguments), more)


def as_one_kernel(function: Function) -> Function:
    """Have XLA's CPU backend emit `function`, loops and all, as one piece of machine code.

    XLA otherwise interprets a graph of microsecond operations, and spreads it over its thread pool,
    which doubles the time and defeats the workers' own parallelism. The attribute is the one that
    XLA sets on small loops. `function` must hold no dense product, sort or custom call.

    Inside another kernel, it makes XLA store the results, and not compute them again at each use.
    """

    def tagged(*arguments: Any) -> Any:
        results = jax.jit(function)(*arguments)
        try:
            from jax.experimental.xla_metadata import set_xla_metadata
        except ImportError:  # It is experimental, and only adds speed.
            return results
        return set_xla_metadata(results, xla_cpu_small_call="true", inlineable="false")

    return cast(Function, tagged)


def computes_on_cpu() -> bool:
    """Under the `Runtime` that is active."""
    return getattr(jax.config.values["jax_default_device"], "platform", None) == "cpu"


def static(**options: Any) -> Any:
    """A field of a `pytree` that is part of the compiled program, not an input to it."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
def pytree(cls: Class) -> Class:
    """A frozen dataclass that compiled functions take as an argument."""
    jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False)(cls))
    return cls


@dataclasses.dataclass(frozen=True)
class Runtime:
    precision: str
    device: str | None
    local_rank: int = 0  # Ranks on one node take different GPUs.

    @functools.cached_property
    def devices(self) -> list[Device]:
        try:
            return jax.local_devices(backend=self.device)
        except RuntimeError:
            raise InputError(
                f"device={self.device}, but JAX finds no {str(self.device).upper()} here. Install "
                "the `cuda` extra on a machine with an NVIDIA GPU, or use device=cpu."
            ) from None

    @property
    def home(self) -> Device:
        return self.devices[self.local_rank % len(self.devices)]

    @property
    def on_cpu(self) -> bool:
        return self.home.platform == "cpu"

    def for_worker(self, number: int) -> "Runtime":
        """Workers on one machine take its GPUs in turn."""
        if self.on_cpu or not number % len(self.devices):
            return self
        return dataclasses.replace(self, local_rank=self.local_rank + number % len(self.devices))

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        return Runtime, dataclasses.astuple(self)  # Another process finds its own devices.

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(self.precision)

    def reachable(self, tolerance: float) -> float:
        """A solver's default is too tight for float32."""
        return max(tolerance, 4 * float(np.finfo(self.dtype).eps))

    @contextlib.contextmanager
    def active(self) -> Iterator[None]:
        """JAX keeps these settings per thread, so every thread that computes must enter this."""
        if not _started_in:
            _started_in.append(os.getpid())
        if _started_in[0] != os.getpid():
            raise InputError(FORKED)
        with (
            jax.enable_x64(self.precision == "float64"),
            jax.default_device(self.home),
            # GPUs otherwise multiply float32 matrices with 10 bits of mantissa.
            jax.default_matmul_precision("highest"),
            jax.numpy_rank_promotion("allow"),
            jax.threefry_partitionable(True),
        ):
            yield

    def put(self, value: ArrayLike) -> jax.Array:
        """A real array on the device. Call it while `active`."""
        return jax.device_put(np.asarray(value, self.dtype))
