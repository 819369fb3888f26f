"""The user's cost gets what the simulator returned, and bad parameters end no run."""

import warnings

import control
import numpy as np
import pandas
import pytest
from scipy.integrate import solve_ivp

import azopg_jax as az

TIMES = np.linspace(0, 5, 21)


def tune(simulate, cost, calls=30, guess=1.0, **options):
    problem = az.Tuning(simulate, {"k": guess}, cost=cost, **options)
    return az.learn(problem, stop=az.Stop(max_rollouts=calls))


def frame(k, **options):
    columns = {"y": k - TIMES, "late": TIMES > 2.5, "count": np.arange(21)}
    return pandas.DataFrame(columns, **options)


@pytest.mark.parametrize("index", [None, 1e3 * TIMES, pandas.to_timedelta(TIMES, unit="s")])
def test_squares_leave_out_a_frames_index(index):
    result = tune(lambda k: pandas.DataFrame({"y": k - TIMES}, index=index), "squares")
    assert result.cost == pytest.approx(np.sum((TIMES - 2.5) ** 2), rel=1e-3)


@pytest.mark.parametrize(
    ("simulate", "cost", "best"),
    [
        (lambda k: {"y": k - 2, "e": k - 4}, lambda s: 1 + next(iter(s.values())) ** 2, 2),
        (
            lambda k: pandas.DataFrame([[k - 2, k - 4]], columns=["y", "y"]),
            lambda s: (s.values**2).sum(),
            3,
        ),
        (lambda k: pandas.DataFrame([[k - 2, k - 4]]), lambda s: 1 + s[1][0] ** 2, 4),
        (frame, lambda s: (s.y[s.late] ** 2).mean(), 3.875),
        (frame, lambda s: (s.y[-3:] ** 2).mean(), 4.75),
        (frame, lambda s: 1 + s.y.values[s["count"][8]] ** 2, 2),
        (
            lambda k: frame(k, index=pandas.to_timedelta(TIMES, unit="s")),
            lambda s: (s.y[s.index > pandas.Timedelta("4.4s")] ** 2).mean(),
            4.75,
        ),
        (
            lambda k: {"y": k - TIMES, "late": TIMES > 2.5},
            lambda s: (s["y"][s["late"]] ** 2).sum(),
            3.875,
        ),
    ],
)
def test_the_cost_is_that_of_what_was_returned(simulate, cost, best):
    result = tune(simulate, cost)
    assert result.cost == pytest.approx(cost(simulate(**result.parameters)), rel=1e-12)
    assert result.parameters["k"] == pytest.approx(best, abs=0.05)


def test_a_form_that_cannot_be_rebuilt_is_said_to_be_so():
    def simulate(k):
        table = frame(k)
        table.attrs["weight"] = 5
        return table

    result = tune(simulate, lambda s: s.attrs.get("weight", 1) * (s.y**2).sum())
    assert (result.status, "cannot be rebuilt" in result.message) == ("failed", True)


def test_an_impulse_response_is_tuned():
    def simulate(k):
        return control.impulse_response(control.feedback(control.tf(1, [1, 1, 0]), k), TIMES)

    result = tune(simulate, lambda s: (s.outputs**2).sum(), 8)
    assert result.status == "stopped"
    assert result.cost == pytest.approx((simulate(**result.parameters).outputs ** 2).sum())


@pytest.mark.parametrize("guess", [2.0, 0.6], ids=["later", "at the guess"])
def test_a_solution_that_blows_up_marks_bad_parameters(guess):
    def simulate(k):
        solution = solve_ivp(lambda t, x: x**2 - k * x, (0, 5), [1.0], t_eval=TIMES)
        solution.y = solution.y * k
        return solution

    result = tune(simulate, lambda s: (s.y**2).sum(), 40, guess)
    assert (result.status != "failed", result.failures.infinite > 0) == (True, True)
    assert result.cost < (simulate(1.2).y ** 2).sum()


def test_a_cost_of_nan_at_the_guess_marks_bad_parameters():
    def info(k):
        return {"SettlingTime": 1 + (k - 1) ** 2 if k < 3 else np.nan}

    assert tune(info, lambda s: s["SettlingTime"], 60, guess=10.0).cost < 1.05


def test_so_does_one_at_each_of_the_first_probes_too():
    def info(kp, ki):
        return {"SettlingTime": 1 + (kp - 1) ** 2 + (ki - 1) ** 2 if kp + ki < 6 else np.nan}

    problem = az.Tuning(info, {"kp": 10.0, "ki": 10.0}, cost=lambda s: s["SettlingTime"])
    assert az.learn(problem, stop=az.Stop(max_rollouts=80)).cost < 1.05


@pytest.mark.parametrize("compiled", [False, True])
def test_a_constraint_of_nan_is_missed(compiled):
    limits = {"settling": lambda s: 1 - (s - 4) ** 0.5}
    with np.errstate(invalid="ignore"):
        simulate = (lambda k: k) if compiled else lambda k: np.array([k])
        options = {"constraints": limits, "compiled": compiled}
        result = tune(simulate, lambda s: (s**2).sum(), 5000 if compiled else 120, **options)
    assert result.parameters["k"] == pytest.approx(5, abs=0.1)


def test_pairs_as_for_scipy_get_a_warning_where_both_readings_fit(caplog):
    problem = az.Tuning(lambda x: 1.0, [1, 5], bounds=[(0, 5), (2, 10)])
    assert problem.bounds[:, 0].T.tolist() == [[0, 2], [5, 10]]
    assert "[0, 2] and [5, 10]. If you meant [0, 5] and [2, 10]" in caplog.text
    caplog.clear()
    az.Simulator(lambda gain, state, horizon: 1.0, [1, 5], bounds=np.array([(0, 5), (2, 10)]))
    assert "as in SciPy" in caplog.text
    caplog.clear()
    az.Tuning(lambda x: 1.0, [1, 5], bounds=([0, 0], [9, 9]))
    assert not caplog.text


@pytest.mark.parametrize("workers", [1, 3])
def test_the_warning_filters_are_never_touched(workers, monkeypatch):
    def refuse(*_, **__):
        raise AssertionError("catch_warnings is not thread-safe")

    problem = az.Tuning(lambda x: x - 2, [1, 1], cost=lambda s: 1 + np.abs(s).sum())
    options = {"engine": az.Threads(workers=workers), "stop": az.Stop(max_rollouts=60)}
    az.learn(problem, **options)  # Importing may set filters.
    monkeypatch.setattr(warnings, "simplefilter", refuse)
    assert az.learn(problem, **options).status != "failed"
