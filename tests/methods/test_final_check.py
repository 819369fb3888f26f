"""The final check alone, on functions whose minima are known."""

import numpy as np
import pytest

from azopg_jax.methods.base import serve
from azopg_jax.methods.shared import statistics
from azopg_jax.methods.shared.final_check.check import Outcome, check, runs_away
from azopg_jax.methods.shared.final_check.claim import Claim, Measured


def run(function, start, low=-np.inf, high=np.inf, through=check, **options):
    """`function` gives the values, or with `evaluate` the signals. Also returns every call."""
    start, calls = np.array(start, float), []

    def measure(points):
        calls.extend(points)
        rows = np.array([np.atleast_1d(function(point)) for point in points], float)
        if evaluate := options.get("evaluate"):
            return list(map(Measured, points, evaluate(rows), rows[:, :0], rows))
        return list(map(Measured, points, rows))
        yield

    bounds = np.array([low + 0 * start, high + 0 * start])
    options = {"guess": start, "tolerance": 1e-3} | options
    with np.errstate(all="ignore"):
        found = serve(through(Claim(parameters=start, bounds=bounds, **options), measure))
    assert ((bounds[0] <= calls) & (calls <= bounds[1])).all()
    return found, np.array(calls)


def stiff(seed, d, condition):
    rotation = np.linalg.qr(np.random.default_rng(seed).normal(size=(d, d)))[0]
    return np.geomspace(1, condition**0.5, d)[:, None] * rotation


def test_a_true_minimum_takes_one_stencil_and_is_called_on_both_sides():
    found, calls = run(lambda x: 1 + np.sum((x - [3, -2]) ** 2), [3, -2])
    assert (found.outcome, found.found.parameters.tolist()) == (Outcome.SMOOTH, [3, -2])
    assert len(np.unique(calls, axis=0)) == len(calls) < 25
    assert (calls.min(axis=0) < [3, -2]).all()
    assert (calls.max(axis=0) > [3, -2]).all()


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("from_signals", [False, True])
def test_the_floor_of_a_narrow_valley_is_no_minimum(seed, from_signals):
    A = stiff(seed, 4, 1e8)
    start = 2 + A[0]  # Each axis rises steeply on both sides of it.
    if from_signals:
        squares = lambda rows: 1 + (rows**2).sum(axis=1, keepdims=True)  # noqa: E731
        found, _ = run(lambda x: A @ (x - 2), start, evaluate=squares)
    else:
        found, _ = run(lambda x: 1 + np.sum((A @ (x - 2)) ** 2), start)
    assert (found.outcome, found.found.cost) == (Outcome.SMOOTH, pytest.approx(1, abs=1e-4))


def test_a_ridge_is_followed_and_no_bound_is_claimed_on_it():
    found, _ = run(lambda x: 1 + 30 * abs(x[0] - x[1]) + (x[0] + x[1] - 4) ** 2, [1, 1])
    assert (found.outcome, found.found.cost) == (Outcome.ROUGH, pytest.approx(1, abs=1e-3))


def test_a_saddle_is_left():
    found, _ = run(lambda x: 2 + x @ x - 4 * x[0] * x[1] + 0.5 * (x @ x) ** 2, [0, 0])
    assert found.found.cost == pytest.approx(1.5, abs=1e-3)


@pytest.mark.parametrize("start", [0, 1e-15, 1e-9, 1e9])
def test_a_step_widens_by_decades_until_something_changes(start):
    found, _ = run(lambda x: 1 + (x[0] - 5) ** 2 + (x[1] / 1e7 - 1) ** 2, [start, 1])
    np.testing.assert_allclose(found.found.parameters, [5, 1e7], rtol=1e-2)


def test_a_dip_at_the_end_of_a_dead_zone_is_found():
    found, _ = run(lambda x: 1 + (max(x[0] - 20, 0) - 4) ** 2, [1])
    assert found.found.parameters == pytest.approx(24, abs=0.1)


@pytest.mark.parametrize("constant", [-1, -50, 1e6])
def test_a_constant_in_the_cost_changes_nothing(constant):
    def cost(x):
        return 1 + np.sum((x - 3) ** 2) + (x[0] - 3) ** 4 + constant

    found, _ = run(cost, [1, 1], cost_at_guess=cost(np.ones(2)))
    assert found.is_minimum
    np.testing.assert_allclose(found.found.parameters, 3, atol=0.03)


def test_a_bound_blocks_and_is_met_exactly():
    found, _ = run(lambda x: 1 + np.sum((x - [3, 1]) ** 2) + x[0] * x[1], [1, 0.5], 0, 2)
    assert (found.outcome, found.found.parameters.tolist()) == (Outcome.SMOOTH, [2, 0])


def test_a_curved_constraint_is_followed():
    found, _ = run(lambda x: [3 + x[0] + x[1], x @ x - 2], [1, -0.99])
    assert (found.is_minimum, found.found.feasible) == (True, True)
    assert found.found.cost == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("limits", [lambda g: [g, -g], lambda g: [abs(g)], lambda g: [g**2]])
def test_an_equality_leaves_no_room(limits):
    found, _ = run(lambda x: [1 + np.sum((x - [3, 1]) ** 2), *limits(x.sum() - 1)], [0.5, 0.5])
    assert found.outcome == Outcome.NO_ROOM or found.found.cost == pytest.approx(5.5, rel=1e-3)


def test_an_idle_parameter_goes_back_but_one_on_a_stair_does_not():
    found, _ = run(
        lambda x: 1 + (x[0] - 2) ** 2 + round(x[2] - 7) ** 2, [2, -8e35, 7], guess=np.ones(3)
    )
    assert found.found.parameters.tolist() == [2, 1, 7]
    assert found.idle.tolist() == [False, True, False]


def test_a_sum_that_alone_counts_is_still_a_minimum():
    found, _ = run(lambda x: 1 + (x.sum() - 3) ** 2, [1, 2])
    assert (found.is_minimum, np.abs(found.found.parameters).max() < 5) == (True, True)


@pytest.mark.parametrize(
    ("cost", "expected"),
    [
        (lambda x: -x[0], True),
        (lambda x: -np.exp(x[0]), True),
        (lambda x: -np.log(x[0]), True),
        (lambda x: 1 / x[0] - 5, False),
        (lambda x: x[0] * (x[0] - 1e13), False),
    ],
)
def test_only_a_fall_that_never_ends_has_no_bound(cost, expected):
    assert run(cost, [30], guess=np.ones(1), through=runs_away)[0] == expected


def test_a_margin_covers_a_normal_tail_and_adds_nothing_to_a_rare_event():
    random = np.random.default_rng(0)
    normal = random.normal(size=(64, 200))
    limits = normal.max(axis=0) + statistics.tail_margins(normal)
    assert np.mean(random.normal(size=(64, 200)).max(axis=0) > limits) < 0.15
    assert np.median(limits) < 4.5
    assert not statistics.tail_margins(1.0 * (random.random((64, 50)) < 0.1)).any()
