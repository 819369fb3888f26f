import jax
import numpy as np
import optax
import pytest
import scipy.stats

import azopg_jax as az
from azopg_jax.engines.jobs import Order, job_for
from azopg_jax.methods.shared.sampling import Sampler, estimate_keys
from tests.support import PAPER, SMALL, assemble, budget, learn_small, suboptimality, truncated_cost

pytestmark = pytest.mark.usefixtures("optimised")


def draw(identities, m=1, n=2, seed=0, distribution="normal", table=None):
    with jax.enable_x64(True):
        keys = estimate_keys(seed, np.asarray(identities))
        U, states, _ = jax.device_get(
            jax.jit(Sampler.draw)(Sampler(table, None, None, distribution, m * n, n), keys)
        )
    return U.reshape(-1, m, n), states


@pytest.mark.parametrize(
    ("distribution", "law"),
    [("normal", scipy.stats.norm()), ("uniform", scipy.stats.uniform(-(3**0.5), 12**0.5))],
)
def test_directions_are_uniform_on_the_sphere_and_states_have_their_law(distribution, law):
    U, states = draw(range(20_000), 2, 3, distribution=distribution)
    np.testing.assert_allclose(np.linalg.norm(U, axis=(1, 2)), np.sqrt(6), rtol=1e-14)
    joint = np.hstack([U.reshape(-1, 6), states])
    joint = np.hstack([joint[1:], joint[:-1]])  # Neighbouring identities are independent too.
    np.testing.assert_allclose(joint.T @ joint / len(joint), np.eye(18), atol=0.04)
    assert scipy.stats.kstest(states.ravel(), law.cdf).pvalue > 1e-3


def test_own_initial_states_are_drawn_evenly():
    _, states = draw(range(6000), 1, 1, table=np.arange(3.0)[:, None])
    np.testing.assert_allclose(np.bincount(states.ravel().astype(int)), 2000, rtol=0.08)


def test_randomness_depends_on_the_seed_and_the_identity_alone():
    assert draw([7, 3])[0][1].tolist() == draw([3, 9])[0][0].tolist()
    assert draw([3, 9], seed=1)[0][0].tolist() != draw([3, 9])[0][0].tolist()
    assert draw([3 + 2**32, 9])[0][0].tolist() != draw([3, 9])[0][0].tolist()


def test_the_mean_estimate_is_the_true_gradient():
    assembly = assemble(PAPER)
    with assembly.rig.runtime.active():
        runner, (ask,) = assembly.assignment.runner, assembly.assignment.examples
        jobs = [job_for(ask, Order(0, 0, 32 * i, 32), 32) for i in range(600)]
        rows = np.vstack([runner.run(job).rows for job in jobs])
    estimates, true = rows[:, 1:2] * rows[:, 2:], az.gradient(PAPER, 0).ravel()
    errors = scipy.stats.sem(estimates)
    assert (abs(estimates.mean(axis=0) - true) < 4 * errors).all()
    assert np.linalg.norm(errors) < 0.1 * np.linalg.norm(true)


def algorithm_1(result, step_size, damp_after=np.inf):
    """The paper's recursion in plain NumPy, with closed-form costs."""
    gains = [np.zeros((1, 2))]
    for identities, delays in zip(result.record.identity, result.record.staleness, strict=True):
        total = 0
        for U, state, delay in zip(*draw(identities), delays, strict=True):
            K = gains[-1 - delay]
            plus, minus = (truncated_cost(SMALL, K + r * U, state, 100) for r in (1e-5, -1e-5))
            total = total + min(1, damp_after / max(delay, 1e-9)) * (plus - minus) / 2e-5 * U
        gains.append(gains[-1] - step_size * total / len(identities))
    return gains[-1]


@pytest.mark.parametrize(
    "engine",
    [
        az.Threads(workers=4, chunk=3, wait=1e-4),
        az.Threads(workers=4, chunk=3, wait=1e-4, damp_after=0.5),
        az.Simulated(workers=300, chunk=3, distribution="pareto"),
        az.Simulated(workers=40, damp_after=2),
    ],
    ids=lambda engine: type(engine).__name__,
)
def test_a_run_is_algorithm_1_with_stale_estimates(engine, start_together):
    if isinstance(engine, az.Threads):
        start_together(engine.workers)
    result = learn_small(70, engine=engine)
    assert result.max_staleness > 0
    assert result.record.identity.shape == (70, 8)
    expected = algorithm_1(result, 0.01, engine.damp_after or np.inf)
    np.testing.assert_allclose(result.gain, expected, rtol=1e-7)


def test_the_papers_experiment_takes_about_1500_updates():
    result = az.learn(PAPER, method="paper")
    assert (result.status, result.settings["rollout"]["name"]) == ("converged", "diffrax")
    assert 1350 <= result.updates <= 1650
    assert suboptimality(PAPER, result.gain) * 7.31111404068 <= 1e-3 * (11.8 - 7.31111404068)
    assert result.history.gap[-2] > 1e-3 >= result.gap


def test_nothing_recompiles_and_the_callers_precision_is_untouched():
    learn_small(2)
    events = []

    def listen(event, duration, **_):
        events.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        result = learn_small(2, seed=5, method=az.Paper(step_size=0.1, radius=1e-3, batch_size=8))
        assert not [event for event in events if "compile" in event]
        jax.jit(lambda x: x + 1)(0)
        assert [event for event in events if "compile" in event]
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    assert not jax.config.jax_enable_x64
    assert (result.gain != result.gain.astype(np.float32)).all()


@pytest.mark.parametrize(
    ("named", "own"),
    [("adam", optax.adam), (az.Momentum(decay=0.5), optax.sgd(az.Paper.step_size, momentum=0.5))],
)
def test_optimizers(named, own):
    options = {"method": az.Paper(batch_size=8), "stop": budget(20)}
    plain, first, second = (learn_small(optimizer=o, **options).gain for o in (None, named, own))
    np.testing.assert_allclose(first, second, rtol=1e-12)
    assert abs(first - plain).max() > 1e-3


def test_a_step_size_is_never_silently_ignored():
    with pytest.raises(az.InputError, match="own learning rate"):
        learn_small(optimizer=optax.adam(1e-3))


def test_a_diverged_run_keeps_its_best_stabilising_gain():
    result = learn_small(5000, method=az.Paper(step_size=3, batch_size=8))
    assert (result.status, result.exit_code, result.history.cost[-1]) == ("diverged", 1, np.inf)
    assert result.cost == pytest.approx(np.nanmin(result.history.cost))
    assert result.cost == pytest.approx(az.cost(SMALL, result.gain))
    assert "method.step_size" in result.message
