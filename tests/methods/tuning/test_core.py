"""The tuner's ask, tell and add, its stages and its surrogates, with no engine."""

import itertools

import jax
import numpy as np
import pytest

import azopg_jax as az
from azopg_jax.methods.shared.constants import RARE_EVENT_SAMPLES
from azopg_jax.methods.shared.objective import Experiment
from azopg_jax.methods.tuning import conclusion, core, fallback_stage, stages
from azopg_jax.methods.tuning.cost_surrogate import CostSurrogate
from azopg_jax.methods.tuning.signal_surrogate import SignalSurrogate
from azopg_jax.methods.tuning.state import Noise, Stage
from azopg_jax.methods.tuning.trial_log import Purpose
from azopg_jax.methods.tuning.trust_region import TrustRegion
from azopg_jax.rollouts.calls.caller import Arguments
from azopg_jax.rollouts.calls.results import Failure
from tests.support import assemble

BEST = np.array([2.0, 0.5])


def residuals(x):
    return np.append(x - BEST, 1)


def bowl(x):
    return float(residuals(x) @ residuals(x))


class Tuner:
    def __init__(self, function=residuals, guess=(1, 1), workers=1, **options):
        options = {"cost": "squares" if function is residuals else None} | options
        problem = az.Tuning(function, list(guess), **options)
        self.call = problem.rollouts(None, None)
        self.config = assemble(problem, "auto").method.config
        self.state = core.init(self.config, self.config.initial_guess, workers)

    @property
    def ranking(self):
        return self.state.ranking(self.config)

    def step(self, choose=min):
        self.state, calls = core.ask(self.config, self.state)
        if calls:
            ticket = choose(list(calls))
            self.state = core.tell(self.config, self.state, ticket, self.call(calls[ticket]))
        return self

    def add(self, *points):
        for point in np.array(points, float):
            result = self.call(Arguments(point))
            self.state = core.add(self.config, self.state, Experiment(point, result))
        return self

    def at_the_best(self, stage):
        """With the minimum and its neighbours known."""
        self.add([1, 1], BEST, [2.2, 0.5], [2, 0.6], [1.8, 0.4])
        self.state = self.state._replace(noise=Noise.NONE).with_progress(global_searches=1)
        self.state = self.state.entering(stage)
        return self

    def until_the_stage_changes(self, most=400):
        """The new stage, and the purposes of the trials that came before it."""
        first, stage = len(self.state.log), self.state.stage
        for _ in range(most):
            if self.step().state.stage != stage:
                purposes = self.state.log.purposes[first : self.state.progress.first_trial]
                return self.state.stage, [Purpose(purpose).name for purpose in purposes]
        raise AssertionError(f"{stage.name} does not end")


def leaves(state):
    return [np.array(leaf).tolist() for leaf in jax.tree.leaves(state)]


@pytest.mark.parametrize("function", [residuals, bowl])
def test_ask_and_tell_change_nothing_and_a_copy_of_a_state_goes_on_alike(function):
    tuner = Tuner(function, workers=2)
    if function is bowl:
        tuner.at_the_best(Stage.COST_SURROGATE)
        tuner.state = tuner.state.with_progress(global_searches=2, trials_without_progress=99)
    for _ in range(8):
        state, before = tuner.state, leaves(tuner.state)
        first = leaves(tuner.step().state)
        np.testing.assert_equal(leaves(state), before)
        tuner.state = state
        np.testing.assert_equal(leaves(tuner.step().state), first)
    assert (tuner.state.stage == Stage.CHECK) == (function is bowl)


@pytest.mark.parametrize("seed", range(3))
def test_eight_open_calls_may_be_told_in_any_order(seed):
    tuner = Tuner(bowl, workers=8)
    assert list(core.ask(tuner.config, tuner.state)[1]) == list(range(8))
    random = np.random.default_rng(seed)
    for _ in range(60):
        tuner.step(lambda tickets: int(random.choice(tickets)))
    assert bowl(tuner.state.parameters) < 1.05


def test_trials_that_are_added_take_the_place_of_the_initial_design():
    tuner = Tuner().add([1, 1], [2.5, 1], [1, 0.3], [1.5, 0.7])
    assert (len(tuner.state.log), tuner.state.parameters.tolist()) == (4, [1.5, 0.7])
    assert tuner.until_the_stage_changes() == (Stage.SIGNAL_SURROGATE, [])
    later = Tuner().add([2.5, 1])  # The guess is still wanted.
    assert core.ask(later.config, later.state)[1][1].parameters.tolist() == [1, 1]


