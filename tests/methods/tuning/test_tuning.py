"""Whole tunings, on costs whose minima are known."""

import itertools
import threading
import time

import numpy as np
import pytest
import scipy.optimize
import scipy.signal

import azopg_jax as az
from tests.support import Overlap, join_workers

TIMES = np.linspace(0, 20, 200)
PID = {"kp": az.Parameter(0.3, low=0), "ki": az.Parameter(0.05, low=0), "kd": az.Parameter(0, 0, 9)}


def tune(function, parameters, calls=None, *, seed=0, engine=None, **options):
    problem = az.Tuning(function, parameters, **options)
    return az.learn(problem, stop=az.Stop(max_rollouts=calls), seed=seed, engine=engine)


def respond(kp, ki, kd, case=1.0):
    """Three lags under a PID, sampled with Tustin's rule."""
    top, bottom = [0.1 * kp + kd, kp + 0.1 * ki, ki], [0.1, 1, 0]
    plant = np.poly([-1, -1, -1]) / case
    closed = np.polyadd(np.polymul(bottom, plant), top)
    rate, step = 1 / TIMES[1], np.ones(len(TIMES))
    paths = {"y": top, "u": np.polymul(top, plant)}
    return {
        name: scipy.signal.lfilter(*scipy.signal.bilinear(path, closed, rate), step)
        for name, path in paths.items()
    }


def judge(signals):
    return np.abs(1 - signals["y"]).mean() + 2e-3 * np.abs(signals["u"]).max()


def overshoot(signals):
    return signals["y"].max() - 1.01


def polished(cost, start, **options):
    found = scipy.optimize.minimize(cost, list(start.values()), **options)
    return min(found.fun, cost(list(start.values())))


def bowl(x):
    return 1 + ((x - [3, -0.2]) ** 2 * [1, 40]).sum()


def test_from_costs_it_is_near_the_best_in_fifty_calls_and_converges():
    short = tune(lambda **gains: judge(respond(**gains)), PID, 50)
    best = polished(lambda x: judge(respond(*x)), short.parameters, method="Nelder-Mead")
    assert (short.status, short.rollouts) == ("stopped", 50)
    assert short.cost < 1.1 * best
    assert short.cost == judge(respond(**short.parameters))
    whole = tune(bowl, [1, 1])
    assert (whole.status, whole.cost_error) == ("converged", 0)
    assert whole.cost < 1.001


def test_from_signals_it_converges_within_its_constraint():
    result = tune(respond, PID, cost=judge, constraints={"overshoot": overshoot})
    limit = {"type": "ineq", "fun": lambda x: -overshoot(respond(*x))}
    best = polished(lambda x: judge(respond(*x)), result.parameters, constraints=limit)
    assert result.status == "converged"
    assert result.cost < 1.005 * best
    assert result.rollouts < 250
    assert result.constraints == {"overshoot": overshoot(respond(**result.parameters))}
    assert -1e-2 < result.constraints["overshoot"] <= 0


def test_squares_agree_with_linear_least_squares_in_few_calls():
    random = np.random.default_rng(0)
    A, b = random.normal(size=(30, 6)), random.normal(size=30)
    result = tune(lambda x: A @ x.ravel() - b, np.ones((2, 3)), 40, cost="squares")
    assert result.parameters.shape == (2, 3)
    assert result.cost == pytest.approx(np.linalg.lstsq(A, b)[1][0], rel=0.02)


@pytest.mark.parametrize("cost", [None, "squares"])
def test_a_cost_of_zero_converges(cost):
    function = (lambda x: x - [2, 3]) if cost else lambda x: ((x - [2, 3]) ** 2).sum()
    result = tune(function, [1, 1], 1500, cost=cost)
    assert result.status == "converged"
    np.testing.assert_allclose(result.parameters, [2, 3], atol=1e-3)


def test_constraints_that_cannot_be_met_are_named_with_their_misses():
    limits = {"low": lambda s: s - 1, "high": lambda s: 3 - s, "easy": lambda s: -1.0}
    result = tune(lambda x: x, az.Parameter(1.5, 0, 2.5), cost=abs, constraints=limits)
    assert result.status == "stopped"
    assert "No parameters that were tried meet all the constraints" in result.message
    assert f"high by {3 - result.parameters:.3g}" in result.message
    assert "easy" not in result.message


@pytest.mark.parametrize(("worst", "best"), [(False, 3.0), (True, 4.0)])
@pytest.mark.parametrize("cost", [None, "squares"])
def test_cases_give_their_mean_or_their_worst(worst, best, cost):
    def simulate(x, case):
        return np.array([x - case["at"], 1]) if cost else 1 + (x - case["at"]) ** 2

    cases = [{"at": 1}, {"at": 1}, {"at": 7}]
    result = tune(simulate, 0.5, 120, cases=cases, worst=worst, cost=cost)
    assert result.parameters == pytest.approx(best, abs=0.1)


def test_a_minimum_on_a_bound_is_named():
    result = tune(lambda a, b: bowl(np.array([a, b])), {"a": 1, "b": 0}, bounds=(0, None))
    assert (result.status, result.parameters["b"]) == ("converged", 0)
    assert "b is on its lower bound of 0" in result.message


@pytest.mark.parametrize("unit", [1e-4, 1e4])
def test_a_start_at_zero_finds_its_units(unit):
    assert tune(lambda x: bowl(x / [unit, 1 / unit]), [0, 0], 80).cost < 1.1


