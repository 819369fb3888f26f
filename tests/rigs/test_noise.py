"""Noisy signals: the filter alone, and whole tunings against the noiseless truth."""

import numpy as np
import pytest
import scipy.signal

import azopg_jax as az
from azopg_jax.methods.tuning import denoising, gaussian_process
from tests.rigs.loop import GUESS, LIMITS, TIMES, error, excess, go_on, miss, noisy, respond, tune

POINTS = np.random.default_rng(0).uniform(-0.4, 0.4, (20, 2))
CLEAN = np.array([respond(*np.exp(point) * [2, 0.5])["y"] for point in POINTS])
SERIES = [denoising.Series(slice(None), (len(TIMES),), 0)]


def denoised(rows):
    kernel = gaussian_process.KernelParameters.isotropic(2, 5.0)
    return denoising.denoised(rows, SERIES, gaussian_process.kernel_matrix(POINTS, kernel))


@pytest.mark.parametrize(("pole", "left"), [(0, 0.25), (0.9, 0.6)])
def test_the_filter_takes_out_white_and_slow_noise(pole, left):
    white = np.random.default_rng(1).normal(size=CLEAN.shape)
    noise = 0.05 * scipy.signal.lfilter([np.sqrt(1 - pole**2)], [1, -pole], white)
    assert np.linalg.norm(denoised(CLEAN + noise) - CLEAN) < left * np.linalg.norm(noise)


def test_it_leaves_clean_signals_and_a_sharp_peak_alone():
    np.testing.assert_allclose(denoised(CLEAN), CLEAN, atol=2e-3)
    rows = CLEAN + 0.02 * np.random.default_rng(2).normal(size=CLEAN.shape)
    rows[:, 100] += 1 + POINTS[:, 0]
    np.testing.assert_allclose(denoised(rows)[:, 100] - CLEAN[:, 100], 1 + POINTS[:, 0], atol=0.1)


def test_noise_is_told_from_a_smooth_signal_with_a_step():
    stepped = CLEAN[0] + (TIMES > 5)
    assert not denoising.is_rough(stepped, SERIES)
    assert not denoising.is_rough(
        np.ravel([stepped[:67], -stepped[:67], 0 * TIMES[:67]], "F"), SERIES
    )
    assert denoising.is_rough(stepped + 0.01 * np.random.default_rng(3).normal(size=201), SERIES)


def test_under_heavy_noise_the_result_is_near_the_true_best(tmp_path):
    study = az.Study(tmp_path, GUESS, cost=error)
    go_on(study, 20, noisy(0.1))
    results = [study.result(plots=False), *(tune(20, noisy(0.1, seed)) for seed in range(4))]
    assert np.median([excess(result.parameters) for result in results]) < 0.06


@pytest.mark.parametrize("size", [0.003, 0.03])
def test_the_result_keeps_a_margin_from_its_constraints(size):
    results = [tune(30, noisy(size, seed), constraints=LIMITS) for seed in range(3)]
    assert np.median([miss(result.parameters) for result in results]) < 0
    assert np.median([excess(result.parameters, True) for result in results]) < 0.12
    for result in results:  # What was measured is reported, with the noise as its likely cause.
        assert (max(result.constraints.values()) > 0) == ("miss overshoot" in result.message)
        assert ("may be noise" in result.message) == (size == 0.03)


def test_noise_that_a_gain_amplifies_is_charged():
    """The mean cost is 1 + (gain − 3)² + gain², whose minimum is at 1.5."""
    random = np.random.default_rng(0)

    def run(gain):
        return {"error": np.full(400, gain - 3), "valve": gain * random.normal(size=400)}

    def cost(log):
        return 1 + np.mean(log["error"] ** 2) + np.mean(log["valve"] ** 2)

    assert tune(30, run, {"gain": 0.5}, cost=cost).parameters["gain"] == pytest.approx(1.5, abs=0.4)


def test_a_regulator_under_random_disturbances_alone_is_tuned_on_its_measured_cost():
    random = np.random.default_rng(0)

    def run(gain):
        y = scipy.signal.lfilter([1], [1, -0.98, 0, gain], random.normal(size=600))
        return {"y": y, "u": -gain * y}

    def variance(gain):
        impulse = scipy.signal.lfilter([1], [1, -0.98, 0, gain], np.eye(1, 2000)[0])
        return (1 + gain**2) * impulse @ impulse

    def cost(log):
        return np.mean(log["y"] ** 2) + np.mean(log["u"] ** 2)

    results = [tune(25, run, {"gain": az.Parameter(0.02, low=0)}, cost=cost) for _ in range(3)]
    least = min(map(variance, np.linspace(0.1, 0.4, 31)))
    assert np.median([variance(result.parameters["gain"]) for result in results]) < 1.2 * least
