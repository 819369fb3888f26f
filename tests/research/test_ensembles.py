"""One gain for several plants, against SciPy's minimum of their mean cost."""

import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize

import azopg_jax as az
from azopg_jax.engines.workers.runner import KernelRunner


def matrices(stiffness, mass):
    return np.array([[0, 1], [-stiffness / mass, -1 / mass]]), np.array([[0], [1 / mass]])


def cost_on(plant, K):
    M = plant.A - plant.B @ K.reshape(1, 2)
    if np.linalg.eigvals(M).real.max() >= 0:
        return 1e9
    return scipy.linalg.solve_continuous_lyapunov(M.T, -np.eye(2) - np.outer(K, K)).trace()


def excess(plants, gain):
    def mean(K):
        return np.mean([cost_on(plant, K) for plant in plants])

    best = scipy.optimize.minimize(mean, [3, 3], method="Nelder-Mead", tol=1e-10)
    return mean(gain.ravel()) / best.fun - 1


def as_dynamics(plant):
    states = np.sqrt(2) * np.eye(2)
    return az.Dynamics(lambda t, x, u: plant.A @ x + plant.B @ u, [1, 1], 1, initial_states=states)


PLANTS = [az.LQR(*matrices(*each), 1, 1) for each in ((4, 0.5), (0.3, 2))]
UNSTABLE = [PLANTS[0], az.LQR(*matrices(-1, 1), 1, 1)]


def slow_and_fast(random, worker):
    return 10.0 if worker % 2 else 1.0


@pytest.mark.parametrize("by_worker", [False, True])
def test_auto_finds_the_best_shared_gain(by_worker, tmp_path):
    problem = az.Ensemble(UNSTABLE, by_worker=by_worker)
    result = az.learn(problem, output=tmp_path, plots=not by_worker)
    assert result.status == "converged", result.message
    assert excess(UNSTABLE, result.gain) < 1e-3
    each = [cost_on(plant, result.gain.ravel()) for plant in UNSTABLE]
    np.testing.assert_allclose(az.load_result(tmp_path).plant_costs, each)
    assert result.cost == pytest.approx(az.cost(problem, result.gain)) == np.mean(each)
    assert result.lower_bound < result.cost
    assert np.isclose(az.replay(problem, result), result.gain).all(axis=(1, 2)).any()


@pytest.mark.parametrize("method", ["auto", "paper"])
def test_a_worker_is_given_only_its_own_plant(method, monkeypatch):
    seen = set()
    run = KernelRunner.run

    def watched(runner, job, **options):
        delivery = run(runner, job, **options)
        plants = delivery.rows[:, -1] if job.inputs is None else job.inputs[-1]
        seen.update((job.order.worker, int(plant)) for plant in plants)
        return delivery

    monkeypatch.setattr(KernelRunner, "run", watched)
    options = {"engine": az.Threads(workers=3, barrier=True), "stop": az.Stop(max_updates=3)}
    az.learn(az.Ensemble(PLANTS, by_worker=True), method=method, rollout="exact", **options)
    assert {(0, 0), (1, 1)} <= seen | {(0, 0)} <= {(0, 0), (1, 1), (2, 0)}


@pytest.mark.parametrize("weight", [None, lambda d: 1 / (1 + d)])
@pytest.mark.usefixtures("optimised")
def test_fast_workers_do_not_pull_the_gain(weight):
    problem = az.Ensemble(PLANTS, by_worker=True)
    engine = az.Simulated(workers=8, duration=slow_and_fast, staleness_weight=weight)
    method = az.Paper(step_size=0.01, batch_size=32)
    stop = az.Stop(max_updates=500, plateau=None)
    result = az.learn(problem, method=method, rollout="exact", engine=engine, stop=stop)
    pulled = az.learn(az.Ensemble([PLANTS[0]] * 10 + [PLANTS[1]]))
    assert excess(PLANTS, result.gain) < 0.01 < 0.02 < excess(PLANTS, pulled.gain)


