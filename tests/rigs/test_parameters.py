"""Whole numbers, and how far a parameter can move."""

import itertools

import numpy as np
import pytest
import scipy.optimize

import azopg_jax as az
from tests.rigs.loop import LIMITS, error, go_on, noisy, respond, table, tune


def residuals(order, gain):
    assert type(order) is int
    return np.array([(order - 7.3) / 3, gain - order / 2, 1])


@pytest.mark.parametrize("cost", [None, "squares"])
@pytest.mark.parametrize(
    "order", [az.Parameter(20, 1, 40, integer=True), az.Parameter(1, low=1, log=True, integer=True)]
)
def test_a_whole_number_is_given_and_returned_as_one(tmp_path, order, cost):
    function = residuals if cost else lambda order, gain: np.sum(residuals(order, gain) ** 2)
    result = tune(600, function, {"order": order, "gain": 1.0}, output=tmp_path, cost=cost)
    assert (result.status, result.failures.total) == ("converged", 0)
    for parameters in (result.parameters, az.load_result(tmp_path).parameters):
        assert (type(parameters["order"]), parameters["order"]) == (int, 7)
    assert result.parameters["gain"] == pytest.approx(3.5, abs=0.05)
    assert all(row["order"].isdigit() for row in table(tmp_path))


@pytest.mark.parametrize("high", [1, 3, 30])
def test_whole_numbers_alone_agree_with_trying_them_all(tmp_path, high):
    tried = []

    def cost(x):
        tried.append(tuple(x))
        return 1 + (x[0] - 0.7 * high) ** 2 + (x[1] - 0.2 * high) ** 2

    result = tune(500, cost, az.Parameter([0, 0], 0, high, integer=True), tmp_path, cost=None)
    assert len(tried) <= len(set(tried)) + 1  # One shows that there is no noise.
    best = min(itertools.product(range(high + 1), repeat=2), key=cost)
    assert (result.status, tuple(result.parameters)) == ("converged", best)
    assert az.load_result(tmp_path).parameters.dtype == result.parameters.dtype == np.int64


def test_a_study_asks_for_whole_numbers_and_takes_no_others(tmp_path):
    parameters = {"order": az.Parameter(low=1, high=40, integer=True), "gain": 1.0}
    study = az.Study(tmp_path, parameters, cost="squares")
    go_on(study, 20, residuals)
    assert study.result(plots=False).parameters["order"] == 7
    with pytest.raises(az.InputError, match=r"order is 2.5, but takes whole numbers"):
        study.add({"order": 2.5, "gain": 1}, [0, 0, 1])
    with pytest.raises(az.InputError, match=r"starts at 2.5"):
        az.Tuning(abs, az.Parameter(2.5, integer=True))


@pytest.mark.parametrize("cost", [None, "squares"])
def test_the_ranges_are_those_of_the_closed_form(cost):
    def signals(a, b, unused):
        return np.array([a - 2, 4 * (b - 1), 1])

    function = signals if cost else lambda a, b, unused: np.sum(signals(a, b, unused) ** 2)
    result = tune(300, function, {"a": 1.0, "b": 2.0, "unused": 3.0}, cost=cost)
    reach = np.sqrt(0.05) * np.array([-1, 1])
    np.testing.assert_allclose(np.subtract(result.ranges["a"], 2), reach, rtol=0.25)
    np.testing.assert_allclose(np.subtract(result.ranges["b"], 1), reach / 4, rtol=0.25)
    assert result.undetermined == ("unused",)


def test_a_range_ends_at_a_constraint():
    result = tune(60, constraints=LIMITS)
    kp, ki = result.parameters.values()
    low, high = result.ranges["kp"]
    rise = scipy.optimize.brentq(lambda x: error(respond(kp, x)) - 1.05 * result.cost, 0.1, ki)
    assert result.ranges["ki"][0] == pytest.approx(rise, rel=0.03)
    assert max(limit(respond(high, ki)) for limit in LIMITS.values()) == pytest.approx(0, abs=0.05)
    assert (low <= kp <= high, result.undetermined) == (True, ())


def test_two_that_act_only_by_their_product_are_not_determined():
    guess = {name: az.Parameter(1.0, 0.01, 100, log=True) for name in ("sensor", "kp", "ki")}
    result = tune(40, lambda sensor, kp, ki: respond(sensor * kp, ki), guess)
    assert result.undetermined == ("sensor", "kp")
    assert "do not determine sensor and kp" in result.message


def test_under_noise_a_parameter_with_no_effect_is_not_determined():
    run = noisy(0.01)
    result = tune(30, lambda kp, ki, unused: run(kp, ki), {"kp": 0.5, "ki": 0.1, "unused": 1.0})
    assert result.undetermined == ("unused",)
