"""A verdict holds in any units, and at any time."""

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate

import azopg_jax as az
from tests.support import random_problem, suboptimality, truncated_cost

ALONE = az.Threads(workers=1)
KERNELS = ["exact", "diffrax", "dynamics"]


def rescaled(problem, d):
    """The same plant, with x′ = d x."""
    A, B, Q, R, N = (getattr(problem, name) for name in "ABQRN")
    return az.LQR(A * d[:, None] / d, B * d[:, None], Q / d / d[:, None], R, N / d[:, None])


def as_dynamics(problem, **options):
    A, B = problem.A, problem.B
    return az.Dynamics(lambda t, x, u: A @ x + B @ u, problem.Q, problem.R, problem.N, **options)


def costs(kernel, problem, gain, states, horizon):
    if kernel == "dynamics":
        return az.rollout_costs(as_dynamics(problem), gain, states, horizon)
    return az.rollout_costs(problem, gain, states, horizon, rollout=kernel)


def plant_and_units(seed):
    """Four states, coupled densely, one way, or hardly at all, and weighted fully or not."""
    plain, random = random_problem(seed, 4, 2), np.random.default_rng(seed)
    A = [plain.A, np.triu(plain.A), np.diag([-20, -3, 0.2, 1] * random.uniform(0.5, 1, 4))][
        seed % 3
    ]
    problem = az.LQR(A, plain.B, plain.Q, plain.R, plain.N)
    if seed % 4 == 3:
        problem = az.LQR(A, plain.B, [1, 0, 0, 2] if seed % 3 == 0 else [0, 1, 3, 2], plain.R)
    return problem, 10.0 ** random.permutation([6, -6, 0, random.choice([6, 0, -6])])


@pytest.mark.parametrize("kernel", KERNELS)
def test_rescaling_single_states_changes_no_cost(kernel):
    for seed in range(4 if kernel == "dynamics" else 24):
        problem, d = plant_and_units(seed)
        states = np.vstack([np.random.default_rng(seed).standard_normal((3, 4)), np.eye(4)[:1]])
        for gain, horizon in ((az.optimal_gain(problem), 100), (np.zeros((2, 4)), 12)):
            expected = [truncated_cost(problem, gain, x, horizon) for x in states]
            found = costs(kernel, rescaled(problem, d), gain / d, states * d, horizon)
            np.testing.assert_allclose(found, expected, 1e-5, 1e-9, err_msg=f"seed {seed}")


@pytest.mark.parametrize("rollout", ["exact", "diffrax"])
def test_rescaling_single_states_changes_no_verdict(rollout):
    for seed in range(12):
        problem, d = plant_and_units(seed)
        scaled = rescaled(problem, d)
        result = az.learn(scaled, rollout=rollout, engine=ALONE)
        assert result.status == "converged", seed
        assert suboptimality(problem, result.gain * d) <= 1e-3, seed
        assert result.cost == pytest.approx(result.optimal_cost, rel=1e-3)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.usefixtures("optimised")
def test_rescaling_single_states_changes_no_verdict_on_dynamics(seed):
    problem, d = plant_and_units(seed)
    result = az.learn(as_dynamics(rescaled(problem, d), initial_states=np.diag(d)), engine=ALONE)
    assert result.status == "converged"
    assert suboptimality(problem, result.gain * d) <= 1e-3
    assert result.cost == pytest.approx(az.cost(problem, result.gain * d) / 4, rel=1e-4)


@pytest.mark.usefixtures("optimised")
def test_a_small_unstable_state_is_stabilised_beside_a_large_one():
    size = np.array([1e5, 1e-3])
    problem = az.LQR(np.diag([-20, 0.2]), [0, 1e-3], size**-2, 1)
    states = np.random.default_rng(0).standard_normal((16, 2)) * size
    result = az.learn(as_dynamics(problem, initial_states=states))
    best = (states / size) ** 2 @ [1 / 40, 0.2 + np.sqrt(1.04)]
    assert (result.status, result.cost) == ("converged", pytest.approx(best.mean(), rel=1e-3))


