"""The parts of a tuning, each alone."""

import numpy as np
import pytest
import scipy.optimize

from azopg_jax.methods.shared import subproblem
from azopg_jax.methods.shared.scales import Scales, initial_asinh_scales
from azopg_jax.methods.tuning import cost_surrogate, gaussian_process
from azopg_jax.methods.tuning.gaussian_process import GaussianProcess, KernelParameters
from azopg_jax.methods.tuning.ranking import Ranking
from azopg_jax.rollouts.calls.forms import Form
from azopg_jax.rollouts.calls.signals import flatten


def scales_of(start, low, high, log):
    start, bounds = np.array(start, float), np.array([low, high], float)
    return Scales(start, bounds, np.array(log, bool), initial_asinh_scales(start, bounds))


def test_scales_meet_the_start_and_the_bounds_exactly_and_go_back():
    start, low, high = [0.3, 0, -7, 300, 1e-5], [0.1, 0, -1e3, 290, -np.inf], [9, 0.7, -1, 310, 1]
    scales = scales_of(start, low, high, [1, 0, 1, 0, 0])
    assert scales.parameters(np.zeros(5)).tolist() == start
    assert scales.parameters(scales.low).tolist()[:4] == low[:4]
    assert scales.parameters(scales.high).tolist() == high
    assert (scales.high - scales.low > 2.99).all()
    points = np.random.default_rng(0).uniform(scales.low, scales.high, (50, 5))
    np.testing.assert_allclose(scales.points(scales.parameters(points)), points, atol=1e-9)


def test_a_step_on_a_log_scale_is_a_factor():
    scales = scales_of([2, -2], [-np.inf] * 2, [np.inf] * 2, [1, 1])
    np.testing.assert_allclose(scales.parameters(np.array([1.0, -1])), [2 * np.e, -2 * np.e])


def fitted(function, count=40, d=2):
    points = np.random.default_rng(1).uniform(-1, 1, (count, d))
    outputs, kernel = function(points), KernelParameters.isotropic(d, 2.0)
    outputs = outputs - outputs.mean()
    for _ in range(10):
        kernel = gaussian_process.fit(
            points, np.outer(outputs, outputs), kernel, 2.0, np.zeros(count)
        )
    return points, outputs, kernel


def test_the_process_predicts_a_smooth_function_and_knows_where_it_cannot():
    def function(x):
        return np.sin(2 * x[:, 0]) + x[:, 1] ** 2

    points, outputs, kernel = fitted(function)
    model = GaussianProcess(points, outputs, kernel, np.zeros(40), points[:0])
    new = np.random.default_rng(2).uniform(-0.7, 0.7, (30, 2))
    np.testing.assert_allclose(model.mean(new), function(new) - function(points).mean(), atol=0.03)
    far = np.array([[4.0, 4]])
    assert model.posterior_std(far) > 20 * model.posterior_std(new).max()
    busy = GaussianProcess(points, outputs, kernel, np.zeros(40), far)
    assert busy.posterior_std(far) < 0.1 * model.posterior_std(far)
    np.testing.assert_allclose(busy.mean(new), model.mean(new), atol=1e-6)


def test_the_fit_finds_a_valley_between_the_axes_and_the_noise():
    kernel = fitted(lambda x: np.sin(2 * (x[:, 0] + x[:, 1])))[2]
    across, along = np.linalg.norm(np.array([[1, 1], [1, -1]]) @ kernel.metric, axis=1)
    assert across > 3 * along
    noise = 0.3 * np.random.default_rng(3).normal(size=40)
    assert fitted(lambda x: x[:, 0] + noise)[2].noise_variance > 1000 * kernel.noise_variance


def test_the_gradient_of_the_acquisition_is_that_of_its_value():
    points, outputs, kernel = fitted(lambda x: np.cos(3 * x).sum(axis=1), count=12)
    model, point = (
        GaussianProcess(points, outputs, kernel, np.zeros(12), points[:1] + 0.3),
        np.full(2, 0.2),
    )
    slope = scipy.optimize.approx_fprime(
        point, lambda x: model.lower_confidence_bound(x, 1.5)[0], 1e-6
    )
    np.testing.assert_allclose(
        model.lower_confidence_bound(point, 1.5)[1], slope, rtol=1e-3, atol=1e-4
    )


def test_warped_outputs_keep_the_order_and_tame_a_failure():
    merits = np.array([2, 2.1, 2.5, 3, 1e9, np.inf])
    found = cost_surrogate.warped_outputs(merits)
    assert (np.diff(found) >= 0).all()
    assert found[1] == pytest.approx(np.log(2.1 / 2), rel=0.1)
    assert found[-1] < 10 * found[3]
    np.testing.assert_allclose(cost_surrogate.warped_outputs(1e-7 * merits), found)


def solve(model, units, thorough=False):
    box, random = np.array([[-2.0, -2], [2, 0.5]]), np.random.default_rng(0)
    return subproblem.solve(model, np.array(units, float), box, np.eye(2), random, thorough)


def test_the_subproblem_holds_to_its_box_and_its_constraint():
    def model(x):
        return np.column_stack([((x - 1) ** 2).sum(axis=1), x.sum(axis=1) - 1.2])

    point, predicted = solve(model, [2, 1])
    np.testing.assert_allclose(point, [0.7, 0.5], atol=1e-3)
    assert predicted == pytest.approx(1 - 0.34 / 2, abs=1e-3)


def test_the_subproblem_first_meets_the_constraints():
    point, predicted = solve(lambda x: np.column_stack([(x**2).sum(axis=1), 1 - x[:, 0]]), [1, 1])
    np.testing.assert_allclose(point, [1, 0], atol=1e-2)
    assert predicted == 1


def test_a_thorough_subproblem_goes_down_stairs():
    point, _ = solve(lambda x: np.ceil(50 * np.abs(x - [1, -1]).max(axis=1))[:, None], [1], True)
    np.testing.assert_allclose(point, [1, -1], atol=0.05)


def test_constraints_rank_before_costs_and_no_violation_pays():
    values = np.array([[5, -1], [1, 0.5], [4, -0.1], [np.inf] * 2, [np.nan] * 2, [3, 0.1]])
    scales = scales_of([1], [0], [9], [0])
    ranking = Ranking(scales, np.arange(6.0)[:, None], values, np.ones(6, bool))
    assert ranking.order[:4].tolist() == [2, 0, 5, 1]
    assert ranking.merits.argmin() == 2
    assert ranking.reduction(0, 2) == pytest.approx(0.2)
    assert ranking.reduction(1, 5) == pytest.approx(0.8)
    assert ranking.pending.tolist() == [[4]]


def test_signals_come_back_as_they_were_given():
    import control
    import pandas

    records = np.array([(0, 1.5), (1, 2.5)], [("time", float), ("y", np.float32)])
    frame = pandas.DataFrame({"y": [1.0, 2], "u": [3, 4]}, index=[0.0, 0.5])
    response = control.step_response(control.tf(1, [1, 1]), [0, 1, 2])

    def again(signals):
        form, row = flatten(signals)
        return Form.read(form.text()).build(row)

    assert again([[1, 2], [3, 4]]).tolist() == [[1, 2], [3, 4]]
    assert again({"margin": 3, "y": np.ones(2)})["margin"] == 3.0
    assert again(records)["y"].tolist() == [1.5, 2.5]
    pandas.testing.assert_frame_equal(again(frame), frame)
    np.testing.assert_allclose(again(response).outputs, 1 - np.exp(-np.arange(3)), atol=1e-9)
    assert np.isnan(again(np.ma.masked_array([1, 2], [0, 1]))[1])
