"""Discrete time and trim points, against python-control, SciPy and plain loops."""

import control
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize

import azopg_jax as az

A, B = (
    np.array([[1.1, 0.5, 0], [0, 0.9, 0.3], [0.2, 0, -1.2]]),
    np.array([[0, 0], [1, 0], [0.5, 2]]),
)
Q, R, N = np.diag([2.0, 1, 0.5]), np.array([[1, 0.2], [0.2, 0.5]]), np.full((3, 2), 0.1)
BEST, VALUE, _ = control.dlqr(A, B, Q, R, N)


def plant(**options):
    return az.LQR(A, B, Q, R, N, **{"dt": 0.1} | options)


def summed(gain, state, steps):
    total = 0
    for step in range(int(np.ceil(steps))):
        u = -gain @ state
        total += min(steps - step, 1) * (state @ Q @ state + u @ R @ u + 2 * state @ N @ u)
        state = A @ state + B @ u
    return total


@pytest.mark.parametrize("kind", ["linear", "function"])
def test_a_rollout_is_the_plain_sum(kind):
    dynamics = az.Dynamics(lambda t, x, u: A @ x + B @ u, Q, R, N, dt=0.1)
    problem, state = plant() if kind == "linear" else dynamics, np.array([1.0, -2, 0.5])
    for gain in (0.9 * BEST, 0 * BEST):
        for steps in (0.25, 1, 3, 7, 16, 37.5, 300):
            (found,) = az.rollout_costs(problem, gain, state, horizon=0.1 * steps)
            assert found == pytest.approx(summed(gain, state, steps), rel=1e-9)
    assert az.rollout_costs(problem, 0 * BEST, state, horizon=1e4) == np.inf


def test_the_function_is_given_the_time_of_each_step():
    problem = az.Dynamics(lambda t, x, u: 0 * x + t, Q=1, R=1, dt=0.5)
    assert az.rollout_costs(problem, 0, [0.0], horizon=2.5) == 0.5**2 + 1 + 1.5**2


def test_the_model_agrees_with_dlqr():
    problem, gain = plant(covariance=[1, 2, 0]), 0.9 * BEST
    np.testing.assert_allclose(az.optimal_gain(problem), BEST, rtol=1e-9)
    assert az.cost(problem, BEST) == pytest.approx(VALUE[0, 0] + 2 * VALUE[1, 1])
    assert az.cost(problem, 0 * BEST) == np.inf
    slopes = scipy.optimize.approx_fprime(gain.ravel(), lambda k: az.cost(problem, k.reshape(2, 3)))
    np.testing.assert_allclose(az.gradient(problem, gain).ravel(), slopes, atol=1e-4)


@pytest.mark.parametrize(("weight", "dt"), [(1, 0.1), (1e-8, 3600), (1e6, 1e-6)])
def test_hewers_step_finds_the_optimum_however_cheap_the_input(weight, dt):
    result = az.learn(az.LQR(A, B, Q, weight * R, dt=dt))
    assert result.status == "converged"
    assert result.updates < 25
    best = scipy.linalg.solve_discrete_are(A, B, Q, weight * R).trace()
    assert result.cost == pytest.approx(best, rel=1e-4)


def test_a_chain_of_delays_is_known_to_be_stable():
    shift = np.eye(9, k=1)
    result = az.learn(az.LQR(shift, np.eye(9)[-1], Q=1, R=1, dt=1))
    assert result.status == "converged"
    assert result.cost == pytest.approx(45)


def test_outputs_and_a_pattern_reach_a_stationary_gain():
    problem = plant(outputs=[[1, 0.5, 0], [0, 0, 1]], pattern=np.eye(2), covariance=[1, 1, 0.1])
    result = az.learn(problem)
    assert result.status == "converged"
    found = scipy.optimize.minimize(
        lambda k: az.cost(problem, np.diag(k)), np.diag(result.gain), method="Nelder-Mead"
    )
    assert result.lower_bound < result.cost < 1.001 * found.fun


def test_the_papers_method_learns_is_replayed_and_sweeps():
    problem, method = plant(initial_gain=0.85 * BEST), az.Paper(step_size=1e-3, horizon=10)
    result = az.learn(problem, method=method)
    assert (result.status, result.optimal_cost) == ("converged", pytest.approx(VALUE.trace()))
    np.testing.assert_allclose(az.replay(problem, result)[-1], result.gain, rtol=1e-9)
    assert [run.status for run in az.sweep(problem, seeds=[0, 1], method=method)[0]] == [
        "converged"
    ] * 2


def test_a_run_resumes_from_its_checkpoint_alone_and_draws(tmp_path):
    az.learn(plant(), stop=az.Stop(max_updates=1), output=tmp_path, plots=False)
    result = az.resume(tmp_path, stop=az.Stop())
    assert (result.cost, result.output_error) == (pytest.approx(VALUE.trace(), rel=1e-4), None)
    assert (tmp_path / "response.png").exists()
    with pytest.raises(az.InputError, match="in its dt"):
        az.resume(tmp_path, plant(dt=None))


