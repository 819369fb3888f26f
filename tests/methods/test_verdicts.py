"""A result claims only what calls have shown, however its problem is stated."""

import re
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import azopg_jax as az
from experiments.truth import disguises, plants, runs
from tests.environments import Linear

ONE = az.Threads(workers=1)
FORMS = "costs", "signals", "compiled", "Simulator"


def learn(problem, calls=None, seed=0):
    return az.learn(problem, method="auto", engine=ONE, stop=az.Stop(max_rollouts=calls), seed=seed)


def posed(form, residuals, guess, bounds=None):
    """One plus the squares of the residuals, which must suit NumPy and JAX."""

    def cost(x):
        return 1 + sum(part**2 for part in residuals(x))

    if form == "Simulator":
        return az.Simulator(lambda gain, state, horizon: cost(gain[0]), guess, bounds=bounds)
    if form == "signals":
        return az.Tuning(lambda x: np.r_[*residuals(x), 1], guess, bounds=bounds, cost="squares")
    return az.Tuning(cost, guess, bounds=bounds, compiled=form == "compiled")


def assert_solved(result, least=1.0):
    assert (result.status, result.cost) == ("converged", pytest.approx(least, rel=1e-3))


@pytest.mark.parametrize(("least", "penalty"), [(0.01, 1e9), (3e-6, 1e30)])
def test_a_penalty_round_the_guess_does_not_make_its_cost_zero(least, penalty):
    def simulate(x):
        return (
            penalty
            if abs(x - 1).max() > 0.35
            else least * (1 + 100 * np.sum((x - [1.1, 0.9]) ** 2))
        )

    assert_solved(learn(az.Tuning(simulate, [1.0, 1.0])), least)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    ("guess", "bounds"),
    [
        ([0, 0], (-1e7, 1e7)),
        ([0, 0], (-1e20, 1e20)),
        ([1e-8, 1], None),
        ([1e-15, 1e-10], (-9, 1e9)),
    ],
)
def test_huge_bounds_and_tiny_guesses_spoil_nothing(form, guess, bounds):
    assert_solved(learn(posed(form, lambda x: [x[0] - 3, x[1] + 1], guess, bounds)))


def test_a_tiny_guess_is_as_quick_as_zero():
    for guess in (0, 1e-8, 1e-15):
        problem = posed("signals", lambda x: [x[0] - 5, x[1] - 2], [guess, 1])
        assert learn(problem, 20).cost < 1.05


@pytest.mark.parametrize(
    ("seed", "weights"), [(1, [1, 1e2, 1e4]), (7, [1, 1e2, 1e4]), (0, [1e4, 3, 1, 500])]
)
def test_stiff_least_squares_get_their_minimum(seed, weights):
    random, d = np.random.default_rng(seed), len(weights)
    A = np.diag(weights) @ np.linalg.qr(random.normal(size=(d, d)))[0]
    best = random.uniform(1, 3, d)
    assert_solved(learn(posed("signals", lambda x: A @ (x - best), np.ones(d)), 600))


@pytest.mark.parametrize("limits", [[np.positive, np.negative], [np.abs]], ids=["two", "one"])
@pytest.mark.parametrize("guess", [[0.5, 0.5], [1.0, 0.5]], ids=["met", "missed"])
def test_an_equality_is_solved_or_a_band_is_advised(limits, guess):
    both = {str(i): lambda x, limit=limit: limit(x.sum() - 1) for i, limit in enumerate(limits)}
    cost = lambda x: 1 + np.sum((x - [3, 1]) ** 2)  # noqa: E731
    result = learn(az.Tuning(lambda x: x, guess, cost=cost, constraints=both), 200)
    if result.status == "converged":
        assert result.cost == pytest.approx(5.5, rel=1e-3)
    else:
        assert "band" in result.message


@pytest.mark.parametrize("form", FORMS)
def test_an_idle_parameter_comes_back_at_its_guess_and_is_named(form):
    result = learn(
        posed(form, lambda x: [x[0] - 3, 2 * (x[2] - x[0]), 0 * x[1]], [1, 0.25, 1]), seed=1
    )
    assert_solved(result)
    assert result.gain[0, 1] == 0.25
    assert re.search(r"(x\[1\]|K\[0, 1\]) has no effect", result.message)


@pytest.mark.parametrize(
    ("form", "calls"), [("costs", 40), ("signals", 25), ("compiled", 200), ("Simulator", 40)]
)
def test_an_idle_parameter_comes_back_when_the_budget_ends_too(form, calls):
    result = learn(posed(form, lambda x: [x[0] - 3, x[2] - x[0]], [1, 0.25, 1]), calls)
    assert (result.status, result.gain[0, 1]) == ("stopped", 0.25)


