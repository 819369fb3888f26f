"""Nonlinear plants for the benchmarks, each written once for JAX and for plain floats."""

import functools
import math
import operator
import types
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.integrate
from jaxtyping import Float

import azopg_jax as az

FLOATS = types.SimpleNamespace(array=list, sin=math.sin, cos=math.cos, minimum=min, maximum=max)
"""On so few numbers, these are much quicker than NumPy."""


def pendulum(xp: Any, t: Any, x: Any, u: Any) -> Any:
    return xp.array([x[1], 9.81 * xp.sin(x[0]) + u[0]])


def cart_pole(xp: Any, t: Any, x: Any, u: Any) -> Any:
    """Barto, Sutton and Anderson's, with a motor of 20 N."""
    sin, cos, force = xp.sin(x[1]), xp.cos(x[1]), xp.minimum(xp.maximum(u[0], -20), 20)
    push = (force + 0.05 * x[3] ** 2 * sin) / 1.1
    turn = (9.8 * sin - cos * push) / (2 / 3 - 0.05 * cos**2 / 1.1)
    return xp.array([x[2], x[3], push - 0.05 * turn * cos / 1.1, turn])


def quadrotor(xp: Any, t: Any, x: Any, u: Any) -> Any:
    """In a plane. It weighs 0.5 kg, and each rotor gives up to 6 N."""
    left, right = (xp.minimum(xp.maximum(2.4525 + u[i], 0), 6) for i in (0, 1))
    lift = 2 * (left + right)
    rates = -lift * xp.sin(x[2]), lift * xp.cos(x[2]) - 9.81, 62.5 * (left - right)
    return xp.array([x[3], x[4], x[5], *rates])


class Machine(NamedTuple):
    field: Callable[..., Any]
    Q: tuple[float, ...]
    R: tuple[float, ...]
    reach: tuple[float, ...]
    """Initial states are uniform within this."""

    def states(self, count: int, seed: int) -> Float[np.ndarray, "count n"]:
        return np.random.default_rng(seed).uniform(-1, 1, (count, len(self.Q))) * self.reach

    def dynamics(self) -> az.Dynamics:
        field = functools.partial(self.field, jnp)
        return az.Dynamics(field, self.Q, self.R, initial_states=self.states(200, 0))

    def simulator(self) -> az.Simulator:
        zero = np.zeros((len(self.R), len(self.Q)))
        return az.Simulator(self.solve_ivp, zero, initial_states=self.states(200, 0))

    def solve_ivp(self, gain: np.ndarray, state: np.ndarray, horizon: float) -> float:
        """At SciPy's default tolerances. It gives up on a state that is lost."""
        weights, rows = (*self.Q, *self.R), (-gain).tolist()

        def rates(t: float, y: np.ndarray) -> list[float]:
            x = y.tolist()[:-1]
            u = [sum(map(operator.mul, row, x)) for row in rows]
            cost = sum(weight * z * z for weight, z in zip(weights, x + u, strict=True))
            return [*self.field(FLOATS, t, x, u), cost]

        def lost(t: float, y: np.ndarray) -> float:
            return y[-1] - 1e9

        lost.terminal = True  # type: ignore[attr-defined]
        solution = scipy.integrate.solve_ivp(rates, (0, horizon), [*state, 0], events=lost)
        return np.inf if solution.status else solution.y[-1, -1]

    def riccati_gain(self) -> Float[np.ndarray, "m n"]:
        """Of the linearisation at the origin."""
        origin = 0.0, np.zeros(len(self.Q)), np.zeros(len(self.R))
        with jax.enable_x64():
            A, B = jax.jacfwd(functools.partial(self.field, jnp), (1, 2))(*origin)
        return az.optimal_gain(az.LQR(A, B, self.Q, self.R))


MACHINES = {
    "pendulum": Machine(pendulum, (1, 1), (1,), (0.5, 0.5)),
    "cart-pole": Machine(cart_pole, (1, 10, 1, 1), (0.1,), (0.5, 0.3, 0.5, 0.5)),
    "quadrotor": Machine(quadrotor, (1,) * 6, (1, 1), (1, 1, 0.3, 0.5, 0.5, 0.5)),
}
