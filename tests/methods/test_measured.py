"""With no model, the paper's method must earn `converged`, and report on the gain it returns."""

import numpy as np
import pytest

import azopg_jax as az
from azopg_jax.runs.progress import summary
from tests.support import UNSTABLE, bowl, budget, learn_bowl, learn_small

ALONE = az.Threads(workers=1)


@pytest.mark.parametrize("failure", [lambda: np.inf, lambda: np.nan, lambda: 1 / 0])
def test_failures_that_depend_on_the_gain_count_against_it(failure):
    def rig(gain, state, horizon):
        k = gain.item()
        return failure() if abs(k * state[0]) > 3 else (1 + k * k) / (2 * k - 2) * state[0] ** 2

    plant = az.Simulator(rig, [[1.3]], initial_states="uniform")
    method = az.Paper(step_size=0.005, batch_size=32)
    result = az.learn(plant, method=method, engine=ALONE, stop=az.Stop(max_updates=700))
    assert (result.status, "fails from 2" in result.message) == ("stopped", True)
    assert result.gain.item() < 1.05 * np.sqrt(3)
    assert f"{result.failures.total / result.rollouts:.1%} of the rollouts failed" in summary(
        result
    )


@pytest.mark.parametrize("seed", range(4))
def test_a_cost_that_is_still_falling_has_not_levelled_off(seed):
    # The first step, from the edge of stability, leaps to a gain far too high.
    plant = az.Simulator(lambda K, x, h: az.cost(UNSTABLE, K), [[4.02, 1]])
    result = az.learn(plant, engine=ALONE, stop=az.Stop(max_updates=260), seed=seed)
    assert result.cost > 1.2 * az.cost(UNSTABLE, az.optimal_gain(UNSTABLE))
    assert result.status in ("stopped", "diverged")


@pytest.mark.parametrize("stop", [az.Stop(), budget(7), az.Stop(max_rollouts=60)], ids=str)
def test_the_cost_is_that_of_the_gain_returned(stop):
    result = learn_bowl(stop=stop)
    assert (result.cost, result.cost_error) == (bowl(result.gain, None, 0), 0)
    converged = stop == az.Stop()
    assert (result.status == "converged", result.cost < 1.01) == (converged, converged)


def test_the_standard_error_covers_the_true_cost():
    plant = az.Simulator(lambda K, x, h: bowl(K, x, h) * x[0] ** 2, [[0, 0]])
    result = az.learn(plant, method=az.Paper(step_size=0.02), engine=ALONE, stop=budget(500))
    assert abs(result.cost - bowl(result.gain, None, 0)) < 3 * result.cost_error < 0.6


@pytest.mark.parametrize("updates", [60, 200, 5000])
def test_a_reward_runs_away_and_the_sign_is_named(updates):
    result = learn_bowl(lambda *a: 1 - bowl(*a), stop=az.Stop(max_updates=updates), engine=ALONE)
    assert (result.status, result.gain.tolist(), result.cost) == ("diverged", [[0, 0]], -5)
    assert "change its sign" in result.message


def test_a_rounded_cost_gets_a_hint_at_the_radius(caplog):
    result = learn_bowl(lambda *a: round(bowl(*a), 2), stop=az.Stop(max_updates=200))
    assert (result.status, "method.radius" in result.message) == ("stopped", True)
    assert caplog.text.count("method.radius") == 1


def test_a_gain_worse_than_the_initial_one_is_never_returned():
    near = az.Simulator(bowl, [[1.1, -2]])
    result = az.learn(
        near, method=az.Paper(step_size=2, batch_size=32), engine=ALONE, stop=budget(2)
    )
    assert (result.gain.tolist(), result.cost) == ([[1.1, -2]], pytest.approx(1.01))
    results = [
        learn_small(1, method=az.Paper(step_size=4, batch_size=8), seed=s) for s in range(12)
    ]
    worse = [r for r in results if np.inf > r.history.cost[1] > r.history.cost[0]]
    assert {result.gain.any() for result in worse} == {False}


def test_compared_rollouts_share_a_seed():
    seeds = []

    def noisy(gain, state, horizon, seed):
        seeds.append(seed)
        return bowl(gain, state, horizon) + 0.01 * np.random.default_rng(seed).standard_normal()

    result = learn_bowl(noisy, engine=ALONE, stop=az.Stop())
    assert (result.status, bowl(result.gain, None, 0) < 1.01) == ("converged", True)
    assert seeds[:40:2] == seeds[1:40:2]
    assert len(set(seeds[:40])) == 20
