"""A study: the paper's estimator, preconditioned by the Gramian (Fazel, Ge, Kakade, Mesbahi)."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt

import azopg_jax as az


def natural(cost: Callable, gain: jax.Array, key: jax.Array, radius: float = 1e-5) -> jax.Array:
    """The pairs start from every unit state, so their Gramians add up to the closed loop's."""
    states = jnp.eye(gain.shape[1])
    rollouts = jax.vmap(lambda K, x: cost(K, key, initial_state=x, gramian=True), (None, 0))
    U = jax.random.normal(key, gain.shape)
    plus, gramians = rollouts(gain + radius * U, states)
    minus, _ = rollouts(gain - radius * U, states)
    return (plus - minus).sum() / (2 * radius) * U @ jnp.linalg.inv(gramians.sum(0))


def main(max_rollouts: int | None = None) -> az.Result:
    problem = az.mass_spring_damper()
    stop = az.Stop(max_rollouts=max_rollouts)
    methods = {"the paper's": az.Paper(), "natural": az.Paper(estimator=natural, step_size=0.05)}
    for name, method in methods.items():
        result = az.learn(problem, method=method, rollout="exact", stop=stop)
        print(f"{name}: {result.status} after {result.rollouts:,} rollouts")
        plt.semilogy(result.history.rollouts, result.history.gap, label=name)
    plt.gca().set(xlabel="rollouts", ylabel="gap", title="Two estimators on the paper's plant")
    plt.legend()
    plt.savefig("natural_gradient.png")
    return result


if __name__ == "__main__":
    main()
