"""Scalar replacement, against JAX's own evaluation of the same function."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import azopg_jax as az
from azopg_jax.jax_support.scalars import interpreter, values
from azopg_jax.rollouts.episodes import transitions
from azopg_jax.rollouts.episodes.interfaces import interface
from experiments.networks.machines import Machine

MATRIX = np.arange(12.0, dtype=np.float32).reshape(3, 4) / 7
TABLE = np.linspace(0, 1, 100, dtype=np.float32)


def integrated(x, key):
    def step(carry, rate):
        y, key = carry
        key, own = jax.random.split(key)
        return (y + 0.1 * rate * jnp.sin(y[::-1]) + jax.random.uniform(own), key), y.sum()

    (y, _), sums = jax.lax.scan(step, (x, key), jnp.arange(3.0), reverse=True)
    return y, sums


def raw_keys(x, key):
    raw = jax.random.fold_in(jax.random.key_data(key), x.argmax())
    return raw, jax.random.split(raw, 3), jax.random.normal(raw, (2, 3))


FUNCTIONS = {
    "moves": lambda x, _: (
        jnp.concatenate([x[1:4:2], x[:1]]),
        jnp.stack([x, 2 * x], 1).T.reshape(2, 2, 2).transpose(2, 0, 1)[1],
        jnp.broadcast_to(x[:, None], (2, 4, 3)),
        x[:0],
    ),
    "products": lambda x, _: (MATRIX @ x, x @ MATRIX.T, x @ x, MATRIX.T @ (MATRIX * x)),
    "reductions": lambda x, _: (
        (MATRIX * x).sum(0),
        (MATRIX * x).max(1),
        x.prod(),
        (x > 0).all(),
        (x > 0).any(),
        (x > 0).sum(),
    ),
    "powers": lambda x, _: (10.0**x, x**0.37, x**-1.5, x**2.0, x**3, (-2.0) ** x, 1.0**x, x**x),
    "whole numbers": lambda x, _: (x.astype(int) // 2, x.astype(int) % 3, x % 1.5, x.round()),
    "updates": lambda x, _: (
        x.at[1].set(3.0),
        x.at[-1].add(x[0]),
        x.at[1:3].multiply(x[2:]),
        (MATRIX * x).at[:, 2].set(x[:3]),
        (MATRIX * x).at[1:, ::2].add(x.reshape(2, 2)),
        x.at[9].set(1.0),
        x.at[np.array([2, 0, 2])].add(x[:3]),
        x.at[x.argmax()].set(0.0),
    ),
    "a loop": integrated,
    "branches": lambda x, _: jax.lax.cond(x[0] > 0, jnp.cos, lambda y: jax.nn.relu(y) * y[1], x),
    "draws": lambda _, key: (
        jax.random.normal(key),
        jax.random.uniform(key, (3,)),
        jax.random.uniform(key, (20,)),
        jax.random.randint(key, (2,), 0, 10),
        jax.vmap(jax.random.bernoulli)(jax.random.split(key, 3)),
    ),
    "raw keys": raw_keys,
    "without rules": lambda x, _: (
        jnp.asarray(TABLE)[x.argmax()],
        jnp.interp(x, TABLE, TABLE**2),
        jnp.sort(x),
        jnp.cumsum(x),
        jax.lax.bitcast_convert_type(x, jnp.uint16),
        jax.lax.while_loop(lambda y: y.sum() < 20, lambda y: y + 3, x),
    ),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function_of_scalars_gives_what_jax_gives(name):
    xs = jnp.array([[0.5, -1.25, 2.0, 0.0], [-3.0, 0.75, 1.0, 4.5]])
    keys = jax.random.split(jax.random.key(3), 2)
    traced = jax.make_jaxpr(FUNCTIONS[name])(xs[0], keys[0])

    def replaced(*inputs):
        return list(map(values.joined, interpreter.evaluate(traced, [*map(values.split, inputs)])))

    found = jax.jit(jax.vmap(replaced))(xs, keys)
    expected = jax.tree.leaves(jax.jit(jax.vmap(FUNCTIONS[name]))(xs, keys))
    for one, other in zip(found, expected, strict=True):
        assert (one.shape, one.dtype) == (other.shape, other.dtype)
        np.testing.assert_allclose(one, other, rtol=1e-5, atol=1e-5)


class Awkward(Machine):
    """One entry of its state is never read, and it observes a constant, and another entry twice."""

    episode_length = 20
    centre = 1.0, 0.0, 0.0
    reach = 0.2, 0.2, 0.2
    limits = (-1, -1), (1, 1)

    def advance(self, x, u):
        speed = jax.lax.cond(x[0] > 0, lambda: 0.2 * u[0], lambda: 0.3 * u[0])
        return x.at[0].add(speed).at[1].set(x[1] + u[1])

    def observe(self, x):
        return jnp.stack([x[0], 1.0, x[0], x[2]])

    def cost(self, x, u):
        return x[0] ** 2


def test_a_step_keeps_only_the_entries_that_are_read():
    found = transitions.freeze(interface(Awkward(), None, None), fuse=True)
    assert found.plain
    assert [kind.shape for kind in found.step.arguments[0]] == [(), ()]


@pytest.mark.parametrize("policy", [None, az.MLP(8), az.MLP(40)])
def test_an_awkward_environment_is_learned(policy):
    result = az.learn(az.Environment(Awkward(), policy=policy), stop=az.Stop(max_updates=60))
    # It costs 20 at rest, and 1.3 at full speed to the origin.
    assert 1 < result.cost < 3
