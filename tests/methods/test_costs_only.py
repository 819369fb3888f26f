"""`auto` on plants that give costs alone."""

import functools
import re

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import azopg_jax as az
from experiments.machines import MACHINES
from tests.support import TARGET, UNSTABLE, bowl, budget, learn_bowl, running_cost, suboptimality

ALONE = az.Threads(workers=1)


def wrapped(problem, calls=None):
    @functools.lru_cache(maxsize=4)
    def value(entries, horizon):
        gain, n, doublings = np.reshape(entries, (problem.m, -1)), problem.n, 20
        M = problem.A - problem.B @ gain
        block = np.block([[-M.T, running_cost(problem, gain)], [0 * M, M]])
        whole = scipy.linalg.expm(block * horizon / 2**doublings)
        F, P = whole[n:, n:], whole[n:, n:].T @ whole[:n, n:]
        for _ in range(doublings):
            F, P = F @ F, P + F.T @ P @ F
        return P

    def simulate(gain, state, horizon):
        if calls is not None:
            calls.append(1)
        with np.errstate(all="ignore"):
            cost = state @ value(tuple(gain.flat), horizon) @ state
        return cost if np.isfinite(cost) else np.inf

    return az.Simulator(simulate, problem.initial_gain)


def test_an_unstable_plant_is_learned_from_zero_and_replays():
    result = az.learn(wrapped(UNSTABLE), method="auto")
    assert result.status == "converged"
    assert suboptimality(UNSTABLE, result.gain) < 1e-3
    assert result.cost == pytest.approx(az.cost(UNSTABLE, result.gain), rel=1e-3)
    assert az.replay(wrapped(UNSTABLE), result)[-1].tolist() == result.gain.tolist()


def test_a_run_that_ends_within_an_update_repeats_no_finished_round(tmp_path):
    calls, options = [], {"method": "auto", "engine": ALONE, "plots": False}
    unbroken = az.learn(wrapped(UNSTABLE), **options)
    az.learn(wrapped(UNSTABLE, calls), stop=az.Stop(max_rollouts=19), output=tmp_path, **options)
    resumed = az.resume(tmp_path, wrapped(UNSTABLE, calls), stop=az.Stop(), plots=False)
    assert resumed.gain.tolist() == unbroken.gain.tolist()
    assert unbroken.rollouts <= resumed.rollouts == len(calls) <= unbroken.rollouts + 12 + 1


@pytest.mark.parametrize("seed", range(3))
def test_the_stated_bound_covers_the_cost_beyond_the_horizon(seed):
    A, B = [[0, 1, 0], [2180, 0, -24.5], [0, 0, -26.8]], [0, 0, 2.44]  # A ball under a magnet.
    sizes = np.array([3e-4, 3e-3, 1e-2])
    ball = az.LQR(A, B, [1e6, 0, 1], 0.01, covariance=sizes**2)
    plant = az.Simulator(wrapped(ball).function, [0, 0, 0], initial_states=np.diag(sizes))
    result = az.learn(plant, method="auto", engine=ALONE, seed=seed)
    gap = az.cost(ball, result.gain) / az.cost(ball, az.optimal_gain(ball)) - 1
    assert gap <= float(re.search(r"within (\S+)", result.message)[1]) <= 1e-3


def test_the_stated_bound_allows_for_few_starts_that_agree_by_chance():
    def simulate(gain, state, horizon, seed):
        return 1 + (gain.item() - 1 - 0.05 * np.random.default_rng(seed).normal()) ** 2

    misses = 0
    for seed in range(40):
        result = az.learn(az.Simulator(simulate, [[0]]), method="auto", engine=ALONE, seed=seed)
        gap = (result.gain.item() - 1) ** 2 / (1 + 0.05**2)
        misses += gap > float(re.search(r"within (\S+)", result.message)[1])
    assert misses <= 2


def test_a_relays_plateau_of_large_gains_is_left():
    def simulate(gain, state, horizon):
        size = np.linalg.norm(gain)  # Past saturation, only the direction of the gain matters.
        return bowl(gain * min(1, 10 / size), state, horizon)

    result = az.learn(az.Simulator(simulate, [[1e9, 0]]), method="auto", engine=ALONE)
    assert result.status == "converged"
    np.testing.assert_allclose(result.gain, TARGET, atol=0.04)


def test_a_rounded_cost():
    result = learn_bowl(lambda *a: round(bowl(*a), 2), method="auto", stop=budget(2000))
    np.testing.assert_allclose(result.gain, TARGET, atol=0.1)


def test_a_reward_runs_away():
    result = learn_bowl(lambda *a: 1 - bowl(*a), method="auto", stop=budget(2000))
    assert (result.status, "change its sign" in result.message) == ("diverged", True)


def test_a_pendulum_is_stood_up_from_zero():
    def pendulum(t, x, u):
        return jnp.stack([x[1], 9.81 * jnp.sin(x[0]) + u[0]])

    result = az.learn(az.Dynamics(pendulum, [1, 1], 1, initial_states=0.1 * np.eye(2)))
    assert result.status == "converged"
    np.testing.assert_allclose(result.gain, [[19.65, 6.34]], rtol=3e-3)