@pytest.mark.usefixtures("optimised")
def test_a_plant_that_turns_unstable_late_is_not_converged_on_early():
    def field(t, x, u):
        return jnp.where(t < 5, -4.0, 2.0) * x + u

    problem = az.Dynamics(field, 1, 1, initial_states=[[1.0], [-1.0]])
    result = az.learn(problem)
    # The early minimum is at 0.12. The least cost of all time is at the very edge of stability.
    assert result.gain.item() == pytest.approx(2, abs=0.1)
    assert result.status != "converged" or result.gain.item() > 2
    assert az.rollout_costs(problem, result.gain, [1.0]) < 1


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize(("size", "start"), [([1e5, 1e-3], [1e5, 1e-3]), ([1, 1], [1, 1e-7])])
def test_a_large_fast_state_does_not_hide_a_small_unstable_one(kernel, size, start):
    size, start = np.array(size, float), np.array(start)
    problem = az.LQR(np.diag([-20, 0.2]), [0, size[1]], size**-2, 1)
    expected = (start / size) ** 2 @ [1 / 40, np.expm1(40) / 0.4]
    assert costs(kernel, problem, [0, 0], [start], 100) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("rollout", [None, az.Diffrax(), az.Diffrax(solver="tsit5")], ids=str)
def test_states_that_a_solver_gets_exactly_still_have_their_cost_checked(rollout):
    chain = az.LQR(np.eye(4, k=1), [0, 0, 0, 1], [1, 0, 0, 0], 1)
    problem = chain if rollout else as_dynamics(chain)
    found = az.rollout_costs(problem, 0, [[0, 0, 0, 6]], 10, rollout=rollout)
    assert found == pytest.approx(10**7 / 7, rel=1e-6)


def test_a_quiet_state_proves_nothing_when_f_uses_t():
    problem = az.Dynamics(lambda t, x, u: jnp.where(t < 5, -4.0, 2.0) * x + u, 1, 1)
    expected = -np.expm1(-40) / 8 + np.exp(-40) * np.expm1(4 * 25) / 4
    assert az.rollout_costs(problem, 0, [1.0], 30) == pytest.approx(expected, rel=1e-5)


def pulse(width):
    def field(t, x, u):
        return -x + u + jnp.where((t > 20) & (t < 20 + width), 2.5 / width, 0.0)

    rise = scipy.integrate.quad(lambda t: (2.5 / width * np.expm1(-t)) ** 2, 0, width)[0]
    return az.Dynamics(field, 1, 1), rise + (2.5 / width * np.expm1(-width)) ** 2 / 2


def test_steps_are_capped_where_f_uses_t():
    problem, extra = pulse(0.5)
    found = az.rollout_costs(problem, 0, [1.0, 0.0], 40)
    np.testing.assert_allclose(found, [0.5 + extra, extra], rtol=1e-5)
    problem, extra = pulse(0.004)
    found = az.rollout_costs(problem, 0, [1.0], 40, rollout=az.Diffrax(max_step=0.003))
    assert found == pytest.approx(0.5 + extra, rel=1e-5)


def test_a_state_that_passes_through_zero_has_not_died_out():
    problem = az.Dynamics(lambda t, x, u: u - 1, 1, 1)
    found = az.rollout_costs(problem, 0, [1.0], 3, rollout=az.Diffrax(max_step=0.1))
    assert found == pytest.approx(3)


def test_a_stiff_plant_gets_the_implicit_solver():
    problem = az.LQR([[0, 1], [0, -1e6]], [0, 1e6], [1, 1], 1)
    gain, state = np.array([[1.0, 0.4]]), np.array([1.0, -2.0])
    expected = truncated_cost(problem, gain, state, 100)
    assert costs("dynamics", problem, gain, [state], 100) == pytest.approx(expected, rel=1e-6)


