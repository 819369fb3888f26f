"""Points well away from the incumbent, where no gradient can see."""

import math

import numpy as np
from jaxtyping import Float

from azopg_jax.methods.base import Points, Steps, Vector
from azopg_jax.methods.costs_only import constants
from azopg_jax.methods.costs_only.horizon import Horizon
from azopg_jax.methods.costs_only.measurement import Measurement
from azopg_jax.methods.costs_only.oracle import Oracle

LogCosts = Float[np.ndarray, " _"]


def sweep(
    oracle: Oracle, horizon: Horizon, incumbent: Measurement, scales: Vector, least: float
) -> Steps[Measurement | None]:
    """A coordinate search in ever longer strides, which can cross a low ridge of any width."""
    best = None
    for _ in range(constants.MAX_SWEEPS):
        points, log_costs = yield from _strides(oracle, horizon, incumbent, scales)
        better = yield from _confirm(oracle, horizon, incumbent, points, log_costs, least)
        if horizon.frozen and not better:
            # Where a state sticks goes with the size of the gain, so the best points are scaled.
            leaders = points[np.argsort(log_costs)[: constants.RESCALED_PROBES]]
            factors = constants.STRIDE_GROWTH, 1 / constants.STRIDE_GROWTH
            points = np.vstack([oracle.space.scaled(leaders, factor) for factor in factors])
            log_costs = yield from _screen(oracle, horizon, incumbent, points)
            better = yield from _confirm(oracle, horizon, incumbent, points, log_costs, least)
        if not better:
            break
        scales = np.maximum(scales, np.abs(better.point - incumbent.point))
        best = better
        incumbent = better
    return best


def is_better(oracle: Oracle, incumbent: Measurement, candidate: Measurement, least: float) -> bool:
    margin = constants.SIGNIFICANCE * oracle.noise(incumbent)
    return candidate.log_cost <= incumbent.log_cost - least - margin


def _confirm(
    oracle: Oracle,
    horizon: Horizon,
    incumbent: Measurement,
    points: Points,
    log_costs: LogCosts,
    least: float,
) -> Steps[Measurement | None]:
    """The best of the points, if the whole sample bears out what its first states have shown."""
    leaders = np.argsort(log_costs)[: constants.CONFIRMED_PROBES]
    own = incumbent.fidelity.log_costs(incumbent.costs[: _n_screening(oracle, horizon, incumbent)])
    points = points[leaders[log_costs[leaders] <= own - least]]
    if not len(points):
        return None
    costs = yield from oracle.near(incumbent, points)
    best = min(map(incumbent.at, points, costs), key=lambda candidate: candidate.log_cost)
    return best if is_better(oracle, incumbent, best, least) else None


def _strides(
    oracle: Oracle, horizon: Horizon, incumbent: Measurement, scales: Vector
) -> Steps[tuple[Points, LogCosts]]:
    """Each entry goes up, down and towards zero, until the cost is much worse or levels off."""
    space = oracle.space
    entries = space.entries(incumbent.point)
    first = np.diag(np.maximum(0.6 * np.abs(entries), 0.3 * space.changes(incumbent.point, scales)))
    outward = np.vstack([first, -first, 1.5 * entries])
    directions = np.vstack([outward, -_each_and_all(space.d) * entries])
    is_outward = np.arange(len(directions)) < len(outward)
    active = np.abs(directions).max(axis=1) > 0
    (own,) = yield from _screen(oracle, horizon, incumbent, incumbent.point[None])
    stride = np.ones(len(directions))
    last = np.full(len(directions), own)
    last_change = np.full(len(directions), -math.inf)
    noise = constants.SIGNIFICANCE * oracle.noise(incumbent)
    all_points = []
    all_log_costs = []
    for _ in range(constants.MAX_STRIDES):
        lengths = np.where(is_outward, stride, 1 - 1 / (constants.STRIDE_GROWTH * stride))
        points = space.points((entries + lengths[:, None] * directions)[active])
        log_costs = yield from _screen(oracle, horizon, incumbent, points)
        all_points.append(points)
        all_log_costs.append(log_costs)
        with np.errstate(invalid="ignore"):
            change = np.abs(log_costs - last[active])
            # The first stride may be far too short.
            too_short = is_outward[active] & (
                np.abs(log_costs - own) < constants.FLAT_STRIDE + noise
            )
        was_flat = last_change[active] < constants.FLAT_STRIDE + noise
        levelled_off = was_flat & (change <= last_change[active] + noise) & ~too_short
        stride[active] *= np.where(too_short, constants.STRIDE_GROWTH**2, constants.STRIDE_GROWTH)
        last[active] = log_costs
        last_change[active] = change
        active[active] = (log_costs <= own + constants.RIDGE) & ~levelled_off
        if not active.any():
            break
    return np.vstack(all_points), np.hstack(all_log_costs)


def _each_and_all(d: int) -> Points:
    """Indicators of each entry alone, and of all together."""
    return np.vstack([np.eye(d), np.ones(d)])


def _n_screening(oracle: Oracle, horizon: Horizon, incumbent: Measurement) -> int:
    if oracle.compiled:
        most = constants.KERNEL_SCREENING_SAMPLES
    else:
        most = constants.STUCK_SCREENING_SAMPLES if horizon.frozen else constants.SCREENING_SAMPLES
    return min(incumbent.n_samples, most)


def _screen(
    oracle: Oracle, horizon: Horizon, incumbent: Measurement, points: Points
) -> Steps[LogCosts]:
    fidelity = incumbent.fidelity._replace(n_samples=_n_screening(oracle, horizon, incumbent))
    return fidelity.log_costs((yield from oracle.costs(points, fidelity)))
