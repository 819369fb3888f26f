"""Logs of any length and uneven times."""

import math

import numpy as np
import pandas
import pytest
import scipy.integrate

import azopg_jax as az
from tests.rigs.loop import GUESS, TIMES, error, excess, go_on, respond, table, tune


def seen_by_the_cost(folder, *logs, time="t", **options):
    seen = []

    def cost(log):
        seen.append(log)
        return 1.0

    study = az.Study(folder, {"x": 1.0}, cost=cost, time=time, **options)
    for index, log in enumerate(logs):
        study.add({"x": 1.0 + index}, log)
    seen.clear()
    az.Study(folder, {"x": 1.0}, cost=cost, time=time, **options)
    return seen


def ramp(duration, count=21):
    return {"t": np.linspace(0, duration, count), "y": np.linspace(0, duration, count)}


def test_even_logs_reach_the_cost_as_they_are(tmp_path):
    (seen,) = seen_by_the_cost(tmp_path, respond(1, 1))
    for name, signal in respond(1, 1).items():
        np.testing.assert_allclose(seen[name], signal, atol=1e-12)


def test_uneven_times_that_begin_anywhere_and_repeat_become_an_even_grid(tmp_path):
    times = np.array([0, 1, 1, 1.5, 4, 4.5, 7, 10])
    log = {"t": 1.7e9 + times, "y": np.array([2 * times, -times]), "margin": 3, "mode": ["on"] * 8}
    (seen,) = seen_by_the_cost(tmp_path, log)
    np.testing.assert_allclose(seen["t"], np.linspace(0, 10, len(seen["t"])))
    assert 0.25 < seen["t"][1] <= 0.5  # As fine as the log's shortest step, and not much finer.
    np.testing.assert_allclose(seen["y"], [2 * seen["t"], -seen["t"]])
    assert (seen["margin"], "mode" in seen) == (3, False)


@pytest.mark.parametrize("as_index", [False, True])
@pytest.mark.parametrize("zone", [None, "Europe/Oslo"])
def test_a_frame_may_have_time_stamps_text_gaps_and_spaces(tmp_path, zone, as_index):
    def frame(day, count, notes):
        stamps = pandas.date_range(f"2024-03-{day}", periods=count, freq="2s", tz=zone)
        y = np.where(np.arange(count) == 3, np.nan, np.arange(count))
        made = pandas.DataFrame({" When ": stamps, "notes": notes, " y": y})
        return made.set_index(" When ") if as_index else made

    logs = frame(10, 30, np.nan), frame(11, 32, "ok")
    for seen in seen_by_the_cost(tmp_path, *logs, time="When", duration=58):
        assert (seen.index if as_index else seen[" When "]).tolist() == list(range(0, 60, 2))
        assert seen[" y"].tolist() == list(range(30))


@pytest.mark.parametrize(
    ("durations", "tripped"),
    [
        ([10, 4, 9.5, 10.4], [4]),
        ([10, 2, 2.1, 2], [2, 2.1, 2]),
        ([3, 10, 6], [3, 6]),
        ([10, 30, 10], []),
        ([0, 10], [0]),
    ],
)
def test_a_log_that_ends_early_has_tripped_and_one_left_running_is_cut(
    tmp_path, durations, tripped
):
    seen = seen_by_the_cost(tmp_path, *map(ramp, durations))
    rows = zip(durations, table(tmp_path), strict=True)
    assert [duration for duration, row in rows if row["outcome"] == "tripped"] == tripped
    assert [log["t"][-1] for log in seen] == [10] * (len(durations) - len(tripped))


def test_a_duration_that_is_given_later_takes_the_logs_back(tmp_path, caplog):
    study = az.Study(tmp_path, GUESS, cost=error, time="t")
    go_on(study, 1, lambda kp, ki: respond(kp, ki, times=3 * TIMES))
    go_on(study, 2)
    assert "ends early" in caplog.text
    assert "2 counted as tripped" in study.result(plots=False).message
    result = az.Study(tmp_path, GUESS, cost=error, time="t", duration=20).result(plots=False)
    assert result.cost == pytest.approx(error(respond(**result.parameters)), rel=0.02)
    assert [row["outcome"] for row in table(tmp_path)] == ["done"] * 3


def test_a_signal_that_never_comes_back_is_not_held(tmp_path):
    log = ramp(10)
    log["y"][12:] = math.nan
    assert np.isnan(seen_by_the_cost(tmp_path, log)[0]["y"]).all()


@pytest.mark.parametrize("time", ["t", None])
def test_a_solver_of_variable_step_is_tuned_with_its_trips(time):
    def simulate(kp, ki):
        def field(t, x):
            u = kp * (1 - x[0]) + ki * x[2]
            return [(x[1] - x[0]) / 4, u - x[1], 1 - x[0]]

        def trip(t, x):
            return x[0] - 1.4

        trip.terminal = True
        run = scipy.integrate.solve_ivp(field, (0, 20), [0, 0, 0], events=trip, rtol=1e-7)
        return {"t": run.t, "y": run.y[0], "u": kp * (1 - run.y[0]) + ki * run.y[2]}

    result = tune(40, simulate, time=time)
    assert excess(result.parameters) < 0.02
    assert result.cost == pytest.approx(error(respond(**result.parameters)), rel=0.03)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"time": 0, "cost": error}, "name of the signal"),
        ({"time": "t"}, "needs cost="),
        ({"duration": 3, "cost": error}, "needs time="),
        ({"time": "t", "cost": error, "duration": -1}, "duration"),
        ({"safe": True, "cost": error}, "Give some"),
        ({"earlier": [{"kp": 1}]}, r"\(parameters, signals\)"),
        ({"earlier": [({"kp": 1, "ki": 1}, 2.0, 3)], "cases": [1, 2]}, "one of the cases"),
        ({"time": "t", "cost": error, "compiled": True}, "few calls"),
    ],
)
def test_options_that_cannot_work_are_refused(options, cause):
    with pytest.raises(az.InputError, match=cause):
        az.Tuning(respond, GUESS, **options)