def test_a_failure_is_asked_for_again_and_a_trial_waits_for_all_its_cases():
    tuner = Tuner(lambda x, case: bowl(x) + case, cases=[0, 2])
    state, calls = core.ask(tuner.config, tuner.state)
    state = core.tell(tuner.config, state, 1, tuner.call(calls[1]))
    state, calls = core.ask(tuner.config, core.tell(tuner.config, state, 0, Failure("no licence")))
    assert (list(calls), calls[2].case, state.log.pending.tolist()) == ([2], 0, [True])
    assert core.tell(tuner.config, state, 2, tuner.call(calls[2])).log.costs.tolist() == [3.25]


def test_every_stage_but_the_last_has_its_function():
    assert set(stages.STAGES) == set(Stage) - {Stage.ENDED}


@pytest.mark.parametrize(
    ("function", "following"), [(residuals, Stage.SIGNAL_SURROGATE), (bowl, Stage.COST_SURROGATE)]
)
def test_the_initial_design_probes_each_axis(function, following):
    tuner = Tuner(function)
    assert tuner.until_the_stage_changes() == (following, ["START", "PROBE", "PROBE"])
    assert np.linalg.matrix_rank(tuner.ranking.points[1:3]) == 2


def test_the_initial_design_rescales_a_guess_of_zero_whose_probe_shows_nothing():
    tuner = Tuner(lambda x: bowl(x / [1e4, 1]), guess=[0, 1])
    tuner.until_the_stage_changes()
    assert tuner.state.asinh_scales.tolist() == [900, 1]


@pytest.mark.parametrize(("function", "within"), [(residuals, 1e-3), (bowl, 0.05)])
def test_local_steps_descend_and_then_hand_on_to_the_global_search(function, within):
    tuner = Tuner(function)
    tuner.until_the_stage_changes()
    stage, purposes = tuner.until_the_stage_changes()
    assert (stage, "STEP" in purposes) == (Stage.GLOBAL_SEARCH, True)
    assert bowl(tuner.state.parameters) < 1 + within


def test_the_global_search_stays_away_from_the_best_and_ends_if_it_finds_nothing():
    tuner = Tuner().at_the_best(Stage.GLOBAL_SEARCH)
    tuner.state = tuner.state.with_progress(global_searches=0)
    assert tuner.until_the_stage_changes() == (Stage.SIGNAL_SURROGATE, ["WIDE"] * (4 * 4 + 1))
    distances = np.linalg.norm(tuner.ranking.points[5:22] - tuner.ranking.points[1], axis=1)
    assert (np.median(distances) > 1, tuner.state.progress.global_searches) == (True, 1)


def test_a_better_basin_sends_the_global_search_back_to_local_steps():
    tuner = Tuner(lambda x: 0.5 if x[0] < 0 else bowl(x)).at_the_best(Stage.GLOBAL_SEARCH)
    assert tuner.until_the_stage_changes()[0] == Stage.COST_SURROGATE
    assert (tuner.state.parameters[0] < 0, tuner.state.progress.global_searches) == (True, 1)


@pytest.mark.parametrize("function", [residuals, bowl])
def test_the_check_passes_a_smooth_minimum_in_a_few_calls(function):
    tuner = Tuner(function).at_the_best(Stage.CHECK)
    stage, purposes = tuner.until_the_stage_changes()
    assert (stage, set(purposes), len(purposes) < 25) == (Stage.ENDED, {"CHECK"}, True)
    assert conclusion.ending(tuner.config, tuner.state).status == "converged"


def test_the_check_claims_no_bound_for_signals_that_move_in_steps():
    tuner = Tuner(lambda x: np.round(4 * residuals(x)), cost="squares").at_the_best(Stage.CHECK)
    assert tuner.until_the_stage_changes()[0] == Stage.ENDED
    assert "not smooth" in conclusion.ending(tuner.config, tuner.state).message


def test_the_fallback_search_reuses_trials_and_hands_on_to_the_check():
    tuner = Tuner(bowl).at_the_best(Stage.COST_SURROGATE)
    tuner.state = fallback_stage.begin(tuner.config, tuner.state, tuner.ranking)
    stage, purposes = tuner.until_the_stage_changes()
    assert (stage, set(purposes)) == (Stage.CHECK, {"SEARCH"})
    assert len(np.unique(tuner.state.log.parameters, axis=0)) == len(tuner.state.log)


