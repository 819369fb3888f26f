import functools

import numpy as np
import pytest

import azopg_jax as az
from azopg_jax.methods.costs_only import checks, constants, driver, far_probes
from azopg_jax.methods.costs_only.diagnosis import noise_of
from azopg_jax.methods.costs_only.events import Event, Finding
from azopg_jax.methods.costs_only.horizon import Horizon
from azopg_jax.methods.costs_only.verification import passes_the_final_check
from tests.methods.search.parts import Lab, first_order, of_gain


def opened(function, gain=(0,), **options):
    lab = Lab(function, gain, **options)
    lab(driver.begin(lab.oracle, lab.search))
    return lab


@pytest.mark.parametrize("noise", [0, 1e-7, 1e-3])
def test_differences_tell_noise_from_a_smooth_curve(noise):
    values = np.exp(np.linspace(0, 0.2, 9))[:, None]
    values = values + noise * np.random.default_rng(0).standard_normal((9, 200))
    assert noise_of(values) == pytest.approx(noise, rel=0.3)


def test_the_diagnosis_of_plants_that_ignore_things():
    random = np.random.default_rng(0)
    plants = {
        first_order: (False, True, True, False),
        of_gain(lambda k: 1 + k * k): (False, False, False, True),
        lambda K, x, t: first_order(K, [1], t): (False, False, True, True),
        lambda *a: first_order(*a) * random.normal(1, 1e-3): (True, True, True, False),
    }
    for function, expected in plants.items():
        diagnosis = opened(function).oracle.diagnosis
        assert (
            diagnosis.nondeterministic,
            diagnosis.stochastic,
            diagnosis.uses_horizon,
            diagnosis.driven,
        ) == expected


def test_noise_that_a_zero_gain_hides_is_found_at_the_next():
    random = np.random.default_rng(0)
    lab = opened(of_gain(lambda k: 2 + k * random.normal(0, 0.01)))
    assert not lab.oracle.diagnosis.nondeterministic
    lab(lab.oracle.diagnosis.confirm(lab.oracle, lab.at([1])))
    assert lab.oracle.diagnosis.nondeterministic


def test_a_fast_unstable_plant_starts_short_and_small():
    incumbent = opened(functools.partial(first_order, pole=300.0)).search.incumbent
    assert (
        1e-4 < incumbent.horizon < constants.STEEP_TAIL / 600,
        incumbent.fidelity.state_scale < 1,
    ) == (True, True)


@pytest.mark.parametrize("method", ["auto", az.Auto(horizon=40)], ids=["free", "given"])
def test_a_stable_gain_starts_at_a_horizon_that_holds_a_late_disturbance(method):
    def late(gain, state, horizon):
        return 1e-9 * horizon + first_order(gain, [1], max(horizon - 9, 0))

    assert 9 < opened(late, [1], method=method).search.incumbent.horizon <= 40


def test_the_horizon_grows_until_the_cost_settles_and_shrinks_for_a_quicker_gain():
    lab, horizon = Lab(functools.partial(first_order, pole=-0.01), [0]), Horizon()
    incumbent = lab.at([0])
    for _ in range(12):
        incumbent = lab(horizon.extend(lab.oracle, incumbent, 1e-3, force=False))
    assert (np.exp(-0.02 * incumbent.horizon) < 1e-3, incumbent.horizon < 1500) == (True, True)
    shorter = lab(horizon.shorten(lab.oracle, lab.at([1], horizon=incumbent.horizon)))
    assert 5 < shorter.horizon < 40


def test_a_cost_that_lasts_freezes_the_horizon_which_is_then_cut_back():
    def stuck(gain, state, horizon):
        return first_order(gain, state, horizon) + 0.01 * horizon

    lab, horizon = Lab(stuck, [1], initial_states=[1.0]), Horizon()
    incumbent = lab.at([1], horizon=0.1)
    for _ in range(20):
        incumbent = lab(horizon.extend(lab.oracle, incumbent, 1e-3, force=True))
    assert (horizon.frozen, incumbent.horizon < 1e4) == (True, True)
    assert 10 < lab(horizon.rewind(lab.oracle, lab.at([1], horizon=1e6))).horizon < 500


def test_a_sweep_crosses_a_dead_zone():
    lab = Lab(of_gain(lambda k: 2 + 1e-4 * abs(k) if k < 50 else 1 + np.log(k / 200) ** 2), [0])
    better = lab(far_probes.sweep(lab.oracle, Horizon(), lab.at([0]), np.ones(1), 0.01))
    assert 90 < better.point.item() < 450


def claim_at(lab, entries, **fidelity):
    return Finding(Event.MINIMUM, lab.at(entries, **fidelity), reason="smooth", bound=1e-4)


@pytest.mark.parametrize(
    ("check", "function", "event"),
    [
        (checks.none_lies_further_off, of_gain(lambda k: 2 - np.cos(k - 1)), Event.MINIMUM),
        (passes_the_final_check, of_gain(lambda k: 2 - (k > 1.5)), Event.STALL),
        (passes_the_final_check, of_gain(lambda k: np.exp((k - 1) ** 2 / 2)), Event.MINIMUM),
        (passes_the_final_check, of_gain(lambda k: np.exp((k - 2) ** 2 / 2)), Event.STALL),
        (checks.works_from_fresh_states, of_gain(lambda k: 1), Event.MINIMUM),
        (checks.works_from_fresh_states, lambda K, x, t: 1 + x[0] ** 2, Event.REFINE),
    ],
)
def test_a_check_passes_or_says_what_to_do(check, function, event):
    lab = Lab(function, [1])
    lab.oracle.diagnosis.stochastic = False
    assert lab(check(lab.oracle, lab.search, claim_at(lab, [1]))).event is event


@pytest.mark.parametrize(("horizon", "event"), [(2.0, Event.MINIMUM), (1.0, Event.REFINE)])
def test_the_cost_beyond_the_horizon_goes_into_the_bound_or_lengthens_it(horizon, event):
    lab = Lab(first_order, [1], initial_states=[1.0])
    claim, lab.search.continuation.horizon.tail = claim_at(lab, [1], horizon=horizon), 1.0
    found = lab(
        checks.costs_little_later_on(
            lab.oracle, lab.search, claim._replace(validation=claim.incumbent)
        )
    )
    assert found.event is event
    assert found.horizon > 1 or found.bound == pytest.approx(1e-4 + np.exp(-8), rel=0.01)
