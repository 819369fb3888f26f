import dataclasses

import numpy as np
import pytest

import azopg_jax as az
from azopg_jax import assembly
from azopg_jax.jax_support.runtime import pytree, static
from azopg_jax.rollouts.base import Kernel
from tests.support import UNSTABLE, assert_accounted, published, random_problem, suboptimality

ALONE = az.Threads(workers=1)


def awkward_problem(seed):
    """Four states and two inputs, in one of several ways that defeat a constant step."""
    plain, random = random_problem(seed, 4, 2), np.random.default_rng(seed)
    A, B, scales = plain.A, plain.B, 10 ** random.uniform(-2, 2, (4, 1))
    return [
        plain,
        az.LQR(scales * A / scales.T, scales * B, 1, 1),
        az.LQR(scales * A, B, 1, 1),
        az.LQR(30 * (A - A.T), B, 1, 1),
        az.LQR(np.triu(A, 1), B, 1, 1),
        az.LQR(A, B, np.outer(A[0], A[0]), [1e-3, 1e2]),
    ][seed % 6]


@pytest.mark.parametrize("seed", range(36))
def test_random_stabilisable_plants_converge(seed):
    problem = awkward_problem(seed)
    result = az.learn(problem, seed=seed)
    assert result.status == "converged"
    assert suboptimality(problem, result.gain) <= 1e-3
    assert not result.record.staleness.any()
    assert_accounted(result)


@pytest.mark.parametrize("scale", [1e-6, 1e6])
@pytest.mark.parametrize("unit", ["time", "input", "cost"])
@pytest.mark.parametrize("rollout", ["exact", "diffrax"])
def test_units_do_not_matter(rollout, unit, scale):
    time, input_, cost = (scale if unit == name else 1 for name in ("time", "input", "cost"))
    problem = az.LQR(time * UNSTABLE.A, time * input_ * UNSTABLE.B, cost, cost * input_**2)
    result = az.learn(problem, rollout=rollout, engine=ALONE)
    assert result.status == "converged"
    assert suboptimality(UNSTABLE, input_ * result.gain) <= 1e-3


@pytest.mark.parametrize("tolerance", [0.1, 1e-9])
def test_the_tolerance_is_kept(tolerance):
    problem = az.LQR(UNSTABLE.A, UNSTABLE.B, 1, 1, initial_gain=[1e4, 1e3])
    result = az.learn(problem, method=az.Auto(tolerance=tolerance), engine=ALONE)
    assert result.status == "converged"
    assert suboptimality(problem, result.gain) <= tolerance
    assert (np.diff(result.history.cost) <= 0).all()


@pytest.mark.parametrize(
    "problem",
    [az.LQR(np.diag([1, -1]), [1, 1], [0, 1], 1), az.LQR(np.diag([0, -1]), [1, 1], 1, 1)],
    ids=["a mode that Q misses", "a bounded marginal mode"],
)
def test_modes_that_discounting_finds_hard(problem):
    result = az.learn(problem, engine=ALONE)
    assert result.status == "converged"
    assert suboptimality(problem, result.gain) <= 1e-3


@pytree
class Sealed(Kernel):
    """A kernel with the model shut in a closure, where no attribute leads to it."""

    simulate: object = static()

    def explain_failure(self):
        return "it is sealed"


def test_hiding_the_model_changes_nothing(monkeypatch):
    open_run = az.learn(UNSTABLE, engine=ALONE)
    make = az.LQR.rollouts

    def sealed(_, *arguments):
        kernel = make(UNSTABLE, *arguments)
        return Sealed(lambda *inputs, **options: kernel.simulate(*inputs, **options), tile=1)

    # Everything but the rollouts now believes in quite another plant.
    monkeypatch.setattr(az.LQR, "rollouts", sealed)
    hidden = az.learn(az.LQR(-np.eye(2), [1, 1], 1, 1), engine=ALONE)
    assert hidden.optimal_cost != open_run.optimal_cost
    assert (hidden.status, hidden.updates) == ("converged", open_run.updates)
    assert hidden.rollouts == open_run.rollouts
    np.testing.assert_allclose(hidden.gain, open_run.gain, rtol=1e-9)


