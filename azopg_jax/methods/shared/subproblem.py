"""The least of a surrogate's cost within a box and its constraints. It calls no simulator."""

import functools
import math
from collections.abc import Callable

import numpy as np
import scipy
from jaxtyping import Float

from azopg_jax.methods.base import Points, Vector
from azopg_jax.methods.shared import cma, constants

Surrogate = Callable[[Points], Float[np.ndarray, "points outputs"]]


class _Tracked:
    """The surrogate in its units, which remembers the best point that it was asked for."""

    def __init__(self, surrogate: Surrogate, units: np.ndarray) -> None:
        self._surrogate = surrogate
        self._units = units
        self.best = np.zeros(0)
        self.violation = math.inf
        self.cost = math.inf
        self.usable_balance = 0
        """The points that had a cost, less those that had none."""

    def __call__(self, points: Points) -> np.ndarray:
        values = np.nan_to_num(self._surrogate(points) / self._units, nan=constants.MAX_VALUE)
        values = values.clip(-constants.MAX_VALUE, constants.MAX_VALUE)
        costs = values[:, 0]
        violations = _violations(values)
        self.usable_balance += int(np.where(costs < constants.MAX_VALUE, 1, -1).sum())
        first = np.lexsort((costs, violations))[0]
        if (violations[first], costs[first]) < (self.violation, self.cost):
            self.best = points[first]
            self.violation = violations[first]
            self.cost = costs[first]
        return values


def solve(
    surrogate: Surrogate,
    units: Float[np.ndarray, " outputs"],
    box: Float[np.ndarray, "2 d"],
    basis: Float[np.ndarray, "d d"],
    random: np.random.Generator,
    thorough: bool = False,
) -> tuple[Vector, float]:
    """The point, and its predicted reduction from zero.

    The cost should be about round along `basis`. If `thorough`, kinks and stairs are searched too.
    """
    d = len(basis)
    tracked = _Tracked(surrogate, units)
    tracked(np.zeros((1, d)))
    first_violation = tracked.violation
    first_cost = tracked.cost
    basis = basis * (np.ptp(box, axis=0).max() / 2) / np.linalg.norm(basis, axis=0).min()
    shares = random.choice(constants.SAMPLE_SCALES, (constants.SUBPROBLEM_SAMPLES, 1))
    tracked(shares * random.uniform(box[0], box[1], (constants.SUBPROBLEM_SAMPLES, d)))
    iterations = constants.SLSQP_ITERATIONS * (constants.THOROUGH_FACTOR if thorough else 1)
    if tracked.violation:
        _slsqp(tracked, box, basis, iterations, restoring=True)
    if not tracked.violation:
        _slsqp(tracked, box, basis, iterations, restoring=False)
    if thorough:
        _evolve(tracked, box, constants.CMA_SIGMA * basis, random)
        if tracked.usable_balance < 0:  # The cost fails on predicted signals.
            return tracked.best, math.inf
    if first_violation:
        return tracked.best, 1 - tracked.violation / first_violation
    return tracked.best, first_cost - tracked.cost


def _violations(values: np.ndarray) -> np.ndarray:
    return np.maximum(values[:, 1:], 0).sum(axis=1)


def _slsqp(
    tracked: _Tracked, box: np.ndarray, basis: np.ndarray, iterations: int, restoring: bool
) -> None:
    """From the best point. While `restoring` feasibility, it minimises the violation instead."""
    start = tracked.best
    steps = constants.DIFFERENCE_STEP * np.ptp(box, axis=0)
    enforced = slice(0, 0) if restoring else slice(1, None)

    # SciPy asks for the cost and the constraints one after the other, at the same point.
    @functools.lru_cache(maxsize=2)
    def values(key: bytes) -> np.ndarray:
        return tracked((start + basis @ np.frombuffer(key)).clip(*box)[None])[0]

    @functools.lru_cache(maxsize=2)
    def jacobian(key: bytes) -> np.ndarray:
        point = (start + basis @ np.frombuffer(key)).clip(*box)
        inward = np.where(point + steps > box[1], -steps, steps)
        return ((tracked(point + np.diag(inward)) - values(key)) / inward[:, None]).T @ basis

    def weights(z: np.ndarray) -> np.ndarray:
        nearly_violated = values(z.tobytes())[1:] > -constants.NEARLY_VIOLATED
        return np.append(not restoring, nearly_violated & restoring)

    def slacks(z: np.ndarray) -> np.ndarray:
        point = start + basis @ z
        return np.hstack(
            [-values(z.tobytes())[enforced] - constants.INSIDE, point - box[0], box[1] - point]
        )

    def slack_jacobian(z: np.ndarray) -> np.ndarray:
        return np.vstack([-jacobian(z.tobytes())[enforced], basis, -basis])

    scipy.optimize.minimize(
        lambda z: weights(z) @ (values(z.tobytes()) + constants.NEARLY_VIOLATED),
        np.zeros(len(basis)),
        jac=lambda z: weights(z) @ jacobian(z.tobytes()),
        method="SLSQP",
        constraints={"type": "ineq", "fun": slacks, "jac": slack_jacobian},
        options={"maxiter": iterations, "ftol": 1e-6},
    )


def _evolve(
    tracked: _Tracked, box: np.ndarray, factor: np.ndarray, random: np.random.Generator
) -> None:
    strategy = cma.Strategy.around(tracked.best, factor)
    for _ in range(constants.CMA_GENERATIONS):
        normals = cma.ask(strategy, random, 4 + len(factor) // 2)
        points = strategy.mean + strategy.steps(normals)
        inside = points.clip(*box)
        values = tracked(inside)
        penalties = (((points - inside) / np.ptp(box, axis=0)) ** 2).sum(axis=1)
        fitness = cma.Fitness(np.zeros(len(points)), _violations(values), values[:, 0] + penalties)
        strategy = cma.tell(strategy, normals, fitness, fitness.is_flat(0.0))
