"""A resumed tuning keeps every call, whatever has changed."""

import dataclasses

import control
import numpy as np
import pytest

import azopg_jax as az
from azopg_jax.problems.tuning.cases import digest
from tests.rigs.loop import GUESS, error, excess, noisy, respond, table, tune


def resume(folder, calls, function=respond, parameters=GUESS, **options):
    before = table(folder)
    problem = az.Tuning(function, parameters, **{"cost": error} | options)
    result = az.resume(folder, problem, stop=az.Stop(max_rollouts=calls), plots=False)
    kept = [(row["call"], row["case"], row["cost"]) for row in table(folder)[: len(before)]]
    assert kept == [(row["call"], row["case"], row["cost"]) for row in before]
    return result


def distance(x, case):
    return [x - case, 1]


@pytest.mark.parametrize(
    ("after", "best", "outdated"),
    [([1, 8], 4.5, "3"), ([1, 3, 8], 4, None), ([3, 1], 2, None), ([3], 3, "1")],
)
@pytest.mark.parametrize("calls", [6, 200])
def test_cases_may_change_come_go_and_swap(tmp_path, after, best, outdated, calls):
    options = {"function": distance, "parameters": 0.5, "cost": "squares"}
    tune(calls, output=tmp_path, cases=[1, 3], **options)
    count = len(table(tmp_path))
    result = resume(tmp_path, 900, cases=after, **options)
    assert (result.status, result.parameters) == ("converged", pytest.approx(best, abs=0.1))
    rows = table(tmp_path)
    assert {row["case"] for row in rows if row["outcome"] == "outdated"} == {outdated} - {None}
    if 8 in after:  # The best trial lacks only the new case.
        assert rows[count]["case"] == "8"


def test_a_case_is_known_by_what_it_holds():
    @dataclasses.dataclass
    class Load:
        mass: float

    def scaled(factor):
        return lambda t: factor * t

    kinds = [float, Load, scaled, lambda x: {"at": [x]}, lambda x: np.full(2000, x), str]
    for kind in [*kinds, lambda x: control.tf(1, [x, 1])]:
        assert digest(kind(2)) == digest(kind(2)) != digest(kind(3))


@pytest.mark.parametrize(("high", "best"), [(10, 5), (2, 2)])
def test_the_bounds_may_change(tmp_path, high, best):
    tried = []

    def cost(x):
        tried.append(x)
        return 1 + (x - 5) ** 2

    tune(None, cost, az.Parameter(low=0, high=3), tmp_path, cost=None)
    tried.clear()
    result = resume(tmp_path, None, cost, az.Parameter(low=0, high=high), cost=None)
    assert (result.status, result.parameters) == ("converged", pytest.approx(best, abs=0.05))
    assert max(tried) <= high
    assert [row["purpose"] for row in table(tmp_path)].count("start") == 1


@pytest.mark.parametrize("pressure", [2e7, 1e-12])
def test_an_edit_of_a_small_signal_is_seen_beside_any_other(tmp_path, pressure):
    def simulator(target):
        return lambda x: {"gap": np.full(9, 1e-6 * (x - target)), "p": np.full(9, pressure)}

    options = {"parameters": 1.0, "cost": lambda s: s["p"][0] / pressure + 1e12 * s["gap"][0] ** 2}
    tune(None, simulator(2), output=tmp_path, **options)
    count = len(table(tmp_path))
    assert resume(tmp_path, None, simulator(2.1), **options).parameters == pytest.approx(
        2.1, abs=0.04
    )
    assert [row["outcome"] for row in table(tmp_path)].count("outdated") == count


def test_a_noisy_rig_that_drifts_spends_nothing_on_checks(tmp_path):
    measure = noisy(0.005)
    day = 0

    def run(kp, ki):
        log = measure(kp, ki)
        return log | {"y": log["y"] + 0.004 * (day % 2)}

    tune(6, run, output=tmp_path)
    for day in range(2, 6):
        result = resume(tmp_path, 6 * day, run)
    assert [row["outcome"] for row in table(tmp_path)] == ["done"] * 30
    assert excess(result.parameters) < 0.05


def test_a_quantised_reading_is_no_edit(tmp_path):
    tune(20, lambda x: 1 + (x - 2) ** 2, 1.0, tmp_path, cost=None)
    result = resume(tmp_path, 26, lambda x: 1.01 + (x - 2) ** 2, 1.0, cost=None)
    assert [row["outcome"] for row in table(tmp_path)] == ["done"] * 25
    assert result.cost == 1.01 + (result.parameters - 2) ** 2


@pytest.mark.parametrize(
    "typo", [{"cost": lambda s: s["Y"]}, {"constraints": {"c": lambda s: s.y}}]
)
def test_a_typo_fails_at_once_and_loses_nothing(tmp_path, typo):
    first = tune(12, output=tmp_path)
    failed = resume(tmp_path, 99, **typo)
    assert (failed.status, failed.rollouts, "raised" in failed.message) == ("failed", 12, True)
    again = resume(tmp_path, 12)
    assert (again.parameters, again.cost) == (first.parameters, first.cost)


def test_signals_are_written_once_and_their_damage_is_named(tmp_path):
    tune(8, output=tmp_path)
    first = (tmp_path / "signals.bin").read_bytes()
    with (tmp_path / "signals.bin").open("ab") as file:
        file.write(b"half a row")
    resume(tmp_path, 12)
    assert len(first) == 8 * 3 * 201 * 8
    assert (tmp_path / "signals.bin").read_bytes().startswith(first)
    assert resume(tmp_path, 14).rollouts == 14
    (tmp_path / "signals.bin").write_bytes(first)
    with pytest.raises(az.InputError, match="signals of call 9"):
        resume(tmp_path, 20)
