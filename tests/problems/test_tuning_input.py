import functools
import re

import numpy as np
import pytest

import azopg_jax as az

P = az.Parameter


def pid(kp, ki):
    raise AssertionError("Bad input is refused before any call.")


@pytest.mark.parametrize(
    ("parameters", "options", "cause"),
    [
        ({"kp": 1, "kii": 1}, {}, "Did you mean ki?"),
        ({"kp": 1}, {}, "missing.*ki"),
        ([1, 2], {}, r"called with \(x\)"),
        ({"kp": P(low=2, high=2), "ki": 1}, {}, "kp has the bounds 2 and 2"),
        ({"kp": P(1, low=0, log=True), "ki": 1}, {}, "kp is on a log scale"),
        ({"kp": P(low=-1, high=1, log=True), "ki": 1}, {}, "kp is on a log scale"),
        ({"kp": P(1, log=True), "ki": 1}, {"bounds": (0, None)}, "kp is on a log scale"),
        ({"kp": P(low=0), "ki": 1}, {}, "kp has no start"),
        ({"kp": [1, -1], "ki": 1}, {"bounds": (0, None)}, r"kp\[1\] starts at -1, outside"),
        ({"kp": (0, 10), "ki": 1}, {}, r"range.*Parameter\(low=0, high=10\)"),
        ({"kp": "5", "ki": 1}, {}, "The start of kp is '5'"),
        ({"kp": np.nan, "ki": 1}, {}, "The start of kp is nan"),
        ({"kp": P([1, 2], low=[0, 0, 0]), "ki": 1}, {}, "shapes"),
        ({}, {}, "no parameter"),
        ({"kp": 1, "ki": 1}, {"cases": [1, 2]}, "case"),
        ({"kp": 1, "ki": 1}, {"cases": []}, "list of one or more"),
        ({"kp": 1, "ki": 1}, {"worst": True}, "Give cases"),
        ({"kp": 1, "ki": 1}, {"cost": "square"}, "Give 'squares'"),
        ({"kp": 1, "ki": 1}, {"constraints": {"peak": max}}, "need cost="),
        ({"kp": 1, "ki": 1}, {"cost": "squares", "constraints": [max]}, "by name"),
    ],
)
def test_bad_input_is_refused_by_its_cause(parameters, options, cause):
    with pytest.raises(az.InputError, match=cause):
        az.Tuning(pid, parameters, **options)


@pytest.mark.parametrize(
    ("use", "cause"),
    [
        (lambda problem: az.learn(problem, method="paper"), "Use method=auto"),
        (lambda problem: az.learn(problem, method=az.Auto(horizon=5)), "sets its own length"),
        (lambda problem: az.learn(problem, method=az.Auto(starts=3)), "leave out method.starts"),
        (lambda problem: az.rollout_costs(problem, [1, 1], [0]), "no initial states"),
    ],
)
def test_what_does_not_suit_a_tuning_is_refused(use, cause):
    with pytest.raises(az.InputError, match=cause):
        use(az.Tuning(pid, {"kp": 1, "ki": 1}))


def test_starts_and_bounds_make_one_row():
    given = {"a": P(low=1, high=100, log=True), "b": [P(low=0, high=4), 3], "c": P(2, high=5)}
    problem = az.Tuning(lambda a, b, c: 0, given, bounds=(-9, 9))
    assert problem.initial_gain.tolist() == [[10, 2, 3, 2]]
    assert problem.bounds[:, 0].tolist() == [[1, 0, -9, -9], [100, 4, 9, 5]]
    assert problem.entry_name(0, 2) == "b[1]"


def test_a_seed_is_given_only_if_it_is_free():
    def noisy(x, seed=0):
        return 0

    assert az.Tuning(noisy, 1).seeded
    assert not az.Tuning(functools.partial(noisy, seed=3), 1).seeded
    assert not az.Tuning(noisy, {"x": 1, "seed": 2}).seeded


@pytest.mark.parametrize(
    ("function", "options", "cause"),
    [
        (lambda x: {"y": x}, {}, "returned a dict.*cost='squares'"),
        (lambda x: {"y": x, "solver": print}, {"cost": "squares"}, "'solver' is <built-in"),
        (lambda x: {"y": x, "by": "RK45"}, {"cost": lambda s: len(s["by"])}, "text is passed over"),
        (lambda x: {"y": x}, {"cost": lambda s: s["Y"].sum()}, "the cost raised KeyError: 'Y'"),
        (lambda x: x, {"cost": abs}, "the cost must return one real number"),
        (lambda x: x, {"cost": sum, "constraints": {"c": lambda s: s[0] < 1}}, "not a number"),
        (lambda x: x.missing, {}, "AttributeError"),
    ],
)
def test_a_simulator_or_a_cost_that_never_works_ends_the_run_soon(function, options, cause):
    result = az.learn(az.Tuning(function, [1, 2], **options))
    assert (result.status, result.cost) == ("failed", np.inf)
    assert result.rollouts < 20
    assert re.search(cause, result.message)
