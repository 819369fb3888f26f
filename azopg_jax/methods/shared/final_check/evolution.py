"""A fresh run of CMA-ES round the centre, for a ridge or a cliff, which no stencil can follow."""

import collections
import math

import numpy as np
from jaxtyping import Float

from azopg_jax.methods.shared import cma
from azopg_jax.methods.shared.final_check import constants
from azopg_jax.methods.shared.final_check.claim import CallCache, Checking, Measured


def evolve(
    calls: CallCache, centre: Measured, steps: Float[np.ndarray, "k d"], margin: float
) -> Checking[bool]:
    """Along those axes. True once its costs are level to within that margin, and near the best."""
    for _ in range(constants.NARROWINGS):
        level = yield from _run(calls, centre, steps, margin)
        if level is None:
            return False
        centre = calls.best or centre
        if level <= centre.cost + calls.claim.margin(centre.cost, constants.ROUGH_MARGIN) + margin:
            return True
        steps = steps / constants.NARROWING
    return False


def _run(
    calls: CallCache, centre: Measured, steps: Float[np.ndarray, "k d"], margin: float
) -> Checking[float | None]:
    """The cost at which it has come to rest, if it has."""
    k = len(steps)
    strategy = cma.Strategy.around(np.zeros(k), np.eye(k))
    entries = steps.argmax(axis=1)
    box = (calls.limits - centre.parameters)[:, entries] / steps.max(axis=1)
    window = constants.FLAT_GENERATIONS[0] + constants.FLAT_GENERATIONS[1] * k
    recent: collections.deque[float] = collections.deque(maxlen=2 * window)
    for generation in range(constants.MAX_GENERATIONS[0] + constants.MAX_GENERATIONS[1] * k):
        pairs = max(cma.default_pairs(k, generation), calls.claim.parallelism // 2)
        normals = cma.ask(strategy, calls.random, pairs)
        offsets = strategy.mean + strategy.steps(normals)
        found = yield from calls.at(centre.parameters + offsets.clip(*box) @ steps)
        values = np.array([each.values for each in found])
        failed = ~np.isfinite(values[:, 0])
        outside = np.abs(offsets - offsets.clip(*box)).sum(axis=1)
        costs = np.where(failed, 0, values[:, 0])
        # Beyond a bound, all cost what the bound does, so the farther ones are charged a little.
        costs = costs + margin * outside / strategy.standard_deviations.max()
        violations = cma.violations(np.where(failed[:, None], 0, values[:, 1:]))
        fitness = cma.Fitness(1.0 * failed, violations, costs)
        strategy = cma.tell(strategy, normals, fitness, False, widen_when_flat=False)
        strategy = strategy._replace(mean=strategy.mean.clip(*box))
        feasible = sorted(each.cost for each in found if each.feasible)
        recent.extend(feasible[:2])
        if len(recent) == recent.maxlen and max(recent) - min(recent) <= margin:
            return min(recent)
        if not math.isfinite(strategy.standard_deviations.max()):
            break
    return None
