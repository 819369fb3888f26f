"""Output feedback, patterns and covariances, against SciPy and closed forms."""

import control
import numpy as np
import pytest
import scipy.io
import scipy.linalg
import scipy.optimize

import azopg_jax as az
from tests.support import assert_accounted, budget, published, read_result

A = np.array([[0, 1, 0], [0.5, -0.2, 1], [0, 0, -2.0]])
B = np.array([[0, 0], [0.3, 0], [1, 2.0]])
C = np.array([[1, 0, 0], [0, 1, 0.5]])
MASK = np.array([[1, 1], [0, 1]])
W = np.outer([0, 1, 1], [0, 1, 1.0])
STABLE = np.array([[3, 2], [0.25, 1.0]])


def plant(**options):
    return az.LQR(A, B, 1, 1, **{"outputs": C, "pattern": MASK} | options)


def cost(problem, K):
    F = K if problem.outputs is None else K @ problem.outputs
    M = problem.A - problem.B @ F
    if np.linalg.eigvals(M).real.max() >= 0:
        return np.inf
    weight = problem.Q + F.T @ problem.R @ F - problem.N @ F - F.T @ problem.N.T
    P = scipy.linalg.solve_continuous_lyapunov(M.T, -weight)
    return P.trace() if problem.covariance is None else np.sum(P * problem.covariance)


def polished(problem, K):
    """The least cost that a simplex search finds from K."""
    free = np.ones(K.shape, bool) if problem.pattern is None else problem.pattern

    def of(entries):
        moved = K.copy()
        moved[free] = entries
        return min(cost(problem, moved), 1e300)

    return scipy.optimize.minimize(of, K[free], method="Nelder-Mead").fun


def test_cost_and_gradient_have_the_structure():
    problem = plant(covariance=W)
    assert az.cost(problem, STABLE) == pytest.approx(cost(problem, STABLE), rel=1e-12)
    slopes = scipy.optimize.approx_fprime(STABLE.ravel(), lambda k: cost(problem, k.reshape(2, 2)))
    np.testing.assert_allclose(az.gradient(problem, STABLE), MASK * slopes.reshape(2, 2), atol=1e-6)
    with pytest.raises(az.InputError, match=r"No Riccati equation.*learn"):
        az.optimal_gain(problem)


def test_the_cost_is_the_squared_h2_norm():
    F = STABLE @ C
    loop = control.ss(A - B @ F, [[0], [1], [1]], np.vstack([np.eye(3), F]), 0)
    assert az.cost(plant(covariance=W), STABLE) == pytest.approx(control.norm(loop, 2) ** 2)


def test_an_oscillator_with_a_speed_sensor_reaches_its_closed_form(tmp_path):
    # f(k) = 2/k + 3k/2.
    problem = az.LQR([[0, 1], [-1, 0]], [0, 1], 1, 1, outputs=[0, 1])
    result = az.learn(problem, output=tmp_path)
    assert (result.status, "local minimum" in result.message) == ("converged", True)
    assert result.gain.item() == pytest.approx((4 / 3) ** 0.5, rel=1e-4)
    bound = scipy.linalg.solve_continuous_are(problem.A, problem.B, np.eye(2), [[1]]).trace()
    for kept in (result, az.load_result(tmp_path)):
        assert (kept.optimal_cost, kept.gap, kept.lower_bound) == (None, None, pytest.approx(bound))
        assert kept.price_of_structure == pytest.approx(100 * (12**0.5 / bound - 1))
    assert {"gain.png", "response.png"} <= {path.name for path in tmp_path.iterdir()}


@pytest.mark.parametrize("outputs", [np.eye(3), [[1, 2, 0], [0, 1, 0], [0, 3, 5]]])
def test_with_every_state_in_view_the_answer_is_riccatis(outputs):
    result = az.learn(plant(outputs=outputs, pattern=np.ones((2, 3))))
    assert result.status == "converged"
    np.testing.assert_allclose(
        result.gain @ outputs, control.lqr(A, B, np.eye(3), np.eye(2))[0], atol=1e-3
    )


def test_a_covariance_alone_keeps_riccatis_gain_and_changes_its_cost():
    result = az.learn(plant(outputs=None, pattern=None, covariance=W))
    K, P, _ = control.lqr(A, B, np.eye(3), np.eye(2))
    np.testing.assert_allclose(result.gain, K, atol=1e-3)
    assert (result.status, result.optimal_cost) == ("converged", pytest.approx(np.sum(P * W)))