@pytest.mark.parametrize("failure", [np.inf, 1e9, np.nan, None])
def test_a_start_that_fails_is_left(failure):
    def cost(x):
        return bowl(x) if x[0] > 1.5 else 1 / 0 if failure is None else failure

    assert tune(cost, [1, 0.1], 100).cost < 1.1


def test_a_staircase_is_gone_down():
    result = tune(lambda x: np.ceil(4 * bowl(x)), [1, 1], 5000)
    assert (result.status, result.cost) == ("converged", 5)


def test_stepped_signals_do_not_pass_for_a_minimum():
    result = tune(lambda x: np.append(np.round(3 * (x - [3, -2])), 1), [1, 1], 1000, cost="squares")
    assert result.cost == 1
    assert "model of the signals" not in result.message


def test_a_start_that_is_far_too_small_to_matter_is_no_minimum():
    result = tune(lambda x: np.append(x - [3, 2], 1), [1, 1e-6], cost="squares")
    assert (result.status, round(result.cost, 2)) == ("converged", 1)


def test_a_cost_that_fails_on_predicted_signals_does_not_pass_for_converged():
    seen = {}

    def simulate(x):
        seen[x.tobytes()] = bowl(x)
        return x

    result = tune(simulate, [1, 1], 400, cost=lambda signals: seen[signals.tobytes()])
    assert result.cost < 1.01
    assert "model of the signals" not in result.message


def test_another_minimum_within_the_bounds_is_found():
    def cost(x):
        return 1 + min(0.5 + (np.log(x) ** 2).sum(), (np.log(x / [40, 1]) ** 2).sum())

    assert tune(cost, az.Parameter([1, 1], 0.01, 100, log=True), 150).cost < 1.1


@pytest.mark.parametrize("seeded", [False, True])
def test_a_noisy_cost_is_reported_without_its_luck(seeded):
    own = np.random.default_rng(0)

    def noisy(x, seed=None):
        random = own if seed is None else np.random.default_rng([seed, abs(hash(tuple(x)))])
        return bowl(x) * (1 + 0.05 * random.normal())

    result = tune(noisy if seeded else lambda x: noisy(x), [1, 1], 100)
    assert bowl(result.parameters) < 1.25
    assert abs(result.cost - bowl(result.parameters)) < 3 * result.cost_error < 0.5


def test_the_mean_over_seeds_is_minimised_and_not_one_seed():
    result = tune(
        lambda x, seed: 1 + (x - 3 - np.random.default_rng(seed).normal()) ** 2, 1.0, 2500
    )
    assert result.parameters == pytest.approx(3, abs=0.5)


def test_a_reward_is_told_from_a_cost():
    result = tune(lambda x: -(x**2).sum(), [1, 1], 500)
    assert (result.status, result.parameters.tolist()) == ("diverged", [1, 1])
    assert "change its sign" in result.message


@pytest.mark.parametrize("draw", range(12))
def test_no_call_crosses_a_bound_and_no_result_is_worse_than_the_start(draw):
    random, calls = np.random.default_rng(draw), []
    d, unit = random.integers(1, 5), 10 ** random.uniform(-5, 5)
    low, high = np.sort(unit * random.normal(size=(2, d)), axis=0)
    start = np.where(random.random(d) < 0.4, low, random.uniform(low, high))
    target, budget = unit * random.normal(size=d), int(random.integers(1, 70))

    def simulate(x):
        calls.append(x)
        return np.append((x - target) / unit, 1) if x[0] <= start[0] + unit / 2 else np.inf

    function = simulate if draw % 2 else lambda x: np.sum(simulate(x) ** 2)
    options = {"cost": "squares" if draw % 2 else None, "engine": az.Threads(workers=1 + draw % 3)}
    result = tune(function, start, budget, bounds=(low, high), **options)
    join_workers()
    assert len(calls) == result.rollouts <= budget
    assert ((low <= calls) & (calls <= high)).all()
    assert result.cost <= np.sum(simulate(start) ** 2) * (1 + 1e-12)


def test_calls_overlap_only_if_workers_are_asked_for():
    busy, most = [], []

    def slow(x):
        busy.append(x)
        time.sleep(0.01)
        most.append(len(busy))
        busy.pop()
        return bowl(x)

    tune(slow, [1, 1], 12)
    assert max(most) == 1


def test_every_worker_gets_a_call_and_a_slow_one_holds_up_nothing():
    gate, released, calls = threading.Barrier(8, timeout=120), threading.Event(), itertools.count(1)

    def simulate(x):
        if (number := next(calls)) <= 8:
            gate.wait()
        if number == 2:
            assert released.wait(120)
        if number == 60:
            released.set()
        return bowl(x)

    result = tune(simulate, [1, 1], 80, engine=az.Threads(workers=8))
    assert (result.failures.total, result.rollouts) == (0, 80)
    assert result.max_staleness > 10


def test_calls_that_disturb_each_other_are_found_out(caplog):
    shared, overlap = {}, Overlap()

    def simulate(x):
        shared["x"] = x
        if "disturb" not in caplog.text:
            overlap()
        return bowl(shared["x"])

    result = tune(simulate, [1, 1], 100, engine=az.Threads(workers=4))
    assert "disturb each other" in caplog.text
    assert result.cost == bowl(result.parameters) < 1.1


def test_a_flaky_simulator_is_called_again():
    random = np.random.default_rng(1)

    def flaky(x, case):
        return bowl(x) if random.random() < 0.85 else 1 / 0

    result = tune(flaky, [1, 1], 250, cases=range(3))
    assert result.failures.errors > 10
    assert result.cost < 1.05
