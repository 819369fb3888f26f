import functools
import os

import jax
import numpy as np
import pytest
import scipy.linalg

import azopg_jax as az
from azopg_jax.jax_support.runtime import _COMPILER_OPTIONS, Runtime, jit
from azopg_jax.rollouts.gramians import Span
from tests.rollouts.test_units import rescaled
from tests.support import PAPER, SMALL, random_problem, truncated_cost

AS_SHIPPED = _COMPILER_OPTIONS | {"xla_backend_optimization_level": 3}
if "fusion_emitters" in os.environ["XLA_FLAGS"]:
    AS_SHIPPED["xla_cpu_use_fusion_emitters"] = True
KERNELS = [az.Exact(), az.Diffrax()]
both_kernels = pytest.mark.parametrize("settings", KERNELS, ids=["exact", "diffrax"])


@functools.partial(jax.jit, compiler_options=AS_SHIPPED)
def _simulate(kernel, gains, directions, states, radius, span):
    return kernel.simulate(gains, directions, states[..., None], radius, span)


_fan = jit(lambda kernel, *arguments: kernel.fan(*arguments))


def simulate(problem, settings, *batch, radius=1e-5, horizon=100, discount=0, precision="float64"):
    runtime = Runtime(precision, None)
    with runtime.active():
        span = Span(*map(runtime.put, (horizon, discount, 0, np.inf)))
        kernel = problem.rollouts(settings, runtime)
        return jax.device_get(_simulate(kernel, *map(runtime.put, (*batch, radius)), span))


def batch(problem, gain, size=32):
    random = np.random.default_rng(0)
    directions = random.standard_normal((size, problem.m, problem.n))
    return gain + 0 * directions, directions, random.standard_normal((size, problem.n))


def expected(problem, gains, directions, states, radius=1e-5, horizon=100):
    plus, minus = (
        np.array([truncated_cost(problem, K, x, horizon) for K, x in zip(Ks, states, strict=True)])
        for Ks in (gains + radius * directions, gains - radius * directions)
    )
    return (plus + minus) / 2, (plus - minus) / (2 * radius)


def assert_matches(outcome, costs, slopes, tolerance=1e-6):
    np.testing.assert_allclose(outcome.cost, costs, rtol=tolerance)
    assert np.linalg.norm(outcome.slope - slopes) < tolerance * np.linalg.norm(slopes)


@both_kernels
@pytest.mark.parametrize("share", [0, 0.5, 0.97])
@pytest.mark.parametrize(("radius", "horizon"), [(1e-5, 100), (0.01, 1.7)])
def test_the_quotient_matches_the_closed_form(settings, share, radius, horizon):
    data = batch(PAPER, share * az.optimal_gain(PAPER))
    outcome = simulate(PAPER, settings, *data, radius=radius, horizon=horizon)
    assert_matches(outcome, *expected(PAPER, *data, radius, horizon))


@both_kernels
def test_a_cross_term_and_an_unstable_gain_get_their_true_truncated_cost(settings):
    problem = random_problem(3, 8, 4)
    data = batch(problem, 0)
    assert az.cost(problem, 0) == np.inf
    assert_matches(
        simulate(problem, settings, *data, horizon=5), *expected(problem, *data, horizon=5)
    )


@both_kernels
def test_a_tiny_radius_loses_nothing(settings):
    data = batch(PAPER, 0)
    assert_matches(simulate(PAPER, settings, *data, radius=1e-14), *expected(PAPER, *data))


@both_kernels
def test_a_discount_shifts_the_poles_and_the_gramian_gives_the_cost(settings):
    data = batch(PAPER, 0)
    shifted = az.LQR(PAPER.A - 0.3 * np.eye(8), PAPER.B, 1, 1)
    outcome = simulate(PAPER, settings, *data, discount=0.3)
    assert_matches(outcome, *expected(shifted, *data))
    np.testing.assert_allclose(np.trace(outcome.gramian, axis1=1, axis2=2), outcome.cost, 1e-6)


