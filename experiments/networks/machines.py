"""Machines in SI units, with limited actuators, that a linear gain controls badly."""

import abc
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from experiments import machines

Vector = Float[Array, " _"]


class Box(NamedTuple):
    low: np.ndarray
    high: np.ndarray

    @property
    def shape(self) -> tuple[int, ...]:
        return self.low.shape


class State(NamedTuple):
    x: Any
    obs: Array
    reward: Array
    done: Array


class Machine(abc.ABC):
    """It has Brax's interface. Its first state is uniform within `reach` of `centre`."""

    episode_length = 200
    centre: tuple[float, ...] | float = 0.0
    reach: tuple[float, ...]
    limits: tuple[tuple[float, ...], tuple[float, ...]]

    @property
    def action_space(self) -> Box:
        return Box(*np.array(self.limits, float))

    def reset(self, key: Array) -> State:
        shares = jax.random.uniform(key, len(self.reach), minval=-1)
        x = np.array(self.centre) + shares * np.array(self.reach)
        return State(x, self.observe(x), jnp.zeros(()), jnp.zeros((), bool))

    def step(self, state: State, action: Vector) -> State:
        x = self.advance(state.x, action)
        return State(x, self.observe(x), -self.cost(x, action), self.fails(x))

    @abc.abstractmethod
    def advance(self, x: Any, u: Vector) -> Any: ...

    @abc.abstractmethod
    def observe(self, x: Any) -> Vector: ...

    @abc.abstractmethod
    def cost(self, x: Any, u: Vector) -> Array: ...

    def fails(self, x: Any) -> Array:
        return jnp.zeros((), bool)


def _euler(x: Vector, rates: Vector, dt: float) -> Vector:
    """Semi-implicit, for positions that are followed by their velocities."""
    half = len(x) // 2
    velocities = x[half:] + dt * rates[half:]
    return jnp.concatenate([x[:half] + dt * velocities, velocities])


class SwingUp(Machine):
    """A pole hangs from a cart, on a rail of ±2.4 m."""

    centre = 0.0, np.pi, 0.0, 0.0
    reach = 0.3, 0.3, 0.3, 0.3
    limits = (-10,), (10,)

    def advance(self, x: Vector, u: Vector) -> Vector:
        return _euler(x, machines.cart_pole(jnp, 0, x, u), 0.025)

    def observe(self, x: Vector) -> Vector:
        return jnp.stack([x[0], jnp.cos(x[1]), jnp.sin(x[1]), x[2], x[3]])

    def cost(self, x: Vector, u: Vector) -> Array:
        return -(1 + jnp.cos(x[1])) / 2 * (1 - 0.1 * x[0] ** 2) * (0.5 + 5 / (10 + x[3] ** 2))

    def fails(self, x: Vector) -> Array:
        return jnp.abs(x[0]) > 2.4


class Quadrotor(Machine):
    """In a plane. It is thrown at any angle, and must come to a hover at the origin."""

    episode_length = 150
    reach = 2.0, 2.0, np.pi, 1.0, 1.0, 2.0
    limits = (0, 0), (6, 6)

    def advance(self, x: Vector, u: Vector) -> Vector:
        return _euler(x, machines.quadrotor(jnp, 0, x, u - 2.4525), 0.02)

    def observe(self, x: Vector) -> Vector:
        return jnp.stack([x[0], x[1], jnp.cos(x[2]), jnp.sin(x[2]), x[3], x[4], x[5]])

    def cost(self, x: Vector, u: Vector) -> Array:
        return jnp.log1p(x[0] ** 2 + x[1] ** 2) + 0.5 * (1 - jnp.cos(x[2])) + 1e-3 * x[5] ** 2


