"""No rollout is made outside the bounds, and a minimum on one is found and named."""

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import azopg_jax as az
from tests.methods.search.parts import Lab
from tests.release.stored import cart
from tests.support import bowl

ALONE = az.Threads(workers=1)
METHODS = {
    "auto": az.Auto(),
    "three starts": az.Auto(starts=3),
    "paper": az.Paper(step_size=0.05),
    "one point": az.Paper(step_size=0.02, radius=0.01, batch_size=16, estimator="one_point"),
}


@pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)
def test_a_minimum_on_a_bound_is_converged_and_named(method):
    def guarded(gain, *rest):
        assert gain[0, 0] >= 0 and gain[0, 1] >= -0.7  # noqa: PT018
        return bowl(gain, *rest)

    plant = az.Simulator(guarded, [0, 0], bounds=([0, -0.7], None))
    result = az.learn(plant, method=method, engine=ALONE, stop=az.Stop(max_rollouts=20_000))
    assert (result.status, result.failures.total) == ("converged", 0)
    assert result.gain.tolist() == [[pytest.approx(1, abs=0.3), pytest.approx(-0.7, abs=0.01)]]
    if method is not METHODS["one point"]:
        assert result.cost == pytest.approx(1 + 1.3**2, rel=5e-3)
    assert ("K[0, 1] is on its lower bound of -0.7" in result.message) == (
        result.gain[0, 1] == -0.7
    )
    assert isinstance(method, az.Paper) or result.gain[0, 1] == -0.7


@pytest.mark.parametrize("method", [az.Auto(), az.Paper(step_size=0.2, horizon=10)], ids=str)
def test_dynamics_never_see_a_gain_outside_them(method, tmp_path):
    def field(t, x, u):  # The best gain would be 2.41. Beyond the bound, the rollout fails.
        return jnp.where(jnp.abs(u) <= 2 * jnp.abs(x) * (1 + 1e-12), x + u, jnp.nan)

    plant = az.Dynamics(field, 1, 1, initial_gain=1.5, initial_states=[1, -1], bounds=(-2, 2))
    result = az.learn(
        plant, method=method, stop=az.Stop(max_updates=60), output=tmp_path, plots=False
    )
    assert (result.gain.item(), result.failures.errors) == (2, 0)
    assert result.cost == pytest.approx(2.5, rel=1e-3)
    plant.bounds = None
    with pytest.raises(az.InputError, match="in its bounds"):
        az.resume(tmp_path, plant)


def test_an_environment():
    result = az.learn(az.Environment(cart, bounds=(0, 1)), engine=ALONE)
    assert (result.status, result.gain.tolist()) == ("converged", [[1, 1]])


def test_the_command(command, tmp_path):
    (tmp_path / "rig.py").write_text("def f(K, x, t): return 1 + ((K - 2) ** 2).sum()")
    (tmp_path / "high.csv").write_text("1.5,3.0\n")
    plant = "plant=simulator", "plant.function=rig.py:f", "plant.initial_gain=[0,0]", "plots=false"
    for bounds in ("[0,[1.5,null]]", "[null,high.csv]"):
        code, said = command(*plant, "method=auto", f"plant.bounds={bounds}")
        assert (code, "K[0, 0] is on its upper bound of 1.5." in said) == (0, True)
    assert command(*plant, "plant.bounds=[1,2]")[0] == 2


@pytest.mark.parametrize(
    ("bounds", "message"),
    [
        ((1, None), r"initial gain has K\[0, 0\] = 0, outside its bounds of 1 and inf"),
        ((1, -1), "no room"),
        (([0, 0, 0], [0, 1, 1]), r"K\[0, 0\].*pattern"),
        ([(0, 1)] * 3, r"Give \(low, high\).*zip"),
        (5, r"Give \(low, high\)"),
        ((np.nan, 1), "lower bound is nan"),
        ((0, "high"), "upper bound is 'high'"),
        ((0, [1, 2]), "a vector of 2, and the gain is 1×3"),
    ],
)
def test_bad_bounds_are_refused(bounds, message):
    with pytest.raises(az.InputError, match=message):
        az.Simulator(bowl, [0, 0, 0], bounds=bounds)


def test_nor_is_a_rollout_made_outside_them_on_request_or_by_a_wide_radius():
    plant = az.Simulator(bowl, [0, 0], bounds=scipy.optimize.Bounds(-1, 1))
    with pytest.raises(az.InputError, match="outside its bounds"):
        az.rollout_costs(plant, [2, 0], [0, 0])
    with pytest.raises(az.InputError, match="Lower the radius"):
        az.learn(plant, method=az.Paper(radius=1))


def drawn_problem(seed):
    """A bowl, a cone or a staircase in random units, with bounds, a start, and perhaps a wall."""
    random = np.random.default_rng(seed)
    d = random.integers(1, 5)
    unit, best = 10 ** random.uniform(-4, 4, d), random.normal(0, 2, d)
    low, high = np.sort(random.normal(0, 2, (2, d)), axis=0)
    start = np.choose(random.integers(3, size=d), [low, high, random.uniform(low, high)])
    low, high = (
        np.where(random.random(d) < 0.3, end * np.inf, at) for end, at in ((-1, low), (1, high))
    )
    mix, kind = np.eye(d) + 0.3 * random.normal(size=(d, d)), random.integers(4)
    normal, wall = random.normal(size=d), random.choice([0, 0, np.inf, np.nan, 1e9])
    margin, scale = random.choice([0, 1]), 10 ** random.uniform(-5, 5)

    def smooth(k):
        return 1 + np.sum((mix @ (k - best)) ** 2)

    def cost(gain, state=None, horizon=None):
        k = gain.ravel() / unit
        if wall and normal @ (k - start) > margin + 1e-9:
            return wall * scale
        return (
            scale
            * [smooth(k), smooth(k), 1 + np.abs(mix @ (k - best)).sum(), round(smooth(k), 1)][kind]
        )

    least = None
    if kind < 2 and not wall:
        least = scale * (
            1 + 2 * scipy.optimize.lsq_linear(mix, mix @ best, (low, high), "bvls").cost
        )
    return cost, start * unit, (low * unit, high * unit), int(10 ** random.uniform(0.5, 3.3)), least


@pytest.mark.parametrize("first", range(0, 120, 30))
def test_whatever_the_bounds_start_units_wall_and_budget(first):
    for seed in range(first, first + 30):
        cost, start, (low, high), budget, least = drawn_problem(seed)
        lab = Lab(cost, start, bounds=(low, high), seed=seed)
        ending, gain, reported, *_ = lab.learn(budget)
        tried = np.array([call[0] for call in lab.calls] + [gain])
        assert ((low <= tried) & (tried <= high)).all(), seed
        assert cost(gain) <= cost(start), seed
        assert np.isnan(reported) or reported == cost(gain), seed
        assert ending.status in ("converged", "stopped"), seed
        if least and ending.status == "converged":
            assert cost(gain) < 1.001 * least, seed