@both_kernels
def test_bad_rollouts_are_marked_and_spare_the_others(settings):
    gains, directions, states = batch(PAPER, 0)
    gains[0], gains[1], gains[2] = np.nan, -50, 1e200
    gains[3] = 1e7 * np.eye(4, 8, 4)  # Stable, but too stiff for an explicit solver.
    if settings == az.Diffrax():
        gains[3] += 1e7 * np.eye(4, 8)
    outcome = simulate(PAPER, settings, gains, directions, states)
    bad = 4 if settings == az.Diffrax() else 3
    assert not np.isfinite(outcome.cost[:bad]).any()
    assert np.isnan(outcome.slope[:bad]).all()
    rest = jax.tree.map(lambda part: part[4:], outcome)
    assert_matches(rest, *expected(PAPER, gains[4:], directions[4:], states[4:]))


@pytest.mark.parametrize("settings", [az.Exact(), az.Diffrax(solver="kvaerno5")], ids=str)
def test_a_stiff_plant(settings):
    problem = az.LQR([[-1e7, 1e7], [0, -0.05]], [1, 1], 1, 1)
    data = batch(problem, 0, size=4)
    outcome = simulate(problem, settings, *data, radius=1e-3)
    assert_matches(outcome, *expected(problem, *data, radius=1e-3), tolerance=1e-5)


def test_one_of_diffraxs_own_solvers():
    data = batch(SMALL, 0, size=4)
    assert_matches(simulate(SMALL, az.Diffrax(solver="tsit5"), *data), *expected(SMALL, *data))


@pytest.mark.parametrize(("settings", "n", "size"), [(az.Exact(), 40, 3), (az.Diffrax(), 14, 19)])
def test_larger_plants_are_tiled(settings, n, size):
    problem = az.mass_spring_damper(n // 2)
    data = batch(problem, 0, size)
    assert_matches(simulate(problem, settings, *data), *expected(problem, *data))


@both_kernels
def test_float32_has_no_cancellation(settings):
    data = batch(SMALL, 0)
    outcome = simulate(SMALL, settings, *data, radius=1e-7, precision="float32")
    assert outcome.slope.dtype == np.float32
    assert_matches(outcome, *expected(SMALL, *data), tolerance=2e-5)


@pytest.mark.parametrize(
    ("problem", "settings"),
    [(PAPER, az.Exact()), (PAPER, az.Diffrax()), (az.pendulum(), az.Diffrax())],
)
def test_kernels_export_for_cuda_with_no_host_callback(problem, settings, monkeypatch):
    monkeypatch.setattr(Runtime, "on_cpu", False)
    runtime = Runtime("float64", None)
    with runtime.active():
        kernel = problem.rollouts(settings, runtime)
        assert (kernel.fused, kernel.tile) == (False, 8192)  # As a GPU gets it.
        export = jax.export.export(jax.jit(kernel.pairs), platforms=["cuda"])
        flat = (array.reshape(len(array), -1) for array in batch(problem, 0))
        module = export(*flat, 1e-5, 100.0).mlir_module()
    assert "stablehlo.while" in module
    assert "custom_call" not in module  # A host callback would be one.


@pytest.mark.parametrize("horizon", [1.7, 300])
def test_a_fan_gives_each_state_its_own_pair(horizon):
    plain = random_problem(0, 27, 2)
    units = 10.0 ** np.random.default_rng(0).uniform(-3, 3, 27)
    problem = az.LQR(plain.A - 7 * np.eye(27), plain.B, plain.Q, plain.R, plain.N)
    gains, directions, states = batch(problem, 0.01, size=5)
    directions[:] = directions[0]
    with (runtime := Runtime("float64", None)).active():
        kernel = rescaled(problem, units).rollouts(az.Exact(), runtime)
        given = gains[0] / units, directions[0] / units, states * units, 1e-5
        span = Span(runtime.put(horizon))
        outcome = jax.device_get(_fan(kernel, *map(runtime.put, given), span))
    assert_matches(outcome, *expected(problem, gains, directions, states, horizon=horizon))
    M, start = problem.A - problem.B @ gains[0], np.outer(states[4], states[4])
    final = scipy.linalg.expm(M * horizon)
    gramian = scipy.linalg.solve_continuous_lyapunov(M, final @ start @ final.T - start)
    np.testing.assert_allclose(outcome.gramian[4] / np.outer(units, units), gramian, atol=1e-9)
