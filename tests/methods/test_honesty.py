"""What a result from costs alone says is true, however the run ended."""

import re

import numpy as np
import pytest

import azopg_jax as az
from azopg_jax.methods.costs_only.termination import Termination
from azopg_jax.runs import archive
from experiments.black_boxes import simulator, value_matrix
from tests.methods.search.parts import Lab, first_order, of_gain
from tests.methods.test_costs_only import ALONE, stated_horizon
from tests.release.records import spoiled
from tests.support import TARGET, UNSTABLE, bowl, budget


def learn(function, gain, calls=None, method="auto", seed=0, **options):
    plant, stop = az.Simulator(function, gain, **options), az.Stop(max_rollouts=calls)
    return az.learn(plant, method=method, engine=ALONE, stop=stop, seed=seed)


def test_a_start_on_a_wall_walks_off_it():
    result = learn(
        of_gain(lambda a, b: 1 + (a - 2) ** 2 + (b - 3) ** 2 if min(a, b) >= 0 else np.inf), [0, 0]
    )
    assert (result.status, result.cost) == ("converged", pytest.approx(1, rel=1e-3))


@pytest.mark.parametrize("start", [0.0, 0.2], ids=["from zero", "from a guess"])
@pytest.mark.parametrize("onset", [5, 300])
@pytest.mark.parametrize("given", [False, True])
def test_a_late_disturbance_is_no_instability(start, onset, given):
    def cost(gain, state, horizon):
        k = gain.item()  # Until it comes, there is only a slight drift, which wants a high gain.
        drift = 1e-10 * min(horizon, onset) ** 3 / (1 + k * k)
        return drift + first_order(gain, [1], max(horizon - onset, 0))

    result = learn(cost, [start], 400, az.Auto(horizon=5 * onset if given else None))
    assert result.status != "diverged"
    # So few calls do not reach a disturbance that is 300 s away and that nothing foretells.
    horizon = 5 * onset if given or onset == 5 else stated_horizon(result)
    assert cost(result.gain, None, horizon) <= cost(np.array(start), None, horizon)


@pytest.mark.usefixtures("optimised")
def test_a_stable_gain_is_not_called_diverged_for_want_of_updates():
    assert az.learn(az.pendulum(), method=az.Auto(horizon=20), stop=budget(2)).status == "stopped"
    assert az.learn(simulator(UNSTABLE), method="auto", stop=budget(0)).status == "diverged"


@pytest.mark.parametrize("calls", [12, 30, 50, 200])
def test_the_best_gain_measured_is_returned_and_few_calls_are_repeats(calls):
    def rough(gain, state, horizon):
        seen.append((gain.tobytes(), state.tobytes(), horizon))
        costs.append(bowl(gain, state, horizon) * (1 + 0.3 * np.sin(1e4 * gain.sum())))
        return costs[-1]

    seen, costs = [], []
    result = learn(rough, [0, 0], calls)
    assert (result.cost, result.cost_error) == (min(costs), 0)
    assert len(seen) - len(set(seen)) == 1  # The one that shows that calls repeat.


@pytest.mark.parametrize("calls", [30, 60, 200, 1000])
def test_at_a_budgets_end_the_cost_and_its_error_hold_for_the_horizon_that_is_named(calls):
    plant, misses = az.LQR(-np.eye(3) + np.eye(3, k=1), np.ones(3), 1, 1), 0
    for seed in range(6):
        ending, gain, cost, error, *_ = Lab(simulator(plant).function, [0, 0, 0], seed=seed).learn(
            calls
        )
        horizon = 1e3 if ending.status == "converged" else stated_horizon(ending)
        truth, start = (value_matrix(plant, K[None], horizon).trace() for K in (gain, 0 * gain))
        assert truth <= start * (1 + 1e-9)
        misses += abs(cost - truth) > 3 * error + 1e-3 * truth
        assert np.isfinite(error) or "may be far off" in ending.message
    assert misses == 0


@pytest.mark.parametrize("penalty", [1e9, np.inf])
def test_a_flat_penalty_at_the_start_spoils_nothing(penalty):
    def cost(gain, state, horizon):
        return penalty if gain.item() < 0.2 else 1 + (gain.item() - 3 - state[0]) ** 2

    result = learn(cost, [0], 20_000)
    assert (result.status, result.gain.item()) == ("converged", pytest.approx(3, abs=0.15))
    assert result.cost == pytest.approx(2 + (result.gain.item() - 3) ** 2, rel=0.05)


def test_an_entry_that_only_stirs_a_seeded_sensors_noise_does_not_run_away():
    def cost(gain, state, horizon, seed):
        a, b, c = gain.ravel()
        ripple = 1e-4 * np.sin(1e5 * (a + b + 1e-3 * c) + seed)
        return (1 + (a - 1) ** 2 + (b + 2) ** 2 + 0.1 * c * c / (1e4 + c * c)) * (1 + ripple)

    for seed in range(3):
        assert np.abs(learn(cost, [0, 0, 0], 1500, seed=seed).gain - [1, -2, 0]).max() < 100


@pytest.mark.parametrize(("tolerance", "status"), [(None, "converged"), (1e-3, "stopped")])
def test_a_tolerance_that_is_given_is_not_widened_for_noise(tolerance, status):
    lab = Lab(bowl, [0, 0], method=az.Auto(tolerance=tolerance))
    lab.search.termination = Termination("smooth", bound=9e-3)
    ending = lab.method._method.ending(lab.search)
    assert (ending.status, "within 9.0e-03" in ending.message) == (status, True)


def test_the_bounds_that_are_stated_under_noise_hold():
    stated = 0
    for draw in range(10):
        noisy = spoiled(bowl, noise=0.01, seed=draw)
        result = learn(noisy, [0, 0], method=az.Auto(samples=2))
        if result.status == "converged":
            stated += 1
            bound = float(re.search(r"within (\S+)", result.message)[1])
            assert np.sum((result.gain - TARGET) ** 2) < bound <= 1e-2
    assert stated >= 3  # Now and then the noise leaves no bound to state.


def test_the_command_and_a_checkpoint_tell_a_given_tolerance_from_the_default(command, tmp_path):
    for name, given, stored in (("a", [], None), ("b", ["method.tolerance=0.001"], 1e-3)):
        options = "plant.masses=1", "method=auto", "rollout=exact", "plots=false"
        assert command(*options, *given, f"hydra.run.dir={name}")[0] == 0
        assert archive.read(tmp_path / name)[0]["settings"]["method"]["tolerance"] == stored
        assert az.load_result(tmp_path / name).settings["method"]["tolerance"] == 1e-3


@pytest.mark.parametrize("seed", range(3))
def test_no_bound_is_stated_at_a_kink(seed):
    result = learn(
        of_gain(lambda a, b: 1 + 10 * abs(a - b * b - 0.5) + 0.2 * (b - 2) ** 2), [0, 0], seed=seed
    )
    assert (result.status, "within" in result.message) == ("converged", False)
    assert result.cost < 1.001