@pytest.mark.parametrize("dt", [1e-3, 60])
def test_own_dynamics_learn_whatever_the_sample_time(dt):
    problem = az.Dynamics(lambda t, x, u: A @ x + B @ u, Q, R, N, dt=dt)
    result = az.learn(problem, method=az.Auto(samples=12))
    assert result.status == "converged"
    assert az.cost(plant(), result.gain) < 1.002 * VALUE.trace()


@pytest.mark.parametrize(
    ("use", "cause"),
    [
        (lambda: plant(dt=-1), "dt is -1"),
        (lambda: az.learn(plant(), method="paper"), "magnitude 1.19"),
        (lambda: az.learn(plant(), rollout=az.Diffrax(rtol=1e-3)), "continuous time"),
        (lambda: az.learn(az.LQR(np.diag([-2, 0.5]), [0, 1], 1, 1, dt=1)), "its mode at -2"),
        (lambda: az.learn(az.LQR(np.diag([1, 0.5]), [1, 1], [0, 1], 1, dt=1)), "mode at 1,"),
        (lambda: az.Dynamics(print, [1, 1], 1, trim=([1, 2, 3], 0)), "3 and 1 entries"),
        (lambda: az.Dynamics(print, [1, 1], 1, trim=np.zeros(3)), r"Give \(x0, u0\)"),
    ],
)
def test_bad_input_is_refused_by_its_cause(use, cause):
    with pytest.raises(az.InputError, match=cause):
        use()


def test_a_file_loads_with_its_sample_time(command, tmp_path):
    np.savez(tmp_path / "p.npz", A=A, B=B, Q=Q, R=R, N=N, Ts=0.1)
    run = "plant=file", "plant.path=p.npz", "plots=false"
    code, text = command(*run)
    assert (code, "set plant.dt to their sample time" in text) == (2, True)
    code, text = command(*run, "plant.dt=0.1")
    assert (code, f"optimum {VALUE.trace():.8g}" in text) == (0, True)


def tanks(t, x, u):
    """Levels in metres, and a flow in m³/s."""
    flows = 0.01 * jnp.sqrt(x)
    return jnp.stack([u[0] - flows[0], flows[0] - flows[1]]) / 0.5


@pytest.mark.parametrize("dt", [None, 5.0])
def test_a_trimmed_plant_stays_in_its_own_units(dt, caplog):
    x0, u0, weight = np.array([4.0, 4]), 0.02, 1e4
    function = (lambda t, x, u: x + dt * tanks(t, x, u)) if dt else tanks
    states = x0 + 0.02 * np.array([[1, 0], [0, 1], [-1, 0], [0, -1]])
    problem = az.Dynamics(function, [1, 1], weight, trim=(x0, u0), initial_states=states, dt=dt)
    result = az.learn(problem)
    slopes, inputs = 0.005 * np.array([[-1, 0], [1, -1]]), np.array([[2.0], [0]])
    linear = (np.eye(2) + dt * slopes, dt * inputs) if dt else (slopes, inputs)
    gain, value, _ = (control.dlqr if dt else control.lqr)(*linear, np.eye(2), weight)
    assert (result.status, "equilibrium" in caplog.text) == ("converged", False)
    np.testing.assert_allclose(result.gain, gain, rtol=0.05)
    costs = az.rollout_costs(problem, gain, states, horizon=1e5)
    np.testing.assert_allclose(costs[:2], 0.02**2 * np.diag(value), rtol=0.01)


def test_a_wrong_trim_is_warned_of(caplog):
    problem = az.Dynamics(tanks, [1, 1], 1e4, trim=([4, 4], 0.03), covariance=1e-4)
    az.learn(problem, stop=az.Stop(max_updates=0))
    assert "changes by [0.02, 0]" in caplog.text


def test_round_off_that_drives_a_disturbance_does_not_hide_it():
    A = np.array([[0.9, 0.1, 0, 0], [0, 1.05, 1, 0], [3e-16, 0, 0.5, 1], [3e-16, -1e-16, 0, 0.8]])
    problem = az.LQR(A, [0, 1, 0, 2e-17], [1, 0, 0, 0], 1, dt=1)
    result = az.learn(problem)
    assert result.status == "converged"
    np.testing.assert_allclose(result.gain, control.dlqr(A, problem.B, problem.Q, 1)[0], rtol=1e-4)


def test_a_system_is_in_the_time_that_its_library_says():
    import control
    import scipy.signal

    def step(system, **given):
        return az.LQR.from_system(system, 1, 1, **given).dt

    assert step(control.ss(0.5, 1, 1, 0, True), dt=None) == 1
    assert step(control.ss(0.5, 1, 1, 0, 0.2), dt=None) == 0.2
    assert step(scipy.signal.dlti(0.5, 1, 1, 0, dt=None)) == 1
    assert step(control.ss(0.5, 1, 1, 0, None), dt=0.1) == 0.1
    assert step(scipy.signal.lti(0.5, 1, 1, 0)) is None
    with pytest.raises(az.InputError, match="does not change that"):
        step(control.ss(0.5, 1, 1, 0, True), dt=0)
