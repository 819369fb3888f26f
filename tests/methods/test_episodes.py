"""Learning from the episodes of JAX environments."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import azopg_jax as az
from azopg_jax.jax_support.runtime import Runtime, jit
from azopg_jax.methods.population.coordinates import ObservationStatistics
from tests.environments import Linear, unstable
from tests.support import budget

ONE = az.Threads(workers=1)


def by_hand(environment, gain, seed):
    state, cost, seen = environment.reset(jax.random.PRNGKey(seed)), 0.0, []
    while not state.done and len(seen) < environment.episode_length:
        seen.append(state.obs)
        state = environment.step(state, -gain @ state.obs)
        cost -= state.reward
    return [cost, len(seen), *np.mean(seen, axis=0), *np.var(seen, axis=0)]


@pytest.mark.parametrize("fused", [True, False])
def test_lanes_that_are_refilled_give_each_episode_its_own_outcome(fused):
    environment, runtime = unstable(edge=2.5, episode_length=12), Runtime("float32", None)
    gains, seeds = np.random.default_rng(0).normal(size=(23, 2)), np.arange(23)
    gains[5] = np.nan  # As a short order is padded.
    with runtime.active():
        kernel = az.Environment(environment).rollouts(None, runtime)
        kernel = dataclasses.replace(kernel, tile=4, plain=fused)
        found = np.asarray(jit(type(kernel).outcomes)(kernel, runtime.put(gains), seeds))
        expected = np.array([by_hand(environment, gains[i, None], i) for i in seeds if i != 5])
    assert np.isnan(found[5, 0])
    assert {1, 12} < {*expected[:, 1]}
    np.testing.assert_allclose(np.delete(found, 5, axis=0), expected, rtol=1e-3, atol=1e-4)


def test_statistics_add_up_as_if_taken_at_once():
    parts = np.split(1e3 + np.random.default_rng(0).normal(size=(30, 2)), [4, 21])
    rows = np.array([[len(part), *part.mean(0), *part.var(0)] for part in parts])
    found, whole = (
        ObservationStatistics.of(rows[:2]).including(ObservationStatistics.of(rows[2:])),
        np.vstack(parts),
    )
    np.testing.assert_allclose(np.hstack(found), [30, *whole.mean(0), *whole.var(0)])


@pytest.mark.parametrize("units", [1.0, (1e3, 1e-3)])
def test_an_unstable_plant_gets_the_riccati_gain_in_any_units(units):
    environment = unstable(units=units)
    result = az.learn(az.Environment(environment), engine=ONE, stop=az.Stop(max_rollouts=60_000))
    assert environment.excess(result.gain) < 0.02
    assert abs(result.cost - environment.least) < 5 * result.cost_error < 0.5 * environment.least


@pytest.mark.usefixtures("optimised")
def test_a_gain_of_three_hundred_entries_is_learned():
    random = np.random.default_rng(0)
    A, B = 0.97 * np.linalg.qr(random.normal(size=(30, 30)))[0], random.normal(size=(30, 10)) / 5
    environment = Linear(A, B, units=10 ** random.uniform(-2, 2, 30), episode_length=25)
    result = az.learn(az.Environment(environment), engine=az.Threads(chunk=128), stop=budget(150))
    assert environment.excess(result.gain) < 0.25 < 3 < environment.excess(0 * result.gain)


def test_an_offset_cancels_a_steady_push_within_bounds_and_a_pattern():
    environment = Linear(0.5 * np.eye(2), [[10], [0]], push=np.array([7, 0]))
    problem = az.Environment(environment, offset=True, pattern=[[1, 0]], bounds=(None, 0.01))
    result = az.learn(problem, engine=ONE, stop=budget(80))
    assert result.offset == pytest.approx([-0.7], abs=0.02)
    assert result.gain.tolist() == [[pytest.approx(0.01, abs=1e-3), 0]]
    assert result.gain[0, 0] <= 0.01


def test_cma_resumes_replays_and_is_the_same_on_processes(tmp_path):
    problem, options = az.Environment(unstable(), offset=True, bounds=(-9, 9)), {"plots": False}
    whole = az.learn(problem, stop=budget(14), engine=az.Threads(workers=2))
    az.learn(problem, stop=budget(6), engine=az.Processes(workers=2), output=tmp_path, **options)
    resumed = az.resume(tmp_path, problem, stop=budget(14), engine=az.Threads(workers=2), **options)
    np.testing.assert_allclose(resumed.history.measured_cost, whole.history.measured_cost, 1e-4)
    assert az.load_result(tmp_path).offset.tolist() == resumed.offset.tolist()
    assert az.replay(problem, whole).shape == (15, 1, 2)


def test_a_small_round_grows_to_fill_the_device_and_is_replayed():
    problem = az.Environment(unstable(episode_length=401), bounds=(-9, 9))
    result = az.learn(problem, engine=ONE, stop=budget(8))
    sizes = np.diff(result.history.rollouts)
    assert sizes[0] == 64 < sizes[-1]
    assert len(az.replay(problem, result)) == 9


def test_a_gain_goes_from_the_device_to_cma_and_is_resumed_and_replayed_across_that(tmp_path):
    environment, options = unstable(), {"engine": ONE, "plots": False}
    problem = az.Environment(environment)
    whole = az.learn(problem, **options)
    assert (whole.status, environment.excess(whole.gain) < 0.01) == ("converged", True)
    on_the_device = int((whole.record.worker[:, 0] == -2).sum())
    assert 30 <= on_the_device < whole.updates
    az.learn(problem, stop=budget(on_the_device - 3), output=tmp_path, **options)
    for updates in (on_the_device, on_the_device + 3):
        resumed = az.resume(tmp_path, problem, stop=budget(updates), **options)
    np.testing.assert_equal(resumed.history.cost, whole.history.cost[: on_the_device + 4])
    assert len(az.replay(problem, resumed)) == on_the_device + 4


def test_the_environment_sees_the_users_own_precision():
    with jax.enable_x64():
        result = az.learn(az.Environment(unstable()), engine=ONE, stop=budget(1))
    assert result.settings["precision"] == "float64"


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"episode_length": None}, "Give steps="),
        ({"action_size": None}, "no action_size"),
        ({"step": lambda state, u: state if u[0] > 0 else None}, "cannot trace"),
        ({"step": lambda state, u: state._replace(reward=state.x)}, "Pass one environment"),
        ({"step": lambda state, u: state._replace(x=jnp.zeros(3))}, "changes the form"),
    ],
)
def test_a_bad_environment_is_refused_by_its_cause(change, cause):
    vars(environment := unstable()).update(change)
    with pytest.raises(az.InputError, match=cause):
        az.learn(az.Environment(environment))


def test_gymnax_gives_the_same_return_for_the_learned_gain():
    environment, parameters = pytest.importorskip("gymnax").make("MountainCarContinuous-v0")
    result = az.learn(az.Environment((environment, parameters)), engine=ONE, stop=budget(12))
    observation, state = environment.reset(key := jax.random.key(0), parameters)
    step, total, over = jax.jit(environment.step), 0.0, False
    while not over:
        action = np.clip(-result.gain @ observation, -1, 1)
        observation, state, reward, *ends, _ = step(key, state, action, parameters)
        total, over = total + float(reward), any(ends)
    assert min(total, -result.cost) > 80


def test_a_saturated_gain_does_not_run_away():
    environment, _ = pytest.importorskip("gymnax").make("Reacher-misc")
    result = az.learn(az.Environment(environment), engine=ONE, stop=az.Stop(max_rollouts=30_000))
    assert result.cost < -24
    assert np.abs(result.gain).max() < 300
