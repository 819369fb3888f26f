"""Every kind of plant, method and engine together: each learns, or is refused with its reason."""

import json
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import azopg_jax as az
from azopg_jax.registry import GROUPS
from tests.engines.test_mpi import mpiexec
from tests.support import ROOT, assert_accounted, run


def one_step():
    """One step from x = 1, so the cost is 1 + k² + (1 − k)², and least at k = ½."""
    import gymnasium

    class OneStep(gymnasium.Env):
        observation_space = action_space = gymnasium.spaces.Box(-9, 9, (1,), np.float64)

        def reset(self, *, seed=None, options=None):
            return np.ones(1), {}

        def step(self, action):
            return np.ones(1), -1 - action[0] ** 2 - (1 + action[0]) ** 2, True, False, {}

    return OneStep()


PLANTS = {
    "LQR": lambda: az.LQR(-0.75, 1, 1, 1),
    "structured LQR": lambda: az.LQR(-0.75, -1, 1, 1, outputs=-1),
    "Dynamics": lambda: az.Dynamics(lambda t, x, u: u - 0.75 * x, 1, 1, initial_states=[1, -1]),
    "Simulator": lambda: az.Simulator(lambda K, x, t: 1 + (K.item() - 0.5) ** 2, [[0]]),
    "Environment": lambda: az.Environment(one_step),
}
"""The best gain of each is ½."""
METHODS = {"paper": az.Paper(step_size=0.02, batch_size=4), "auto": az.Auto()}
NOISY = "structured LQR", "paper"
"""It waits for a plateau, which noise hides. Its tasks are an LQR's, so one engine serves."""
PAIRS = [
    [plant, method] for plant in PLANTS for method in GROUPS["method"] if (plant, method) != NOISY
]
COVERED = [["Dynamics", "paper", "processes"], ["Environment", "paper", "processes"]]
"""A process is slow to start, and other runs send it these plants and this method."""
ENGINES = sorted(GROUPS["engine"].keys() - {"mpi"})


def check(plant, method, engine):
    noisy = (plant, method) == NOISY
    stop = az.Stop(max_rollouts=2000 if noisy else 6000)
    result = az.learn(PLANTS[plant](), method=METHODS[method], engine=engine, stop=stop)
    assert result.status == ("stopped" if noisy else "converged"), result.message
    assert result.gain.item() == pytest.approx(0.5, abs=0.1)  # Within 1% in cost, as a plateau is.
    assert_accounted(result)
    # One plant shows that the budget holds where a run is slow to start.
    if plant == "Simulator" or not isinstance(engine, az.Processes | az.MPI):
        stop = az.Stop(max_rollouts=40)
        short = az.learn(PLANTS[plant](), method=METHODS[method], engine=engine, stop=stop)
        assert short.rollouts <= 40
    return [plant, method]


@pytest.mark.parametrize(
    ("plant", "method", "engine"),
    [(*pair, engine) for pair in PAIRS for engine in ENGINES if [*pair, engine] not in COVERED]
    + [(*NOISY, "threads")],
)
def test_it_learns_or_is_refused(plant, method, engine):
    with ThreadPoolExecutor(2) as pool:
        options = {"executor": pool} if engine == "executor" else {}
        chosen = GROUPS["engine"][engine](workers=1 if engine == "processes" else 2, **options)
        if engine == "simulated" and plant in ("Simulator", "Environment"):
            with pytest.raises(az.InputError, match=f"compiles.*this {plant}.*engine=processes"):
                check(plant, method, chosen)
        else:
            check(plant, method, chosen)


def test_every_combination_learns_under_mpi():
    script = (
        "from azopg_jax.cli.process import collect_rarely; collect_rarely()\n"
        "from tests.test_combinations import *\n"
        "print(json.dumps([check(*pair, az.MPI()) for pair in PAIRS]))"
    )
    done = run(mpiexec(2, sys.executable, "-c", script), ROOT)
    assert done.returncode == 0, done.stderr
    assert json.dumps(PAIRS) in done.stdout
