"""One Runge-Kutta step, by diffrax's tableaus, for many rollouts with a step size for each.

The last axis runs over the rollouts, where the compiler vectorises. `vmap(diffeqsolve)` would put
it first, and select among whole buffers at every stage.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Integer

from azopg_jax.rollouts.noise import Noise
from azopg_jax.rollouts.tableaus import ORDERS, lower_triangle, tableau_of

if TYPE_CHECKING:
    from diffrax import ButcherTableau

States = Float[Array, "n sides lanes"]
Lanes = Float[Array, " lanes"]
Costs = Float[Array, "sides lanes"]

_NEWTON_STEPS = 4


class Loop(NamedTuple):
    velocity: Callable[[Lanes, States], States]
    running_cost: Callable[[States], Costs]
    scales: Float[Array, " n"]
    weights: Float[Array, " n"]
    """The diagonal of Q."""
    sample_at: Lanes | None = None
    """The time at which each lane's state is to be kept."""
    noise: Noise | None = None
    seeds: Integer[Array, " lanes"] | None = None

    def sampling(self, sample: States | None, t: Lanes | Array, x: States) -> States | None:
        """The last state that is not after that time."""
        if self.sample_at is None:
            return None
        return x if sample is None else jnp.where(t <= self.sample_at, x, sample)


class Step(NamedTuple):
    state: States
    velocity: States
    """At the new state, which is also the first stage of the next step."""
    cost: Costs
    error: States
    cost_error: Costs


def step_factor(solver: str, ratio: Lanes) -> Lanes:
    """For the next step, from this one's error over what is allowed."""
    return jnp.clip(0.9 * jnp.exp(jnp.log(ratio) * (-1 / ORDERS[solver])), 0.2, 10)


def take_step(solver: str, loop: Loop, t: Lanes, h: Lanes, x: States, velocity: States) -> Step:
    tableau = tableau_of(solver)
    step = _explicit if tableau.a_diagonal is None else _implicit
    return step(tableau, loop, t, h, x, velocity)


def _weighted(weights: np.ndarray, terms: list[Array]) -> Array:
    first, *rest = (w * term for w, term in zip(weights.tolist(), terms, strict=True) if w)
    return sum(rest, first)


def _explicit(
    tableau: "ButcherTableau", loop: Loop, t: Lanes, h: Lanes, x: States, velocity: States
) -> Step:
    assert tableau.fsal
    states = [x]
    velocities = [velocity]
    for weights, node in zip(tableau.a_lower, tableau.c.tolist(), strict=True):
        states.append(x + h * _weighted(weights, velocities))
        velocities.append(loop.velocity(t + node * h, states[-1]))
    cost, cost_error = _quadrature(tableau, h, list(map(loop.running_cost, states)))
    error = h * _weighted(tableau.b_error, velocities)
    return Step(states[-1], velocities[-1], cost, error, cost_error)


def _quadrature(tableau: "ButcherTableau", h: Lanes, costs: list[Costs]) -> tuple[Costs, Costs]:
    return h * _weighted(tableau.b_sol, costs), h * _weighted(tableau.b_error, costs)


def _implicit(
    tableau: "ButcherTableau", loop: Loop, t: Lanes, h: Lanes, x: States, velocity: States
) -> Step:
    assert tableau.a_diagonal is not None
    count = tableau.num_stages
    gamma = float(tableau.a_diagonal[-1]) * h
    solve = _resolvent(loop, t, gamma, x)

    def stage(velocities: Array, row: tuple[Array, ...]) -> tuple[Array, Any]:
        index, weights, node = row
        known = x + h * (weights[:, None, None, None] * velocities).sum(0)

        def improve(_: Array, carry: tuple[States, States]) -> tuple[States, States]:
            change = solve(known + gamma * loop.velocity(t + node * h, carry[0]) - carry[0])
            return carry[0] + change, change

        state, unsettled = jax.lax.fori_loop(0, _NEWTON_STEPS, improve, (x, x))
        # Equal to its velocity, which would magnify round-off in a stiff mode.
        velocities = velocities.at[index].set((state - known) / gamma)
        return velocities, (state, loop.running_cost(state), jnp.abs(unsettled))

    first = jnp.zeros((count, *x.shape)).at[0].set(velocity)
    rows = tuple(map(jnp.asarray, (np.arange(1, count), lower_triangle(tableau), tableau.c)))
    velocities, (states, costs, unsettled) = jax.lax.scan(stage, first, rows)
    cost, cost_error = _quadrature(tableau, h, [loop.running_cost(x), *costs])
    error = jnp.abs(solve(h * _weighted(tableau.b_error, list(velocities)))) + unsettled.max(0)
    return Step(states[-1], velocities[-1], cost, error, cost_error)


def _resolvent(loop: Loop, t: Lanes, gamma: Lanes, x: States) -> Callable[[States], States]:
    """Multiplication by (I − γJ)⁻¹, where J is the Jacobian of the closed loop at x."""
    d = loop.scales[:, None, None]

    def column(unit: Float[Array, " n"]) -> States:
        tangent = jnp.broadcast_to(unit[:, None, None] * d, x.shape)
        return jax.jvp(lambda y: loop.velocity(t, y), (x,), (tangent,))[1] / d

    identity = jnp.eye(len(x))
    jacobian = jax.vmap(column)(identity).transpose(2, 3, 1, 0)
    inverse = jnp.linalg.inv(identity - gamma[:, None, None] * jacobian).transpose(2, 3, 0, 1)
    return lambda vector: d * (inverse * (vector / d)).sum(1)
