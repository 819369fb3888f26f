"""A new plant, method and engine, each written as docs/architecture.md says."""

import dataclasses
from typing import NamedTuple

import numpy as np

import azopg_jax as az
from azopg_jax import registry
from azopg_jax.engines.base import Engine
from azopg_jax.engines.workers.threaded import ThreadedTeam
from azopg_jax.methods.base import Method, MethodChoice, Report
from azopg_jax.methods.shared import trials
from azopg_jax.problems.base import Problem
from azopg_jax.rollouts.calls.caller import GainCaller
from tests.support import TARGET, bowl, budget, join_workers

CALLS = []


class Bowl(Problem):
    m, n, initial_gain, initial_states = 1, 2, np.zeros((1, 2)), "normal"

    def rollouts(self, choice, runtime):
        return GainCaller(lambda *a: CALLS.append(1) or bowl(*a), self.policy, takes_seed=False)


class Place(NamedTuple):
    parameters: np.ndarray
    cost: float


class CompassMethod(Method):
    batch_size = 0

    def __init__(self, info):
        self.tasks = {"costs": trials.CostTask()}
        self._start = info.initial_states.draw(np.random.default_rng(info.seed), 1)

    def init(self, parameters):
        return Place(parameters, np.nan)

    def warm_up(self, state):
        return [trials.ask(state.parameters[None], *self._start, 1)]

    def step(self, state):
        points = state.parameters + np.vstack([np.eye(2), -np.eye(2), [0, 0]])
        costs = yield from trials.measure(points, *self._start, 100)
        return Place(points[costs.argmin()], costs.min())

    def report(self, state):
        return Report(*state)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Compass(MethodChoice):
    def build(self, info):
        return CompassMethod(info)


class Pair(ThreadedTeam):
    size = 2

    def start_worker(self, number, assignment, channel):
        return assignment.runner.run


@dataclasses.dataclass(frozen=True, kw_only=True)
class Two(Engine):
    def team(self):
        return Pair()


def test_they_learn_resume_and_replay(monkeypatch, tmp_path):
    monkeypatch.setitem(registry.GROUPS["method"], "compass", Compass)
    monkeypatch.setitem(registry.GROUPS["engine"], "two", Two)
    az.learn(Bowl(), method="compass", engine="two", stop=budget(1), output=tmp_path, plots=False)
    join_workers()
    result = az.resume(tmp_path, Bowl(), stop=budget(4), plots=False)
    join_workers()
    assert (result.gain.tolist(), result.cost, result.updates) == (TARGET.tolist(), 1, 4)
    # One call checks the plant on resuming, and more may check calls that happened to overlap.
    assert result.rollouts == len(CALLS) >= 4 * 5 + 1
    assert az.replay(Bowl(), result)[-1].tolist() == TARGET.tolist()
