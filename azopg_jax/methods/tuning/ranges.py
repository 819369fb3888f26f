"""How far each parameter can move from the result, and which the trials cannot fix."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from azopg_jax.methods.base import Points, Vector
from azopg_jax.methods.tuning import constants
from azopg_jax.methods.tuning.config import Config
from azopg_jax.methods.tuning.ranking import Ranking, n_trials
from azopg_jax.methods.tuning.signal_regression import SignalRegression
from azopg_jax.methods.tuning.signal_surrogate import SignalSurrogate
from azopg_jax.methods.tuning.state import Noise, TunerState
from azopg_jax.methods.tuning.trust_region import TrustRegion

Acceptable = Callable[[Points], Bool[np.ndarray, " points"]]
"""Of offsets from the result."""

_FITS = 4
"""Each takes the kernel only some of the way."""


class Ranges(NamedTuple):
    ends: Float[np.ndarray, "2 d"]
    undetermined: Bool[np.ndarray, " d"]


def estimate(config: Config, state: TunerState, parameters: Vector) -> Ranges | None:
    """None while there are too few trials."""
    ranking = state.ranking(config)
    at_result = state.log.at(parameters) & ranking.finite
    if ranking.finite.sum() <= config.d:
        return None
    origin = ranking.scales.points(parameters)
    distances = np.where(ranking.finite, np.abs(ranking.points - origin).max(axis=1), np.inf)
    centre = int(at_result.argmax() if at_result.any() else distances.argmin())
    directions = np.zeros((0, config.d))
    if state.log.has_signals(centre) and not state.progress.all_noise:
        acceptable, directions = _by_the_signals(config, state, ranking, centre, origin)
    elif quadratic := _by_a_quadratic(ranking, centre, origin):
        acceptable = quadratic
    else:
        return None

    scales = ranking.scales
    limits = np.array([scales.low, scales.high]).clip(
        origin - constants.RANGE_REACH, origin + constants.RANGE_REACH
    )
    ends = np.tile(origin, (2, 1))
    for side, axis in np.ndindex(2, config.d):
        way = (np.arange(config.d) == axis) * (limits[side] - origin)
        ends[side, axis] += way[axis] * _farthest(acceptable, way)

    was_varied = np.ptp(ranking.points[ranking.finite], axis=0) > 0
    is_free = np.isclose(ends, limits).all(axis=0)
    for axis, direction in enumerate(directions):
        both = (origin + np.array([[-1], [1]]) * direction).clip(scales.low, scales.high) - origin
        is_free[axis] |= np.abs(both[:, axis]).min() > 0.5 and acceptable(both).all()
    # A surrogate knows nothing of an instability that lies beyond its trials.
    rises = (ranking.values[:, 0] - ranking.values[centre, 0]) / ranking.unit
    good = ranking.points[ranking.finite & (rises < constants.RANGE_GOOD_RISE)]
    beyond = constants.RANGE_BEYOND_THE_TRIALS
    low, high = scales.parameters(ends.clip(good.min(axis=0) - beyond, good.max(axis=0) + beyond))
    low = np.where(scales.integer, np.ceil(low - 1e-9), low)
    high = np.where(scales.integer, np.floor(high + 1e-9), high)
    found = np.array([np.minimum(low, parameters), np.maximum(high, parameters)])
    return Ranges(found, is_free | ~was_varied)


def _by_a_quadratic(ranking: Ranking, centre: int, origin: Vector) -> Acceptable | None:
    """Of the cost, where it is less than doubled. The search's own surrogate is warped too much."""
    rises = (ranking.merits - ranking.merits[centre]) / ranking.unit
    near = ranking.finite & (rises < constants.RANGE_FITTED_RISE)
    if near.sum() <= 2 * ranking.d:
        return None
    has_pairs = ranking.d <= constants.MAX_FULL_QUADRATIC
    first, second = np.triu_indices(ranking.d) if has_pairs else np.diag_indices(ranking.d)

    def terms(offsets: Points) -> np.ndarray:
        return np.hstack([offsets, offsets[:, first] * offsets[:, second]])

    weights = (np.abs(rises[near]) + constants.RANGE_RISE) ** -2
    table = np.column_stack([np.ones(near.sum()), terms(ranking.points[near] - origin)])
    coefficients = np.linalg.lstsq(weights[:, None] * table, weights * rises[near])[0][1:]
    return lambda offsets: terms(offsets) @ coefficients <= constants.RANGE_RISE


def _by_the_signals(
    config: Config, state: TunerState, ranking: Ranking, centre: int, origin: Vector
) -> tuple[Acceptable, Points]:
    """With the way along each axis in which the other parameters best make up for it."""
    region = TrustRegion.around(config.d, centre, constants.RESTART_RADIUS)
    shift = origin - ranking.points[centre]
    is_crowded = ranking.finite.sum() > 2 * n_trials(constants.NOISY_TRAINING_SET, config.d)
    if state.noise != Noise.RANDOM or is_crowded:
        ranking = dataclasses.replace(ranking, comparable=_spread_out(ranking, centre))
    kind = SignalRegression if state.noise == Noise.RANDOM else SignalSurrogate
    for _ in range(1 if state.noise == Noise.RANDOM else _FITS):
        signals = kind(config.objective, state.log, ranking, region.unfitted())
        region = signals.region
    (own,) = signals.predict(shift[None])
    limits = np.append(own[0] + constants.RANGE_RISE * abs(own[0]), np.maximum(own[1:], 0))

    def acceptable(offsets: Points) -> Bool[np.ndarray, " points"]:
        return np.asarray((signals.predict(offsets + shift) <= limits).all(axis=1))

    return acceptable, signals.compensated_axes()


def _farthest(acceptable: Acceptable, way: Vector) -> float:
    """The share of the way up to which all is acceptable, on a coarse grid and then a fine one."""
    shares = np.geomspace(1e-3, 1, constants.RANGE_STEPS)
    passes = acceptable(shares[:, None] * way)
    if passes.all():
        return 1.0
    first = int(passes.argmin())
    finer = np.linspace(shares[first - 1] if first else 0, shares[first], 9)
    return float(finer[np.append(acceptable(finer[1:-1, None] * way), False).argmin()])


def _spread_out(ranking: Ranking, centre: int) -> Bool[np.ndarray, " trials"]:
    """A search ends in a cluster of tiny steps, which would crowd out the trials that reach far."""
    chosen = [centre]
    for trial in ranking.nearest(centre, ranking.done, np.eye(ranking.d), constants.MAX_RANKED):
        distances = np.abs(ranking.points[chosen] - ranking.points[trial]).max(axis=1)
        if distances.min() > constants.RANGE_SEPARATION:
            chosen.append(int(trial))
    is_chosen = np.isin(np.arange(len(ranking.points)), chosen)
    return is_chosen if (is_chosen & ranking.finite).sum() > ranking.d else ranking.comparable
