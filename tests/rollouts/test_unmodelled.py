import itertools

import control
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate

import azopg_jax as az
from azopg_jax.jax_support import trigonometry
from tests.support import SMALL, TARGET, assert_accounted, bowl, budget, learn_bowl, suboptimality


def pendulum_cost(gain, state):
    def field(t, y):
        u = -(gain @ y[:2]).item()
        return [y[1], np.sin(y[0]) + 1.5 * np.tanh(u / 1.5), y[0] ** 2 + y[1] ** 2 + u**2]

    return scipy.integrate.solve_ivp(
        field, (0, 40), [*state, 0], "LSODA", rtol=1e-10, atol=1e-12
    ).y[2, -1]


def test_the_pendulum_learned_from_zero_beats_the_riccati_gain_by_scipys_integrator():
    problem = az.pendulum(initial_gain=0)
    result = az.learn(problem, method=az.Auto(samples=32), engine=az.Threads(workers=1))
    assert (result.status, result.optimal_cost, result.gap) == ("converged", None, None)
    sample = np.random.default_rng(0).permutation(problem.initial_states)[:32]
    assert result.cost == pytest.approx(np.mean([pendulum_cost(result.gain, x) for x in sample]))
    riccati = control.lqr([[0, 1], [1, 0]], [[0], [1]], np.eye(2), 1)[0]
    fresh = np.random.default_rng(1).uniform(-1, 1, (40, 2)) * [np.pi / 2, 0.5]
    saving = [pendulum_cost(riccati, x) - pendulum_cost(result.gain, x) for x in fresh]
    assert np.mean(saving) > 0


def test_the_papers_method_learns_linear_dynamics_given_as_a_function():
    problem = az.Dynamics(lambda t, x, u: SMALL.A @ x + SMALL.B @ u, [1, 1], 1)
    result = az.learn(
        problem, method=az.Paper(step_size=0.1, batch_size=16, horizon=15), stop=budget(150)
    )
    assert (result.status, result.optimal_cost) == ("stopped", None)
    assert suboptimality(SMALL, result.gain) < 1e-3
    assert result.cost == pytest.approx(az.cost(SMALL, result.gain), rel=0.2)


def test_time_reaches_the_dynamics_and_faults_never_pass_as_numbers():
    def field(t, x, u):
        return jnp.where(x > 5, x**3, jnp.where(x < -5, jnp.nan, jnp.where(t < 1, 0, -x)))

    rollout = az.Diffrax(max_steps=500)
    costs = az.rollout_costs(az.Dynamics(field, 1, 1), 0, [2, 6, -6], 30, rollout=rollout)
    np.testing.assert_allclose(costs, [6, np.inf, np.nan], rtol=1e-5)


@pytest.mark.parametrize(
    ("field", "options", "message"),
    [
        (lambda t, x, u: x if x[0] > 0 else -x, {}, "cannot trace"),
        (lambda t, x, u: u, {}, "must return 2 real numbers"),
        (lambda t, x, u: x, {"rollout": "exact"}, "need a linear plant"),
        (lambda t, x, u: x, {"stop": az.Stop(gap=0.1)}, "needs the optimal cost"),
        (lambda t, x, u: x, {"method": "paper", "precision": "float32"}, "lost in round-off"),
    ],
)
def test_bad_dynamics_are_refused(field, options, message):
    with pytest.raises(az.InputError, match=message):
        az.learn(az.Dynamics(field, [1, 1], 1), **options)


def test_the_papers_own_stack_learns_through_the_callable_interface():
    def simulate(gain, state, horizon):
        outputs = np.vstack([np.eye(2), gain])
        loop = control.ss(SMALL.A - SMALL.B @ gain, SMALL.B, outputs, 0)
        response = control.initial_response(loop, np.linspace(0, horizon, 201), state)
        return np.trapezoid((response.outputs**2).sum(axis=0), response.time)

    method = az.Paper(step_size=0.2, batch_size=4, horizon=10)
    result = az.learn(az.Simulator(simulate, [[0, 0]]), method=method, stop=budget(80))
    assert suboptimality(SMALL, result.gain) < 1e-3 < suboptimality(SMALL, SMALL.initial_gain) / 30
    assert result.rollouts >= 80 * 4 * 2


