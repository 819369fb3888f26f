"""Plants on which a linear gain is of no use, with their best costs."""

import jax
import jax.numpy as jnp
import numpy as np

import azopg_jax as az
from tests.environments import State


class Parabola:
    """It shows x ~ U(−1, 1) as `mean + unit·x`, and the action should be 50 + 40x².

    The best constant, which is also the best linear policy, costs 4/45 for each step.
    """

    episode_length = 4
    linear_cost = 4 * 4 / 45

    class action_space:
        low, high, shape = 0.0, 100.0, (1,)

    def __init__(self, unit=1.0, mean=0.0):
        self.unit, self.mean = unit, mean

    def reset(self, key):
        x = jax.random.uniform(key, 4, minval=-1)
        return State(x, self.mean + self.unit * x[:1], 0.0, False)

    def step(self, state, action):
        x = jnp.roll(state.x, -1)
        miss = (action[0] - 50) / 40 - state.x[0] ** 2
        return State(x, self.mean + self.unit * x[:1], -(miss**2), False)

    def cost(self, policy):
        x = np.linspace(-1, 1, 201)
        actions = jax.vmap(policy)(self.mean + self.unit * x[:, None])[:, 0]
        return 4 * float(np.mean(((actions - 50) / 40 - x**2) ** 2))


PARABOLA = az.Environment(Parabola(), policy=az.MLP(8))


class Recall:
    """The action should be the observation of the step before."""

    episode_length, action_size = 5, 1

    def reset(self, key):
        x = jax.random.normal(key, 6).at[-1].set(0)
        return State(x, x[:1], 0.0, False)

    def step(self, state, action):
        x = jnp.roll(state.x, -1)
        return State(x, x[:1], -((action[0] - state.x[-1]) ** 2), False)


def thirds():
    """Gymnasium's. The action should be 2 in the middle third of (0, 3), and otherwise 1."""
    import gymnasium

    class Thirds(gymnasium.Env):
        observation_space = gymnasium.spaces.Box(0, 3, (1,), np.float64)
        action_space = gymnasium.spaces.Discrete(2, start=1)

        def reset(self, *, seed=None, options=None):
            super().reset(seed=seed)
            self.x = self.np_random.permutation(np.arange(0.25, 3, 0.5)).tolist()
            return np.array(self.x[-1:]), {}

        def step(self, action):
            assert self.action_space.contains(action)
            reward = float(action == (2 if 1 < self.x.pop() < 2 else 1))
            return np.array(self.x[-1:] or [0.0]), reward, not self.x, False, {}

    return Thirds()
