import numpy as np
import pytest

import azopg_jax as az
from experiments import lemmas
from tests.support import PAPER, truncated_cost


def draw(count):
    random = np.random.default_rng(0)
    return random.standard_normal((count, 4, 8)), random.standard_normal((count, 8))


def test_state_slopes_match_differences():
    K, (directions, states) = 0.5 * az.optimal_gain(PAPER), draw(5)
    expected = [
        (truncated_cost(PAPER, K + 1e-6 * U, x, 200) - truncated_cost(PAPER, K - 1e-6 * U, x, 200))
        / 2e-6
        for U, x in zip(directions, states, strict=True)
    ]
    np.testing.assert_allclose(lemmas.state_slopes(PAPER, K, directions, states), expected, 1e-6)


def test_lemma_3_holds_for_a_huge_batch_and_not_for_single_estimates():
    gains, (directions, states) = (
        np.array([0.4, 0.5])[:, None, None] * az.optimal_gain(PAPER),
        draw(20_000),
    )
    delays = np.ones(20_000, int)
    assert lemmas.lemma_3(PAPER, gains, delays, directions, states) == (
        True,
        True,
        True,
        pytest.approx(1, abs=0.05),
    )
    singles = [
        lemmas.lemma_3(PAPER, gains, delays[:1], directions[[i]], states[[i]]) for i in range(60)
    ]
    assert not np.array(singles)[:, :3].all(axis=0).any()


def test_exact_gradient_descent_is_perfectly_aligned():
    gains = [np.zeros((4, 8))]
    for _ in range(3):
        gains.append(gains[-1] - 1e-3 * az.gradient(PAPER, gains[-1]))
    descent = lemmas.lemmas_5_to_7(PAPER, np.array(gains), 1e-3)
    np.testing.assert_allclose(descent.alignment, 1)
    assert (descent.gradient_ratio > 1).all()
    assert descent.cost[0] == pytest.approx(11.8)
