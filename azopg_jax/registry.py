"""Every choice that has a name. Each line here has a YAML file of that name in `conf`."""

from collections.abc import Callable

from azopg_jax.engines.executor import Executor
from azopg_jax.engines.mpi import MPI
from azopg_jax.engines.processes import Processes
from azopg_jax.engines.simulated import Simulated
from azopg_jax.engines.threads import Threads
from azopg_jax.methods.choices import Auto, Paper
from azopg_jax.methods.paper.optimizers import SGD, Adam, Momentum
from azopg_jax.problems.base import Problem
from azopg_jax.problems.builtin import mass_spring_damper, pendulum
from azopg_jax.problems.dynamics import Dynamics
from azopg_jax.problems.environment import Environment, from_gymnax
from azopg_jax.problems.files import load_plant
from azopg_jax.problems.given import from_python
from azopg_jax.problems.simulator import Simulator
from azopg_jax.rollouts.choices import Diffrax, Exact

PLANTS: dict[str, Callable[..., Problem]] = {
    "mass_spring_damper": mass_spring_damper,
    "file": load_plant,
    "pendulum": pendulum,
    "dynamics": Dynamics,
    "simulator": Simulator,
    "gymnasium": Environment,
    "gymnax": from_gymnax,
    "python": from_python,
}
"""The parameters of each are its keys and defaults."""

GROUPS: dict[str, dict[str, type]] = {
    "method": {"paper": Paper, "auto": Auto},
    "rollout": {"diffrax": Diffrax, "exact": Exact},
    "optimizer": {"sgd": SGD, "momentum": Momentum, "adam": Adam},
    "engine": {
        "threads": Threads,
        "processes": Processes,
        "executor": Executor,
        "simulated": Simulated,
        "mpi": MPI,
    },
}
"""The fields of each are its keys and defaults."""
