"""The best point along a direction, from as few rounds of noisy, parallel calls as pay."""

import math

import numpy as np

from azopg_jax.methods.base import Steps, Vector
from azopg_jax.methods.costs_only import constants
from azopg_jax.methods.costs_only.measurement import Measurement
from azopg_jax.methods.costs_only.oracle import Oracle

_DEVICE_LENGTHS = constants.DEVICE_SPACING ** np.array(constants.DEVICE_LENGTHS)


def search(
    oracle: Oracle, start: Measurement, direction: Vector, descent: float
) -> Steps[tuple[Measurement, float, float]]:
    """The point, the step's length, and the reduction. Both are zero if nothing is better.

    `descent` is minus the slope of the log cost along the direction.
    """
    noise = oracle.noise(start)
    if (
        descent < constants.SIGNIFICANCE * noise
    ):  # No reduction could be seen, so it is taken on trust.
        candidate = yield from oracle.at(
            start.point + constants.BLIND_STEP * direction, start.fidelity
        )
        leeway = constants.SIGNIFICANCE * noise
        if not oracle.diagnosis.nondeterministic:
            leeway = min(leeway, constants.MAX_BLIND_RISE)
        if candidate.log_cost < start.log_cost + leeway:
            return candidate, constants.BLIND_STEP, descent / 2
        return start, 0, 0
    at_once = min(max(oracle.parallelism // start.n_samples, 1), len(constants.SPACING_POWERS))
    on_device = oracle.compiled and oracle.parallelism >= len(_DEVICE_LENGTHS) * start.n_samples
    price = 1 if on_device else at_once / (len(direction) + 1)
    measured = {0.0: start}
    best = 0.0
    guess: float | None = min(1.0, constants.MAX_FIRST_STEP / math.sqrt(descent))
    for _ in range(constants.MAX_LINE_SEARCH_ROUNDS):
        if guess is None:
            break
        if on_device:
            lengths = guess * _DEVICE_LENGTHS
        else:
            spacing = _spacing(at_once, bracketed=0 < best < max(measured))
            lengths = guess * spacing ** np.array(constants.SPACING_POWERS[:at_once])
        points = start.point + lengths[:, None] * direction
        costs = yield from oracle.near(start, points)
        measured |= zip(lengths.tolist(), map(start.at, points, costs), strict=True)
        log_costs = {length: each.log_cost for length, each in measured.items()}
        best = min(log_costs, key=log_costs.__getitem__)
        guess = next_length(log_costs, descent, 2 * noise, price)
    return measured[best], best, start.log_cost - measured[best].log_cost


def _spacing(at_once: int, bracketed: bool) -> float:
    if bracketed:
        return constants.FINE_SPACING
    return (
        constants.MEDIUM_SPACING
        if at_once > len(constants.SPACING_POWERS) // 2 + 1
        else constants.COARSE_SPACING
    )


def next_length(
    log_costs: dict[float, float], descent: float, least: float, price: float
) -> float | None:
    """By interpolation, if that predicts `least`, and `price` times the reduction so far."""
    lengths = sorted(log_costs)
    place = min(range(len(lengths)), key=lambda index: log_costs[lengths[index]])
    best = lengths[place]
    if place == 0:
        shortest = lengths[1]
        if shortest * descent < least:
            return None
        rise = log_costs[shortest] - log_costs[0.0]
        backtrack = descent * shortest / 2 / (rise + descent * shortest)
        return shortest * min(max(backtrack, constants.MIN_BACKTRACK), constants.MAX_BACKTRACK)

    reduction = log_costs[0.0] - log_costs[best]
    if len(lengths) == 2:  # The slope at the start stands in for a third point.
        quadratic = (descent * best - reduction) / best**2
        slope = descent - 2 * reduction / best
    else:
        a, b, c = lengths[min(place, len(lengths) - 2) - 1 :][:3]
        if log_costs[c] - log_costs[b] > constants.CLIFF * (1 + reduction):
            worth_bisecting = (
                c > constants.WIDE_BRACKET * b and reduction > constants.STILL_STEEP * descent * b
            )
            return (b + c) / 2 if worth_bisecting else None
        first = (log_costs[b] - log_costs[a]) / (b - a)
        second = (log_costs[c] - log_costs[b]) / (c - b)
        quadratic = (second - first) / (c - a)
        slope = first + quadratic * (2 * best - a - b)
    change = -slope / (2 * quadratic) if quadratic > 0 else math.inf
    change = min(max(change, (lengths[place - 1] - best) / 2), constants.MAX_EXTRAPOLATION * best)
    if place < len(lengths) - 1:
        change = min(change, (lengths[place + 1] - best) / 2)
    predicted = -slope * change - max(quadratic, 0) * change**2
    return best + change if predicted > max(price * reduction, least) else None
