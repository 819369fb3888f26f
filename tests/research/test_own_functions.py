"""A user's own estimator, weight for staleness, and durations."""

import functools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import azopg_jax as az
from tests.support import SMALL, TARGET, bowl

THREE = az.Stop(max_updates=3)


def two_point(cost, gain, key, radius=1e-4):
    direction_key, rollout_key = jax.random.split(key)
    U = jax.random.normal(direction_key, gain.shape)
    plus, minus = (cost(gain + sign * radius * U, rollout_key) for sign in (1, -1))
    return (plus - minus) / (2 * radius) * U


def by_entries(cost, gain, key):
    """Central differences from both unit states, by `scan` and `vmap`: eight rollouts."""

    def slope(_, U):
        def total(gain):
            return jax.vmap(lambda x: cost(gain, key, initial_state=x))(jnp.eye(2)).sum()

        plus, minus = jax.vmap(total)(jnp.stack([gain + 1e-5 * U, gain - 1e-5 * U]))
        return None, (plus - minus) / 2e-5

    return jax.jit(lambda: jax.lax.scan(slope, None, jnp.eye(2)[:, None])[1][None])()


def exact(cost, gain, key):
    return az.gradient(SMALL, gain)


def learn(estimator, problem=SMALL, engine=None, stop=THREE, batch_size=4, **options):
    method = az.Paper(estimator=estimator, step_size=0.05, batch_size=batch_size)
    rollout = "exact" if isinstance(problem, az.LQR) else None
    engine = engine or az.Threads(workers=1)
    return az.learn(problem, method=method, rollout=rollout, engine=engine, stop=stop, **options)


def descent(steps):
    gains = [SMALL.initial_gain]
    for _ in range(steps):
        gains.append(gains[-1] - 0.05 * az.gradient(SMALL, gains[-1]))
    return gains


def test_rollouts_inside_scan_and_vmap_are_counted_and_measured():
    result = learn(by_entries)
    gains = descent(3)
    np.testing.assert_allclose(result.gain, gains[-1], rtol=1e-6)
    assert result.rollouts == 3 * 4 * 8
    # Half of the rollouts start from each unit state.
    expected = [az.cost(SMALL, gain) / 2 for gain in gains[:-1]]
    np.testing.assert_allclose(result.history.measured_cost[1:], expected, rtol=1e-6)


def test_an_estimator_without_rollouts_gets_one_to_measure_the_cost():
    result = learn(exact)
    np.testing.assert_allclose(result.gain, descent(3)[-1], rtol=1e-9)
    assert result.rollouts == 3 * 4


@pytest.mark.parametrize(
    "engine", [az.Threads(workers=3), az.Simulated(workers=9), az.Processes(workers=1)], ids=repr
)
def test_it_converges_and_replays_on_every_kind_of_engine(engine):
    result = learn(two_point, engine=engine, stop=az.Stop(gap=0.05))
    assert result.status == "converged"
    np.testing.assert_allclose(az.replay(SMALL, result)[-1], result.gain, rtol=1e-6)


def test_resume_and_replay_from_a_folder_need_the_function_again(tmp_path):
    whole = learn(two_point, stop=az.Stop(max_updates=6))
    learn(two_point, output=tmp_path, plots=False)
    with pytest.raises(az.InputError, match=r"your own as method\.estimator"):
        az.resume(tmp_path)
    method = az.Paper(estimator=two_point, step_size=0.05, batch_size=4)
    resumed = az.resume(tmp_path, method=method, stop=az.Stop(max_updates=6), plots=False)
    np.testing.assert_allclose(resumed.gain, whole.gain, rtol=1e-9)
    stored = az.load_result(tmp_path)
    with pytest.raises(az.InputError, match=r"your own as method\.estimator"):
        az.replay(SMALL, stored)
    np.testing.assert_allclose(az.replay(SMALL, stored, method=method)[-1], whole.gain, rtol=1e-9)


def test_a_value_that_it_reads_is_not_kept_from_an_earlier_run():
    size = 1.0

    def constant(cost, gain, key):
        return size * jnp.ones_like(gain)

    first = learn(constant, stop=az.Stop(max_updates=1), callback=lambda now: None)
    size = -2.0
    second = learn(constant, stop=az.Stop(max_updates=1))
    assert az.replay(SMALL, second)[-1] == pytest.approx(np.full((1, 2), 0.1))
    assert pickle.loads(pickle.dumps(first)).status == first.status


def in_numpy(cost, gain, key):
    U = np.random.default_rng(np.asarray(jax.random.key_data(key))).standard_normal(gain.shape)
    return (float(cost(gain + 1e-3 * U, key)) - float(cost(gain - 1e-3 * U, key))) / 2e-3 * U


