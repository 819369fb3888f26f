"""A compiled Tuning takes any pytree, of any size."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import azopg_jax as az
from tests.support import budget

ONE = az.Threads(workers=1)


class Gains(NamedTuple):
    kp: float
    ki: float


def distance(x):
    return 1 + sum(
        jnp.sum((leaf - 0.5) ** 2) for leaf in jax.tree.leaves(eqx.filter(x, eqx.is_array))
    )


@pytest.mark.parametrize(
    ("function", "given"),
    [
        (distance, np.ones(301)),
        (distance, {"x": {"W": np.ones((2, 2)), "b": np.ones(2)}}),
        (distance, {"first": [np.ones(2), 2.0], "second": (np.ones((1, 1)),)}),
        (distance, eqx.nn.MLP(2, 1, 3, 1, key=jax.random.key(0))),
        (lambda x: distance([x.kp, x.ki]), Gains(1.0, 2.0)),
    ],
    ids=["301", "by keyword", "whole", "module", "named tuple"],
)
def test_it_is_learned_and_comes_back_in_its_form(function, given, tmp_path):
    problem = az.Tuning(function, given, compiled=True)
    result = az.learn(problem, engine=ONE, stop=budget(400), output=tmp_path, plots=False)
    assert jax.tree.structure(result.parameters) == jax.tree.structure(given)
    np.testing.assert_allclose(result.gain, 0.5, atol=0.03)
    assert result.cost == pytest.approx(1 + ((result.gain - 0.5) ** 2).sum(), rel=1e-5)
    stored = jax.tree.leaves(az.load_result(tmp_path).parameters)
    assert sorted(np.hstack(list(map(np.ravel, stored)))) == pytest.approx(sorted(result.gain[0]))


def test_a_named_tuple_stays_an_array_for_a_function_that_takes_one():
    problem = az.Tuning(lambda x: x @ x, Gains(1.0, 2.0), compiled=True)
    assert az.learn(problem, engine=ONE, stop=budget(1)).parameters.shape == (2,)


@pytest.mark.usefixtures("optimised")
def test_many_parameters_keep_their_bounds_signs_and_constraint():
    def simulate(x):
        return {"cost": distance(x), "sum": x["free"].sum()}

    given = {
        "free": np.zeros(100),
        "held": az.Parameter(np.full(100, 2.0), low=1),
        "log": az.Parameter(-np.ones(10), log=True),
    }
    terms = {"cost": lambda s: s["cost"], "constraints": {"sum": lambda s: s["sum"] - 20}}
    result = az.learn(
        az.Tuning(simulate, given, compiled=True, **terms), engine=ONE, stop=budget(4000)
    )
    found = result.parameters
    assert result.constraints["sum"] == pytest.approx(found["free"].sum() - 20, abs=1e-3)
    assert 15 < found["free"].sum() <= 20
    assert 1 <= found["held"].min() <= found["held"].max() < 1.2
    assert -0.3 < found["log"].min() <= found["log"].max() < 0


def test_weights_that_saturate_do_not_run_away():
    """A relay is best, and any large weights give one. They begin at a saddle of zeros."""

    def cost(key, W0, b0, W1):
        x = jax.random.normal(key, (8, 2))
        return jnp.mean(
            (jnp.tanh(jnp.tanh(x @ W0 + b0) @ W1)[:, 0] - jnp.sign(x[:, 0] * x[:, 1])) ** 2
        )

    zeros = {"W0": np.zeros((2, 10)), "b0": np.zeros(10), "W1": np.zeros((10, 1))}
    problem = az.Tuning(cost, zeros, compiled=True)
    result = az.learn(problem, engine=ONE, stop=az.Stop(max_rollouts=300_000))
    assert result.cost < 0.3
    assert np.abs(result.gain).max() < 1e3
