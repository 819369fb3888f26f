"""Process noise, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import scipy.linalg

import azopg_jax as az
from tests.support import SMALL, assemble, running_cost

A, B = SMALL.A, SMALL.B
W = np.array([[0.2, 0.1], [0.1, 1.0]])
K = np.array([[0.4, 0.7]])
STEP = np.eye(2) + 0.3 * A


def plant(kind, dt):
    matrix = STEP if dt else A
    if kind == "linear":
        return az.LQR(matrix, B, 1, 1, noise=W, dt=dt)
    return az.Dynamics(lambda t, x, u: matrix @ x + B @ u, [1, 1], 1, noise=W, dt=dt)


def stationary_cost(gain, dt):
    weight = running_cost(SMALL, gain)
    if dt:
        return np.vdot(scipy.linalg.solve_discrete_lyapunov((STEP - B @ gain).T, weight), W)
    return np.vdot(scipy.linalg.solve_continuous_lyapunov((A - B @ gain).T, -weight), W)


@pytest.mark.parametrize("dt", [None, 0.5])
@pytest.mark.parametrize("kind", ["linear", "dynamics"])
def test_the_mean_cost_tends_to_the_trace_of_pw(kind, dt):
    costs = az.rollout_costs(plant(kind, dt), K, np.zeros((128, 2)), 500)
    assert costs.mean() == pytest.approx(stationary_cost(K, dt), rel=0.03)
    assert len(set(costs)) == len(costs)


@pytest.mark.parametrize("dt", [None, 0.5])
def test_the_model_judges_a_linear_plant(dt):
    assert az.cost(plant("linear", dt), K) == pytest.approx(stationary_cost(K, dt))
    result = az.learn(plant("linear", dt))
    best = az.optimal_gain(az.LQR(STEP if dt else A, B, 1, 1, dt=dt))
    assert result.status == "converged"
    np.testing.assert_allclose(result.gain, best, rtol=1e-2)
    assert result.cost == pytest.approx(stationary_cost(result.gain, dt))
    assert "responses to impulses" in result.message


def test_a_short_rollout_has_the_mean_and_the_variance_of_the_process():
    """An Ornstein–Uhlenbeck process from its stationary distribution, whose variance is one."""
    problem = az.LQR(-1, 1, 1, 1, noise=2)
    with jax.enable_x64():
        cost = jax.vmap(az.cost_function(problem, 5.0), (None, 0, None, None))
        costs, gramians = cost(
            np.zeros((1, 1)), jax.random.split(jax.random.key(1), 8000), None, True
        )
    assert np.mean(np.asarray(costs)) == pytest.approx(1, rel=0.04)
    assert np.var(np.asarray(costs)) == pytest.approx(2 / 5 - (1 - np.exp(-10)) / 25, rel=0.2)
    np.testing.assert_allclose(np.asarray(gramians)[:, 0, 0], costs)


def test_a_stiff_plant_has_the_right_mean():
    problem = az.LQR(np.diag([-1, -1e6]), np.eye(2), [1, 1e6], 1, noise=1)
    costs = az.rollout_costs(problem, 0, np.zeros((16, 2)), 1000)
    assert costs.mean() == pytest.approx(0.5 + 0.5, rel=0.04)


@pytest.mark.parametrize(
    ("field", "potential"),
    [
        (lambda x: -(x**3), lambda x: x**4 / 4),
        (lambda x: -jnp.sign(x) - x, lambda x: abs(x) + x**2 / 2),
    ],
    ids=["cubic", "friction"],
)
@pytest.mark.usefixtures("optimised")
def test_a_nonlinear_plant_has_its_stationary_density(field, potential):
    def moment(power):
        return scipy.integrate.quad(lambda x: x**power * np.exp(-potential(x) / 2), 0, 20)[0]

    problem = az.Dynamics(lambda t, x, u: field(x) + u, 1, 1, noise=4)
    costs = az.rollout_costs(problem, 0, np.zeros((256, 1)), 200)
    assert costs.mean() == pytest.approx(moment(2) / moment(0), rel=0.04)


@pytest.mark.parametrize("dt", [None, 0.5])
@pytest.mark.parametrize("kind", ["linear", "dynamics"])
def test_a_pair_shares_its_noise(kind, dt):
    rig = assemble(plant(kind, dt)).rig
    seeds = np.arange(256)
    U = np.tile([1.0, -1.0], (len(seeds), 1))
    with rig.runtime.active():
        pairs = jax.jit(
            lambda kernel: kernel.pairs(
                jnp.asarray(K[0]),
                jnp.asarray(U),
                0 * jnp.asarray(U),
                1e-5,
                200.0,
                jnp.asarray(seeds),
            )
        )
        slopes = np.asarray(pairs(rig.rollouts)[1])
    move = 1e-5 * U[:1]
    slope = (stationary_cost(K + move, dt) - stationary_cost(K - move, dt)) / 2e-5
    assert slopes.std() < 10 * abs(slope)
    assert slopes.mean() == pytest.approx(slope, abs=5 * slopes.std() / 16 + 0.02 * abs(slope))


@pytest.mark.parametrize("kind", ["linear", "dynamics"])
def test_an_unstable_gain_costs_infinity(kind):
    assert np.isinf(az.rollout_costs(plant(kind, None), -20 * K, np.zeros((128, 2)), 500)).all()


def test_the_paper_s_method_learns_through_noise_and_resumes(tmp_path):
    options = {"method": az.Paper(step_size=0.1, batch_size=16), "engine": az.Threads(workers=1)}
    az.learn(
        plant("linear", None), stop=az.Stop(max_updates=3), output=tmp_path, plots=False, **options
    )
    result = az.resume(tmp_path, stop=az.Stop(gap=0.02), plots=False)
    assert result.status == "converged"
    assert result.cost == pytest.approx(stationary_cost(result.gain, None))


@pytest.mark.usefixtures("optimised")
def test_auto_learns_a_noisy_dynamics_from_its_rollouts():
    result = az.learn(plant("dynamics", 0.5))
    best = az.optimal_gain(plant("linear", 0.5))
    assert stationary_cost(result.gain, 0.5) < 1.02 * stationary_cost(best, 0.5)
    assert "The cost is the mean up to t = " in result.message
    assert "fresh seeds" in result.message


@pytest.mark.parametrize(
    ("noise", "said"),
    [(0, "noise is zero"), ([1, -1], "noise must be positive"), ([1, 2, 3], "noise must be 2×2")],
)
def test_bad_noise_is_refused(noise, said):
    with pytest.raises(az.InputError, match=said):
        az.LQR(A, B, 1, 1, noise=noise)
