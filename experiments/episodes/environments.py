"""JAX environments for the benchmarks: gymnax's, and Gymnasium's pendulums on MJX."""

from importlib import resources
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array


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
