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
from azopg_jax.rollouts.calls.caller import Caller
from tests.support import TARGET, bowl, budget


class Bowl(Problem):
    m, n, initial_gain, initial_states = 1, 2, np.zeros((1, 2)), "normal"

    def rollouts(self, choice, runtime):
        return Caller(bowl, takes_seed=False)


class Place(NamedTuple):
    gain: np.ndarray
    cost: float


class CompassMethod(Method):
    batch_size = 0

    def __init__(self, info):
        self.tasks = {"costs": trials.Costs()}
        self._start = info.starts.draw(np.random.default_rng(info.seed), 1)

    def init(self, gain):
        return Place(gain, np.nan)

    def warm_up(self, state):
        return [trials.ask(state.gain[None], *self._start, 1)]

    def step(self, state):
        gains = state.gain + np.vstack([np.eye(2), -np.eye(2), [0, 0]])[:, None]
        costs = yield from trials.measure(gains, *self._start, 100)
        return Place(gains[costs.argmin()], costs.min())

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
    result = az.resume(tmp_path, Bowl(), stop=budget(4), plots=False)
    assert (result.gain.tolist(), result.cost, result.rollouts) == (TARGET.tolist(), 1, 4 * 5 + 1)
    assert az.replay(Bowl(), result)[-1].tolist() == TARGET.tolist()