def test_it_says_so_when_it_cannot_stabilise(monkeypatch):
    monkeypatch.setattr(assembly, "checked_optimum", lambda problem: None)
    result = az.learn(az.LQR(np.diag([1, -1]), [0, 1], 1, 1), engine=ALONE)
    assert (result.status, result.cost) == ("diverged", np.inf)
    assert "No stabilising gain" in result.message


def test_a_budget_ends_it_honestly():
    whole = az.learn(UNSTABLE, engine=ALONE)
    verified = int(np.isfinite(whole.history.measured_cost).argmax())
    early = az.learn(UNSTABLE, engine=ALONE, stop=az.Stop(max_updates=verified - 1))
    late = az.learn(UNSTABLE, engine=ALONE, stop=az.Stop(max_updates=verified))
    assert (early.status, late.status) == ("diverged", "stopped")
    assert "max_updates" in early.message
    assert late.cost == pytest.approx(whole.history.measured_cost[verified])


def test_inexact_rollouts_never_give_a_false_converged():
    loose = dataclasses.replace(az.Diffrax(), rtol=0.3, atol=0.3)
    result = az.learn(UNSTABLE, method=az.Auto(tolerance=1e-10), rollout=loose, engine=ALONE)
    assert (result.status, "too inexact" in result.message) == ("stopped", True)
    assert 1e-10 < suboptimality(UNSTABLE, result.gain) < 0.01


def test_an_asynchronous_run_replays():
    result = az.learn(awkward_problem(0))
    np.testing.assert_allclose(az.replay(awkward_problem(0), result)[-1], result.gain, rtol=1e-12)


@pytest.mark.parametrize("name", ["carex2_3_scaled_integrator", "ctdsx2_5_pendula2"])
def test_published_plants(name):
    problem = az.load_plant(published(f"plants/{name}.npz"))
    result = az.learn(problem, engine=ALONE if problem.n == 2 else None)
    assert result.status == "converged"
    assert suboptimality(problem, result.gain) <= 1e-3


@pytest.mark.parametrize("rollout", ["exact", "diffrax"])
def test_a_cost_that_rewards_the_unstable_mode(rollout):
    result = az.learn(az.LQR(1, 1, -0.5, 1), rollout=rollout, engine=ALONE)
    assert result.status == "converged"
    assert result.gain.item() == pytest.approx(1 + np.sqrt(0.5), rel=1e-3)


def test_random_indefinite_costs():
    solved = 0
    for seed in range(40):
        plain = random_problem(seed, 4, 2)
        problem = az.LQR(plain.A, plain.B, plain.Q - 5 * np.eye(4), plain.R, plain.N)
        try:
            best = az.cost(problem, az.optimal_gain(problem))
        except az.InputError:
            continue
        result, solved = az.learn(problem, engine=ALONE), solved + 1
        assert (result.status, result.cost) == ("converged", pytest.approx(best, rel=1e-3)), seed
    assert solved > 15


@pytest.mark.parametrize("barrier", [False, True])
def test_spare_estimates_cost_slow_workers_no_turn_until_the_last_steps(barrier):
    problem = az.mass_spring_damper()  # 32 entries, which is two turns of 16 workers.
    result = az.learn(problem, engine=az.Simulated(workers=16, barrier=barrier))
    sizes = (result.record.worker >= 0).sum(axis=1)
    assert (result.status, sizes[0], sizes[-1]) == ("converged", 32, 37)
    np.testing.assert_allclose(result.gain, az.optimal_gain(problem), atol=1e-3)
    np.testing.assert_allclose(az.replay(problem, result)[-1], result.gain, atol=1e-9)


def test_large_plants_converge_on_shared_directions_even_if_every_gramian_has_rank_one():
    B = np.random.default_rng(0).standard_normal((27, 3))
    for problem in (az.LQR(-np.eye(27), B, 1, 1), random_problem(1, 27, 3)):
        result = az.learn(problem)
        assert (result.status, suboptimality(problem, result.gain) < 1e-3) == ("converged", True)
    np.testing.assert_allclose(az.replay(problem, result)[-1], result.gain, rtol=1e-6)
