"""Every kind of policy is learned on every kind of plant, and is then what its result says."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import azopg_jax as az
from tests.environments import Linear, unstable
from tests.methods.networks.plants import PARABOLA, Parabola, Recall, thirds
from tests.methods.test_verdicts import RareLoad
from tests.support import budget

ONE = az.Threads(workers=1)


@pytest.mark.parametrize(("unit", "mean"), [(1, 0), (1e-6, 0), (1e3, 1e5)])
def test_a_network_learns_what_no_gain_can_in_any_units(unit, mean):
    environment = Parabola(unit, mean)
    result = az.learn(az.Environment(environment, policy=az.MLP(8)), engine=ONE, stop=budget(200))
    true_cost = environment.cost(result.policy)
    assert true_cost < 0.03 * environment.linear_cost
    assert abs(result.cost - true_cost) < 5 * result.cost_error


def test_it_ends_by_itself_and_claims_no_minimum():
    result = az.learn(PARABOLA, engine=ONE)
    assert (result.status, result.exit_code) == ("stopped", 0)
    assert "levelled off" in result.message
    assert result.cost < 0.01 * Parabola.linear_cost


@pytest.mark.parametrize("radius", [1e-4, 30])
def test_a_bad_radius_is_left_behind(radius):
    result = az.learn(PARABOLA, method=az.Auto(radius=radius), engine=ONE, stop=budget(500))
    assert result.cost < 0.1 * Parabola.linear_cost


def test_it_is_the_mean_cost_that_is_minimised_though_a_load_is_rare():
    result = az.learn(az.Environment(RareLoad(0.2), policy=az.MLP(8)), engine=ONE)
    assert result.policy(np.ones(1)) == pytest.approx(1 + 4 * 0.2, abs=0.2)


def test_a_stored_network_runs_in_numpy_and_can_be_gone_on_from(tmp_path):
    result = az.learn(PARABOLA, engine=ONE, stop=budget(120), output=tmp_path)
    arrays, loaded = np.load(tmp_path / "policy.npz"), az.load_result(tmp_path)
    for x in ([-0.9], [0.2], [40.0]):
        hidden = np.tanh(arrays["W0"] @ x + arrays["b0"])
        expected = np.clip(arrays["W1"] @ hidden + arrays["b1"], arrays["low"], arrays["high"])
        np.testing.assert_allclose(jax.jit(result.policy)(np.array(x)), expected, 1e-4)
        np.testing.assert_allclose(loaded.policy(np.array(x)), expected, 1e-4)
    np.testing.assert_equal(loaded.parameters, result.parameters)
    assert (tmp_path / "convergence.png").exists()

    problem = az.Environment(Parabola(), policy=az.MLP(8), initial_gain=loaded)
    first = az.learn(problem, engine=ONE, stop=budget(1)).history.cost[1]
    assert first < 0.1 * Parabola.linear_cost
    costs = az.rollout_costs(PARABOLA, result.gain, np.zeros((300, 1)))
    assert costs.mean() == pytest.approx(Parabola().cost(result.policy), rel=0.3)


def test_a_network_stabilises_a_plant_whose_episodes_overflow():
    environment = Linear([[1.3, 0.3], [0, 0.9]], [[0], [0.5]], episode_length=400)
    problem = az.Environment(environment, policy=az.MLP(8))
    results = [az.learn(problem, engine=ONE, stop=budget(600), seed=seed) for seed in range(5)]
    # Its action is bounded, so it may lose a rare initial state.
    costs = np.array([az.rollout_costs(problem, r.gain, np.zeros((400, 2))) for r in results])
    assert np.median(np.isfinite(costs).mean(axis=1)) > 0.95
    assert np.median(np.mean(costs, axis=1, where=np.isfinite(costs))) < 2 * environment.least
    assert results[0].failures.infinite + results[0].failures.errors >= 64


@pytest.mark.parametrize("unit", [1, 1e-3])
def test_an_equinox_module_is_learned_and_comes_back_as_one(unit):
    environment = Parabola(unit)
    module = eqx.nn.MLP(1, 1, 8, 1, jnp.tanh, key=jax.random.key(0))
    problem = az.Environment(environment, policy=az.Policy(module))
    result = az.learn(problem, engine=ONE, stop=budget(600))
    assert isinstance(result.parameters, eqx.nn.MLP)
    assert environment.cost(result.parameters) < 0.2 * environment.linear_cost
    assert environment.cost(result.policy) == pytest.approx(environment.cost(result.parameters))


def delay(params, state, observation):
    return {"last": observation}, params["last"] * state["last"] + params["now"] * observation


def test_a_policy_with_state_remembers():
    policy = az.Policy(delay, {"last": 0.0, "now": 0.5}, state={"last": np.zeros(1)})
    result = az.learn(az.Environment(Recall(), policy=policy), engine=ONE, stop=budget(200))
    assert result.parameters == pytest.approx({"last": 1, "now": 0}, abs=0.03)
    state, action = result.policy({"last": np.array([2.0])}, np.array([3.0]))
    assert (state["last"], action) == (3, pytest.approx(2, abs=0.15))


def test_discrete_actions_are_learned_on_gymnasium():
    problem = az.Environment(thirds, policy=az.MLP(8))
    result = az.learn(problem, engine=ONE, stop=budget(60))
    assert [result.policy(np.array([x])) for x in (0.25, 1.25, 1.75, 2.75)] == [1, 2, 2, 1]
    assert result.cost == -6


@pytest.mark.parametrize("policy", [None, az.MLP(8)], ids=["gain", "network"])
def test_gymnax_gives_the_same_return_for_discrete_actions(policy):
    environment, parameters = pytest.importorskip("gymnax").make("CartPole-v1")
    problem = az.Environment(environment, policy=policy, steps=100)
    result = az.learn(problem, engine=ONE, stop=budget(30))
    observation, state = environment.reset(key := jax.random.key(0), parameters)
    step = jax.jit(
        lambda state, seen: environment.step(key, state, result.policy(seen), parameters)
    )
    for _ in range(100):
        observation, state, _, *ends, _ = step(state, observation)
        assert not any(ends)
    assert result.cost < -95


def cubic(t, x, u):
    return (x - 3) ** 3 + u - 2


def test_a_network_inside_the_ode_nears_the_hamilton_jacobi_optimum():
    """For ẋ = x³ + u under x² + u², the value's slope is 2(x³ + x√(1 + x⁴))."""
    states = np.linspace(-1, 1, 8)
    options = {"initial_states": 3 + states, "trim": (3, 2)}
    problem = az.Dynamics(cubic, 1, 1, policy=az.MLP(8), **options)
    result = az.learn(
        problem,
        method=az.Auto(horizon=4),
        engine=ONE,
        stop=budget(700),
        rollout=az.Diffrax(rtol=1e-4, atol=1e-4, max_steps=200),
    )
    least = states**4 / 2 + (states**2 * np.hypot(1, states**2) + np.arcsinh(states**2)) / 2
    assert 0.99 < az.rollout_costs(problem, result.gain, 3 + states, 4).mean() / least.mean() < 1.2
    assert result.policy(np.array([3.5])) == pytest.approx(2 - 0.125 - 0.5 * 1.0625**0.5, abs=0.5)