def test_an_estimator_of_one_s_own_sees_its_worker_s_plant(tmp_path):
    def plant_s_cost(cost, gain, key):
        return 0 * gain + 1e-9 * cost(gain, key, initial_state=np.array([1.0, 0.0]))

    problem = az.Ensemble(PLANTS, by_worker=True)
    options = {"method": az.Paper(estimator=plant_s_cost, batch_size=1), "rollout": "exact"}
    engine = az.Simulated(workers=2, duration=slow_and_fast)
    first = az.learn(
        problem,
        engine=engine,
        stop=az.Stop(max_updates=12),
        output=tmp_path,
        plots=False,
        **options,
    )
    each = [az.rollout_costs(plant, [0, 0], [1, 0], rollout="exact")[0] for plant in PLANTS]
    np.testing.assert_allclose(
        first.history.measured_cost[[1, 9, 12]], [each[0], each[0], np.mean(each)], rtol=1e-6
    )
    result = az.resume(
        tmp_path, problem, engine=engine, stop=az.Stop(max_updates=14), plots=False, **options
    )
    assert result.history.measured_cost[13] == pytest.approx(np.mean(each), rel=1e-6)
    assert len(az.replay(problem, result)) == 15
    with pytest.raises(az.InputError, match="differs"):
        az.resume(tmp_path, az.Ensemble(UNSTABLE, by_worker=True), engine=engine, **options)


def test_the_key_draws_the_plant():
    with jax.enable_x64():
        cost = az.cost_function(az.Ensemble(PLANTS), rollout="exact")
        keys = jax.random.split(jax.random.key(0), 301)
        costs = np.asarray(jax.vmap(lambda key: cost(np.zeros(2), key, np.ones(2)))(keys))
    each = [az.rollout_costs(plant, [0, 0], [1, 1], rollout="exact")[0] for plant in PLANTS]
    counts = [np.isclose(costs, own).sum() for own in each]
    assert sum(counts) == 301
    assert min(counts) > 100


@pytest.mark.usefixtures("optimised")
def test_dynamics_share_a_gain_and_each_has_its_cost():
    result = az.learn(az.Ensemble(map(as_dynamics, UNSTABLE)))
    assert result.status == "converged", result.message
    assert excess(UNSTABLE, result.gain) < 1e-3
    each = [cost_on(plant, result.gain.ravel()) for plant in UNSTABLE]
    np.testing.assert_allclose(result.plant_costs, each, rtol=1e-3)
    assert "unstable" not in result.message


def test_an_unstable_plant_is_named():
    opposed = [az.LQR(1, sign, 1, 1) for sign in (1, -1)]
    result = az.learn(az.Ensemble(opposed))
    assert result.status == "diverged"
    assert "unstable on plant" in result.message
    assert np.isinf(result.plant_costs).any()
    with pytest.raises(az.InputError, match="Plant 1: The initial gain does not stabilise"):
        az.learn(az.Ensemble(UNSTABLE), method="paper")

    method = az.Paper(horizon=5, step_size=1e-9)
    problem = az.Ensemble(map(as_dynamics, UNSTABLE))
    result = az.learn(problem, method=method, stop=az.Stop(max_updates=1))
    assert "unstable on plant 1, or slow to settle" in result.message


@pytest.mark.parametrize(
    ("plants", "said"),
    [
        ([], "Give a list"),
        ([PLANTS[0], az.pendulum()], "only LQRs or only Dynamics"),
        ([PLANTS[0], az.mass_spring_damper(2)], "number of states"),
        ([PLANTS[0], az.mass_spring_damper(1, covariance=2)], "covariance"),
        ([PLANTS[0], az.mass_spring_damper(1, noise=2)], "having noise"),
        ([PLANTS[0], az.mass_spring_damper(1, initial_gain=[1, 1])], "different initial gains"),
    ],
)
def test_plants_that_cannot_share_a_gain_are_refused(plants, said):
    with pytest.raises(az.InputError, match=said):
        az.Ensemble(plants)


def test_every_plant_needs_a_worker():
    problem = az.Ensemble(PLANTS * 6, by_worker=True)
    with pytest.raises(az.InputError, match="12 plants need a worker each"):
        az.learn(problem, engine=az.Threads(workers=3))
    result = az.learn(problem, engine="simulated", stop=az.Stop(max_updates=1))
    assert result.settings["engine"]["workers"] == 12
