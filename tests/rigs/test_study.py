"""Ask, tell and add, by hand."""

import concurrent.futures
import math
import os
import subprocess
import sys

import numpy as np
import pytest

import azopg_jax as az
from azopg_jax.runs import plots
from tests.rigs.loop import GUESS, LIMITS, error, excess, files, go_on, noisy, respond, table
from tests.support import ROOT


def study_in(folder, **options):
    return az.Study(folder, GUESS, **{"cost": error} | options)


def test_it_nears_the_best_and_writes_the_files_of_a_run(tmp_path):
    study = study_in(tmp_path, constraints=LIMITS, time="t")
    trials = go_on(study, 20)
    result = study.result()
    assert trials[0] == (1, {"kp": 0.5, "ki": 0.1}, None)
    assert len({tuple(trial.parameters.values()) for trial in trials}) == 20
    assert excess(result.parameters, constrained=True) < 0.03
    assert (result.status, result.rollouts, max(result.constraints.values()) <= 0) == (
        "stopped",
        20,
        True,
    )
    assert result.cost == pytest.approx(error(respond(**result.parameters)))
    loaded = az.load_result(tmp_path)
    assert (loaded.parameters, loaded.ranges) == (result.parameters, result.ranges)
    assert loaded.history.rollouts.tolist() == list(range(21))
    assert [int(row["call"]) for row in table(tmp_path)] == [trial.number for trial in trials]
    assert {path.stem for path in tmp_path.glob("*.png")} == {
        "signals",
        "parameters",
        "convergence",
    }


def test_it_can_be_told_a_cost_alone_and_never_runs_out_of_trials(tmp_path):
    study = az.Study(tmp_path, GUESS)
    go_on(study, 70, lambda kp, ki: error(respond(kp, ki)))
    assert excess(study.result(plots=False).parameters) < 0.03


def test_a_result_can_be_had_before_any_trial(tmp_path):
    result = study_in(tmp_path).result()
    assert (result.parameters, result.cost, result.output_error) == (
        {"kp": 0.5, "ki": 0.1},
        None,
        None,
    )


def test_one_that_is_opened_anew_asks_for_the_same_trials(tmp_path):
    kept = go_on(study_in(tmp_path / "kept", constraints=LIMITS), 10, noisy(0.02))
    run = noisy(0.02)
    for trial in kept:
        assert go_on(study_in(tmp_path / "anew", constraints=LIMITS), 1, run) == [trial]
        study_in(tmp_path / "anew", constraints=LIMITS).result(plots=False)


def test_open_trials_may_be_told_in_any_order_or_given_up(tmp_path):
    study = study_in(tmp_path)
    for _ in range(5):
        first, second, third = (study.ask() for _ in range(3))
        assert study.open_trials == [first, second, third]
        study.tell(third.number, respond(**third.parameters))
        study.give_up(second.number)
        study.tell(first.number, respond(**first.parameters))
    assert [row["outcome"] for row in table(tmp_path)] == ["done", "given up", "done"] * 5
    assert (study.open_trials, excess(study.result(plots=False).parameters) < 0.2) == ([], True)


def test_several_users_at_once_lose_nothing(tmp_path):
    with concurrent.futures.ThreadPoolExecutor(4) as pool:
        told = list(pool.map(lambda _: go_on(study_in(tmp_path), 4), range(4)))
    rows = {int(row["call"]): row for row in table(tmp_path)}
    assert sorted(rows) == list(range(1, 17))
    for trial in (trial for trials in told for trial in trials):
        assert float(rows[trial.number]["cost"]) == error(respond(**trial.parameters))


@pytest.mark.parametrize(
    ("number", "signals", "parameters", "cause"),
    [
        (1, None, None, "told already.*open are 2"),
        (3, None, None, "not been asked for"),
        ("2", None, None, "trial.number"),
        (2, {"t": [0, 20], "u": [0, 1]}, None, "'y' was of shape .* now absent"),
        (2, {"t": [0, 20], "u": [0, 1], "y": ["0", "1"]}, None, "'y' was of shape .* now text"),
        (2, {"T": [0, 20], "u": [0, 1], "y": [0, 1]}, None, "no time 't'|'t' was"),
        (2, {"t": [0, 21, 20], "u": [0, 1, 1], "y": [0, 1, 1]}, None, "falls from 21 to 20"),
        (2, {"t": [0, 20], "u": [0, 1], "y": [0, 1, 1]}, None, "a sample for each time"),
        (2, "run2.csv", None, "not real numbers"),
        (2, math.nan, None, "NaN.*math.inf"),
        (2, None, {"kp": 1}, "lack ki"),
        (2, None, {"kp": 1, "kI": 1}, "no parameter 'kI'"),
        (2, None, {"kp": 1, "ki": 0}, "keeps its sign"),
        (2, None, {"kp": 1, "ki": math.nan}, "one finite number"),
    ],
)
def test_a_bad_tell_is_refused_and_changes_nothing(tmp_path, number, signals, parameters, cause):
    study = study_in(tmp_path, time="t")
    go_on(study, 1)
    study.ask()
    before = files(tmp_path)
    with pytest.raises(az.InputError, match=cause):
        study.tell(number, respond(1, 1) if signals is None else signals, parameters=parameters)
    assert files(tmp_path) == before


