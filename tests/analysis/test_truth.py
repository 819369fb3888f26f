import control
import numpy as np
import pytest

import azopg_jax as az
from azopg_jax.analysis import truth
from tests.support import PAPER, random_problem, suboptimality


def test_the_papers_plant_has_its_reference_costs():
    assert az.cost(PAPER, 0) == pytest.approx(11.8, rel=1e-12)
    assert az.cost(PAPER, az.optimal_gain(PAPER)) == pytest.approx(7.31111404068, rel=1e-11)


@pytest.mark.parametrize("seed", range(5))
def test_the_optimum_matches_python_control(seed):
    problem = random_problem(seed, 5, 2)
    K, P, _ = control.lqr(problem.A, problem.B, problem.Q, problem.R, problem.N)
    np.testing.assert_allclose(az.optimal_gain(problem), K, rtol=1e-7)
    assert az.cost(problem, K) == pytest.approx(P.trace(), rel=1e-9)


def test_the_gradient_matches_differences():
    problem, random = random_problem(0, 4, 2), np.random.default_rng(1)
    K, V = 1.2 * az.optimal_gain(problem), random.standard_normal((2, 4))
    slope = (az.cost(problem, K + 1e-6 * V) - az.cost(problem, K - 1e-6 * V)) / 2e-6
    assert np.sum(az.gradient(problem, K) * V) == pytest.approx(slope, rel=1e-5)


@pytest.mark.parametrize("pole", [10, 0])
def test_an_unstable_gain_costs_infinity(pole):
    problem = az.LQR(np.diag([-1, pole]), np.eye(2), 1, 1)
    assert az.cost(problem, 0) == np.inf
    assert np.isnan(az.gradient(problem, 0)).all()


def test_batched_costs_match_scipy_for_stable_unstable_and_broken_gains():
    random, best = np.random.default_rng(0), az.optimal_gain(PAPER)
    gains = best + np.logspace(-3, 1, 200)[:, None, None] * random.standard_normal((200, 4, 8))
    expected = [(1 + suboptimality(PAPER, K)) * 7.31111404068 for K in gains]
    assert 20 < np.isinf(expected).sum() < 180
    np.testing.assert_allclose(truth.costs(PAPER, gains), expected, rtol=1e-9)
    gains[0] = np.nan
    assert truth.costs(PAPER, gains[:2]).tolist() == pytest.approx([np.inf, expected[1]])


def rotated(A, B, Q):
    T = np.linalg.qr(np.random.default_rng(0).standard_normal((2, 2)))[0]
    return az.LQR(T @ A @ T.T, T @ B, T @ np.diag(Q) @ T.T, 1)


DOUBLE_INTEGRATOR = [[0, 1], [0, 0]], [0, 1]


@pytest.mark.parametrize(
    ("problem", "message"),
    [
        (az.LQR(np.eye(2), [1, 1], 1, 1), "not stabilisable.*mode at 1"),
        (az.LQR([[0, 2], [-2, 0]], [0, 0], 1, 1), "not stabilisable.*0 ± 2j"),
        (az.LQR(*DOUBLE_INTEGRATOR, [0, 1], 1), "does not see.*mode at 0"),
        (rotated(*DOUBLE_INTEGRATOR, [0, 1]), "does not see.*mode at"),
        (az.LQR(-1, 1, -5, 1), "indefinite"),
    ],
)
def test_a_problem_with_no_optimum_is_refused(problem, message):
    with pytest.raises(az.InputError, match=message):
        az.learn(problem)


def test_a_singular_q_that_sees_every_mode_is_accepted():
    gain = az.optimal_gain(az.LQR(*DOUBLE_INTEGRATOR, [1, 0], 1))
    np.testing.assert_allclose(gain, [[1, np.sqrt(2)]])


def test_a_slightly_indefinite_q_gets_a_warning_and_an_answer(caplog):
    problem = az.LQR(-np.eye(2), np.eye(2), [1, -0.01], 1)
    assert "indefinite" in caplog.text
    np.testing.assert_allclose(np.diag(az.optimal_gain(problem)), np.sqrt([2, 0.99]) - 1)
