"""A tuning's folder, its resumption, and its engines."""

import concurrent.futures
import csv
import json

import numpy as np
import pytest

import azopg_jax as az
from azopg_jax.methods.tuning import constants

TIMES = np.linspace(0, 3, 40)
START = {"gain": az.Parameter(1.0, low=0), "rates": az.Parameter([1.0, 2.0], 0.1, 30, log=True)}


def simulate(gain, rates, case="near"):
    shift = 0.2 * (case != "near")
    return {"time": TIMES, "y": gain * np.exp(-np.outer(rates, TIMES)).sum(axis=0) + shift}


def misfit(signals):
    return 0.1 + np.mean((signals["y"] - 6 * np.exp(-4 * signals["time"])) ** 2)


def problem(function=simulate, **options):
    return az.Tuning(function, START, **{"cost": misfit} | options)


def calls(count):
    return az.Stop(max_rollouts=count)


def table(folder):
    with (folder / "calls.csv").open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def test_the_folder_has_the_parameters_by_name_every_call_and_the_figures(tmp_path):
    limits = {"peak": lambda signals: signals["y"] - 5}
    tuning = problem(cases=["near", "=1+$x$"], constraints=limits)
    result = az.learn(tuning, stop=calls(30), output=tmp_path)
    written, loaded = json.loads((tmp_path / "result.json").read_text()), az.load_result(tmp_path)
    assert written["parameters"]["rates"] == result.parameters["rates"].tolist()
    assert loaded.parameters["rates"].tolist() == result.gain[0, 1:].tolist()
    assert loaded.constraints == result.constraints == written["constraints"]
    rows = table(tmp_path)
    assert [row["case"] for row in rows] == ["near", "'=1+$x$"] * 15
    for row in rows[::2]:
        signals = simulate(float(row["gain"]), [float(row[f"rates[{i}]"]) for i in (0, 1)])
        assert float(row["cost"]) == misfit(signals)
        assert float(row["constraint peak"]) == signals["y"].max() - 5
    assert {path.name for path in tmp_path.glob("*.png")} == {
        f"{name}.png" for name in ("signals", "parameters", "convergence")
    }
    assert result.output_error is None


def test_a_name_cannot_pass_for_a_formula_or_another_column(tmp_path):
    tuning = az.Tuning(lambda **given: 1.0, {"@SUM(A1)": 1, "cost": 2})
    az.learn(tuning, stop=calls(2), output=tmp_path, plots=False)
    assert list(table(tmp_path)[0])[-3:] == ["'@SUM(A1)", "parameter cost", "cost"]


def test_a_larger_budget_loses_nothing(tmp_path):
    az.learn(problem(), stop=calls(12), output=tmp_path, plots=False)
    for budget in (25, 45):
        before = table(tmp_path)
        result = az.resume(tmp_path, problem(), stop=calls(budget), plots=False)
        assert table(tmp_path)[: len(before)] == before
    assert len(table(tmp_path)) == result.rollouts - 2  # Each resumption checks the simulator.
    assert result.cost < 0.102


def test_a_run_goes_on_exactly_from_the_midst_of_the_final_check(tmp_path):
    tuning = az.Tuning(lambda x: 1 + np.sum((x - 2) ** 2), [1, 1])
    az.learn(tuning, output=tmp_path / "whole", plots=False)
    whole = table(tmp_path / "whole")
    checked = [row["purpose"] for row in whole].index("check")
    az.learn(tuning, stop=calls(checked + 3), output=tmp_path / "parts", plots=False)
    az.resume(tmp_path / "parts", tuning, stop=az.Stop(), plots=False)
    assert table(tmp_path / "parts") == whole


def test_a_run_is_replayed_whatever_the_order_of_its_results():
    result = az.learn(problem(), stop=calls(30), engine=az.Threads(workers=3))
    assert az.replay(problem(), result)[-1].tolist() == result.gain.tolist()


