"""`auto` where friction holds the state, and on step responses, which have only one start."""

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import scipy.special

import azopg_jax as az
from tests.methods.test_costs_only import ALONE, second_order, stated_horizon, wrapped


def learn(function, gain, horizon=None):
    plant, stop = az.Simulator(function, gain), az.Stop(max_rollouts=20_000)
    return az.learn(plant, method=az.Auto(horizon=horizon), engine=ALONE, stop=stop)


def least(cost, start):
    options = {"xatol": np.inf, "fatol": 1e-7}
    return scipy.optimize.minimize(cost, start, method="Nelder-Mead", options=options).fun


@pytest.mark.usefixtures("optimised")
@pytest.mark.parametrize("seed", [0, 7])
def test_friction_that_holds_the_real_states_does_not_drive_the_horizon_up(seed):
    def acceleration(t, x, u):
        return (8 * u - 3 * jnp.sign(x[1]) - 2 * x[1]) / 4

    states = np.diag([0.05, 0.1])
    plant = second_order(acceleration, [1e4, 1], 0.5, initial_states=states)
    result = az.learn(plant, engine=ALONE, seed=seed)
    assert (result.status, "friction" in result.message) == ("stopped", True)
    assert stated_horizon(result) < 100
    linear = az.optimal_gain(az.LQR([[0, 1], [0, -0.5]], [0, 2], [1e4, 1], 0.5))
    learned, usual = (az.rollout_costs(plant, K, states, 16) for K in (result.gain, linear))
    assert learned.mean() < 1.01 * usual.mean()


@pytest.mark.usefixtures("optimised")
def test_a_fallen_pendulum_that_uses_up_the_solvers_steps_is_not_converged_on():
    def acceleration(t, x, u):
        return 9.8 * jnp.sin(x[0]) + 0.5 * jnp.tanh(u)

    plant = second_order(acceleration, initial_states=np.eye(2))
    result = az.learn(plant, engine=ALONE, rollout=az.Diffrax(max_steps=400))
    assert (result.status, "never dies out" in result.message) == ("stopped", True)


@pytest.mark.parametrize(("lag", "given"), [(1e-3, None), (1, None), (1e3, None), (1, 30)])
def test_a_step_behind_a_dead_zone_is_not_converged_on_at_zero(lag, given):
    def cost(k, horizon):
        """Of lag × ė = −(ke − 0.3) from e = 1, if ke can leave the dead zone."""
        span, rest = horizon / lag, 0.3 / k if k > 0.3 else 1
        decays = [-np.expm1(-rate * span) / rate for rate in (max(k, 0.3), 2 * max(k, 0.3))]
        squares = rest**2 * span + 2 * rest * (1 - rest) * decays[0] + (1 - rest) ** 2 * decays[1]
        return lag * (1 + 0.5 * k**2) * squares

    result = learn(lambda gain, state, horizon: cost(gain.item(), horizon), [0], given)
    horizon = given or stated_horizon(result)
    assert (result.status, 5 < horizon / lag < 3000) == ("converged", True)
    best = min(cost(k, horizon) for k in np.geomspace(0.3, 100, 2000))
    assert cost(result.gain.item(), horizon) < 1.001 * best


@pytest.mark.parametrize("fixed", [None, 2.0], ids=["horizon used", "horizon ignored"])
def test_a_fall_from_an_unstable_gains_cost_is_not_taken_for_a_fall_to_zero(fixed):
    ball = az.LQR([[0, 1], [2200, 0]], [0, 25], [1e6, 0], 1)
    exact, step = wrapped(ball).function, np.array([5e-4, 0])
    result = learn(lambda gain, state, horizon: exact(gain, step, fixed or horizon), [0, 0])
    assert result.status == "converged"
    np.testing.assert_allclose(result.gain, az.optimal_gain(ball), rtol=0.03)


