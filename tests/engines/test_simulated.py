import jax
import numpy as np
import pytest

import azopg_jax as az
from azopg_jax.engines.simulated import scan as simulated
from experiments import lemmas
from tests.support import SMALL, assert_accounted, budget, learn_small, suboptimality

CONSTANT = {"distribution": "constant", "duration": 0.5}


def test_one_simulated_worker_matches_one_thread():
    virtual, real = learn_small(100, engine=az.Simulated(workers=1)), learn_small(100)
    np.testing.assert_allclose(virtual.gain, real.gain, rtol=1e-11)
    np.testing.assert_allclose(virtual.history.cost, real.history.cost, rtol=1e-11)
    assert (virtual.clock, real.clock) == ("virtual", "real")


def test_many_workers_repeat_exactly():
    first, second = (learn_small(engine=az.Simulated(workers=64)) for _ in range(2))
    assert first.gain.tolist() == second.gain.tolist()
    assert first.history.seconds.tolist() == second.history.seconds.tolist()
    assert_accounted(first)


@pytest.mark.parametrize(
    ("engine", "rate"),
    [
        (az.Simulated(workers=4, **CONSTANT), 4),
        (az.Simulated(workers=4, delay=0.5, **CONSTANT), 2),
        (az.Simulated(workers=4, delay=0.5, chunk=4, **CONSTANT), 3.2),
        (az.Simulated(workers=4, slow_share=0.5, slow_wait=1.5, **CONSTANT), 2.5),
        (az.Simulated(workers=4, slow_share=0.5, slow_wait=1.5, barrier=True, **CONSTANT), 1),
        (az.Simulated(workers=4, duration=0.5), 4),
        (az.Simulated(workers=4, duration=0.5, distribution="pareto", tail=4), 4),
    ],
)
def test_estimates_arrive_at_the_sum_of_the_workers_rates(engine, rate):
    result = learn_small(200, engine=engine)
    assert 200 * 8 / result.seconds == pytest.approx(rate, rel=0.03)


def test_the_delay_keeps_the_corrected_bound_of_lemma_2_and_breaks_the_papers():
    result = learn_small(200, engine=az.Simulated(workers=256))
    printed, corrected = lemmas.papers_delay_bound(256, 8, 1.5), lemmas.delay_bound(256, 8, 1.5)
    assert 33 == printed < result.max_staleness <= corrected == 64
    chunked = learn_small(200, engine=az.Simulated(workers=16, chunk=12))
    assert (
        lemmas.delay_bound(16, 8, 1.5) < chunked.max_staleness <= lemmas.delay_bound(16, 8, 1.5, 12)
    )


def test_a_cap_drops_stale_estimates():
    result = learn_small(engine=az.Simulated(workers=64, max_staleness=5))
    assert (result.max_staleness, result.estimates.dropped > 0) == (5, True)
    assert_accounted(result)


def test_the_time_limit_is_on_the_virtual_clock():
    engine = az.Simulated(workers=1, **CONSTANT)
    result = learn_small(engine=engine, stop=az.Stop(max_seconds=100))
    assert (result.status, result.updates, result.seconds) == ("stopped", 12, 96)


def test_estimates_that_are_not_finite_never_reach_the_gain():
    method = az.Paper(step_size=1e-320, radius=1.5, horizon=1e5, batch_size=8)
    result = learn_small(5, method=method, engine=az.Simulated(workers=1))
    assert 0 < result.estimates.rejected == 40 - result.estimates.used
    assert np.isfinite(result.gain).all()
    assert az.replay(SMALL, result)[-1].tolist() == result.gain.tolist()


@pytest.mark.parametrize("rollout", ["exact", "diffrax"])
def test_float32_converges_at_small_radii(rollout):
    for radius in (1e-5, 1e-9):
        method = az.Paper(step_size=0.05, radius=radius, batch_size=8)
        options = {"rollout": rollout, "precision": "float32", "stop": az.Stop(gap=1e-6)}
        result = learn_small(method=method, engine=az.Simulated(), **options)
        assert (result.status, suboptimality(SMALL, result.gain) < 1e-6) == ("converged", True)
        assert (result.gain == result.gain.astype(np.float32)).all()


def test_a_sweep_is_sharded_matches_single_runs_and_isolates_divergence(monkeypatch):
    scan, devices = simulated._scan_many, set()

    def watched(*arguments):
        def call(*inputs):
            trace = scan(*arguments)(*inputs)
            devices.update(shard.device for shard in trace.finite.addressable_shards)
            return trace

        return call

    monkeypatch.setattr(simulated, "_scan_many", watched)
    options = {"engine": az.Simulated(workers=16), "rollout": "exact", "stop": az.Stop()}
    steps, seeds = [0.01, 1e3, 0.03], [4, 5, 6]
    grid = az.sweep(
        SMALL, step_sizes=steps, seeds=seeds, method=az.Paper(batch_size=8), tile=2, **options
    )
    assert devices == set(jax.devices())
    assert len(devices) == 2
    assert [{result.status for result in row} for row in grid] == [
        {"converged"},
        {"diverged"},
        {"converged"},
    ]
    for i, j in [(0, 0), (2, 2)]:
        alone = learn_small(
            method=az.Paper(step_size=steps[i], batch_size=8), seed=seeds[j], **options
        )
        assert (grid[i][j].updates, grid[i][j].seconds) == (alone.updates, alone.seconds)
        np.testing.assert_allclose(grid[i][j].gain, alone.gain, rtol=1e-7)


@pytest.mark.parametrize(
    "options", [{"method": "auto"}, {"engine": "threads"}, {"seeds": []}, {"seeds": 3}]
)
def test_a_bad_sweep_is_refused(options):
    with pytest.raises(az.InputError):
        az.sweep(SMALL, stop=budget(1), **options)


def test_a_missing_gpu_is_reported():
    if jax.default_backend() == "gpu":
        pytest.skip("this machine has a GPU")
    with pytest.raises(az.InputError, match=r"finds no GPU.*cuda"):
        learn_small(device="gpu")


@pytest.mark.parametrize("stop", [az.Stop(), az.Stop(max_updates=5)])
def test_a_run_is_not_said_to_have_had_no_rollout(stop):
    engine = az.Simulated(workers=8)
    problem = az.mass_spring_damper(1)
    result = az.learn(problem, method="paper", rollout="exact", engine=engine, stop=stop)
    assert result.rollouts > 0
    assert "no rollout" not in result.message.lower()
