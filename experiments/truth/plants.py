"""Drawn linear plants in their disguises, whose costs Lyapunov's equation gives."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.optimize
from jaxtyping import Float

import azopg_jax as az
from experiments import black_boxes
from experiments.truth.disguises import IDLE_GUESS, Disguise
from experiments.truth.posed import Posed

Matrix = Float[np.ndarray, "_ _"]

BUDGETS = {"Simulator": 20_000, "Dynamics": 50_000, "Environment": 150_000}
_STEP = 0.1
_FAR = 1e4
"""Times the size of an initial state."""


@dataclasses.dataclass(frozen=True)
class Plant:
    """ẋ = Ax + Bu, charged x·x + u·u. As an environment, it takes Euler's steps."""

    A: Matrix
    B: Matrix
    steps: int
    noise: float

    @property
    def n(self) -> int:
        return len(self.A)

    def cost(self, gain: Matrix) -> float:
        """Of all time, from states of unit covariance."""
        closed = self.A - self.B @ gain
        if not np.linalg.eigvals(closed).real.max() < 0:
            return math.inf
        weight = np.eye(self.n) + gain.T @ gain
        return float(scipy.linalg.solve_continuous_lyapunov(closed.T, -weight).trace())

    @functools.cached_property
    def riccati_gain(self) -> Matrix:
        return self.B.T @ scipy.linalg.solve_continuous_are(self.A, self.B, np.eye(self.n), 1)

    def episode_cost(self, gain: Matrix) -> float:
        """The mean. With noise, an episode begins at rest."""
        closed = np.eye(self.n) + _STEP * (self.A - self.B @ gain)
        weight = np.eye(self.n) + gain.T @ gain
        covariance = np.eye(self.n) * (not self.noise)
        total = 0.0
        for _ in range(self.steps):
            total += _STEP * float((weight * covariance).sum())
            covariance = closed @ covariance @ closed.T + self.noise**2 * np.eye(self.n)
        return total if math.isfinite(total) else math.inf

    @functools.cached_property
    def least_episode_cost(self) -> float:
        A = np.eye(self.n) + _STEP * self.A
        B = _STEP * self.B
        P = scipy.linalg.solve_discrete_are(A, B, np.eye(self.n), 1)
        start = np.linalg.solve(1 + B.T @ P @ B, B.T @ P @ A)[0]
        found = scipy.optimize.minimize(lambda k: self.episode_cost(k[None]), start, tol=1e-3)
        return float(found.fun)


def draw(random: np.random.Generator, noisy: bool) -> Plant:
    """Most are unstable. One that is all but uncontrollable is drawn again."""
    n = int(random.integers(2, 4))
    steps = int(10 ** random.uniform(1.8, 3.2))
    while True:
        plant = Plant(random.normal(size=(n, n)), random.normal(size=(n, 1)), steps, 0.1 * noisy)
        if plant.cost(plant.riccati_gain) < 100:
            return plant


class _State(NamedTuple):
    x: jax.Array
    key: jax.Array
    obs: jax.Array
    reward: Any
    done: Any


@dataclasses.dataclass(frozen=True)
class _Environment:
    plant: Plant
    disguise: Disguise
    action_size = 1

    def reset(self, key: jax.Array) -> _State:
        key, own = jax.random.split(key)
        x = jax.random.normal(own, self.plant.n) * (not self.plant.noise)
        return _State(x, key, self._observe(x), 0.0, False)

    def step(self, state: _State, action: jax.Array) -> _State:
        plant = self.plant
        key = state.key
        x = state.x + _STEP * (plant.A @ state.x + plant.B @ action)
        if plant.noise:
            key, own = jax.random.split(key)
            x += plant.noise * jax.random.normal(own, plant.n)
        cost = _STEP * (state.x @ state.x + action @ action)
        if self.disguise.failure is not None:
            cost = jnp.where(jnp.abs(x).max() > _FAR, self.disguise.failure, cost)
        reward = -self.disguise.cost(cost, plant.least_episode_cost / plant.steps)
        return _State(x, key, self._observe(x), reward, False)

    def _observe(self, x: jax.Array) -> jax.Array:
        return jnp.append(x / self.disguise.parameter_units, jnp.zeros(int(self.disguise.idle)))


def pose(form: str, plant: Plant, disguise: Disguise) -> Posed:
    n = plant.n
    units = disguise.parameter_units * np.ones(n)
    guess = units * (0 if disguise.guess is None else disguise.guess)
    guess = np.append(guess, [IDLE_GUESS] * disguise.idle)[None]
    bound = disguise.bound * max(units.max(), 1)
    options: dict[str, Any] = {"initial_gain": guess, "bounds": (-bound, bound)}
    cost = plant.episode_cost if form == "Environment" else plant.cost
    least = plant.least_episode_cost if form == "Environment" else cost(plant.riccati_gain)
    problem: Any
    if form == "Environment":
        problem = az.Environment(_Environment(plant, disguise), steps=plant.steps, **options)
    elif form == "Dynamics":
        A = plant.A * units / units[:, None]
        B = plant.B / units[:, None]
        Q = disguise.cost_unit * np.diag(units**2)
        states = np.diag(math.sqrt(n) / units)
        problem = az.Dynamics(
            lambda t, x, u: A @ x + B @ u, Q, disguise.cost_unit, initial_states=states, **options
        )
    else:
        exact = black_boxes.simulator(az.LQR(plant.A, plant.B, 1, 1)).function

        def simulate(gain: Matrix, state: np.ndarray, horizon: float) -> float:
            plain = gain[:, :n] / units
            if (
                disguise.failure is not None
                and np.abs(plain).max() > 10 * np.abs(plant.riccati_gain).max()
            ):
                return disguise.cost_unit * disguise.failure
            return float(disguise.cost(exact(plain, state[:n], horizon)))

        problem = az.Simulator(simulate, **options)
    return Posed(
        problem,
        BUDGETS[form],
        gap=lambda gain: cost(gain[:, :n] / units) / least - 1,
        values=lambda gain: np.array([disguise.cost(cost(gain[:, :n] / units), least)]),
        is_random=form != "Dynamics",
        accuracy=1e-3,  # A Dynamics is followed until the rest of its cost is below the tolerance.
    )
