"""How far a descent that has come to rest may still be from its minimum."""

import math

import numpy as np
import scipy

from azopg_jax.methods.base import Steps
from azopg_jax.methods.costs_only import constants
from azopg_jax.methods.costs_only.descent import Descent
from azopg_jax.methods.costs_only.events import Event, Finding
from azopg_jax.methods.costs_only.gradients import GradientEstimate
from azopg_jax.methods.costs_only.measurement import Measurement
from azopg_jax.methods.costs_only.oracle import Oracle
from azopg_jax.methods.shared.constants import NOISY_TOLERANCE_FACTOR


def measure(
    oracle: Oracle, descent: Descent, incumbent: Measurement, stalls: int
) -> Steps[Finding]:
    """Either show that it has ended, or set it going again."""
    diagnosis = oracle.diagnosis
    tolerance = oracle.tolerance
    d = oracle.space.d
    descent.follow(oracle, incumbent)
    # It has been here before, and the cost has fallen since, as it does along a curved valley.
    creeping = descent.take_reductions() > tolerance / constants.SAFETY_FACTOR and stalls > 0
    if not diagnosis.nondeterministic:  # A solver's unseen jumps would pass for curvature.
        noise = yield from diagnosis.roughness(oracle, incumbent, descent.basis)
        diagnosis.note_noise(max(diagnosis.noise, min(noise, constants.HESSIAN_NOISE)))
    estimate = yield from descent.estimate(oracle, incumbent)
    if estimate.discontinuous:
        return Finding(Event.ROUGH, estimate.incumbent, "the cost moves in steps")
    low_noise = diagnosis.noise <= constants.HESSIAN_NOISE
    loss, margin = sampling_loss(oracle, estimate)
    n_samples = _larger_sample(oracle, incumbent, loss, margin)
    gradient = estimate.gradient
    whitened = True
    if not (n_samples and low_noise) or oracle.samples.fixed:
        gradient, whitened = yield from descent.whiten(oracle, estimate)
    predicted = float(gradient @ gradient) / 2
    before = oracle.space.entries(incumbent.point)
    incumbent, actual = yield from descent.descend(oracle, estimate.incumbent, gradient)
    descent.take_reductions()
    if (
        constants.SOLVER_NOISE < diagnosis.noise < constants.HESSIAN_NOISE
        and actual < predicted / constants.CAUTION
    ):
        # The prediction was the noise's doing, so there is more of it than has been measured.
        implied = min(
            max(math.sqrt(4 * predicted / d) / estimate.standard_error, 1), constants.CAUTION
        )
        diagnosis.note_noise(min(diagnosis.noise * implied, constants.HESSIAN_NOISE))
    # Where rollouts are cheap, a flat valley is followed to its end, though the cost is settled.
    distance = np.linalg.norm(oracle.space.entries(incumbent.point) - before)
    sliding = (
        oracle.compiled
        and not n_samples
        and distance > constants.VALLEY_STEP * np.linalg.norm(before)
    )
    if (sliding or not whitened) and stalls < constants.MAX_VALLEY_STALLS:
        return Finding(Event.STALL, incumbent, "a valley may go on")
    if n_samples:
        return Finding(Event.REFINE, incumbent, "the sample is too small", n_samples=n_samples)

    noiseless_bound = constants.SAFETY_FACTOR * max(predicted, actual)
    bound = noiseless_bound if low_noise else constants.NOISY_SAFETY_FACTOR * predicted
    if not oracle.samples.fixed:
        bound += (
            max(constants.LOSS_MARGIN if low_noise else constants.NOISY_LOSS_MARGIN, margin) * loss
        )
    smooth = diagnosis.noise <= constants.FORWARD_DIFFERENCE_NOISE
    cautious = smooth and (creeping or stalls < constants.CAUTIOUS_STALLS)
    tight = noiseless_bound <= tolerance / (constants.CAUTION if cautious else 1)
    drowned = not smooth and predicted <= constants.DROWNED * d * estimate.standard_error**2
    limit = NOISY_TOLERANCE_FACTOR * tolerance
    trusted = low_noise or (whitened and not sliding)
    if not ((tight or drowned) and bound <= limit and trusted):
        futile = actual < max(tolerance / constants.FUTILE, 2 * oracle.noise(incumbent))
        stalled = futile and not (cautious and creeping)
        return Finding(Event.STALL if stalled else None, incumbent, "the gap is still wide")
    if diagnosis.nondeterministic:  # Of many noisy tests one passes by luck, so the margin doubles.
        hidden = yield from _hidden_reduction(oracle, descent, incumbent)
        bound = 2 * (bound + 2 * hidden)
        if bound > limit:
            descent.shrink_radius()
            return Finding(Event.STALL, incumbent, "the radius hides a slope")
    # A small dip can fake a lower bound.
    bound = max(bound, tolerance / constants.CAUTION)
    return Finding(Event.MINIMUM, incumbent, reason="smooth", bound=bound)


def sampling_loss(oracle: Oracle, estimate: GradientEstimate) -> tuple[float, float]:
    """What fitting the gain to this noisy sample is expected to cost on all initial states.

    With a factor by which that is seldom exceeded. It is large while states may agree by chance.
    """
    d, n_samples = estimate.by_sample.shape
    deviations = estimate.by_sample - estimate.by_sample.mean(axis=1, keepdims=True)
    scatter = deviations @ deviations.T
    loss = d * estimate.standard_error**2 / 4
    margin = 1.0
    if 0 < (squares := np.sum(scatter**2)) < math.inf:
        rank = scatter.trace() ** 2 / squares
        margin = float(scipy.special.fdtri(rank, rank * (n_samples - 1), constants.CONFIDENCE))
    if n_samples > 1 and not oracle.is_exact(n_samples):
        loss = max(loss, float(scatter.trace()) / (2 * n_samples * (n_samples - 1)))
    return loss, margin


def _larger_sample(oracle: Oracle, incumbent: Measurement, loss: float, margin: float) -> int:
    """How many initial states to go on with, or zero if these will do."""
    tolerance = oracle.tolerance
    fixed = oracle.samples.fixed
    most = oracle.max_samples
    if loss < tolerance:
        most = min(most, oracle.samples.requested)
    uncertain = max(loss * max(margin / 2, 2), oracle.noise(incumbent)) > tolerance
    if incumbent.n_samples >= most or not (uncertain or fixed):
        return 0
    growth = (
        constants.SAMPLES_GROWTH
        if fixed
        else min(max(2 * loss / tolerance, 2), constants.SAMPLES_GROWTH)
    )
    return min(most, math.ceil(incumbent.n_samples * growth))


def _hidden_reduction(oracle: Oracle, descent: Descent, incumbent: Measurement) -> Steps[float]:
    """What a gradient at half the radius predicts, beyond its noise. A wide radius biases it."""
    radius = descent.radius(oracle, incumbent) / 2
    directions = np.vstack([descent.basis.T, -descent.basis.T])
    costs = yield from oracle.near(incumbent, incumbent.point + radius * directions)
    rises = incumbent.rises(costs)
    if not np.isfinite(rises).all():
        return math.inf
    gradient = np.subtract(*rises.reshape(2, -1)) / (2 * radius)
    by_noise = len(gradient) * (oracle.noise(incumbent) / radius) ** 2 / 4
    return max(gradient @ gradient / 2 - by_noise, 0.0)