def test_the_final_repeats_measure_the_result_on_fresh_seeds():
    tuner = Tuner(lambda x, seed: bowl(x) + 0.1 * np.random.default_rng(seed).normal()).step()
    tuner.state = tuner.state._replace(noise=Noise.NONE).entering(Stage.FINAL_REPEATS)
    assert tuner.until_the_stage_changes() == (Stage.ENDED, ["REPEAT"] * RARE_EVENT_SAMPLES)
    found = conclusion.estimate(tuner.config, tuner.state, tuner.state.parameters)
    assert abs(found.cost - bowl(tuner.state.parameters)) < 3 * found.error < 0.15


GRID = [[1, 1], *itertools.product([1.4, 1.8, 2.5], [0.2, 0.65, 0.9])]


def test_the_cost_surrogate_steps_towards_the_minimum_within_its_region():
    tuner = Tuner(bowl).add(*GRID)
    ranking, random = tuner.ranking, np.random.default_rng(0)
    surrogate = CostSurrogate(ranking, tuner.state.region.with_radius(0.3))
    step = surrogate.propose(ranking.pending, random).point
    assert bowl(ranking.scales.parameters(step)) - 1 < (bowl(tuner.state.parameters) - 1) / 2
    short = CostSurrogate(ranking, surrogate.region.with_radius(0.01))
    step = short.propose(ranking.pending, random).point - ranking.points[ranking.best]
    assert short.region.norm(step) == pytest.approx(0.01)
    assert CostSurrogate(ranking, short.region).region is short.region  # It is fitted only once.


def test_the_cost_surrogate_sees_through_a_lucky_trial():
    random = np.random.default_rng(0)
    tuner = Tuner(lambda x: 1 + (x[0] - 2) ** 2 + 0.1 * random.normal(), guess=[1])
    tuner.add([1], *np.linspace(1.2, 3, 20)[:, None], [2.69], [2.71])
    tuner.state = core.add(tuner.config, tuner.state, Experiment(np.array([2.7]), 0.7))
    region = TrustRegion.around(1, tuner.ranking.best)
    for _ in range(5):
        surrogate = CostSurrogate(tuner.ranking, region)
        region = surrogate.region.unfitted()
    assert tuner.state.parameters == 2.7
    assert tuner.state.log.parameters[surrogate.best_posterior_mean()] == pytest.approx(2, abs=0.4)


def signal_surrogate(tuner):
    return SignalSurrogate(
        tuner.config.objective, tuner.state.log, tuner.ranking, tuner.state.region
    )


def test_the_signal_surrogate_predicts_a_cost_with_a_kink():
    tuner = Tuner(cost=lambda signals: np.abs(signals).sum()).add(*GRID)
    new = np.random.default_rng(0).uniform([1.5, 0.3], [2.4, 0.8], (20, 2))
    offsets = tuner.ranking.scales.points(new) - tuner.ranking.points[tuner.ranking.best]
    expected = 1 + np.abs(new - BEST).sum(axis=1)
    np.testing.assert_allclose(signal_surrogate(tuner).predict(offsets)[:, 0], expected, atol=0.03)


def test_the_signal_surrogate_steps_onto_a_constraint_and_predicts_the_reduction():
    tuner = Tuner(constraints={"first": lambda signals: signals[0] + 0.1}).add(*GRID)
    step = signal_surrogate(tuner).step(1.0, np.random.default_rng(0))
    parameters = tuner.ranking.scales.parameters(step.point)
    np.testing.assert_allclose(parameters, [1.9, 0.5], atol=0.02)
    assert step.predicted_reduction == pytest.approx(1 - 1.01 / 1.0625, abs=0.005)


def test_after_a_poor_step_the_signal_surrogate_probes_the_direction_that_it_has_not_seen():
    tuner = Tuner().add([1, 1], [1.5, 1], [2, 1], [2.5, 1])
    found = signal_surrogate(tuner).propose(np.zeros((0, 2)), 1, np.random.default_rng(0), True)
    along, across = np.abs(found.point - tuner.ranking.points[tuner.ranking.best])
    assert (found.purpose, across > 2 * along) == (Purpose.PROBE, True)
