"""Trials that are predicted to meet the constraints."""

import math

import pytest

import azopg_jax as az
from tests.rigs.loop import GUESS, LIMITS, error, excess, go_on, miss, noisy, respond, tune

SAFE = {"cost": error, "constraints": LIMITS, "safe": True}
BOLD = {"kp": 5.0, "ki": 2.0}


def watched(tried, run=respond):
    def simulate(kp, ki):
        tried.append({"kp": kp, "ki": ki})
        return run(kp, ki)

    return simulate


def test_no_trial_breaks_a_limit_as_many_do_without_it():
    tried, others = [], []
    result = tune(None, watched(tried), **SAFE)
    tune(50, watched(others), constraints=LIMITS)
    assert max(map(miss, tried)) < 0.1
    assert max(map(miss, others)) > 2
    assert excess(result.parameters, constrained=True) < 0.03
    assert (result.status, "predicted to be safe" in result.message) == ("stopped", True)


def test_a_study_stays_safe_under_noise_and_with_open_trials(tmp_path):
    study = az.Study(tmp_path, GUESS, **SAFE)
    first = study.ask()
    with pytest.raises(az.InputError, match="Tell trial 1 first"):
        study.ask()
    run = noisy(0.003)
    study.tell(1, run(**first.parameters))
    tried = []
    for _ in range(15):
        for trial in (study.ask(), study.ask()):
            study.tell(trial.number, watched(tried, run)(**trial.parameters))
    assert sum(miss(each) > 0.1 for each in tried) <= 2
    assert excess(study.result(plots=False).parameters, constrained=True) < 0.15


def test_an_unsafe_guess_is_reported_at_once_whatever_the_workers():
    tried = []
    result = tune(50, watched(tried), BOLD, engine=az.Threads(workers=4), **SAFE)
    assert (result.status, tried) == ("failed", [BOLD])
    assert "misses overshoot by" in result.message


@pytest.mark.parametrize(("run", "cause"), [(respond, "misses"), (lambda **_: math.inf, "tripped")])
def test_a_study_says_so_too_and_goes_on_from_a_safe_experiment(tmp_path, caplog, run, cause):
    study = az.Study(tmp_path, BOLD, **SAFE)
    go_on(study, 1, run)
    assert cause in caplog.text
    assert study.result(plots=False).status == "failed"
    with pytest.raises(az.InputError, match="needs a guess that meets"):
        study.ask()
    study.add({"kp": 0.5, "ki": 0.1}, respond(0.5, 0.1))
    assert max(miss(trial.parameters) for trial in go_on(study, 10)) < 0.1


def test_it_backs_away_from_a_trip_that_no_signal_foretells():
    tried = []
    result = tune(
        60, watched(tried, lambda kp, ki: math.inf if kp > 1.5 else respond(kp, ki)), **SAFE
    )
    assert max(each["kp"] for each in tried) < 2.5
    assert 1.2 < result.parameters["kp"] <= 1.5
