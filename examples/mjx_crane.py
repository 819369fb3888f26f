"""A MuJoCo model on MJX: bring a crane's load to rest. It needs: pip install mujoco-mjx."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import mujoco
import numpy as np
from mujoco import mjx

import azopg_jax as az

MODEL = """
<mujoco>
  <option timestep="0.05" iterations="1"><flag contact="disable"/></option>
  <worldbody>
    <body>
      <joint name="rail" type="slide" axis="1 0 0" damping="200"/>
      <geom type="box" size="0.4 0.3 0.1" mass="400"/>
      <body>
        <joint name="cable" axis="0 1 0"/>
        <geom pos="0 0 -5" size="0.3" mass="1000"/>
      </body>
    </body>
  </worldbody>
  <actuator><motor joint="rail" gear="2000" ctrlrange="-1 1"/></actuator>
</mujoco>
"""


class State(NamedTuple):
    data: mjx.Data
    obs: jax.Array
    reward: jax.Array
    done: jax.Array


class Crane:
    """It has the interface of Brax and MuJoCo Playground. The swing's rate is not measured."""

    action_size, episode_length = 1, 300

    def __init__(self) -> None:
        self.model = mjx.put_model(mujoco.MjModel.from_xml_string(MODEL))

    def reset(self, key: jax.Array) -> State:
        qpos = jax.random.uniform(key, 2, minval=-1) * jnp.array([3.0, 0.1])  # m, rad
        return self._state(mjx.make_data(self.model).replace(qpos=qpos))

    def step(self, state: State, action: jax.Array) -> State:
        return self._state(mjx.step(self.model, state.data.replace(ctrl=action)))

    def _state(self, data: mjx.Data) -> State:
        position, swing = data.qpos
        reward = -0.05 * (position**2 + 100 * swing**2 + data.ctrl[0] ** 2)
        return State(data, jnp.append(data.qpos, data.qvel[0]), reward, jnp.abs(position) > 1e3)


def main(max_rollouts: int | None = 4000) -> az.Result:
    problem = az.Environment(Crane())
    result = az.learn(problem, stop=az.Stop(max_rollouts=max_rollouts), progress=True)
    print(result.status, result.message, f"mean return {-result.cost:g}", result.gain, sep="\n")

    # The result is a plain gain, so MuJoCo itself can run it.
    data, seen = mujoco.MjData(model := mujoco.MjModel.from_xml_string(MODEL)), []
    data.qpos[0] = 3
    for _ in range(Crane.episode_length):
        data.ctrl = -result.gain @ np.append(data.qpos, data.qvel[0])
        mujoco.mj_step(model, data)
        seen.append([data.time, data.qpos[0], np.degrees(data.qpos[1])])
    time, *signals = np.transpose(seen)
    _, panels = plt.subplots(2, sharex=True, layout="constrained")
    for axes, signal, name in zip(panels, signals, ("trolley (m)", "swing (°)"), strict=True):
        axes.plot(time, signal)
        axes.set(ylabel=name)
    panels[-1].set(xlabel="time (s)")
    plt.savefig("mjx_crane.png")
    return result


if __name__ == "__main__":
    main()
