"""The plants of the stored runs, each with a test of a good gain. They must never change."""

import jax.numpy as jnp
import numpy as np

import azopg_jax as az
from tests.environments import unstable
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


def tuned_bowl(a, b):
    return 1 + (a - 1) ** 2 + 3 * (b + 2) ** 2 + (a - 1) * (b + 2)


def decay(gain, rate, case):
    time = np.linspace(0, 3, 12)
    return {"time": time, "y": gain * np.exp(-rate * time) + case}


def misfit(signals):
    return 0.1 + np.mean((signals["y"] - 3 * np.exp(-2 * signals["time"])) ** 2)


def seeded_bowl(a, b, seed):
    return tuned_bowl(a, b) + 0.01 * np.random.default_rng(seed).normal()


def near(problem):
    return lambda gain: suboptimality(problem, gain) < 1e-3


def on_target(gain):
    return abs(gain - TARGET).max() < 0.1


def riccati(gain):
    return unstable().excess(gain) < 0.05


def balanced(gain):
    return az.rollout_costs(CART, gain, [0, 0])[0] < -25.8


def below(problem, cost):
    return lambda gain: az.cost(problem, gain) < cost


SPRING = az.Dynamics(spring, [1, 1], 1)
BOWL = az.Simulator(bowl, [[0, 0]])
CART = az.Environment(cart)
SENSED = az.LQR(
    [[0, 1, 0], [4, 0, 1], [0, 0, -10]], [0, 0, 10], [10, 1, 0], 0.1, outputs=np.eye(3)[:2]
)
GUESS = {"a": 0.0, "b": az.Parameter(1.0, high=4)}
TUNED_BOWL = az.Tuning(tuned_bowl, GUESS)
DECAY = az.Tuning(
    decay,
    {"gain": az.Parameter(1.0, low=0), "rate": az.Parameter(1.0, 0.1, 30, log=True)},
    cases=[-0.1, 0.1],
    cost=misfit,
    constraints={"peak": lambda signals: signals["y"].max() - 2.6},
)
SAMPLED = az.LQR([[1.1, 0.3], [0, 0.9]], [0, 0.5], 1, 1, dt=0.1)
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
    "format2_environment": (CART, balanced),
    "format3_paper": (SMALL, near(SMALL)),
    "format3_adam": (SMALL, near(SMALL)),
    "format3_simulator": (BOWL, on_target),
    "format3_newton": (UNSTABLE, near(UNSTABLE)),
    "format3_sampled": (SAMPLED, riccati),
    "format3_structured": (SENSED, below(SENSED, 10.17)),
    "format3_structured_starts": (SENSED, below(SENSED, 10.17)),
    "format3_descent": (az.Simulator(loop, [[0, 0]]), near(SMALL)),
    "format3_evolution": (az.Simulator(stairs, [[0, 0]]), on_target),
    "format3_starts": (BOWL, on_target),
    "format3_dynamics": (SPRING, lambda gain: suboptimality(SMALL, gain) < 5e-3),
    "format3_environment": (CART, balanced),
    "format3_jax_environment": (az.Environment(unstable(), offset=True), riccati),
    "format3_compiled_tuning": (az.Tuning(tuned_bowl, GUESS, compiled=True), on_target),
    "format3_tuning": (TUNED_BOWL, on_target),
    "format3_tuning_search": (TUNED_BOWL, on_target),
    "format3_tuning_seeded": (az.Tuning(seeded_bowl, GUESS), on_target),
    "format3_tuning_signals": (DECAY, lambda gain: abs(gain[0, 0] - 2.5) < 0.01),
    "format3_tuning_workers": (DECAY, lambda gain: abs(gain[0, 0] - 2.5) < 0.01),
}
REPLACED = {
    "format1_dynamics_auto",
    *(f"format2_{run}" for run in ("descent", "evolution", "starts", "horizon", "dynamics")),
    "format2_environment",
}
"""Their search is gone, so they go on from their gain, and cannot be replayed."""
SENSITIVE = {
    f"format3_{run}"
    for run in (
        *("descent", "evolution", "starts", "dynamics"),
        *("environment", "jax_environment", "compiled_tuning"),
        *("tuning", "tuning_search", "tuning_seeded", "tuning_signals", "tuning_workers"),
    )
}
"""Their methods amplify round-off, so only the processor that made them is sure to replay them."""
