"""Small JAX environments, whose answers are known."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg


class State(NamedTuple):
    x: jax.Array
    obs: jax.Array
    reward: jax.Array
    done: jax.Array


class Linear:
    """x⁺ = Ax + Bu + push, charged x·x + u·u, and observed in `units`. It has Brax's interface."""

    def __init__(self, A, B, units=1.0, push=0.0, edge=np.inf, episode_length=40):
        self.A, self.B, self.units, self.push = np.array(A), np.array(B), np.array(units), push
        self.edge, self.episode_length, self.action_size = edge, episode_length, self.B.shape[1]

    def reset(self, key):
        x = jax.random.normal(key, len(self.A))
        return State(x, x * self.units, 0.0, False)

    def step(self, state, action):
        x = self.A @ state.x + self.B @ action + self.push
        x = jnp.where(state.done, jnp.nan, x)  # As a physics engine may, after the end.
        reward = -(state.x @ state.x + action @ action)
        return State(x, x * self.units, reward, jnp.abs(x).max() > self.edge)

    def excess(self, gain):
        """Over the least cost of all time, as a share of it."""
        A, B, K = self.A, self.B, gain * self.units
        if np.abs(np.linalg.eigvals(A - B @ K)).max() >= 1:
            return np.inf
        weight = np.eye(len(A)) + K.T @ K
        return scipy.linalg.solve_discrete_lyapunov((A - B @ K).T, weight).trace() / self.least - 1

    @property
    def least(self):
        return scipy.linalg.solve_discrete_are(self.A, self.B, *map(np.eye, self.B.shape)).trace()


def unstable(**options):
    return Linear([[1.1, 0.3], [0, 0.9]], [[0], [0.5]], **options)