class Parking(Machine):
    """A car with a wheelbase of 2.7 m must come to rest at the origin, facing along x."""

    episode_length = 150
    reach = 10.0, 10.0, np.pi, 0.0
    limits = (-2, -0.6), (2, 0.6)

    def advance(self, x: Vector, u: Vector) -> Vector:
        speed = x[3] + 0.1 * (u[0] - 0.3 * x[3])
        turn = speed * (u[1] + u[1] ** 3 / 3) / 2.7
        moves = jnp.stack([speed * jnp.cos(x[2]), speed * jnp.sin(x[2]), turn])
        return jnp.append(x[:3] + 0.1 * moves, speed)

    def observe(self, x: Vector) -> Vector:
        return jnp.stack([x[0], x[1], jnp.cos(x[2]), jnp.sin(x[2]), x[3]])

    def cost(self, x: Vector, u: Vector) -> Array:
        return 0.5 * jnp.log1p(x[0] ** 2 + x[1] ** 2) + 0.5 * (1 - jnp.cos(x[2]))


class Arm(Machine):
    """Two links of 0.5 m, with 1 kg at each end, must hold the hand at a target under gravity."""

    episode_length = 150
    centre = -np.pi / 2, 0.0, 0.0, 0.0, 0.0, 0.0
    reach = 0.5, 0.5, 0.0, 0.0, 0.7, 0.7
    limits = (-20, -10), (20, 10)

    def advance(self, x: Vector, u: Vector) -> Vector:
        sin = jnp.sin(x[1])
        cos = jnp.cos(x[1])
        weight = 4.905 * jnp.cos(x[0] + x[1])
        coriolis = 0.25 * sin * x[3] * (2 * x[2] + x[3])
        shoulder = u[0] + coriolis - 9.81 * jnp.cos(x[0]) - weight - x[2]
        elbow = u[1] - 0.25 * sin * x[2] ** 2 - weight - 0.5 * x[3]
        inertia = 0.75 + 0.5 * cos
        coupling = 0.25 + 0.25 * cos
        first = (0.25 * shoulder - coupling * elbow) / (0.25 * inertia - coupling**2)
        second = (elbow - coupling * first) / 0.25
        return jnp.append(_euler(x[:4], jnp.stack([x[2], x[3], first, second]), 0.02), x[4:])

    def observe(self, x: Vector) -> Vector:
        return jnp.concatenate([jnp.cos(x[:2]), jnp.sin(x[:2]), x[2:4], self._miss(x)])

    def cost(self, x: Vector, u: Vector) -> Array:
        return jnp.linalg.norm(self._miss(x)) + 1e-3 * x[2:4] @ x[2:4]

    def _miss(self, x: Vector) -> Vector:
        angles = jnp.stack([x[0], x[0] + x[1]])
        return 0.5 * jnp.stack([jnp.cos(angles).sum(), jnp.sin(angles).sum()]) - x[4:]


class Vessel(Machine):
    """A boat of 20 t, with a propeller and a rudder, must keep its station in a current."""

    centre = 0.0, 0.0, 0.0, 1.0, 0.0
    reach = 150.0, 150.0, np.pi, 1.0, 0.0
    limits = (0, -0.6), (8000, 0.6)

    def advance(self, x: Vector, u: Vector) -> Vector:
        speed = x[3] + (u[0] - 500 * x[3] * jnp.abs(x[3])) / 2e4
        turn = x[4] + (0.08 * u[1] * speed - x[4]) / 4
        moves = jnp.stack([speed * jnp.cos(x[2]) + 0.8, speed * jnp.sin(x[2]), turn])
        return jnp.append(x[:3] + moves, jnp.stack([speed, turn]))

    def observe(self, x: Vector) -> Vector:
        return jnp.stack([x[0], x[1], jnp.cos(x[2]), jnp.sin(x[2]), x[3], x[4]])

    def cost(self, x: Vector, u: Vector) -> Array:
        return jnp.log1p((x[0] ** 2 + x[1] ** 2) / 100)