def test_another_cost_is_put_on_the_stored_signals(tmp_path, caplog, monkeypatch):
    monkeypatch.setattr(constants, "MAX_STORED_NUMBERS", 0)
    assert az.learn(problem(), output=tmp_path, plots=False).status == "converged"
    limits = {"peak": lambda signals: signals["y"].max() - 3}
    result = az.resume(tmp_path, problem(constraints=limits), plots=False)
    assert "judged anew" in caplog.text
    assert result.status == "converged"
    assert result.parameters["gain"] == pytest.approx(1.5, abs=0.01)
    assert {row["outcome"] for row in table(tmp_path)} == {"done", "outdated"}


def test_an_edited_simulator_is_not_taken_for_the_old_one(tmp_path, caplog):
    az.learn(problem(), output=tmp_path, plots=False)
    edited = problem(lambda gain, rates: simulate(gain / 2, rates))
    assert az.resume(tmp_path, edited, plots=False).parameters["gain"] == pytest.approx(6, rel=0.05)
    assert "no longer the one" in caplog.text


def test_signals_that_change_shape_are_named_and_the_run_goes_on_once_mended(tmp_path):
    def ragged(gain, rates):
        return {"y": simulate(gain, rates)["y"][: 40 if gain < 2 else 31]}

    def padded(gain, rates):
        return {"y": simulate(gain, rates)["y"]}

    def cost(signals):
        return misfit(signals | {"time": TIMES})

    result = az.learn(problem(ragged, cost=cost), output=tmp_path, plots=False)
    assert result.status == "failed"
    assert "'y' was of shape (40,), and is now of shape (31,)" in result.message
    assert "time=" in result.message
    assert az.resume(tmp_path, problem(padded, cost=cost), plots=False).status == "converged"


def test_other_parameters_are_refused_on_resuming(tmp_path):
    az.learn(az.Tuning(lambda a: a**2, {"a": 1}), stop=calls(3), output=tmp_path, plots=False)
    with pytest.raises(az.InputError, match="in its names"):
        az.resume(tmp_path, az.Tuning(lambda b: b**2, {"b": 1}))


def test_an_executor_carries_signals():
    with concurrent.futures.ThreadPoolExecutor(3) as pool:
        result = az.learn(problem(), engine=az.Executor(pool, workers=3))
    assert (result.status, round(result.cost, 3)) == ("converged", 0.1)


SCRIPT = """
import functools, os
import numpy as np
import azopg_jax as az

@functools.cache
def plant():
    return (line for line in ()), os.getpid()  # It cannot be pickled.

def simulate(kp, ki):
    assert plant()[1] == os.getpid()
    return np.array([kp - 2, ki + 1, 1])

problem = az.Tuning(simulate, {"kp": 1, "ki": az.Parameter(1, low=0)}, cost="squares")

def linear():
    return az.LQR(0, 1, 1, 1)
"""


def test_the_command_tunes_on_processes_and_resumes(command, tmp_path):
    (tmp_path / "oven.py").write_text(SCRIPT)
    run = "plant=python", "plant.problem=oven.py:problem", "hydra.run.dir=run", "plots=false"
    assert command(*run, "engine=processes", "engine.workers=2", "stop.max_rollouts=9")[0] == 0
    code, text = command("resume=run", "engine=threads", "stop.max_rollouts=null", "plots=false")
    assert code == 0
    assert "converged" in text
    assert "tuned kp = " in text
    assert "ki = 0\n" in text


def test_the_command_takes_any_problem_and_refuses_anything_else(command, tmp_path):
    (tmp_path / "oven.py").write_text(SCRIPT)
    assert "converged" in command("plant=python", "plant.problem=oven.py:linear", "plots=false")[1]
    for name, cause in (("np", "not a problem"), ("simulate", "Give its arguments as keys")):
        code, text = command("plant=python", f"plant.problem=oven.py:{name}")
        assert (code, cause in text) == (2, True)
