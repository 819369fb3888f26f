"""The natural gradient's parts, each against NumPy."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import azopg_jax as az
from azopg_jax.jax_support.runtime import Runtime, jit
from azopg_jax.methods.natural_gradient.estimator import Pairs
from azopg_jax.methods.natural_gradient.geometry import Samples, noise_of
from azopg_jax.methods.natural_gradient.layers import LayerGeometry
from azopg_jax.methods.natural_gradient.observations import Standardisation, growth
from azopg_jax.methods.natural_gradient.state import Plateau
from azopg_jax.rollouts.base import Actors
from tests.environments import Linear, unstable
from tests.support import assemble

SIZES = np.array([1e4, 1e-3, 1.0])
MEANS = np.array([3e5, 0, -2.0])


@pytest.fixture(autouse=True)
def _in_float64():
    with Runtime("float64", None).active():
        yield


def samples_of(inputs):
    ones = jnp.ones(inputs.shape[1])
    return Samples(jnp.asarray(inputs), ones, ones)


def calibrated(**options):
    """A geometry that has seen inputs in mixed units, with weights that are not its first."""
    random = np.random.default_rng(0)
    problem = az.Environment(Linear(np.eye(3), np.ones((3, 2))), **options)
    geometry = LayerGeometry.of(assemble(problem, "auto")._info)
    weights, metric = geometry.first(problem.initial_gain.ravel())
    weights = [layer + 0.3 * random.normal(size=layer.shape) for layer in weights]
    inputs = (MEANS + SIZES * random.normal(size=(400, 3))).T
    observe = jit(LayerGeometry.observe)
    return (
        problem,
        geometry,
        weights,
        observe(geometry, weights, metric, samples_of(inputs), 0.1, 0.0, 0.0),
        inputs,
    )


def test_a_direction_depends_on_its_seed_alone_and_is_white():
    noise = np.asarray(noise_of(jnp.arange(4000), 7))
    assert noise_of(jnp.array([17, 3]), 7).T.tolist() == noise.T[[17, 3]].tolist()
    np.testing.assert_allclose(np.cov(noise), np.eye(7), atol=0.08)
    assert abs(np.mean(noise[:, 1:] * noise[:, :-1])) < 0.03


def test_a_seed_survives_single_precision():
    two, seeds = np.zeros((2, 2), np.float32), np.array([2**31 - 1, 123_456_789], np.int32)
    rows = Pairs(two, two, two, seeds, two[0], np.zeros((2, 2, 1, 3), np.float32)).rows()
    assert rows.dtype == np.float32
    assert Pairs.of(jnp.asarray(rows), 2).seeds.tolist() == seeds.tolist()


@pytest.mark.parametrize(
    "options",
    [{"policy": az.MLP(5, 4)}, {"policy": az.MLP(40)}, {"offset": True}, {}],
    ids=["fused", "dense", "offset", "gain"],
)
def test_rank_one_lanes_act_as_their_own_weights_would(options):
    problem, geometry, weights, metric, inputs = calibrated(**options)
    noise, signs = noise_of(jnp.arange(3), geometry.width), jnp.array([1.0, -1, 0])

    def in_lanes(geometry, weights, metric):
        actors = geometry.perturbed(weights, metric, 0.2, noise, signs)
        return actors.act(jax.tree.map(jnp.transpose, actors.own), jnp.asarray(inputs[:, :3]))

    found = jit(in_lanes)(geometry, weights, metric)
    for lane in range(3):
        change = geometry.change(metric, 0.2, noise, signs * np.eye(3)[lane])
        flat = np.asarray(geometry.flat(jax.tree.map(jnp.add, weights, change), metric))
        expected = problem.policy.act(problem.policy.unflatten(flat), inputs[:, lane])
        np.testing.assert_allclose(found[:, lane], expected, rtol=1e-6)


@pytest.mark.parametrize("options", [{"offset": True}, {}], ids=["offset", "gain"])
def test_the_radius_is_the_change_of_the_action_in_any_units(options):
    _, geometry, weights, metric, inputs = calibrated(**options)
    weights = jax.tree.map(np.zeros_like, weights)
    noise = noise_of(jnp.arange(400), geometry.width)
    actors = geometry.perturbed(weights, metric, 0.2, noise, jnp.ones(400))
    actions = actors.act(jax.tree.map(jnp.transpose, actors.own), jnp.asarray(inputs))
    assert np.sqrt(np.mean(np.square(actions))) == pytest.approx(0.2, rel=0.2)


def test_statistics_add_up_and_an_explosion_does_not_set_them():
    inputs = (MEANS + SIZES * np.random.default_rng(0).normal(size=(200, 3))).T
    found = Standardisation.unknown(3).including(samples_of(inputs[:, :100]), 1.0)
    found = found.including(samples_of(inputs[:, 100:]), 0.5)
    np.testing.assert_allclose(found, [inputs.mean(1), inputs.var(1)])
    inputs[:, 0] = 1e20
    assert (found.including(samples_of(inputs), 0.5).variance < 1.5 * found.variance).all()


def test_an_input_that_never_changes_is_ignored():
    found = Standardisation.unknown(2).including(samples_of(np.full((2, 7), [[0.1], [0]])), 1.0)
    assert found.folded(np.ones((1, 3)), True).tolist() == [[0, 0, 1]]


def test_exponential_growth_is_told_from_a_power_of_time():
    phases = np.linspace(0.005, 0.995, 100)
    found = [growth(samples_of(x[None]), jnp.asarray(phases)) for x in (1e8**phases, phases**3)]
    assert found == [pytest.approx(100, rel=0.01), pytest.approx(2.8, rel=0.05)]


@pytest.mark.parametrize(("fall", "stalls"), [(0.0, 1), (1.0, 0)])
@pytest.mark.parametrize("constant", [0, 1e6])
def test_a_window_is_a_stall_unless_its_fall_stands_out_from_the_noise(fall, stalls, constant):
    plateau = Plateau.new()
    for level in (constant, constant - fall):
        for noise in np.random.default_rng(0).normal(size=50):
            plateau = plateau.including(jnp.asarray(level + noise), jnp.zeros(()))
        plateau, _ = plateau.closed(1e-3)
    assert plateau.stalls == stalls


@pytest.mark.parametrize("plain", [True, False])
def test_a_lane_samples_its_own_episode_at_every_step_alike(plain):
    environment = unstable(episode_length=4)
    kernel = az.Environment(environment).rollouts(None, Runtime("float64", None))
    kernel = dataclasses.replace(kernel, plain=plain, tile=256)

    def run(kernel):
        actors = Actors.of(kernel.policy, jnp.zeros((1000, 2)))
        return kernel.sampled(actors, jnp.arange(1000), None, np.inf).samples[:, 0]

    samples = np.asarray(jit(run)(kernel))
    assert (abs(np.bincount(samples[:, -1].astype(int)) - 250) < 60).all()
    for seed, (*state, step) in enumerate(samples[:9]):
        first = environment.reset(jax.random.PRNGKey(seed)).x
        np.testing.assert_allclose(state, np.linalg.matrix_power(environment.A, int(step)) @ first)