def test_a_policy_with_state_runs_in_a_plant_in_discrete_time():
    policy = az.Policy(delay, {"last": 0.2, "now": -0.7}, state={"last": np.ones(1)})
    options = {"dt": 1, "policy": policy, "outputs": [[1, 2]]}
    problem = az.Dynamics(lambda t, x, u: 0.5 * x + u, [1, 1], 3, **options)
    x, last, expected = np.array([1.0, -2]), 1, 0
    for _ in range(5):
        u, last = 0.2 * last - 0.7 * (x @ [1, 2]), x @ [1, 2]
        x, expected = 0.5 * x + u, expected + x @ x + 3 * u**2
    assert az.rollout_costs(problem, problem.initial_gain, [1, -2], 5) == pytest.approx(expected)


def test_the_papers_method_learns_a_network_too():
    method = az.Paper(step_size=0.1, radius=0.05, batch_size=32)
    result = az.learn(PARABOLA, method=method, optimizer=az.Adam(), engine=ONE, stop=budget(400))
    assert Parabola().cost(result.policy) < 0.5 * Parabola.linear_cost


def test_a_linear_result_has_a_policy_in_the_users_terms():
    problem = az.Dynamics(cubic, 1, 1, trim=(3, 2), outputs=[[2]], initial_gain=[[4]])
    result = az.learn(problem, stop=az.Stop(max_rollouts=0))
    assert result.policy(np.array([7.0])) == 2 - 4 * (7 - 6)
    assert result.parameters is None
    with pytest.raises(az.InputError, match=r"observes 1 numbers.*vmap"):
        result.policy(np.ones((3, 1)))


def linear(params, observation):
    return params @ observation


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: az.MLP(), "hidden layer"),
        (lambda: az.MLP([32, 32]), r"MLP\(32, 32\)"),
        (lambda: az.Policy(linear), "no real numbers"),
        (lambda: az.Policy(linear, np.array([np.nan])), "not finite"),
        (lambda: az.Environment(unstable(), policy=linear), r"Give az\.MLP"),
        (lambda: az.Environment(unstable(), policy=az.MLP(10**6, 10**6)), "GB of memory"),
        (
            lambda: az.Environment(unstable(), policy=az.MLP(4), offset=True),
            "offset is for a linear",
        ),
        (lambda: az.Environment(unstable(), policy=az.MLP(4), initial_gain=[[1, 2]]), "17 weights"),
        (
            lambda: az.Environment(unstable(), policy=az.Policy(linear, np.eye(2))),
            r"shape \(2,\), where",
        ),
        (lambda: az.Environment(unstable(), policy=az.Policy(linear, np.eye(3))), "cannot trace"),
        (
            lambda: az.Environment(
                Recall(), policy=az.Policy(lambda p, s, x: (p * x, s), 1.0, state=np.ones(2))
            ),
            "in that order",
        ),
        (
            lambda: az.Dynamics(
                cubic,
                1,
                1,
                policy=az.Policy(delay, {"last": 0, "now": 0}, state={"last": np.ones(1)}),
            ),
            "discrete time",
        ),
        (lambda: az.learn(az.Dynamics(cubic, 1, 1, policy=az.MLP(4))), "method.horizon"),
        (lambda: az.learn(PARABOLA, method=az.Auto(population=10**12)), "Lower method.population"),
        (lambda: az.learn(PARABOLA, method=az.Auto(starts=2)), "one search"),
        (lambda: az.learn(az.mass_spring_damper(1), method=az.Auto(radius=1)), "leave it out"),
        (lambda: az.Auto(population=7), "even"),
    ],
)
def test_bad_input_is_refused_before_any_rollout(make, cause):
    with pytest.raises(az.InputError, match=cause):
        make()