@pytest.mark.parametrize("guess", [True, [0.5, np.False_], az.Parameter(False, 0, 1)])
def test_a_switch_is_refused(guess):
    with pytest.raises(az.InputError, match="tune once for each of its values"):
        az.Tuning(lambda on: 1.0, {"on": guess})


@pytest.mark.parametrize("form", ["costs", "compiled", "Simulator"])
@pytest.mark.parametrize("shape", ["well", "parabola"])
def test_a_bounded_cost_that_begins_near_zero_has_not_run_away(form, shape):
    exp = jnp.exp if form == "compiled" else np.exp
    cost = (lambda k: -exp(-((k - 8) ** 2))) if shape == "well" else lambda k: k * (k - 16) / 64
    guess, bounds = ([1.0], (0, 20)) if shape == "well" else ([1e-13], None)
    if form == "Simulator":
        problem = az.Simulator(lambda gain, state, horizon: cost(gain.item()), guess, bounds=bounds)
    else:
        problem = az.Tuning(lambda k: cost(k[0]), guess, bounds=bounds, compiled=form == "compiled")
    assert_solved(learn(problem), -1)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("chance", "heavy"), [(0.2, 3), (0.3, 5)])
def test_a_rare_load_behind_the_seed_is_in_the_cost_and_the_constraint(seed, chance, heavy):
    def simulate(kp, seed):
        load = heavy if np.random.default_rng(seed).random() < chance else 1
        return {"error": kp - load, "peak": kp * load}

    terms = {
        "cost": lambda s: 1 + s["error"] ** 2,
        "constraints": {"peak": lambda s: s["peak"] - 2},
    }
    result = learn(az.Tuning(simulate, {"kp": 0.3}, **terms), 300, seed)
    kp = result.parameters["kp"]
    assert kp == pytest.approx(2 / heavy, rel=0.03)
    assert result.constraints["peak"] == pytest.approx(heavy * kp - 2)
    mean = 1 + (1 - chance) * (kp - 1) ** 2 + chance * (kp - heavy) ** 2
    assert abs(result.cost - mean) < 3 * result.cost_error
    assert re.search(r"over \d+ fresh seeds", result.message)


@pytest.mark.parametrize("seed", range(3))
def test_a_simulator_that_takes_a_seed_is_random_though_its_first_calls_agree(seed):
    def simulate(gain, state, horizon, seed):
        return 1 + (gain.item() - (5 if np.random.default_rng(seed).random() < 0.1 else 1)) ** 2

    result = learn(az.Simulator(simulate, [0]), 20_000, seed)
    k = result.gain.item()
    assert k == pytest.approx(1.4, abs=0.25)
    assert abs(result.cost - (1 + 0.9 * (k - 1) ** 2 + 0.1 * (k - 5) ** 2)) < 3 * result.cost_error
    assert "fresh seeds" in result.message


class Loaded(NamedTuple):
    obs: jax.Array
    reward: float
    done: bool
    load: jax.Array


class RareLoad:
    action_size, episode_length = 1, 5

    def __init__(self, chance):
        self.chance = chance

    def reset(self, key):
        return Loaded(
            jnp.ones(1), 0.0, False, jnp.where(jax.random.uniform(key) < self.chance, 5, 1)
        )

    def step(self, state, action):
        return state._replace(reward=-1 - (action[0] - state.load) ** 2)


@pytest.mark.parametrize(("chance", "budget"), [(0.2, 10_000), (0.2, 30_000), (0.05, 200_000)])
def test_an_environment_with_a_rare_load_is_not_taken_for_deterministic(chance, budget):
    for seed in range(3):
        result = learn(az.Environment(RareLoad(chance)), budget, seed)
        action = -result.gain.item()
        mean = 5 * (1 + (1 - chance) * (action - 1) ** 2 + chance * (action - 5) ** 2)
        assert abs(result.cost - mean) < 4 * result.cost_error
        assert action == pytest.approx(1 + 4 * chance, abs=0.7)


@pytest.mark.parametrize(("budget", "spread"), [(100, 0.03), (400, 0.03), (1000, 0.1)])
def test_a_seeded_design_is_measured_at_the_end_and_keeps_a_margin(budget, spread):
    def simulate(x, seed):
        noise = spread * np.random.default_rng(seed).normal(size=3)
        return {"e": x - 2 + noise[:2], "g": x.sum() - 3 + noise[2]}

    terms = {"cost": lambda s: 1 + s["e"] @ s["e"], "constraints": {"g": lambda s: s["g"]}}
    margins = []
    for seed in range(3):
        result = learn(az.Tuning(simulate, [0.3, 0.3], **terms), budget, seed)
        mean = 1 + 2 * spread**2 + np.sum((result.parameters - 2) ** 2)
        assert abs(result.cost - mean) < 4 * result.cost_error
        margins.append((3 - result.parameters.sum()) / spread)
    assert 1.5 < np.median(margins) < 6


