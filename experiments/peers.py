"""Other ways to do this job, each as a competent user would write it.

Run as a script, this is the whole-run peer: evosax's Open_ES over plain diffrax rollouts.
"""

import json
import time

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Array, Float

import azopg_jax as az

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


def plain_diffrax_costs(
    problem: az.LQR, gains: Float[Array, "batch m n"], states: Float[Array, "batch n"]
) -> Float[Array, " batch"]:
    def field(t: Array, y: tuple[Array, Array], K: Array) -> tuple[Array, Array]:
        x = y[0]
        u = -K @ x
        return problem.A @ x + problem.B @ u, x @ problem.Q @ x + u @ problem.R @ u

    def cost(K: Array, state: Array) -> Array:
        term, control = diffrax.ODETerm(field), diffrax.PIDController(rtol=1e-6, atol=1e-9)
        arguments = term, diffrax.Tsit5(), 0.0, HORIZON, None, (state, 0.0), K
        return diffrax.diffeqsolve(*arguments, stepsize_controller=control, throw=False).ys[1][0]

    return jax.vmap(cost)(gains, states)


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

    @jax.jit
    def generation(state: object, index: int) -> object:
        ask, start, tell = jax.random.split(jax.random.fold_in(root, index), 3)
        gains, state = strategy.ask(ask, state, parameters)
        states = jnp.tile(jax.random.normal(start, (pairs, problem.n)), (2, 1))
        costs = plain_diffrax_costs(problem, gains, states)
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
