"""Independent answers, and plants to try them on."""

import json
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import scipy.linalg

import azopg_jax as az
from azopg_jax.assembly import Assembly, Rig, settings_for

ROOT = Path(__file__).resolve().parents[1]
AZOPG = [sys.executable, "-m", "azopg_jax"]
PAPER = az.mass_spring_damper()
SMALL = az.mass_spring_damper(1)
"""Two states and one input. Most tests share its compiled code."""
UNSTABLE = az.LQR([[0, 1], [4, 0.3]], [0, 1], 1, 1)
TARGET = np.array([[1.0, -2.0]])


def assemble(problem, method="paper", rollout=None, **options):
    """The parts of a run. Use them while `rig.runtime` is active."""
    settings = settings_for(problem, method, rollout, **options)
    rig = Rig(problem, settings)
    with rig.runtime.active():
        return Assembly(rig, settings, workers=1)


def published(name):
    """A third party's file, which is kept outside the repository."""
    path = ROOT.parent / "shared" / name
    if not path.exists():
        pytest.skip(f"the published file {name} is not on this machine")
    return path


def running_cost(problem, K):
    return problem.Q + K.T @ problem.R @ K - problem.N @ K - K.T @ problem.N.T


def truncated_cost(problem, K, state, horizon):
    """In closed form, for any M with no two eigenvalues that sum to zero."""
    M = problem.A - problem.B @ K
    P = scipy.linalg.solve_continuous_lyapunov(M.T, -running_cost(problem, K))
    final = scipy.linalg.expm(M * horizon) @ state
    return state @ P @ state - final @ P @ final


def suboptimality(problem, K):
    M = problem.A - problem.B @ K
    if np.linalg.eigvals(M).real.max() >= 0:
        return np.inf
    P = scipy.linalg.solve_continuous_lyapunov(M.T, -running_cost(problem, K))
    best = scipy.linalg.solve_continuous_are(
        problem.A, problem.B, problem.Q, problem.R, s=problem.N
    )
    return P.trace() / best.trace() - 1


def random_problem(seed, n, m):
    random = np.random.default_rng(seed)
    joint = random.standard_normal((n + m, 2 * (n + m)))
    joint = joint @ joint.T
    A, B = random.standard_normal((n, n)), random.standard_normal((n, m))
    return az.LQR(A, B, joint[:n, :n], joint[n:, n:], joint[:n, n:])


def bowl(gain, state, horizon):
    """A simulator whose best gain is TARGET."""
    return 1.0 + float(np.sum((gain - TARGET) ** 2))


def learn_bowl(function=bowl, updates=60, **options):
    options = {
        "method": az.Paper(step_size=0.05),
        "stop": budget(updates),
        "plots": False,
    } | options
    if isinstance(options["method"], az.Paper):
        # A thread that a busy machine starves would bring an estimate from the very first gain.
        options.setdefault("engine", az.Threads(max_staleness=10))
    return az.learn(az.Simulator(function, [[0, 0]]), **options)


def learn_small(updates=40, **options):
    defaults = {
        "method": az.Paper(step_size=0.01, batch_size=8),
        "rollout": "exact",
        "plots": False,
    }
    defaults |= {"engine": az.Threads(workers=1), "stop": budget(updates)}
    return az.learn(SMALL, **defaults | options)


def budget(updates):
    return az.Stop(gap=None, plateau=None, max_updates=updates)


def assert_accounted(result):
    tally = result.estimates
    assert tally.received == tally.used + tally.rejected + tally.dropped + tally.left_over
    identities = result.record.identity[result.record.identity >= 0]
    assert np.unique(identities).size == identities.size == tally.used


def read_result(folder):
    def refuse(constant):
        raise AssertionError(f"{constant} is not strict JSON")

    return json.loads((Path(folder) / "result.json").read_text(), parse_constant=refuse)


def checkpointed_update(folder):
    path = Path(folder) / "checkpoint.npz"
    return json.loads(np.load(path)["header"].tobytes())["update"] if path.exists() else -1


def wait_for(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.02)


def run(command, folder, **options):
    return subprocess.run(
        list(map(str, command)), cwd=folder, capture_output=True, text=True, timeout=240, **options
    )