def test_the_one_point_estimator_learns_from_a_noisy_simulator_that_ignores_the_state():
    random, calls = np.random.default_rng(0), []

    def noisy(gain, state, horizon):
        calls.append(gain)
        return bowl(gain, None, horizon) + 0.1 * random.standard_normal()

    method = az.Paper(step_size=0.02, radius=0.3, batch_size=8, estimator="one_point")
    result = learn_bowl(noisy, method=method, engine=az.Threads(workers=1), stop=az.Stop())
    assert (result.status, result.rollouts + result.overrun_rollouts) == ("converged", len(calls))
    assert bowl(result.gain, None, 0) - 1 < az.Stop.plateau * (bowl(0, None, 0) - 1)


def test_a_cost_that_is_not_falling_is_no_plateau():
    result = learn_bowl(method=az.Paper(step_size=1e-7), stop=az.Stop(max_updates=130))
    assert result.status == "stopped"


def test_a_simulator_that_fails_now_and_then_is_counted_and_survived(caplog):
    calls = itertools.count()

    def flaky(gain, state, horizon):
        state[:] = np.nan  # Its arguments are its own to overwrite.
        turn = next(calls) % 23
        if turn == 0:
            raise RuntimeError("no licence")
        faults = {5: np.nan, 11: np.inf}
        return faults.get(turn, bowl(gain, state, horizon))

    result = learn_bowl(flaky, updates=120)
    assert result.status == "stopped"
    assert result.estimates.rejected > 20
    assert "no licence" in caplog.text
    assert result.rollouts == next(calls)
    np.testing.assert_allclose(result.gain, TARGET, atol=1e-3)
    assert_accounted(result)


@pytest.mark.parametrize(
    ("function", "status", "message"),
    [
        (lambda *_: 1 / 0, "failed", "ZeroDivisionError"),
        (lambda *_: None, "failed", "one real number"),
        (lambda *_: np.inf, "diverged", "infinite"),
    ],
)
def test_a_simulator_that_never_works_ends_the_run(function, status, message):
    result = learn_bowl(function)
    assert (result.status, result.exit_code, result.gain.tolist()) == (status, 1, [[0, 0]])
    assert message in result.message


def test_a_measured_cost_that_blows_up_is_diverged():
    result = learn_bowl(method=az.Paper(step_size=5), updates=1000)
    assert result.status == "diverged"
    assert bowl(result.gain, None, 0) <= bowl(0, None, 0)


@pytest.mark.parametrize("options", [{"engine": "simulated"}, {"rollout": "exact"}])
def test_what_a_simulator_cannot_do_is_refused(options):
    with pytest.raises(az.InputError, match="Simulator"):
        learn_bowl(**options)


@pytest.mark.parametrize("name", ["sin", "cos"])
def test_the_kernels_waves_match_numpys(name):
    random = np.random.default_rng(0)
    x = random.uniform(-1, 1, 20_000) * 10 ** random.uniform(-12, 15, 20_000)
    x = np.concatenate([x, np.arange(-400, 400) * np.pi / 4])
    with jax.enable_x64():
        wave = jax.jit(getattr(trigonometry, name))
        found, (zero, tiny, huge, lost) = wave(x), wave(np.array([0, 1e-200, 1e300, np.inf]))
    allowed = np.where(np.abs(x) < 1e8, 5e-16, 2 * np.spacing(np.abs(x)))
    assert (np.abs(np.asarray(found) - getattr(np, name)(x)) <= allowed).all()
    assert [float(zero), float(tiny)] == getattr(np, name)([0, 1e-200]).tolist()
    assert (abs(float(huge)) <= 1, np.isnan(float(lost))) == (True, True)
