"""Swing a pole up from a cart and balance it, with a network that is learned on the device."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import azopg_jax as az

DT = 0.025  # s


class State(NamedTuple):
    x: jax.Array
    """The cart's position and speed, and the pole's angle from upright and its rate."""
    obs: jax.Array
    reward: jax.Array
    done: jax.Array


class Force(NamedTuple):
    low: float = -10.0  # N
    high: float = 10.0
    shape: tuple[int, ...] = (1,)


class SwingUp:
    """A cart of 1 kg on a rail of ±2.4 m, with a pole of 1 m and 0.1 kg that hangs at first."""

    action_space = Force()
    episode_length = 240

    def reset(self, key: jax.Array) -> State:
        return self._state(jnp.array([0, 0, jnp.pi, 0]) + 0.1 * jax.random.normal(key, 4))

    def step(self, state: State, action: jax.Array) -> State:
        position, speed, angle, rate = state.x
        push = (action[0] + 0.05 * rate**2 * jnp.sin(angle)) / 1.1
        turn = (9.81 * jnp.sin(angle) - jnp.cos(angle) * push) / (2 / 3 - jnp.cos(angle) ** 2 / 22)
        speed += DT * (push - turn * jnp.cos(angle) / 22)
        rate += DT * turn
        return self._state(jnp.stack([position + DT * speed, speed, angle + DT * rate, rate]))

    def _state(self, x: jax.Array) -> State:
        position, speed, angle, rate = x
        observation = jnp.stack([position, speed, jnp.cos(angle), jnp.sin(angle), rate])
        height = (1 + jnp.cos(angle)) / 2
        reward = height * (1 - 0.1 * position**2) * (0.5 + 5 / (10 + rate**2))
        return State(x, observation, reward, jnp.abs(position) > 2.4)


def main(max_rollouts: int | None = 200_000) -> az.Result:
    environment = SwingUp()
    problem = az.Environment(environment, policy=az.MLP(32, 32))
    result = az.learn(problem, stop=az.Stop(max_rollouts=max_rollouts), progress=True)
    print(result.status, result.message, f"mean return {-result.cost:g}", sep="\n")

    def advance(state: State, _: None) -> tuple[State, jax.Array]:
        return environment.step(state, result.policy(state.obs)), state.x

    first = environment.reset(jax.random.key(0))
    position, _, angle, _ = jax.lax.scan(advance, first, length=environment.episode_length)[1].T
    _, (upper, lower) = plt.subplots(2, sharex=True, layout="constrained")
    time = DT * np.arange(len(angle))
    upper.plot(time, np.cos(angle))
    upper.set(ylabel="height of the tip (m)")
    lower.plot(time, position)
    lower.set(xlabel="time (s)", ylabel="cart (m)")
    plt.savefig("swing_up.png")
    return result


if __name__ == "__main__":
    main()
