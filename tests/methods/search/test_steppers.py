import numpy as np
import pytest

from azopg_jax.methods.costs_only import gap, gradients, line_search
from azopg_jax.methods.costs_only.descent import Descent
from azopg_jax.methods.costs_only.events import Event
from azopg_jax.methods.costs_only.evolution import Evolution
from azopg_jax.methods.shared import cma
from tests.methods.search.parts import Lab, of_gain

HESSIAN = np.array([[4e6, 1.9e3], [1.9e3, 1]])
"""Of the log of `valley`, whose least cost is 1 at zero."""


def valley(*k):
    return np.exp(np.array(k) @ HESSIAN @ k / 2)


def test_central_differences_give_the_gradient_and_take_the_units_out():
    lab, point = Lab(of_gain(valley), [0, 0]), [1e-4, 0.1]
    found = lab(gradients.central(lab.oracle, lab.at(point), np.eye(2), 1e-4))
    assert found.gradient / found.scaling == pytest.approx(HESSIAN @ point, rel=1e-4)
    assert found.scaling == pytest.approx(np.diag(HESSIAN) ** -0.5, rel=0.05)


def test_a_wall_gives_the_slope_of_the_other_side_and_a_stair_none():
    lab = Lab(of_gain(lambda k: np.exp(-k) if k >= 0 else np.inf), [0])
    found = lab(gradients.central(lab.oracle, lab.at([0]), np.eye(1), 1e-4))
    assert found.gradient / found.scaling == pytest.approx([-1], rel=0.01)
    lab = Lab(of_gain(lambda k: 5 + round(k)), [0])
    assert lab(gradients.central(lab.oracle, lab.at([0]), np.eye(1), 1e-4)).discontinuous


def test_whitening_gives_the_inverse_hessian():
    lab, basis = Lab(of_gain(valley), [0, 0]), np.diag(np.diag(HESSIAN) ** -0.5)
    basis = basis @ lab(gradients.whitening(lab.oracle, lab.at([0, 0]), basis, np.zeros(2), 1e-4))
    np.testing.assert_allclose(basis.T @ HESSIAN @ basis, np.eye(2), atol=1e-3)


@pytest.mark.parametrize("best", [0.01, 1, 40])
def test_the_line_search_gets_most_of_the_reduction_in_a_few_calls(best):
    lab = Lab(of_gain(lambda k: np.exp(k * k / 2 / best - k)), [0])
    _, _, reduction = lab(line_search.search(lab.oracle, lab.at([0]), np.ones(1), 1.0))
    assert (reduction > 0.75 * best / 2, len(lab.calls) < 8) == (True, True)


def test_the_descent_comes_to_rest_in_a_valley_with_a_true_bound():
    lab = Lab(of_gain(valley), [0, 0])
    incumbent, descent = lab.at([1e-3, 1]), Descent.at(lab.oracle.space, np.zeros(2))
    lab.oracle.diagnosis.stochastic = False
    for _ in range(15):
        incumbent = lab(descent.step(lab.oracle, incumbent, 0.0, False)).incumbent
    assert descent.at_rest(lab.oracle, incumbent)
    finding = lab(gap.measure(lab.oracle, descent, incumbent, 0))
    assert (finding.event, finding.incumbent.log_cost <= finding.bound <= 1e-3) == (
        Event.MINIMUM,
        True,
    )


def test_no_bound_is_given_far_from_the_minimum():
    lab = Lab(of_gain(valley), [0, 0])
    descent, lab.oracle.diagnosis.stochastic = Descent.at(lab.oracle.space, np.zeros(2)), False
    assert lab(gap.measure(lab.oracle, descent, lab.at([1e-3, 1]), 0)).event is not Event.MINIMUM


@pytest.mark.parametrize(
    ("changes", "remembered"),
    [({}, True), ({"horizon": 50.0}, True), ({"horizon": 0.1}, False), ({"n_samples": 2}, False)],
)
def test_slopes_expire_with_their_objective(changes, remembered):
    lab = Lab(lambda K, x, t: -np.expm1(-t) * valley(*K[0]), [0, 0])
    descent = Descent.at(lab.oracle.space, np.zeros(2))
    incumbent = lab(descent.step(lab.oracle, lab.at([1e-4, 1], horizon=20.0), 0.0, False)).incumbent
    descent.follow(lab.oracle, lab(lab.oracle.again(incumbent, **changes)))
    assert bool(len(descent.gradient)) == remembered


def test_evolution_finds_the_tip_of_a_cone_and_then_is_flat():
    lab = Lab(of_gain(lambda a, b: 1 + abs(a - 3) + 30 * abs(b + 0.1)), [0, 0])
    incumbent, evolution = lab.at([0, 0]), Evolution.at(lab.oracle.space, np.zeros(2))
    while not evolution.is_flat and evolution.strategy.generation < 400:
        lab(evolution.step(lab.oracle, incumbent))
    assert (evolution.is_flat, evolution.strategy.mean) == (
        True,
        pytest.approx([3, -0.1], abs=2e-3),
    )


def test_evolution_leaves_a_plateau_of_large_gains():
    lab = Lab(of_gain(lambda k: 1 + (min(k, 10) - 1) ** 2), [0])
    evolution = Evolution.at(lab.oracle.space, np.array([1e6]))
    assert 0.2 < lab(evolution.leave_plateau(lab.oracle, lab.at([1e6]))).point.item() < 4


def test_moves_come_in_mirrored_and_orthogonal_pairs():
    moves = cma.ask(cma.Strategy.around(np.zeros(3), np.eye(3)), np.random.default_rng(0), 3)
    np.testing.assert_array_equal(moves[:3], -moves[3:])
    np.testing.assert_allclose(np.triu(moves[:3] @ moves[:3].T, 1), 0, atol=1e-12)