def test_a_converged_gain_is_stable_and_stationary_on_random_structures():
    converged = 0
    for seed in range(12):
        random = np.random.default_rng(seed)
        a, b, c, g = (random.standard_normal(shape) for shape in ((3, 3), (3, 2), (2, 3), (3, 1)))
        mask = random.permutation([1, 1, 1, 0]).reshape(2, 2)
        options = {"outputs": c, "pattern": mask, "covariance": g @ g.T if seed % 2 else None}
        problem = az.LQR(a, b, 1, 1, initial_gain=0.1 * (1 - mask), **options)
        result = az.learn(problem, method=az.Auto(starts=1), seed=seed)
        assert result.gain[mask == 0] == 0.1
        assert np.isinf(cost(problem, result.gain)) == (result.status == "diverged")
        if result.status == "converged":
            converged += 1
            assert polished(problem, result.gain) >= (1 - 1e-3) * cost(problem, result.gain)
    assert converged >= 8


def test_a_mode_that_the_covariance_misses_is_still_stabilised():
    problem = az.LQR(np.diag([-1, 1]), np.eye(2), 1, 1, pattern=np.eye(2), covariance=[1, 0])
    result = az.learn(problem)
    assert (result.status, result.cost) == ("converged", pytest.approx(2**0.5 - 1, rel=1e-4))
    assert result.gain[1, 1] > 1


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"outputs": [[1, 0], [2, 0]]}, "outputs cannot see the plant's mode at 0.5"),
        ({"pattern": [[1, 1], [0, 0]]}, "pattern can move the mode at 0.5"),
    ],
)
def test_a_mode_out_of_reach_is_named(options, cause):
    result = az.learn(az.LQR(np.diag([-1, 0.5]), np.eye(2), 1, 1, **options))
    assert (result.status, result.price_of_structure) == ("diverged", None)
    assert "none may exist" in result.message
    assert cause in result.message


def test_a_loop_that_can_only_oscillate_is_not_called_stable():
    result = az.learn(az.LQR([[0, 1], [0, 0]], [0, 1], 1, 1, outputs=[1, 0]))
    assert (result.status, result.cost) == ("diverged", np.inf)


@pytest.mark.parametrize(
    ("method", "rollout"),
    [("auto", "diffrax"), (az.Paper(step_size=0.05, batch_size=32), "exact")],
    ids=["auto", "paper"],
)
def test_both_methods_and_kernels_learn_resume_and_replay(method, rollout, tmp_path):
    problem = plant(initial_gain=STABLE, covariance=W + np.eye(3))
    options = {"method": method, "rollout": rollout, "engine": az.Threads(workers=1)}
    whole = az.learn(problem, stop=budget(300), **options)
    assert whole.gain[1, 0] == 0.25
    assert whole.cost == pytest.approx(polished(problem, STABLE), rel=1e-2)
    assert_accounted(whole)
    az.learn(problem, stop=budget(3), output=tmp_path, plots=False, **options)
    with pytest.raises(az.InputError, match="in its pattern"):
        az.resume(tmp_path, plant(initial_gain=STABLE, covariance=W + np.eye(3), pattern=None))
    resumed = az.resume(tmp_path, stop=budget(300), plots=False)
    np.testing.assert_array_equal(resumed.gain, whole.gain)
    # A last gain that noise has left worse than the first is not the one returned.
    gains = az.replay(problem, resumed)
    assert np.abs(gains - whole.gain).max(axis=(1, 2)).min() < 1e-9
    assert az.cost(problem, gains[-1]) == pytest.approx(whole.history.cost[-1], rel=1e-9)


@pytest.mark.parametrize("method", ["auto", "paper"])
def test_a_simulator_never_sees_a_link_that_it_lacks(method):
    import optax

    def rig(gain, state, horizon):
        fixed.append(gain[0, 1])
        return 1 + float(((gain - 1) ** 2).sum())

    fixed, problem = [], az.Simulator(rig, [0, 7, 0], pattern=[1, 0, 1])
    optimizer = optax.adamw(0.05, weight_decay=0.01) if method == "paper" else None
    result = az.learn(problem, method=method, optimizer=optimizer, stop=budget(200))
    assert set(fixed) == {7}
    np.testing.assert_allclose(result.gain, [[1, 7, 1]], atol=0.05)


