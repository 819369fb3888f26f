import jax
import numpy as np
import pytest

from azopg_jax.methods.costs_only import constants
from azopg_jax.methods.costs_only.evaluations import StoredEvaluations
from azopg_jax.methods.costs_only.measurement import Fidelity
from tests.methods.search.parts import Lab, first_order


def test_only_the_calls_that_are_new_are_made():
    lab, points = Lab(first_order, [0]), np.array([[1.0], [2.0], [1.0]])
    few = lab(lab.oracle.costs(points, Fidelity(n_samples=2)))
    assert (len(lab.calls), lab.oracle.calls_for(points, Fidelity(n_samples=5))) == (4, 6)
    more = lab(lab.oracle.costs(points, Fidelity(n_samples=5)))
    assert (len(lab.calls), more[:, :2].tolist()) == (10, few.tolist())
    states = lab.oracle.samples.first(0, 5)[0]
    assert more.tolist() == [[first_order(k, x, 1.0) for x in states] for k in points]
    for other in ({"horizon": 2.0}, {"state_scale": 0.5}, {"stream": 1}):
        assert lab.oracle.calls_for(points[:1], Fidelity(**other)) == 1


def test_a_random_cost_is_never_taken_from_memory():
    lab = Lab(first_order, [0])
    lab.oracle.diagnosis.nondeterministic = True
    lab(lab.oracle.costs(np.zeros((3, 1)), Fidelity()))
    assert len(lab.calls) == 3


def test_the_best_is_that_of_the_same_objective_and_never_a_failure():
    lab = Lab(lambda K, x, t: np.nan if K.item() == 0.4 else first_order(K, x, t), [0])
    lab(lab.oracle.costs(np.array([[0.4], [3], [0.5], [0]]), Fidelity(horizon=9.0)))
    lab.at([3], horizon=0.01)
    assert lab.oracle.evaluations.best(Fidelity(horizon=9.0)).point.item() == 0.5
    assert lab.oracle.evaluations.best(Fidelity(horizon=9.0, n_samples=2)) is None


def test_what_is_stored_answers_as_it_did_when_it_was_kept():
    lab = Lab(first_order, [0])
    first = lab.at([1], n_samples=3, horizon=2.0)
    kept = StoredEvaluations(lab.oracle.evaluations.made, lab.oracle.evaluations)
    lab.at([0.5], n_samples=3, horizon=2.0)
    stored = jax.tree.map(np.array, kept)
    for each in (kept, stored):
        best = each.reopen(lab.oracle.space).best(first.fidelity)
        assert (best.point.item(), best.costs.tolist()) == (1, first.costs.tolist())
    assert kept.reopen(lab.oracle.space, with_later=True).best(first.fidelity).point.item() == 0.5


def test_the_oldest_are_let_go(monkeypatch):
    monkeypatch.setattr(constants, "MAX_EVALUATIONS", 10)
    lab = Lab(first_order, [0])
    lab(lab.oracle.costs(np.arange(25.0)[:, None], Fidelity()))
    assert [lab.oracle.calls_for(np.array([[k]]), Fidelity()) for k in (0.0, 24.0)] == [1, 0]


@pytest.mark.parametrize("states", ["normal", "uniform", np.arange(14.0).reshape(7, 2)], ids=str)
def test_a_stream_of_initial_states_is_the_same_however_much_of_it_is_asked_for(states):
    samples = Lab(first_order, [0, 0], initial_states=states).oracle.samples
    assert samples.first(3, 5)[0].tolist() == samples.first(3, 100)[0][:5].tolist()
    assert samples.first(3, 5)[1].tolist() != samples.first(4, 5)[1].tolist()


@pytest.mark.parametrize("states", ["normal", "uniform"])
def test_three_errors_cover_the_mean_of_a_skewed_cost(states):
    samples, misses = Lab(first_order, [0, 0], initial_states=states).oracle.samples, 0
    truth = {"normal": 3 + 1, "uniform": 1.8 + 1}[states]  # E x⁴ + E y²
    for stream in range(1, 301):
        x, y = samples.first(stream, 32)[0].T
        mean, error = samples.estimate(stream, x**4 + y**2, linear=False)
        misses += not abs(mean - truth) < 3 * error
    assert misses < 30
    assert np.isnan(samples.estimate(1, np.arange(6.0), linear=False)[1])


def test_one_frame_gives_a_linear_plants_mean_cost():
    samples = Lab(first_order, [0, 0, 0]).oracle.samples
    costs = samples.first(1, 3)[0] ** 2 @ [1, 10, 100]
    assert samples.estimate(1, costs, linear=True)[0] == pytest.approx(111)