@pytest.mark.parametrize(
    ("estimator", "updates", "batch_size"), [(in_numpy, 40, 4), (by_entries, 6, 1)]
)
def test_on_a_python_simulator_every_call_is_counted_and_within_bounds(
    estimator, updates, batch_size
):
    calls = []

    def simulator(gain, state, horizon):
        calls.append(gain)
        return bowl(gain, state, horizon)

    problem = az.Simulator(simulator, [[0, 0]], bounds=(-1, 5))
    result = learn(estimator, problem, stop=az.Stop(max_updates=updates), batch_size=batch_size)
    assert result.rollouts == len(calls)
    assert np.min(calls) == -1
    np.testing.assert_allclose(result.gain, TARGET.clip(-1), atol=0.4)


def looping(cost, gain, key):
    return jax.lax.while_loop(lambda K: cost(K, key) > 1, lambda K: K + 1, gain)


def branching(cost, gain, key):
    return gain if cost(gain, key) > 1 else -gain


def flat(cost, gain, key):
    return gain.ravel()


@pytest.mark.parametrize(
    ("estimator", "said"),
    [
        (flat, r"method.estimator \(flat\).*shape \(2,\).*\(1, 2\)"),
        (lambda cost, gain, key: (gain, 1), "method.estimator is refused. It returns a tuple"),
        (functools.partial(two_point, size=1), r"\(two_point\) raised TypeError"),
        (looping, r"\(looping\) calls cost inside JAX's `while`"),
        (branching, r"\(branching\) raised .* jax.numpy"),
        (3, "method.estimator is 3"),
    ],
)
def test_a_bad_estimator_is_refused_by_name(estimator, said):
    with pytest.raises(az.InputError, match=said):
        learn(estimator)


@pytest.mark.parametrize("kind", [az.Simulated, az.Threads])
def test_the_weight_multiplies_each_estimate(kind):
    engine = kind(workers=6, chunk=1, staleness_weight=lambda d: 0.5 / (1 + d), damp_after=1)
    result = learn(exact, engine=engine, stop=az.Stop(max_updates=8))
    gains = [SMALL.initial_gain]
    for ages in result.record.staleness:
        terms = [0.5 / (1 + d) / max(d, 1) * az.gradient(SMALL, gains[-1 - d]) for d in ages]
        gains.append(gains[-1] - 0.05 * np.mean(terms, axis=0))
    np.testing.assert_allclose(result.gain, gains[-1], rtol=1e-9)
    np.testing.assert_allclose(az.replay(SMALL, result), gains, atol=1e-12)


@pytest.mark.parametrize(
    "weight", [lambda d: -1, lambda d: 1 / d, lambda d: np.ones(2), lambda d: np.nan, 2]
)
def test_a_bad_weight_is_refused_by_name(weight):
    with pytest.raises(az.InputError, match=r"engine\.staleness_weight"):
        learn("two_point", engine=az.Threads(staleness_weight=weight))


def test_a_weight_that_turns_negative_ends_the_run():
    engine = az.Simulated(workers=40, staleness_weight=lambda d: 2 - d)
    result = learn("two_point", engine=engine, stop=az.Stop(max_updates=50))
    assert result.status == "failed"
    assert "engine.staleness_weight gives -1 for d = 3" in result.message


@pytest.mark.parametrize("method", ["paper", "auto"])
def test_each_rollout_takes_the_time_that_is_drawn_for_its_worker(method):
    engine = az.Simulated(workers=1, duration=lambda random, worker: 0.25 + worker)
    result = az.learn(SMALL, method=method, rollout="exact", engine=engine, stop=THREE)
    assert result.seconds == pytest.approx(0.25 * result.rollouts)


def test_workers_deliver_in_proportion_to_their_speed(tmp_path):
    engine = az.Simulated(
        workers=2, duration=lambda random, worker: random.exponential(1 + 3 * worker)
    )
    stop = az.Stop(max_updates=200, gap=None)
    result = learn("two_point", engine=engine, stop=stop, output=tmp_path, plots=False)
    assert result.record.worker.mean() == pytest.approx(0.2, abs=0.05)
    np.testing.assert_allclose(az.replay(SMALL, az.load_result(tmp_path))[-1], result.gain)
    with pytest.raises(az.InputError, match=r"your own as engine\.duration"):
        az.resume(tmp_path)
    assert (
        az.resume(
            tmp_path, engine=engine, stop=az.Stop(max_updates=201, gap=None), plots=False
        ).updates
        == 201
    )


@pytest.mark.parametrize(
    "duration",
    [lambda random, worker: 3 - worker, lambda random, worker: random.random(2), lambda random: 1],
)
def test_a_bad_duration_is_refused_by_name(duration):
    with pytest.raises(az.InputError, match=r"engine\.duration"):
        learn("two_point", engine=az.Simulated(duration=duration))