def test_a_cost_that_raises_refuses_the_signals_or_the_opening(tmp_path):
    with pytest.raises(az.InputError, match="the cost raised KeyError: 'Y'"):
        go_on(study_in(tmp_path, cost=lambda log: log["Y"]), 1)
    study = study_in(tmp_path)
    study.tell(1, respond(0.5, 0.1))
    with pytest.raises(az.InputError, match=r"KeyError.*open the study again"):
        study_in(tmp_path, cost=lambda log: log["Y"])
    assert study.result(plots=False).cost == error(respond(0.5, 0.1))


@pytest.mark.parametrize("side_by_side", [False, True])
def test_the_values_that_were_really_run_are_kept(tmp_path, side_by_side):
    study = study_in(tmp_path, cases=[1.0, 1.3])
    for _ in range(10):
        trials = [study.ask() for _ in range(2)] if side_by_side else None
        for index in range(2):
            trial = trials[index] if trials else study.ask()
            rounded = {name: float(f"{value:.2g}") for name, value in trial.parameters.items()}
            study.tell(trial.number, respond(**rounded, case=trial.case), parameters=rounded)
    done = [row for row in table(tmp_path) if row["outcome"] == "done"]
    for row in done:
        gains = float(row["kp"]), float(row["ki"])
        assert float(row["cost"]) == error(respond(*gains, float(row["case"])))
    result = study.result(plots=False)
    assert result.cost == pytest.approx(
        np.mean([error(respond(**result.parameters, case=c)) for c in (1, 1.3)])
    )
    assert excess(result.parameters) < 0.15


def earlier_runs():
    gains = np.exp(np.random.default_rng(0).normal([0.5, -1], 0.4, (8, 2)))
    return [({"kp": kp, "ki": ki}, respond(kp, ki)) for kp, ki in gains]


def test_earlier_experiments_take_the_place_of_the_probes_and_count_once(tmp_path):
    for _ in range(2):
        study = study_in(tmp_path, earlier=earlier_runs()[:4])
        for parameters, log in earlier_runs():
            study.add(parameters, log)
    go_on(study, 1)
    assert [row["purpose"] for row in table(tmp_path)] == ["earlier"] * 8 + ["step"]


def test_a_tuning_takes_them_too_and_they_cost_no_budget(tmp_path):
    problem = az.Tuning(respond, GUESS, cost=error, earlier=earlier_runs())
    result = az.learn(problem, stop=az.Stop(max_rollouts=5), output=tmp_path, plots=False)
    assert (result.rollouts, excess(result.parameters) < 0.03) == (5, True)
    assert az.replay(problem, result)[-1].tolist() == result.gain.tolist()
    az.resume(tmp_path, problem, stop=az.Stop(max_rollouts=8), plots=False)
    assert [row["purpose"] for row in table(tmp_path)].count("earlier") == 8


def test_an_experiment_outside_the_bounds_informs_but_is_never_the_result(tmp_path):
    study = az.Study(tmp_path, {"x": az.Parameter(1, 0, 2)}, cost="squares")
    study.add({"x": 3}, [0, 1])
    trials = go_on(study, 5, lambda x: [x - 3, 1])
    assert max(trial.parameters["x"] for trial in trials) <= 2
    assert study.result(plots=False).parameters == {"x": 2}


def test_another_problem_or_seed_is_refused(tmp_path):
    study_in(tmp_path)
    with pytest.raises(az.InputError, match="seed=0"):
        study_in(tmp_path, seed=1)
    with pytest.raises(az.InputError, match="differs from the one in"):
        az.Study(tmp_path, {"gain": 1.0}, cost=error)


def test_a_full_disk_loses_nothing(tmp_path, monkeypatch):
    study = study_in(tmp_path)
    trial = study.ask()

    def full(descriptor):
        raise OSError(28, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", full)
        with pytest.raises(az.InputError, match=r"No space left.*Nothing has changed"):
            study.tell(1, respond(9, 9))
    study.tell(1, respond(**trial.parameters))
    assert study.result(plots=False).cost == error(respond(0.5, 0.1))


def test_its_convergence_is_drawn_against_trials_and_not_time(tmp_path, monkeypatch):
    drawn = []
    monkeypatch.setattr(plots, "save", lambda figure, path: drawn.append(figure))
    study = study_in(tmp_path)
    go_on(study, 2)
    plots.convergence(tmp_path, study.result(plots=False), None)
    assert [axes.get_xlabel() for axes in drawn[0].axes] == ["rollouts"]


def test_kills_lose_no_told_trial(tmp_path):
    command = [
        sys.executable,
        "-m",
        "experiments.kills_study",
        "kills=4",
        f"hydra.run.dir={tmp_path}",
    ]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stdout + done.stderr
