"""A user's own code sees the user's own JAX settings, and not those that a run computes in.

Importing this does not import JAX, which a simulator's worker may never need.
"""

import os
import pickle
import sys
from collections.abc import Callable
from typing import Any

_SET_BY_A_RUN = (
    "enable_x64",
    "default_device",
    "default_matmul_precision",
    "numpy_rank_promotion",
    "threefry_partitionable",
)
_DEFAULTS: dict[str, object] = {
    "jax_enable_x64": False,
    "jax_default_matmul_precision": None,
    "jax_default_prng_impl": "threefry2x32",
    "jax_numpy_dtype_promotion": "standard",
    "jax_numpy_rank_promotion": "allow",
    "jax_threefry_partitionable": True,
}
"""Of the settings that change what a program computes, which another process is sent."""

_adopted: set[str] = set()


def uses_float64() -> bool:
    import jax

    return bool(jax.enable_x64.value)


class UserSettings:
    """JAX's settings as they stand on this thread. Take them before a `Runtime` is active."""

    def __init__(self) -> None:
        import jax

        # Where this thread overrides none, the global value shows through, even if it changes.
        self.overrides = [(getattr(jax, n), getattr(jax, n).get_local()) for n in _SET_BY_A_RUN]
        values = {name: getattr(jax.config, name) for name in _DEFAULTS}
        self.chosen = {
            name: getattr(value, "value", value)
            for name, value in values.items()
            if value != _DEFAULTS[name] or name.upper() in os.environ
        }


class InUserSettings:
    """A function that runs in those settings: on any thread, and wherever it is unpickled."""

    def __init__(self, function: Callable[..., Any], settings: UserSettings) -> None:
        self.function = function
        self._settings = settings

    def __call__(self, *arguments: Any) -> Any:
        before = [(option, option.swap_local(own)) for option, own in self._settings.overrides]
        try:
            return self.function(*arguments)
        finally:
            for option, value in before:
                option.set_local(value)

    def __reduce__(self) -> tuple[Callable[..., Any], tuple[dict[str, object], bytes]]:
        import cloudpickle

        return _adopt_and_load, (self._settings.chosen, cloudpickle.dumps(self.function))


def _adopt_and_load(chosen: dict[str, object], pickled: bytes) -> Callable[..., Any]:
    """The settings come first, since loading may import the user's module and make arrays."""
    # A cluster's worker may still have those of an earlier run.
    for name, value in ({name: _DEFAULTS[name] for name in _adopted} | chosen).items():
        if "jax" in sys.modules:
            sys.modules["jax"].config.update(name, value)
        elif value is None:
            os.environ.pop(name.upper(), None)
        else:
            os.environ[name.upper()] = str(value)
    _adopted.clear()
    _adopted.update(chosen)
    return pickle.loads(pickled)
