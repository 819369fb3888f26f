"""Asynchronous zero-order policy gradients for the continuous-time LQR.

The names in `__all__` are the whole public interface. Every submodule is internal.
"""

import importlib
from typing import TYPE_CHECKING, Any

from azopg_jax.errors import InputError
from azopg_jax.settings import (
    MPI,
    SGD,
    Adam,
    Auto,
    Diffrax,
    Exact,
    Momentum,
    Paper,
    Simulated,
    Stop,
    Threads,
)

if TYPE_CHECKING:
    from azopg_jax.evaluation import cost, gradient, optimal_gain, rollout_costs
    from azopg_jax.learning import learn, replay, resume
    from azopg_jax.problems.builtin import mass_spring_damper, pendulum
    from azopg_jax.problems.files import load_plant
    from azopg_jax.problems.lqr import LQR
    from azopg_jax.problems.unmodelled import Dynamics, Simulator
    from azopg_jax.runs.files import load_result
    from azopg_jax.runs.result import History, Record, Result
    from azopg_jax.sweeps import sweep

# Loaded on first use, so that `azopg --help` does not wait for JAX.
_LAZY = {
    "evaluation": ("cost", "gradient", "optimal_gain", "rollout_costs"),
    "learning": ("learn", "replay", "resume"),
    "problems.builtin": ("mass_spring_damper", "pendulum"),
    "problems.files": ("load_plant",),
    "problems.lqr": ("LQR",),
    "problems.unmodelled": ("Dynamics", "Simulator"),
    "runs.files": ("load_result",),
    "runs.result": ("History", "Record", "Result"),
    "sweeps": ("sweep",),
}

__all__ = [
    "LQR", "MPI", "SGD", "Adam", "Auto", "Diffrax", "Dynamics", "Exact", "History", "InputError",
    "Momentum", "Paper", "Record", "Result", "Simulated", "Simulator", "Stop", "Threads", "cost",
    "gradient", "learn", "load_plant", "load_result", "mass_spring_damper", "optimal_gain",
    "pendulum", "replay", "resume", "rollout_costs", "sweep",
]  # fmt: skip


def __getattr__(name: str) -> Any:
    for module, names in _LAZY.items():
        if name in names:
            return getattr(importlib.import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
