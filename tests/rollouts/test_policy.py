"""The kernels know a policy only through its seam."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest

import azopg_jax as az
from azopg_jax.jax_support.runtime import Runtime
from azopg_jax.rollouts.policies.base import Parametrisation
from azopg_jax.rollouts.policies.linear import LinearGain
from tests.environments import unstable


def test_a_linear_gain_acts_alike_alone_and_in_lanes():
    policy, random = LinearGain(2, 3, offset=True), np.random.default_rng(0)
    parameters, observations = random.normal(size=(5, policy.size)), random.normal(size=(5, 3))
    gains = policy.unflatten(parameters)
    expected = -np.einsum("lmn,ln->lm", gains[..., :3], observations) - gains[..., 3]
    assert gains[4, 1].tolist() == parameters[4, 4:].tolist()
    np.testing.assert_allclose(list(map(policy.act, gains, observations)), expected)
    np.testing.assert_allclose(policy.act(np.moveaxis(gains, 0, -1), observations.T).T, expected)


@dataclasses.dataclass(frozen=True)
class Factored(Parametrisation):
    """u = −(ab)x, whose weights are a pytree."""

    size = 3

    def unflatten(self, parameters):
        return {"a": parameters[..., :1], "b": parameters[..., 1:]}

    def act(self, weights, observation):
        return -weights["a"] * (weights["b"] * observation).sum(0)


@pytest.mark.parametrize(
    "problem",
    [
        az.Dynamics(lambda t, x, u: jnp.stack([x[1], u[0] - x[0] ** 3]), [1, 1], 1),
        az.Environment(unstable(episode_length=5)),
    ],
    ids=["dynamics", "episodes"],
)
def test_a_kernel_runs_a_policy_that_is_no_matrix(problem):
    parameters = np.random.default_rng(0).uniform(0.5, 1.5, (20, 3))
    with (runtime := Runtime("float32", None)).active():
        linear = problem.rollouts(az.Diffrax(rtol=1e-5), runtime)
        factored = dataclasses.replace(linear, policy=Factored(), fused=False)
        rest = jnp.ones((20, 2)), 3.0, jnp.arange(20)
        expected = linear.costs(runtime.put(parameters[:, :1] * parameters[:, 1:]), *rest)
        np.testing.assert_allclose(factored.costs(runtime.put(parameters), *rest), expected, 1e-3)