class Glider(Machine):
    """It flies at 20 m/s and banks up to 40°, and is to circle a mark at a radius of 80 m."""

    reach = 200.0, 200.0, np.pi, 0.3
    limits = (-0.7,), (0.7,)

    def advance(self, x: Vector, u: Vector) -> Vector:
        heading, bank = x[2:]
        turn = 9.81 / 20 * jnp.sin(bank) / jnp.cos(bank)
        return x + 0.25 * jnp.stack(
            [20 * jnp.cos(heading), 20 * jnp.sin(heading), turn, u[0] - bank]
        )

    def observe(self, x: Vector) -> Vector:
        """Where the mark lies, ahead and to the left, and the bank."""
        cos, sin = jnp.cos(x[2]), jnp.sin(x[2])
        return jnp.stack([-cos * x[0] - sin * x[1], sin * x[0] - cos * x[1], x[3]])

    def cost(self, x: Vector, u: Vector) -> Array:
        return jnp.abs(jnp.hypot(x[0], x[1]) - 80) / 80


class Trailer(Machine):
    """A lorry reverses at 1.5 m/s, and must bring its trailer of 8 m onto a line."""

    reach = 15.0, 1.5, 0.4
    limits = (-0.6,), (0.6,)

    def advance(self, x: Vector, u: Vector) -> Vector:
        heading, hitch = x[1:]
        swing = jnp.sin(hitch) / 8
        turn = jnp.sin(u[0]) / jnp.cos(u[0]) / 3.6
        x -= 0.45 * jnp.stack([jnp.cos(hitch) * jnp.sin(heading), swing, turn - swing])
        return x.at[2].set(x[2].clip(-1.4, 1.4))  # There it has jackknifed.

    def observe(self, x: Vector) -> Vector:
        return jnp.stack([x[0], jnp.cos(x[1]), jnp.sin(x[1]), x[2]])

    def cost(self, x: Vector, u: Vector) -> Array:
        return jnp.log1p(x[0] ** 2) + 1 - jnp.cos(x[1])


class Satellite(Machine):
    """It tumbles, and must point its third axis at the sun, with two wheels of 0.2 N·m."""

    reach = 1.0, 1.0, 1.0, 0.05, 0.05, 0.05
    limits = (-0.2, -0.2), (0.2, 0.2)

    def advance(self, x: Vector, u: Vector) -> Vector:
        inertia = np.array([18.0, 24.0, 12.0])
        rates = x[3:] + 0.5 * (jnp.append(u, 0) - jnp.cross(x[3:], inertia * x[3:])) / inertia
        sun = x[:3] - 0.5 * jnp.cross(rates, x[:3])
        return jnp.append(sun / jnp.linalg.norm(sun), rates)

    def observe(self, x: Vector) -> Vector:
        return jnp.append(x[:3] / jnp.linalg.norm(x[:3]), x[3:])

    def cost(self, x: Vector, u: Vector) -> Array:
        return jnp.sqrt(jnp.maximum(1 - x[2], 0)) + 2.5 * u @ u


_PENDULUM = """
<mujoco>
  <option timestep="0.04" iterations="1"><flag contact="disable" constraint="disable"/></option>
  <worldbody>
    <body>
      <joint name="hinge" axis="0 1 0" damping="0.05"/>
      <geom type="capsule" fromto="0 0 0 0 0 0.6" size="0.02" mass="2"/>
    </body>
  </worldbody>
  <actuator><motor joint="hinge"/></actuator>
</mujoco>
"""


class MjxPendulum(Machine):
    """On MJX. Its motor has half the torque that it takes to lift it."""

    episode_length = 100
    reach = np.pi, 1.0
    limits = (-3,), (3,)

    def __init__(self) -> None:
        import mujoco
        from mujoco import mjx

        self._mjx = mjx
        self._model = mjx.put_model(mujoco.MjModel.from_xml_string(_PENDULUM))

    def advance(self, x: Vector, u: Vector) -> Vector:
        data = self._mjx.make_data(self._model).replace(qpos=x[:1], qvel=x[1:], ctrl=u)
        data = self._mjx.step(self._model, data)
        return jnp.append(data.qpos, data.qvel)

    def observe(self, x: Vector) -> Vector:
        return jnp.stack([jnp.cos(x[0]), jnp.sin(x[0]), x[1]])

    def cost(self, x: Vector, u: Vector) -> Array:
        return 1 - jnp.cos(x[0]) + 0.01 * x[1] ** 2
