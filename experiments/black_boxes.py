"""Linear plants as simulators that give costs alone, and the peers that minimise such costs."""

import contextlib
import functools
import math
import time
import warnings
from collections.abc import Callable
from typing import Any

import cma
import numpy as np
import scipy.optimize
from jaxtyping import Float

import azopg_jax as az
from azopg_jax.analysis import truth
from experiments.common import Limit

Gain = Float[np.ndarray, "m n"]


def value_matrix(problem: az.LQR, K: Gain, horizon: float) -> Float[np.ndarray, "n n"]:
    """The P for which xᵀPx is the cost up to the horizon: a Taylor series, and then doubling."""
    with np.errstate(all="ignore"):
        M, W = truth.closed_loop(problem, K), truth.running_cost(problem, K)
        if not np.abs(M).max() < 1e30:
            return np.full(M.shape, np.inf)
        doublings = max(0, math.ceil(math.log2(16 * horizon * np.abs(M).sum(0).max() + 1e-300)))
        M, identity = M * horizon / 2**doublings, np.eye(len(M))
        E = term = M
        P = part = W * horizon / 2**doublings
        for order in range(2, 10):
            term, part = term @ M / order, part @ M / order
            part = part + part.T
            E, P = E + term, P + part
        for _ in range(doublings):
            F = identity + E
            E, P = 2 * E + E @ E, P + F.T @ P @ F
        return P


def simulator(problem: az.LQR, noise: float = 0.0, seed: int = 0) -> az.Simulator:
    """`noise` is the relative error of each call."""
    random, shape = np.random.default_rng([seed, 99]), problem.initial_gain.shape

    @functools.lru_cache(maxsize=4)
    def value(gain: bytes, horizon: float) -> np.ndarray:
        return value_matrix(problem, np.frombuffer(gain).reshape(shape), horizon)

    def simulate(gain: Gain, state: np.ndarray, horizon: float) -> float:
        with np.errstate(all="ignore"):
            cost = state @ value(gain.tobytes(), horizon) @ state
        return cost * (1 + noise * random.standard_normal()) if math.isfinite(cost) else math.inf

    return az.Simulator(simulate, problem.initial_gain)


def drawn(seed: int, decades: float) -> az.LQR:
    """Two to eight states, and up to three inputs. About half of them are unstable."""
    random = np.random.default_rng([seed, 2026])
    n = int(random.integers(2, 9))
    m = int(random.integers(1, min(n, 3) + 1))
    A, B = random.standard_normal((n, n)) / math.sqrt(n), random.standard_normal((n, m))
    A -= (np.linalg.eigvals(A).real.max() + random.uniform(-0.5, 0.5)) * np.eye(n)
    x, u = (10 ** random.uniform(-decades, decades, size) for size in (n, m))
    return az.LQR(x[:, None] * A / x, x[:, None] * B / u, x**-2, u**-2)


class _Done(Exception):
    pass


class Race:
    """What a peer is given: the log of the cost over n orthonormal states, at a good horizon.

    It is stopped as soon as a gain that it has tried, or pycma's mean, is within the target.
    """

    def __init__(
        self, problem: az.LQR, noise: float, target: float, limit: Limit, span: float
    ) -> None:
        """The horizon is `span` times the slowest time constant under the optimal gain."""
        best = az.optimal_gain(problem)
        self._problem = problem
        self._noise = noise
        self._most = limit.calls
        self._goal = (1 + target) * az.cost(problem, best)
        self._horizon = span / -truth.poles(problem, best).real.max()
        self._random = np.random.default_rng(0)
        self._deadline = time.process_time() + limit.seconds
        self._calls = 0
        self._won = False
        self._least = math.inf

    def run(self, peer: Callable[["Race", np.ndarray], Any]) -> float:
        """The calls that it took, or infinity."""
        with contextlib.suppress(_Done), warnings.catch_warnings(action="ignore"):
            peer(self, self._problem.initial_gain.ravel())
        return self._calls if self._won else math.inf

    def check(self, point: np.ndarray) -> None:
        self._won = az.cost(self._problem, point.reshape(self._problem.m, -1)) <= self._goal
        if self._won:
            raise _Done

    def __call__(self, point: np.ndarray) -> float:
        problem = self._problem
        self._calls += problem.n
        if self._calls > self._most or time.process_time() > self._deadline:
            raise _Done
        # Where the cost overflows, its log is extended from a shorter horizon.
        for part in 4.0 ** np.arange(12):
            P = value_matrix(problem, point.reshape(problem.m, -1), self._horizon / part)
            cost = np.diag(P) @ (1 + self._noise * self._random.standard_normal(problem.n))
            if 0 < cost < math.inf:
                break
        else:
            return 1e30
        level = math.log(cost) + (part - 1) * abs(math.log(cost))
        if level < self._least:
            self._least = level
            self.check(point)
        return level

    @property
    def noisy(self) -> bool:
        return self._noise > 0


def pycma(race: Race, start: np.ndarray) -> None:
    """With restarts that double the population (IPOP), which also serve against noise."""
    size = 4 + int(3 * math.log(len(start)))
    for seed in range(1, 10):
        search = cma.CMAEvolutionStrategy(
            start, 0.5, {"seed": seed, "verbose": -9, "popsize": size}
        )
        search.opts["tolfacupx"] = math.inf  # The gain's units may be far from 1.
        while not search.stop():
            points = search.ask()
            search.tell(points, list(map(race, points)))
            if race.noisy:
                race.check(search.mean)
        size *= 2


def bfgs(race: Race, start: np.ndarray) -> None:
    """Started again from where it ends, as long as that helps."""
    options = {"gtol": 1e-10, "finite_diff_rel_step": 0.1 if race.noisy else None}
    level = math.inf
    while True:
        scheme = "3-point" if race.noisy else "2-point"
        found = scipy.optimize.minimize(race, start, method="BFGS", jac=scheme, options=options)
        if not found.fun < level:
            return
        start, level = found.x, found.fun


def cobyqa(race: Race, start: np.ndarray) -> None:
    options = {"maxfev": 10**6, "maxiter": 10**6, "final_tr_radius": 1e-9}
    scipy.optimize.minimize(race, start, method="COBYQA", options=options)


PEERS = {"pycma": pycma, "BFGS": bfgs, "COBYQA": cobyqa}