def block_with_friction():
    return az.Dynamics(
        lambda t, x, u: jnp.stack([x[1], -x[0] - 0.3 * jnp.sign(x[1]) + u[0]]), [1, 0], 1
    )


def test_dry_friction_sticks():
    problem = block_with_friction()
    # From 1 it swings about 0.3 to −0.4, then about −0.3 to −0.2, where it stays.
    swings = np.pi * (0.09 + 0.7**2 / 2) + np.pi * (0.09 + 0.1**2 / 2)
    expected = swings + 0.04 * (100 - 2 * np.pi)
    assert az.rollout_costs(problem, [0, 0], [[1, 0]], 100) == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("gain", [[1, 320], [18, 320]])
def test_a_high_gain_does_not_turn_chatter_into_cost(gain):
    def running_cost(y):
        return y[0] ** 2 + (gain @ y[:2]) ** 2

    def moving(t, y):
        return [y[1], -y[0] - 0.3 - gain @ y[:2], running_cost(y)]

    def speed(t, y):
        return y[1]

    speed.terminal = True
    path = scipy.integrate.solve_ivp(moving, (0, 1), [0, 0.5, 0], events=speed, rtol=1e-9)
    expected = path.y[2, -1] + running_cost(path.y[:, -1]) * (200 - path.t[-1])
    found = az.rollout_costs(block_with_friction(), gain, [[0, 0.5]], 200)
    assert found == pytest.approx(expected, rel=0.01)


def test_a_dead_zone_hides_no_state_from_the_solver():
    def field(t, y):
        u = -y[0] - 3 * y[1]
        return [y[1], u - np.clip(u, -0.2, 0.2), y[0] ** 2 + y[1] ** 2 + u**2]

    expected = scipy.integrate.solve_ivp(field, (0, 100), [1, 0, 0], rtol=1e-10, atol=1e-12)
    problem = az.Dynamics(
        lambda t, x, u: jnp.stack([x[1], u[0] - jnp.clip(u[0], -0.2, 0.2)]), [1, 1], 1
    )
    found = az.rollout_costs(problem, [1, 3], [[1, 0]], 100)
    assert found == pytest.approx(expected.y[2, -1], rel=1e-5)


def test_a_state_that_slides_along_a_relays_switch_is_not_taken_for_stuck():
    problem = az.Dynamics(lambda t, x, u: jnp.stack([x[1], jnp.sign(u[0])]), [1, 1], 1)
    # It falls as x = 1 − t²/2 until x + 3v = 0, and then decays as exp(−t/3), with u = 0.
    t, reached = np.polynomial.Polynomial([0, 1]), np.sqrt(11) - 3
    x = 1 - t**2 / 2
    expected = (x**2 + t**2 + (x - 3 * t) ** 2).integ()(reached) + x(reached) ** 2 * 5 / 3
    assert az.rollout_costs(problem, [1, 3], [[1, 0]], 20) == pytest.approx(expected, rel=0.01)


@pytest.mark.parametrize("solver", ["tsit5", "dopri5", "dopri8", "kvaerno5"])
def test_each_solver_matches_scipy_on_a_nonlinear_plant(solver):
    def field(t, y):
        u = -2 * y[0] - 2 * y[1]
        return [y[1], np.sin(y[0]) + 1.5 * np.tanh(u / 1.5), y[0] ** 2 + y[1] ** 2 + u**2]

    expected = scipy.integrate.solve_ivp(field, (0, 40), [1, 0.3, 0], rtol=1e-11, atol=1e-13)
    found = az.rollout_costs(
        az.pendulum(), [2, 2], [[1, 0.3]], 40, rollout=az.Diffrax(solver=solver)
    )
    assert found == pytest.approx(expected.y[2, -1], rel=1e-6)
