"""The public kernel, and the model's cost under JAX's transformations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import scipy.linalg

import azopg_jax as az
from tests.support import SMALL, bowl, random_problem, truncated_cost

KEY = jax.random.key(0)
K = np.array([[0.4, 0.7]])


@pytest.fixture(autouse=True)
def _float64():
    with jax.enable_x64():
        yield


@pytest.mark.parametrize("rollout", ["exact", "diffrax"])
def test_cost_and_gramian_of_a_given_state(rollout):
    cost = az.cost_function(SMALL, 3.0, rollout=rollout)
    state = np.array([1.0, -2.0])
    value, gramian = cost(K, KEY, initial_state=state, gramian=True)

    def square(t):
        x = scipy.linalg.expm((SMALL.A - SMALL.B @ K) * t) @ state
        return np.outer(x, x)

    assert value == pytest.approx(truncated_cost(SMALL, K, state, 3.0), rel=1e-6)
    np.testing.assert_allclose(gramian, scipy.integrate.quad_vec(square, 0, 3)[0], rtol=1e-6)


def test_nested_vmaps_and_scan_give_what_single_calls_do():
    cost = az.cost_function(SMALL, rollout="exact")
    keys = jax.random.split(KEY, 3)
    gains = np.array([K, 2 * K])
    single = [[cost(gain, key) for key in keys] for gain in gains]
    nested = jax.jit(jax.vmap(jax.vmap(cost, (None, 0)), (0, None)))
    np.testing.assert_allclose(nested(gains, keys), single, rtol=1e-9)
    np.testing.assert_allclose(jax.lax.map(lambda key: cost(K, key), keys), single[0], rtol=1e-9)
    assert cost(K, jax.random.key_data(keys[0])) == single[0][0]
    assert len(set(np.ravel(single))) == 6


def test_keys_draw_the_problem_s_own_states_in_the_caller_s_precision():
    problem = az.LQR(SMALL.A, SMALL.B, 1, 1, covariance=[9, 0.1])
    cost = az.cost_function(problem, rollout="exact")
    with jax.enable_x64(False):
        costs = jax.jit(jax.vmap(cost, (None, 0)))(K, jax.random.split(KEY, 20_000))
    assert costs.dtype == np.float32
    assert np.mean(np.asarray(costs)) == pytest.approx(az.cost(problem, K), rel=0.05)


def test_a_network_is_given_as_a_row_or_as_its_parameters():
    def step(t, x, u):
        return 3 + 0.5 * (x - 3) + u

    problem = az.Dynamics(step, 1, 1, dt=1, trim=([3], [0]), policy=az.MLP(2))
    cost = az.cost_function(problem, 2)
    weights = {"W0": [[0.5], [-1.0]], "b0": [0.1, 0.2], "W1": [[0.3, 0.4]], "b1": [-0.1]}
    weights = {name: np.array(value) for name, value in weights.items()}
    x, expected = 2.0, 0.0
    for _ in range(2):
        u = (weights["W1"] @ np.tanh(weights["W0"][:, 0] * x + weights["b0"]) + weights["b1"])[0]
        expected += x**2 + u**2
        x = 0.5 * x + u
    row = np.array([[0.5, 0.1, -1, 0.2, 0.3, 0.4, -0.1]])
    assert cost(weights, KEY, initial_state=[5.0]) == pytest.approx(expected)
    assert jax.jit(cost)(row, KEY, np.array([5.0])) == pytest.approx(expected)


def test_a_compiled_tuning_takes_its_parameters_by_name():
    def simulate(kp, bias):
        return (kp - 2) ** 2 + bias @ bias

    cost = az.cost_function(az.Tuning(simulate, {"kp": 1.0, "bias": [0.0, 0.0]}, compiled=True))
    assert jax.jit(cost)({"kp": 5.0, "bias": np.array([1.0, 2.0])}, KEY) == pytest.approx(14)


def test_an_episode_costs_minus_its_return():
    from tests.methods.networks.plants import Parabola

    problem = az.Environment(Parabola())
    cost = az.cost_function(problem)
    costs = jax.vmap(cost, (None, 0))(problem.initial_gain, jax.random.split(KEY, 400))
    others = az.rollout_costs(problem, problem.initial_gain, np.zeros((400, problem.n)))
    assert costs.mean() == pytest.approx(others.mean(), abs=0.4 * others.std())
    with pytest.raises(az.InputError, match="draws its own initial state"):
        cost(problem.initial_gain, KEY, initial_state=np.zeros(problem.n))
    with pytest.raises(az.InputError, match="Only a linear plant"):
        cost(problem.initial_gain, KEY, gramian=True)


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        ((np.zeros((3, 2)), KEY), r"shape \(3, 2\), where \(1, 2\)"),
        ((K, 0), "jax.random.key"),
        ((K, jax.random.split(KEY)), "jax.vmap for a batch"),
        ((K, KEY, np.zeros(3)), "has 2 states"),
    ],
)
def test_bad_arguments_are_refused(arguments, said):
    with pytest.raises(az.InputError, match=said):
        az.cost_function(SMALL, rollout="exact")(*arguments)


def test_a_python_simulator_is_refused():
    with pytest.raises(az.InputError, match="runs in Python"):
        az.cost_function(az.Simulator(bowl, [[0, 0]]))


@pytest.mark.parametrize("dt", [None, 0.1])
def test_the_model_s_cost_under_jit_vmap_and_grad(dt):
    drawn = random_problem(1, 3, 2)
    problem = az.LQR(drawn.A, drawn.B, drawn.Q, drawn.R, drawn.N, dt=dt, covariance=[1, 2, 3])
    best = az.optimal_gain(problem)
    gains = np.array([1.02 * best, 0.99 * best, -5 * best])
    costs = jax.jit(jax.vmap(lambda gain: az.cost(problem, gain)))(gains)
    np.testing.assert_allclose(costs, [az.cost(problem, gain) for gain in gains], rtol=1e-9)
    assert np.isinf(costs[2])

    gradients = jax.jit(jax.vmap(lambda gain: az.gradient(problem, gain)))(gains)
    np.testing.assert_allclose(gradients, [az.gradient(problem, gain) for gain in gains], rtol=1e-6)
    by_grad = jax.vmap(jax.grad(lambda gain: az.cost(problem, gain)))(gains)
    np.testing.assert_allclose(by_grad[:2], gradients[:2], rtol=1e-9)
    assert np.isnan(by_grad[2]).all()

    move = np.full(best.shape, 1e-6)
    hessian = jax.hessian(lambda gain: az.cost(problem, gain))(gains[0])
    change = az.gradient(problem, gains[0] + move) - az.gradient(problem, gains[0] - move)
    np.testing.assert_allclose(2 * jnp.tensordot(hessian, move), change, rtol=1e-4)