@pytest.mark.parametrize(
    ("pole", "load", "r", "unit"),
    [(-0.2, 0, 0.2, 0.003), (-0.2, 0, 0.4, 2.3), (0.25, 0.3, 0.5, 650)],
    ids=["fast and unstable", "unstable", "slow"],
)
def test_a_pid_loop_from_rest_gets_its_best_stable_gain(pole, load, r, unit):
    def cost(gain, time):
        # The states are the output, the drive, the integral, and the set point.
        rise, error = np.array([-pole, 1, 0, -load]), np.array([-1, 0, 0, 1])
        u = np.ravel(gain) @ [error, [0, 0, 1, 0], -rise]
        M = np.array([rise, (u - [0, 1, 0, 0]) / 0.35, error, np.zeros(4)])
        if np.abs(M).max() > 1e5:  # Round-off would rule the answer.
            return np.inf
        effort = u - [0, 0, 0, pole + load]
        running = np.outer(error, error) + r * np.outer(effort, effort)
        # Over a step that is long beside the loop's pace, the exponential loses all its digits.
        doublings = max(int(np.log2(time * np.abs(M).max())) + 1, 0)
        with np.errstate(all="ignore"):
            whole = scipy.linalg.expm(np.block([[-M.T, running], [0 * M, M]]) * time / 2**doublings)
            F, P = whole[4:, 4:], whole[4:, 4:].T @ whole[:4, 4:]
            for _ in range(doublings):
                F, P = F @ F, P + F.T @ P @ F
        return P[3, 3] if 0 < P[3, 3] < np.inf else np.inf

    scale = [1, unit, 1 / unit]
    result = learn(lambda gain, state, horizon: cost(gain * scale, horizon / unit), [0, 0, 0])
    assert result.status == "converged"
    assert cost(result.gain * scale, 200) < 1.002 * least(lambda K: cost(K, 200), [2, 0.3, 0.5])


def test_a_kink_does_not_pass_for_a_minimum():
    def cost(gain, state, horizon):
        a, b = gain.ravel()
        return 1 + 10 * abs(a - b * b - 0.5) + 0.2 * (b - 2) ** 2

    result = learn(cost, [0, 0])
    assert (result.status, result.cost < 1.01) == ("converged", True)


def test_a_cost_that_is_zero_only_at_first_is_not_converged_on():
    def cost(gain, state, horizon):
        k = gain.item()
        return min(horizon, 1) * (k - 1) ** 2 + np.clip(horizon - 3, 0, 1) * (k + 1) ** 2

    result = learn(cost, [3])
    assert (result.status, result.gain.item()) == ("converged", pytest.approx(0, abs=0.03))


@pytest.mark.parametrize("stable_above", [0, -2], ids=["unstable at the minimum", "stable there"])
def test_a_mode_that_the_one_start_does_not_excite_must_be_stable(stable_above):
    def cost(gain, state, horizon):
        a, b = gain.ravel()  # The mode is not excited if a + b = 0.
        with np.errstate(all="ignore"):
            growth = scipy.special.exprel(0.1 * (stable_above - b) * horizon)
            mode = 0.01 * (a + b) ** 2 * horizon * growth
        return -np.expm1(-horizon) * (1 + (a - 1) ** 2 + (b + 1) ** 2) + mode

    result = learn(cost, [0.5, 0.5])
    if stable_above < -1:
        assert (result.status, result.cost) == ("converged", pytest.approx(1, abs=1e-3))
    elif result.status == "converged":
        assert result.gain[0, 1] > stable_above
    else:
        assert "No stabilising gain was found" in result.message


@pytest.mark.parametrize("unit", [0.1, 100])
def test_a_settling_time_that_no_gain_changes_at_first(unit):
    def settling_time(gain, state, horizon):
        rate = 1 - abs(gain.item() - 0.8)
        return min(horizon, 4 * unit / rate) if rate > 0.3 else horizon

    result = learn(settling_time, [0])
    assert result.gain.item() == pytest.approx(0.8, abs=0.01)


def test_round_off_in_one_start_does_not_excuse_the_lasting_cost_of_another():
    def cost(gain, state, horizon):
        late = 0.01 if state[0] > 0 else -1e-15
        return state[0] ** 2 * (1 + (gain.item() - 1) ** 2) * (late * horizon - np.expm1(-horizon))

    plant = az.Simulator(cost, [0], initial_states=[[1.0], [-1.0]])
    result = az.learn(plant, method="auto", engine=ALONE)
    assert (result.status, "never dies out" in result.message) == ("stopped", True)


def test_a_slow_process_behind_a_fast_actuator_is_not_taken_for_steady():
    def cost(k, horizon):
        def lasting(rate):
            return horizon * scipy.special.exprel(-rate * horizon)

        with np.errstate(all="ignore"):
            effort = 0.2 * (k - 1) ** 2 * lasting(1e-3)
            return lasting(k / 1000) + effort + 10 * k**2 * (lasting(20) - lasting(40))

    result = learn(lambda gain, state, horizon: cost(gain.item(), horizon), [0])
    assert result.status == "converged"
    assert cost(result.gain.item(), 1e5) < 1.001 * least(lambda k: cost(k[0], 1e5), [1])
