import numpy as np
import pytest

from azopg_jax.methods.costs_only.space import Space

START = np.array([0.0, 5e3, -2e-4, 7.0, 3.0, 1.0])
BOUNDS = np.array([[0, 1e3, -np.inf, -np.inf, -1e300, 1], [np.inf, 2e4, 1e-4, np.inf, 1e300, 1]])
SPACE = Space(START, np.arange(5), BOUNDS)


def test_every_point_is_a_gain_within_the_bounds_and_the_pattern():
    random = np.random.default_rng(0)
    gains = SPACE.all_parameters(
        random.normal(size=(500, 5)) * 10 ** random.uniform(-9, 9, (500, 1))
    )
    assert ((BOUNDS[0] <= gains) & (gains <= BOUNDS[1])).all()
    assert set(gains[:, 5]) == {1}


def test_the_start_and_the_bounds_are_met_exactly_and_any_other_gain_closely():
    assert SPACE.parameters(SPACE.point(START)).tolist() == START.tolist()
    for entries in ([0, 1e3, 1e-4, 1, 1], [4, 2e4, 1e-4, 1, 1]):
        assert SPACE.entries(SPACE.points(np.array(entries)))[1:].tolist() == entries[1:]
    entries = np.array([3e-7, 1234.5, -8, -1e9, 1e-9])
    np.testing.assert_allclose(SPACE.entries(SPACE.points(entries)), entries, rtol=1e-12)


def test_a_bound_is_a_smooth_turning_point():
    on = SPACE.points(np.array([0, 2e4, 1e-4, 0, 0]))
    left, right = (SPACE.entries(on + side)[:3] for side in (-1e-3, 1e-3))
    np.testing.assert_allclose(left, right, rtol=1e-9)


def test_lengths_and_changes_are_each_others_inverse():
    point = SPACE.points(np.array([9, 5e3, -1, 7, 3]))
    changes = np.array([1e-3, 0.1, 1e-5, 2, 3])
    assert SPACE.changes(point, SPACE.lengths(point, changes)) == pytest.approx(changes, rel=1e-3)
    assert SPACE.entries(SPACE.scaled(point, 10)) == pytest.approx([90, 2e4, -10, 70, 30])
