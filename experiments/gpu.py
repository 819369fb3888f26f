"""`make gpu`: each kernel on a GPU, checked against an answer from SciPy, and timed."""

import functools
import logging
import sys
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.integrate

import azopg_jax as az
from experiments import peers, timing
from experiments.common import launch, say, table
from experiments.machines import MACHINES
from experiments.networks.episodes import Task
from experiments.networks.machines import Arm

Row = dict[str, Any]

_HORIZON = 20.0
_CHECKED = 4
_TOLERANCES = {"float64": 1e-4, "float32": 1e-2}


def main(device: str = "gpu", batches: tuple = (1024, 65_536), updates: int = 100) -> None:
    """It exits with 1 if a check fails. `device=cpu` gives figures to compare with."""
    logging.getLogger("azopg_jax").setLevel(logging.ERROR)
    try:
        (chosen, *_) = jax.devices(device)
    except RuntimeError:
        raise az.InputError(
            f"JAX finds no {device}. Install the cuda extra, or give device=cpu."
        ) from None
    say(chosen.device_kind)
    rows = []
    with jax.default_device(chosen):
        for precision in _TOLERANCES:
            with jax.enable_x64(precision == "float64"):
                rows += _kernels(precision, batches)
        table("kernels", rows)
        networks = [_network(device, population, updates) for population in batches]
        table("networks", networks)
    if not all(row["passes"] for row in (*rows, *networks)):
        sys.exit(1)


def _kernels(precision: str, batches: tuple[int, ...]) -> Iterator[Row]:
    linear = az.mass_spring_damper()
    machine = MACHINES["cart-pole"]
    nonlinear = machine.dynamics()
    random = np.random.default_rng(0)
    half = az.optimal_gain(linear) / 2
    exact = functools.partial(peers.lyapunov_cost, linear, horizon=_HORIZON)
    states = random.normal(size=(max(batches), linear.n))
    plants = {
        "linear, exact": (linear, "exact", half, states, exact),
        "linear, diffrax": (linear, "diffrax", half, states, exact),
        "cart-pole": (
            nonlinear,
            None,
            machine.riccati_gain(),
            machine.states(max(batches), 0),
            functools.partial(_by_scipy, nonlinear),
        ),
    }
    for name, (problem, rollout, gain, states, truth) in plants.items():
        cost = az.cost_function(problem, horizon=_HORIZON, rollout=rollout)
        costs = jax.jit(jax.vmap(functools.partial(_from_a_state, cost)))
        gains = gain * (1 + 0.01 * random.normal(size=(max(batches), *gain.shape)))
        expected = np.array(list(map(truth, gains[:_CHECKED], states[:_CHECKED])))
        for batch in batches:
            arguments = jnp.asarray(gains[:batch]), jnp.asarray(states[:batch])
            error = np.abs(np.asarray(costs(*arguments))[:_CHECKED] / expected - 1).max()
            run = functools.partial(_finished, costs, *arguments)
            seconds = np.median([timing.timed(run) for _ in range(3)])
            row = {"kernel": name, "precision": precision, "batch": batch, "error": error}
            yield row | {
                "rollouts a second": batch / seconds,
                "passes": error < _TOLERANCES[precision],
            }


def _network(device: str, population: int, updates: int) -> Row:
    """The return that it reports must be that of a bare scan, and better than the untrained."""
    task = Task(Arm(), (64, 64))
    method = az.Auto(population=population)
    result = az.learn(task.problem, method=method, stop=az.Stop(max_updates=updates), device=device)
    found = task.judge(result.gain[0])
    agrees = abs(found + result.cost) < 0.25 * abs(found)
    steps = result.history.rollouts[-1] * task.interface.steps
    return {
        "population": population,
        "steps a second": steps / result.seconds,
        "return": found,
        "passes": agrees and found > task.judge(task.untrained),
    }


def _from_a_state(cost: Callable[..., Any], gain: Any, state: Any) -> Any:
    return cost(gain, jax.random.key(0), initial_state=state)


def _finished(function: Callable[..., Any], *arguments: Any) -> None:
    function(*arguments).block_until_ready()


def _by_scipy(problem: az.Dynamics, gain: np.ndarray, state: np.ndarray) -> float:
    field = jax.jit(problem.function)

    def rates(t: float, y: np.ndarray) -> np.ndarray:
        x = y[:-1]
        u = -gain @ x
        return np.append(field(t, x, u), x @ problem.Q @ x + u @ problem.R @ u)

    with jax.enable_x64():
        solution = scipy.integrate.solve_ivp(
            rates, (0, _HORIZON), [*state, 0], rtol=1e-8, atol=1e-10
        )
    return float(solution.y[-1, -1])


if __name__ == "__main__":
    launch(main)