@pytest.mark.parametrize("growth", [0.5, 0.005])
@pytest.mark.usefixtures("optimised")
def test_dynamics_with_outputs_and_a_singular_covariance_stabilise_every_mode(growth):
    a = np.array([[0, 1, 0], [-1, 0, 0], [0, 0, growth]])
    b = np.array([[0, 0], [1, 0], [0, 1.0]])
    options = {"outputs": np.eye(3)[1:], "pattern": np.eye(2), "covariance": [1, 1, 0]}
    result = az.learn(az.Dynamics(lambda t, x, u: a @ x + b @ u, [1, 1, 1], [1, 1], **options))
    assert result.status == "converged"
    assert cost(az.LQR(a, b, 1, 1, **options), result.gain) == pytest.approx(12**0.5, rel=1e-2)


def test_several_starts_keep_the_best_valley():
    def valleys(gain, state, horizon):
        return min(2 + gain.item() ** 2, 1 + (gain.item() + 6) ** 2)

    problem = az.Simulator(valleys, [[0.3]])
    one, many = (az.learn(problem, method=az.Auto(starts=count)) for count in (1, 12))
    assert (one.gain.item(), many.gain.item()) == pytest.approx((0, -6), abs=0.01)
    assert (many.status, "best of 12" in many.message) == ("converged", True)


def test_a_system_gives_its_outputs_unless_it_has_feedthrough():
    assert np.array_equal(az.LQR.from_system(control.ss(A, B, C, 0), 1, 1, outputs="C").outputs, C)
    with_feedthrough = control.ss(A, B, C, np.eye(2))
    assert az.LQR.from_system(with_feedthrough, 1, 1).outputs is None
    for outputs in (True, "C", C):
        with pytest.raises(az.InputError, match="algebraic loop"):
            az.LQR.from_system(with_feedthrough, 1, 1, outputs=outputs)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"outputs": C.T}, "3 columns.*Transpose"),
        ({"outputs": "C"}, "Give the matrix"),
        ({"pattern": [1, 1]}, "shape of the gain, 2×2"),
        ({"pattern": np.zeros((2, 2))}, "no entry could change"),
        ({"covariance": [1, 1, -1e-9]}, "semidefinite"),
        ({"covariance": 0}, "Excite"),
        ({"initial_gain": np.ones((2, 3))}, "must be 2×2"),
    ],
)
def test_a_bad_structure_is_refused(options, message):
    with pytest.raises(az.InputError, match=message):
        plant(**options)


def test_the_command_takes_the_structure_from_variables_and_files(command, tmp_path):
    scipy.io.savemat(tmp_path / "p.mat", {"sys": {"A": A, "B": B, "C": C, "D": np.zeros((2, 2))}})
    np.savetxt(tmp_path / "links.csv", MASK, delimiter=",")
    structure = "plant.outputs=C", "plant.pattern=links.csv", "plant.covariance=[0,1,1]"
    code, output = command(
        "plant=file", "plant.path=p.mat", *structure, "hydra.run.dir=run", "plots=false"
    )
    assert (code, "price of the structure" in output) == (0, True)
    found, problem = read_result(tmp_path / "run"), plant(covariance=[0, 1, 1])
    assert found["cost"] == pytest.approx(polished(problem, np.array(found["gain"])), rel=1e-3)

    assert az.load_plant(tmp_path / "p.mat").outputs is None
    with pytest.raises(az.InputError, match="neither a file nor a variable"):
        az.load_plant(tmp_path / "p.mat", outputs="Cy")
    scipy.io.savemat(tmp_path / "d.mat", {"A": A, "B": B, "C": C, "D": np.eye(2)})
    with pytest.raises(az.InputError, match="algebraic loop"):
        az.load_plant(tmp_path / "d.mat", outputs="C")


def test_the_helicopter_reaches_its_h2_cost():
    path = published("files/controlgym_he1.mat")
    B1, C1, D12 = (scipy.io.loadmat(path)[name] for name in ("B1", "C1", "D12"))
    weights = {"Q": C1.T @ C1, "R": D12.T @ D12, "N": C1.T @ D12}
    result = az.learn(az.load_plant(path, outputs="C", covariance=B1 @ B1.T, **weights))
    assert (result.status, result.cost) == ("converged", pytest.approx(0.00909429, rel=1e-4))


def test_several_starts_resumed_with_another_horizon_forget_the_old_costs(tmp_path):
    plant = az.Simulator(lambda K, x, t: t + (K.item() - t) ** 2, [[0]])
    az.learn(plant, method=az.Auto(starts=2, horizon=1), output=tmp_path, plots=False)
    result = az.resume(tmp_path, plant, method=az.Auto(starts=2, horizon=3), plots=False)
    assert (result.status, result.gain.item()) == ("converged", pytest.approx(3, abs=0.01))
