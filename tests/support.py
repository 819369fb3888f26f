"""Independent answers, and plants to try them on."""

import dataclasses
import json
import subprocess
import sys
import threading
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
        "engine": az.Threads(workers=1),
        "plots": False,
    } | options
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
    # `left_over` is negative if an estimate is counted twice.
    assert min(dataclasses.astuple(tally)) >= 0
    assert tally.received <= result.rollouts
    identities = result.record.identity[result.record.identity >= 0]
    assert np.unique(identities).size == identities.size == tally.used


def read_result(folder):
    def refuse(constant):
        raise AssertionError(f"{constant} is not strict JSON")

    return json.loads((Path(folder) / "result.json").read_text(), parse_constant=refuse)


def checkpointed(folder, counter="update"):
    path = Path(folder) / "checkpoint.npz"
    return json.loads(np.load(path)["header"].tobytes())[counter] if path.exists() else -1


def join_workers():
    """A call that was under way at the end has been counted, but may have yet to run."""
    for thread in threading.enumerate():
        if thread.name.startswith("azopg"):
            thread.join(120)


class Overlap:
    """It holds each call until the next begins, so they overlap however threads are scheduled."""

    def __init__(self):
        self._begun = 0
        self._changed = threading.Condition()

    def __call__(self):
        with self._changed:
            self._begun = own = self._begun + 1
            self._changed.notify_all()
            self._changed.wait_for(lambda: self._begun > own, 0.1)  # It may be made alone.


def wait_for(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.02)


def run(command, folder, **options):
    return subprocess.run(
        list(map(str, command)), cwd=folder, capture_output=True, text=True, timeout=240, **options
    )