@pytest.mark.parametrize(("budget", "spread"), [(5000, 0.1), (40_000, 0.1), (40_000, 0.3)])
def test_a_compiled_noisy_constraint_is_kept_with_a_margin(budget, spread):
    problem = az.Tuning(
        lambda k, key: k + spread * jax.random.normal(key),
        {"k": 0.1},
        cost=lambda s: 1 + (s - 3) ** 2,
        constraints={"c": lambda s: s - 2},
        compiled=True,
    )
    found = [learn(problem, budget, seed).parameters["k"] for seed in range(3)]
    assert all(1.5 * spread < 2 - k < 6 * spread for k in found)


@pytest.mark.parametrize("wall", [0.0, 1.0], ids=["along an axis", "oblique"])
def test_a_wall_that_the_cost_falls_away_from_is_left(wall):
    def simulate(gain, state, horizon):
        a, b = gain[0]
        assert a >= 0
        assert b >= wall * a
        return 1 + 8 * (a - 2 * b + 2) ** 2 + 0.3 * (a + b - 4) ** 2 * (1 + a**2)

    for seed in range(3):
        assert_solved(learn(az.Simulator(simulate, [0, 0]), seed=seed))


def pi_loop(lags, onset, weight):
    """A PI loop on three lags, whose load comes late. Gives its simulator and its A matrix."""

    def matrix(gain):
        A = np.zeros((6, 6))  # The lags, the integral, the set point and the load.
        A[0] = lags[0] * np.array([-1, 0, -gain[0], -gain[1], gain[0], 1])
        A[1, :2] = lags[1], -lags[1]
        A[2, 1:3] = lags[2], -lags[2]
        A[3, [2, 4]] = 1, -1
        return A

    def simulate(gain, state, horizon):
        A = matrix(gain[0])
        outputs = np.array([A[3], weight**0.5 * (A[0] / lags[0] + [1, 0, 0, 0, -1, 0])])
        x, cost = np.array([0, 0, 0, 0, 0.1, 0]), 0.0
        for span in (min(horizon, onset), max(horizon - onset, 0)):
            step, W = scipy.linalg.expm(A * span / 2**12), outputs.T @ outputs * span / 2**12
            for _ in range(12):
                W, step = W + step.T @ W @ step, step @ step
            x, cost = step @ x + np.eye(6)[5], cost + x @ W @ x
        return cost if np.isfinite(cost) else np.inf

    return simulate, lambda gain: matrix(gain[0])[:4, :4]


@pytest.mark.parametrize("seed", range(4))
def test_a_small_budget_returns_no_unstable_gain_for_a_stable_one(seed):
    random = np.random.default_rng(seed)
    for budget in range(20, 130, 10):
        simulate, matrix = pi_loop(random.uniform(0.5, 3, 3), random.uniform(5, 15), 1e-5)
        with np.errstate(all="ignore"):
            result = learn(az.Simulator(simulate, [0.5, 0.1]), budget)
        assert np.linalg.eigvals(matrix(result.gain)).real.max() < 1e-3


@pytest.mark.usefixtures("optimised")
@pytest.mark.parametrize(
    ("A", "B", "steps"),
    [
        ([[1, 0.05], [0.5, 1]], [[0], [0.05]], 200),
        ([[1, 0.05], [0.5, 1]], [[0], [0.05]], 3000),
        ([[2, 1], [0, -1.5]], [[0.3], [1]], 500),
    ],
)
def test_an_unstable_environment_is_solved_however_long_its_episodes(A, B, steps):
    environment = Linear(A, B, episode_length=steps)
    result = learn(az.Environment(environment), 100_000)
    assert environment.excess(result.gain) < 0.05


@pytest.mark.usefixtures("optimised")
@pytest.mark.parametrize("A", [[[0, 1], [0, 0]], [[0.3, 2], [-1, 0.2]]])
def test_process_noise_and_an_exploding_episode_do_not_stop_a_run_short(A):
    plant = plants.Plant(np.array(A, float), np.array([[0.0], [1]]), steps=500, noise=0.1)
    task = plants.pose("Environment", plant, disguises.Disguise())
    assert max(task.gap(learn(task.problem, 20_000, seed).gain) for seed in range(4)) < 0.05


@pytest.mark.usefixtures("optimised")
@pytest.mark.parametrize("seed", range(7_300_089, 7_300_113))
def test_a_sample_of_drawn_problems_gets_no_false_claim(seed):
    """These seeds draw every kind of problem, and none that is slow. `make truth` has the rest."""
    with np.errstate(all="ignore"):
        run = runs.run(seed, disguised=True)
    assert not run.false, run
    assert run.is_random or run.reported_truly, run
    assert run.status == "converged" or run.is_random or run.reached, run
