"""A nonlinear plant in JAX: stand a pole up on a cart whose motor saturates, from K = 0."""

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from jax import Array
from scipy.integrate import solve_ivp

import azopg_jax as az

CART, POLE, HALF_LENGTH, MOST_FORCE = 1.0, 0.1, 0.5, 20.0  # kg, kg, m, N


def cart_pole(t: float, x: Array, u: Array) -> Array:
    _, angle, speed, rate = x
    sin, cos, mass = jnp.sin(angle), jnp.cos(angle), CART + POLE
    push = (jnp.clip(u[0], -MOST_FORCE, MOST_FORCE) + POLE * HALF_LENGTH * rate**2 * sin) / mass
    turn = (9.8 * sin - cos * push) / (HALF_LENGTH * (4 / 3 - POLE * cos**2 / mass))
    return jnp.stack([speed, rate, push - POLE * HALF_LENGTH * turn * cos / mass, turn])


def main(max_rollouts: int | None = None) -> az.Result:
    starts = np.random.default_rng(0).uniform(-1, 1, (200, 4)) * [0.5, 0.3, 0.5, 0.5]
    problem = az.Dynamics(cart_pole, Q=[1, 10, 1, 1], R=0.1, initial_states=starts)
    result = az.learn(problem, stop=az.Stop(max_rollouts=max_rollouts), progress=True)
    print(result.status, result.message, result.gain, sep="\n")

    times = np.linspace(0, 5, 200)
    run = solve_ivp(
        lambda t, x: cart_pole(t, x, -result.gain @ x), (0, 5), [0, 0.3, 0, 0], t_eval=times
    )
    _, axes = plt.subplots(layout="constrained")
    axes.plot(run.t, run.y[:2].T, label=["cart (m)", "pole (rad)"])
    axes.set(xlabel="time (s)", title="Released at 0.3 rad, under the learned gain")
    axes.legend()
    plt.savefig("cart_pole.png")
    return result


if __name__ == "__main__":
    main()