@pytest.mark.parametrize("from_zero", [True, False])
@pytest.mark.usefixtures("optimised")
def test_a_cart_pole_is_stood_up_from_zero_and_a_good_gain_is_not_lost(from_zero):
    cart_pole = MACHINES["cart-pole"].dynamics().function
    states = np.random.default_rng(0).uniform(-1, 1, (200, 4)) * [0.5, 0.3, 0.5, 0.5]
    good = [-3.16, -49.5, -5.92, -12.8]
    plant = az.Dynamics(
        cart_pole, [1, 10, 1, 1], 0.1, initial_states=states, initial_gain=0 if from_zero else good
    )
    before, after = (az.rollout_costs(plant, K, states, 30) for K in (good, az.learn(plant).gain))
    assert after.mean() <= before.mean() < 1.4


def stated_horizon(result):
    return float(re.search(r"up to t = ([\d.e+-]+?)\.( |$)", result.message)[1])


def second_order(acceleration, Q=(1, 1), R=1, **options):
    def field(t, x, u):
        return jnp.stack([x[1], acceleration(t, x, u[0])])

    return az.Dynamics(field, Q, R, **options)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.usefixtures("optimised")
def test_a_stiff_plant_reaches_the_floor_of_its_flat_valley(seed):
    """Along the valley the cost changes by a millionth, so only this ratio of gains is fixed."""
    plant = second_order(lambda t, x, u: 1e6 * (u - x[1]))
    result = az.learn(plant, method=az.Auto(samples=16), engine=ALONE, seed=seed)
    position, velocity = result.gain[0]
    assert result.status == "converged"
    assert position / (1 + velocity) == pytest.approx(0.5**0.5, rel=0.03)


@pytest.mark.parametrize(
    ("acceleration", "status", "cause", "seed"),
    [
        # With these seeds, friction holds the first states still, and the dead zone misleads most.
        (lambda t, x, u: -x[0] - 0.3 * jnp.sign(x[1]) + u, "stopped", "friction", 5),
        (lambda t, x, u: x[0] + u - jnp.clip(u, -0.1, 0.1), "stopped", "dead zone", 4),
        (lambda t, x, u: -x[0] - x[1] + u - 1, "converged", "depends on the horizon", 0),
    ],
    ids=["friction", "dead zone", "offset"],
)
def test_a_lasting_state_gets_a_good_gain_and_the_cause(acceleration, status, cause, seed):
    plant = second_order(acceleration)
    states = np.random.default_rng(1).standard_normal((64, 2))
    for each in {0, seed}:
        result = az.learn(plant, method=az.Auto(samples=32), seed=each)
        assert (result.status, cause in result.message) == (status, True)
        horizon = stated_horizon(result)
        learned, *others = (
            az.rollout_costs(plant, factor * result.gain, states, horizon).mean()
            for factor in (1, 0.4, 2.5)
        )
        assert learned < min(others)


@pytest.mark.parametrize("seed", [1, 6, 10], ids=["the solver's jumps", "a steep wall", "a creep"])
@pytest.mark.usefixtures("optimised")
def test_a_gimbal_is_not_converged_on_early_or_taken_for_stuck(seed):
    def acceleration(t, x, u):
        return 20 * jnp.clip(u, -3, 3) - 2 * jnp.tanh(x[1] / 1e-3) - x[1] / 2

    states = np.random.default_rng(0).normal(size=(32, 2)) * [0.2, 0.5]
    plant = second_order(acceleration, [100, 0.1], initial_states=states)
    result = az.learn(plant, engine=ALONE, seed=seed)
    assert result.status == "converged"
    np.testing.assert_allclose(result.gain, [[9.91, 0.95]], rtol=0.02)  # From Nelder and Mead.


def test_a_dead_zone_does_not_hold_the_gain_at_zero():
    def acceleration(t, x, u):
        return 0.002 * (u - jnp.clip(u, -2, 2)) - 0.05 * x[1]

    states = np.diag([3, 0.05])
    plant = second_order(acceleration, [1, 100], 0.01, initial_states=states)
    result = az.learn(plant, engine=ALONE)
    assert (result.status, "dead zone" in result.message) == ("stopped", True)
    linear = az.optimal_gain(az.LQR([[0, 1], [0, -0.05]], [0, 0.002], [1, 100], 0.01))
    learned, usual = (az.rollout_costs(plant, K, states, 2000) for K in (result.gain, linear))
    assert learned.mean() < usual.mean()


@pytest.mark.usefixtures("optimised")
def test_a_pendulum_is_stood_up_though_friction_holds_its_small_states():
    def acceleration(t, x, u):
        return 19.6 * jnp.sin(x[0]) + 20 * u - 0.4 * jnp.sign(x[1])

    states = np.diag([0.15, 0.3])
    plant = second_order(acceleration, [10, 0.1], initial_states=states)
    result = az.learn(plant, engine=ALONE)
    assert (result.status, "friction" in result.message) == ("stopped", True)
    linear = az.optimal_gain(az.LQR([[0, 1], [19.6, 0]], [0, 20], [10, 0.1], 1))
    learned, usual = (az.rollout_costs(plant, K, states, 16) for K in (result.gain, linear))
    assert learned.mean() < usual.mean()
