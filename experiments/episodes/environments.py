"""JAX environments for the benchmarks: gymnax's, and Gymnasium's pendulums on MJX."""

import functools
from collections.abc import Callable
from importlib import resources
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float


class State(NamedTuple):
    data: Any
    obs: Array
    reward: Array
    done: Array


class Poles:
    """One pole on a cart, or two, with the rewards of Gymnasium's v5 tasks."""

    action_size = 1

    def __init__(self, poles: int, episode_length: int = 1000) -> None:
        import mujoco
        from mujoco import mjx

        name = f"inverted_{'double_' * (poles - 1)}pendulum.xml"
        path = resources.files("gymnasium") / "envs" / "mujoco" / "assets" / name
        model = mujoco.MjModel.from_xml_path(str(path))
        # As MJX's guide advises, and MuJoCo Playground does.
        model.opt.integrator, model.opt.iterations, model.opt.ls_iterations = 0, 1, 4
        model.opt.disableflags |= int(mujoco.mjtDisableBit.mjDSBL_CONTACT)
        self._mjx, self._model = mjx, mjx.put_model(model)
        self._poles, self.episode_length = poles, episode_length

    def reset(self, key: Array) -> State:
        reach = 0.1 if self._poles > 1 else 0.01
        qpos, qvel = jax.random.uniform(key, (2, 1 + self._poles), minval=-reach, maxval=reach)
        data = self._mjx.make_data(self._model).replace(qpos=qpos, qvel=qvel)
        return State(data, jnp.append(qpos, qvel), jnp.zeros(()), jnp.zeros(()))

    def step(self, state: State, action: Array) -> State:
        data, frames = state.data.replace(ctrl=action), 5 if self._poles > 1 else 2
        data = jax.lax.scan(
            lambda d, _: (self._mjx.step(self._model, d), None), data, length=frames
        )[0]
        if self._poles == 1:
            done, charge = jnp.abs(data.qpos[1]) > 0.2, 0.0
        else:
            (x, _, y), (_, first, second) = data.site_xpos[0], data.qvel
            done, charge = y <= 1, 0.01 * x**2 + (y - 2) ** 2 + 1e-3 * first**2 + 5e-3 * second**2
        reward = (1.0 if self._poles == 1 else 10.0) * ~done - charge
        return State(data, jnp.append(data.qpos, data.qvel), reward, 1.0 * done)


class Task(NamedTuple):
    environment: Any
    steps: int
    costs: Callable[[Float[Array, "batch m n"], Array], Float[Array, " batch"]]
    """A bare `jit(vmap(scan))`, of gains and keys."""


@functools.cache
def task(name: str) -> Task:
    """One of gymnax's by its id, or else `MJX pole`."""
    if name == "MJX pole":
        environment = Poles(1, steps := 200)

        def reset(key: Array) -> tuple[Array, State]:
            return (state := environment.reset(key)).obs, state

        def step(key: Array, state: State, action: Array) -> tuple[Array, State, Array, Array]:
            state = environment.step(state, action)
            return state.obs, state, state.reward, state.done > 0

    else:
        import gymnax

        environment, parameters = gymnax.make(name)
        steps, space = parameters.max_steps_in_episode, environment.action_space(parameters)
        reset = functools.partial(environment.reset_env, params=parameters)

        def step(key: Array, state: Any, action: Array) -> tuple[Array, Any, Array, Array]:
            action = jnp.clip(action, space.low, space.high)
            return environment.step_env(key, state, action, parameters)[:4]

    def cost(gain: Float[Array, "m n"], key: Array) -> Float[Array, ""]:
        def advance(carry: tuple[Any, ...], key: Array) -> tuple[tuple[Any, ...], None]:
            observation, state, over, total = carry
            observation, after, reward, done = step(key, state, -gain @ observation.ravel())
            after = jax.tree.map(lambda new, old: new.reshape(jnp.shape(old)), after, state)
            total = total - jnp.where(over, 0, reward.reshape(()))
            return (observation.reshape(carry[0].shape), after, over | done.any(), total), None

        first = *reset(key), jnp.bool(False), jnp.zeros(())
        return jax.lax.scan(advance, first, jax.random.split(key, steps))[0][-1]

    return Task(environment, steps, jax.jit(jax.vmap(cost)))
