"""The parts of the search on a plain function, with no engine."""

import numpy as np

import azopg_jax as az
from azopg_jax.assembly import Assembly, Rig, settings_for
from azopg_jax.methods.base import Past, serve
from azopg_jax.methods.costs_only.measurement import Fidelity
from azopg_jax.status import Ending, Work


class OverBudget(Exception):
    pass


class Lab:
    def __init__(self, function, gain, method="auto", seed=0, **options):
        self.plant, self.calls, self.most = az.Simulator(function, gain, **options), [], np.inf
        settings = settings_for(self.plant, method, None, seed=seed)
        self.method = Assembly(Rig(self.plant, settings), settings, 1).method
        local = self.method._method
        self.oracle, self.search = local._open(local.init(self.plant.initial_gain.ravel()))

    def __call__(self, steps):
        return serve(steps, self._answer)

    def at(self, entries, **fidelity):
        point = self.oracle.space.points(np.array(entries, float))
        return self(self.oracle.at(point, Fidelity(**fidelity)))

    def learn(self, budget):
        """As the master would, with a tenth of the budget kept for the end."""
        method, state = self.method, self.method.init(self.plant.initial_gain.ravel())
        try:
            self.most = budget - budget // 10
            state = self(method.prepare(state, Past()))
            while not (ending := self(method.review(state, Work()))):
                self.most = budget - min(method.reserve(state, budget // 10), budget // 2)
                state = self(method.step(state))
        except OverBudget:
            ending = Ending("stopped", "The budget ran out.")
        self.most = budget
        return self(method.conclude(state, ending, Work(), budget - len(self.calls)))

    def _answer(self, ask):
        if len(self.calls) + ask.rollouts > self.most:
            raise OverBudget
        calls = [(*call, float(ask.shared[0])) for call in zip(*ask.inputs, strict=True)]
        self.calls += calls
        function, seeded = self.plant.function, self.plant.seeded
        with np.errstate(all="ignore"):
            costs = [
                function(self.plant.as_gains(K), x, t, *[int(seed)] * seeded)
                for K, x, seed, t in calls
            ]
        return np.array(costs, float)[:, None]


def of_gain(function):
    return lambda gain, state, horizon: function(*gain.ravel())


def first_order(gain, state, horizon, pole=-1.0):
    """The cost of ẋ = pole·x − kx, with unit weights."""
    k = gain.item()
    rate = 2 * (k - pole)
    return state[0] ** 2 * (1 + k * k) * (-np.expm1(-rate * horizon) / rate if rate else horizon)
