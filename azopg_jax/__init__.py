"""Asynchronous zero-order policy gradients for the LQR.

The names in `__all__` are the whole public interface. Every submodule is internal.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from azopg_jax.cost_functions import cost_function
    from azopg_jax.engines.executor import Executor
    from azopg_jax.engines.mpi import MPI
    from azopg_jax.engines.processes import Processes
    from azopg_jax.engines.simulated import Simulated
    from azopg_jax.engines.threads import Threads
    from azopg_jax.errors import InputError
    from azopg_jax.evaluation import cost, gradient, optimal_gain, rollout_costs
    from azopg_jax.learning import learn, replay, resume
    from azopg_jax.methods.choices import Auto, Paper
    from azopg_jax.methods.paper.optimizers import SGD, Adam, Momentum
    from azopg_jax.problems.builtin import mass_spring_damper, pendulum
    from azopg_jax.problems.dynamics import Dynamics
    from azopg_jax.problems.ensemble import Ensemble
    from azopg_jax.problems.environment import Environment
    from azopg_jax.problems.files import load_plant
    from azopg_jax.problems.lqr import LQR
    from azopg_jax.problems.policies import MLP, Policy
    from azopg_jax.problems.simulator import Simulator
    from azopg_jax.problems.tuning.parameters import Parameter
    from azopg_jax.problems.tuning.problem import Tuning
    from azopg_jax.rollouts.choices import Diffrax, Exact
    from azopg_jax.runs.files import load_result
    from azopg_jax.runs.result import History, Record, Result
    from azopg_jax.stop import Stop
    from azopg_jax.study import Study, Trial
    from azopg_jax.sweeps import sweep

# Loaded on first use, so that neither `azopg --help` nor a simulator's worker waits for JAX.
_LAZY = {
    "cost_functions": ("cost_function",),
    "engines.executor": ("Executor",),
    "engines.mpi": ("MPI",),
    "engines.processes": ("Processes",),
    "engines.simulated": ("Simulated",),
    "engines.threads": ("Threads",),
    "errors": ("InputError",),
    "evaluation": ("cost", "gradient", "optimal_gain", "rollout_costs"),
    "learning": ("learn", "replay", "resume"),
    "methods.choices": ("Auto", "Paper"),
    "methods.paper.optimizers": ("SGD", "Adam", "Momentum"),
    "problems.builtin": ("mass_spring_damper", "pendulum"),
    "problems.dynamics": ("Dynamics",),
    "problems.ensemble": ("Ensemble",),
    "problems.environment": ("Environment",),
    "problems.files": ("load_plant",),
    "problems.lqr": ("LQR",),
    "problems.policies": ("MLP", "Policy"),
    "problems.tuning.parameters": ("Parameter",),
    "problems.simulator": ("Simulator",),
    "problems.tuning.problem": ("Tuning",),
    "rollouts.choices": ("Diffrax", "Exact"),
    "runs.files": ("load_result",),
    "runs.result": ("History", "Record", "Result"),
    "stop": ("Stop",),
    "study": ("Study", "Trial"),
    "sweeps": ("sweep",),
}

__all__ = [
    "LQR", "MLP", "MPI", "SGD", "Adam", "Auto", "Diffrax", "Dynamics", "Ensemble", "Environment",
    "Exact", "Executor", "History", "InputError", "Momentum", "Paper", "Parameter", "Policy",
    "Processes", "Record", "Result", "Simulated", "Simulator", "Stop", "Study", "Threads", "Trial",
    "Tuning", "cost", "cost_function", "gradient", "learn", "load_plant", "load_result",
    "mass_spring_damper", "optimal_gain", "pendulum", "replay", "resume", "rollout_costs", "sweep",
]  # fmt: skip


def __getattr__(name: str) -> Any:
    for module, names in _LAZY.items():
        if name in names:
            return getattr(importlib.import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
