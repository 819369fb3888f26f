"""How far a descent that has come to rest may still be from its minimum."""

import math

import numpy as np
import scipy

from azopg_jax.methods.base import Steps
from azopg_jax.methods.costs_only.descent import Descent
from azopg_jax.methods.costs_only.diagnosis import CLEAR, QUIET
from azopg_jax.methods.costs_only.events import Event, Finding
from azopg_jax.methods.costs_only.objective import Measured
from azopg_jax.methods.costs_only.oracle import Oracle
from azopg_jax.methods.costs_only.slopes import Slopes

NOISY_TOLERANCES = 10.0
"""Where noise or sampling is the limit, the bound may be this many times the tolerance."""
_SAFETY, _NOISY_SAFETY = 100.0, 5.0
"""The gap is taken to be at most this many times the fall that a Newton step promises, which
understates it in a curved valley. Noise adds to the promise, so it then needs less."""
_WARY = 10.0
"""A true minimum soon leaves this many times less to gain, which a long valley does not."""
_TRUSTING, _MOST_REPEATS = 3, 4
"""The stalls after which it is no longer wary, and no longer follows a flat valley."""
_SLIDE = 0.05
"""The share of the gain by which a step along a flat valley moves it."""
_DROWNED = 8.0
"""A promise within this many times what noise alone would give says nothing."""
_JUMPY = 1e-9
_CONFIDENCE = 0.995
_LOSS_MARGINS = 2.0, 4.0
"""The least factors on the loss to a sample: for a clear cost, and for a noisy one."""
_FUTILE = 3 * _SAFETY
"""A step is futile if it saves less than the tolerance over this."""
_MOST_GROWTH = 4
"""Of the sample, in one step."""


def measure(oracle: Oracle, descent: Descent, here: Measured, stalls: int) -> Steps[Finding]:
    """Either show that it has ended, or set it going again."""
    known, tolerance, d = oracle.known, oracle.tolerance, oracle.space.d
    descent.follow(oracle, here)
    # It has been here before, and the cost has fallen since, as it does along a curved valley.
    creeping = descent.take_falls() > tolerance / _SAFETY and stalls > 0
    if not known.random:  # A solver's unseen jumps would pass for curvature.
        noise = yield from known.roughness(oracle, here, descent.axes)
        known.note_noise(max(known.noise, min(noise, CLEAR)))
    found = yield from descent.measure(oracle, here)
    if found.stepped:
        return Finding(Event.ROUGH, found.here, "the cost moves in steps")
    clear, (loss, margin) = known.noise <= CLEAR, sampling_loss(oracle, found)
    count = _more_starts(oracle, here, loss, margin)
    along, whitened = found.along, True
    if not (count and clear) or oracle.samples.fixed:
        along, whitened = yield from descent.whiten(oracle, found)
    promise, before = float(along @ along) / 2, oracle.space.entries(here.point)
    here, fall = yield from descent.descend(oracle, found.here, along)
    descent.take_falls()
    if _JUMPY < known.noise < CLEAR and fall < promise / _WARY:
        # The promise was the noise's doing, so there is more of it than has been measured.
        implied = min(max(math.sqrt(4 * promise / d) / found.error, 1), _WARY)
        known.note_noise(min(known.noise * implied, CLEAR))
    # Where rollouts are cheap, a flat valley is followed to its end, though the cost is settled.
    slide = np.linalg.norm(oracle.space.entries(here.point) - before)
    sliding = oracle.compiled and not count and slide > _SLIDE * np.linalg.norm(before)
    if (sliding or not whitened) and stalls < _MOST_REPEATS:
        return Finding(Event.STALL, here, "a valley may go on")
    if count:
        return Finding(Event.HARDER, here, "the starts are too few", count=count)

    bound = _SAFETY * max(promise, fall) if clear else _NOISY_SAFETY * promise
    wary = known.noise <= QUIET and (creeping or stalls < _TRUSTING)
    sharp = _SAFETY * max(promise, fall) <= tolerance / (_WARY if wary else 1)
    drowned = known.noise > QUIET and promise <= _DROWNED * d * found.error**2
    bound += 0 if oracle.samples.fixed else max(_LOSS_MARGINS[not clear], margin) * loss
    limit = NOISY_TOLERANCES * tolerance
    if not ((sharp or drowned) and bound <= limit and (clear or (whitened and not sliding))):
        futile = fall < max(tolerance / _FUTILE, 2 * oracle.noise(here))
        stalled = futile and not (wary and creeping)
        return Finding(Event.STALL if stalled else None, here, "the gap is still wide")
    if known.random:  # Of many noisy tests one passes by luck, so the margin is doubled.
        bound = 2 * (bound + 2 * (yield from _hidden_fall(oracle, descent, here)))
        if bound > limit:
            descent.narrow()
            return Finding(Event.STALL, here, "the radius hides a slope")
    # A small dent can fake a lower bound.
    return Finding(Event.MINIMUM, here, outcome="smooth", bound=max(bound, tolerance / _WARY))


def sampling_loss(oracle: Oracle, found: Slopes) -> tuple[float, float]:
    """What fitting the gain to this noisy sample is expected to cost on all starts.

    With a factor by which that is seldom exceeded. It is large while starts may agree by chance.
    """
    (d, count), spread = found.each.shape, found.each - found.each.mean(axis=1, keepdims=True)
    loss, covariance, margin = d * found.error**2 / 4, spread @ spread.T, 1.0
    if 0 < (squares := np.sum(covariance**2)) < math.inf:
        directions = covariance.trace() ** 2 / squares
        margin = float(scipy.special.fdtri(directions, directions * (count - 1), _CONFIDENCE))
    if count > 1 and not oracle.is_exact(count):
        loss = max(loss, float(covariance.trace()) / (2 * count * (count - 1)))
    return loss, margin


def _more_starts(oracle: Oracle, here: Measured, loss: float, margin: float) -> int:
    """How many to go on with, or zero if these will do."""
    count, tolerance, fixed = len(here.costs), oracle.tolerance, oracle.samples.fixed
    most = min(oracle.most_starts, oracle.samples.usual) if loss < tolerance else oracle.most_starts
    doubtful = max(loss * max(margin / 2, 2), oracle.noise(here)) > tolerance
    growth = _MOST_GROWTH if fixed else min(max(2 * loss / tolerance, 2), _MOST_GROWTH)
    return min(most, math.ceil(count * growth)) if count < most and (doubtful or fixed) else 0


def _hidden_fall(oracle: Oracle, descent: Descent, here: Measured) -> Steps[float]:
    """What slopes at half the radius promise, beyond their noise. A wide radius biases them."""
    r, axes = descent.radius(oracle, here) / 2, descent.axes.T
    rises = here.rises((yield from oracle.near(here, here.point + r * np.vstack([axes, -axes]))))
    if not np.isfinite(rises).all():
        return math.inf
    along = np.subtract(*rises.reshape(2, -1)) / (2 * r)
    return max(along @ along / 2 - len(axes) * (oracle.noise(here) / r) ** 2 / 4, 0.0)
