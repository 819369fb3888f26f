"""Other ways to do this job, each as a competent user would write it.

Run as a script, this is the whole-run peer: evosax's Open_ES over tuned diffrax rollouts.
"""

import functools
import json
import time
from collections.abc import Callable

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Array, Float

import azopg_jax as az
from azopg_jax.jax_support.runtime import jit

RADIUS, HORIZON = az.Paper.radius, az.Paper.horizon
Gain, State = Float[np.ndarray, "m n"], Float[np.ndarray, " n"]


def python_control_cost(problem: az.LQR, K: Gain, state: State) -> float:
    """The paper's stack."""
    import control

    loop = control.ss(problem.A - problem.B @ K, problem.B[:, :1], np.eye(problem.n), 0)
    response = control.initial_response(loop, np.linspace(0, HORIZON, 1001), state)
    x, W = response.outputs, problem.Q + K.T @ problem.R @ K
    return np.trapezoid((x * (W @ x)).sum(axis=0), response.time)


def lyapunov_cost(problem: az.LQR, K: Gain, state: State, horizon: float | None = None) -> float:
    """Over all time, or in closed form up to a horizon."""
    M = problem.A - problem.B @ K
    P = scipy.linalg.solve_continuous_lyapunov(M.T, -problem.Q - K.T @ problem.R @ K)
    final = 0 * state if horizon is None else scipy.linalg.expm(M * horizon) @ state
    return state @ P @ state - final @ P @ final


def plain_costs(
    field: Callable[[Array, Array, Array], Array],
    problem: az.LQR | az.Dynamics,
    gains: Float[Array, "batch m n"],
    states: Float[Array, "batch n"],
    solver: type = diffrax.Tsit5,
    stops: bool = False,
) -> Float[Array, " batch"]:
    """By default, diffrax as its manual shows it. If it `stops`, that is once the state is gone."""

    def rates(t: Array, y: tuple[Array, Array], K: Array) -> tuple[Array, Array]:
        x = y[0]
        u = -K @ x
        return field(t, x, u), x @ problem.Q @ x + u @ problem.R @ u

    return jax.vmap(functools.partial(_solve, rates, solver, stops))(gains, states)


def tuned_costs(
    problem: az.LQR,
    gains: Float[Array, "batch m n"],
    states: Float[Array, "batch n"],
    solver: type = diffrax.Dopri8,
) -> Float[Array, " batch"]:
    """It stops once the state has died out, and multiplies a ready closed loop elementwise."""

    def rates(t: Array, y: tuple[Array, Array], loop: tuple[Array, Array]) -> tuple[Array, Array]:
        x, (M, W) = y[0], loop
        return (M * x).sum(1), (x * (W * x).sum(1)).sum()

    def cost(K: Array, state: Array) -> Array:
        loop = problem.A - problem.B @ K, problem.Q + K.T @ problem.R @ K
        return _solve(rates, solver, True, loop, state)

    return jax.vmap(cost)(gains, states)


def _solve(
    rates: Callable[..., object], solver: type, stops: bool, args: object, x: Array
) -> Array:
    event = diffrax.Event(lambda t, y, args, **_: (y[0] ** 2).sum() < 1e-8 * (x**2).sum())
    return diffrax.diffeqsolve(
        *(diffrax.ODETerm(rates), solver(), 0.0, HORIZON, None, (x, 0.0), args),
        stepsize_controller=diffrax.PIDController(rtol=1e-6, atol=1e-9),
        event=event if stops else None,
        throw=False,
    ).ys[1][0]


def quotients(costs: Callable[[Array, Array], Array], K: Array, U: Array, states: Array) -> Array:
    both = jnp.concatenate([K + RADIUS * U, K - RADIUS * U])
    plus, minus = costs(both, jnp.tile(states, (2, 1))).reshape(2, -1)
    return (plus - minus) / (2 * RADIUS)


def evosax_run() -> dict[str, float]:
    """To the paper's target, with its step size, radius and batch size."""
    import optax
    from evosax.algorithms import Open_ES
    from evosax.core.fitness_shaping import identity_fitness_shaping_fn

    problem = az.mass_spring_damper()
    A, B, Q, R, pairs = problem.A, problem.B, problem.Q, problem.R, problem.m * problem.n
    strategy = Open_ES(
        population_size=2 * pairs,
        solution=jnp.asarray(problem.initial_gain),
        optimizer=optax.sgd(az.Paper.step_size),
        std_schedule=optax.constant_schedule(RADIUS),
        fitness_shaping_fn=identity_fitness_shaping_fn,
    )
    parameters, root = strategy.default_params, jax.random.key(0)

    @jit
    def generation(state: object, index: int) -> object:
        ask, start, tell = jax.random.split(jax.random.fold_in(root, index), 3)
        gains, state = strategy.ask(ask, state, parameters)
        states = jnp.tile(jax.random.normal(start, (pairs, problem.n)), (2, 1))
        costs = tuned_costs(problem, gains, states)
        return strategy.tell(tell, gains, costs, state, parameters)[0]

    def cost(K: Gain) -> float:
        return scipy.linalg.solve_continuous_lyapunov((A - B @ K).T, -Q - K.T @ R @ K).trace()

    best = scipy.linalg.solve_continuous_are(A, B, Q, R).trace()
    target = best + 1e-3 * (cost(problem.initial_gain) - best)
    state = strategy.init(root, jnp.asarray(problem.initial_gain), parameters)
    state = jax.tree.map(lambda leaf: np.asarray(leaf), state)  # Or weak types compile it twice.
    state, updates = jax.block_until_ready(generation(state, 0)), 1
    start = time.perf_counter()
    while cost(np.reshape(state.mean, (problem.m, problem.n))) > target:
        state, updates = generation(state, updates), updates + 1
    return {"updates": updates, "seconds": time.perf_counter() - start}


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(json.dumps(evosax_run()))
