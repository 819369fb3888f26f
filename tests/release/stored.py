"""The plants of the stored runs, each with a test of a good gain. They must never change."""

import jax.numpy as jnp
import numpy as np

import azopg_jax as az
from tests.support import SMALL, TARGET, UNSTABLE, bowl, suboptimality, truncated_cost


def spring(t, x, u):
    return jnp.stack([x[1], -2 * x[0] - 2 * x[1] + u[0]])


def loop(gain, state, horizon):
    with np.errstate(all="ignore"):
        cost = truncated_cost(SMALL, gain, state, horizon)
    return cost if 0 <= cost < np.inf else np.inf


def stairs(gain, state, horizon):
    return round(bowl(gain, state, horizon), 2)


def cart():
    """A cart that must be brought to rest at the origin, in 30 steps."""
    import gymnasium

    class Cart(gymnasium.Env):
        observation_space = gymnasium.spaces.Box(-np.inf, np.inf, (2,), np.float64)
        action_space = gymnasium.spaces.Box(-5, 5, (1,), np.float64)

        def reset(self, *, seed=None, options=None):
            self.x = np.array([np.random.default_rng(seed).choice([-1.0, 1.0]), 0])
            return self.x, {}

        def step(self, action):
            self.x = self.x + 0.2 * np.array([self.x[1], action[0]])
            return self.x, 1 - self.x[0] ** 2 - 0.1 * action[0] ** 2, False, False, {}

    return gymnasium.wrappers.TimeLimit(Cart(), 30)


def near(problem):
    return lambda gain: suboptimality(problem, gain) < 1e-3


def on_target(gain):
    return abs(gain - TARGET).max() < 0.1


def below(problem, cost):
    return lambda gain: az.cost(problem, gain) < cost


SPRING = az.Dynamics(spring, [1, 1], 1)
BOWL = az.Simulator(bowl, [[0, 0]])
CART = az.Environment(cart)
SENSED = az.LQR(
    [[0, 1, 0], [4, 0, 1], [0, 0, -10]], [0, 0, 10], [10, 1, 0], 0.1, outputs=np.eye(3)[:2]
)
STORED = {
    "format1_paper": (SMALL, near(SMALL)),
    "format1_auto": (UNSTABLE, near(UNSTABLE)),
    "format1_simulator": (BOWL, on_target),
    "format1_dynamics": (SPRING, near(SMALL)),
    "format1_dynamics_auto": (SPRING, near(SMALL)),
    "format2_paper": (SMALL, near(SMALL)),
    "format2_simulator": (BOWL, on_target),
    "format2_newton": (UNSTABLE, near(UNSTABLE)),
    "format2_structured": (SENSED, below(SENSED, 10.17)),
    "format2_structured_starts": (SENSED, below(SENSED, 10.17)),
    "format2_descent": (az.Simulator(loop, [[0, 0]]), near(SMALL)),
    "format2_evolution": (az.Simulator(stairs, [[0, 0]]), on_target),
    "format2_starts": (BOWL, on_target),
    "format2_horizon": (UNSTABLE, near(UNSTABLE)),
    "format2_dynamics": (SPRING, lambda gain: suboptimality(SMALL, gain) < 5e-3),
    "format2_environment": (CART, lambda gain: az.rollout_costs(CART, gain, [0, 0])[0] < -25.8),
}
REPLACED = {
    "format1_dynamics_auto",
    *(f"format2_{run}" for run in ("descent", "evolution", "starts", "horizon", "dynamics")),
    "format2_environment",
}
"""Their search is gone, so they go on from their gain, and cannot be replayed."""
