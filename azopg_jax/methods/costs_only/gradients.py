"""Two-point estimates along a basis, and the curvature that comes with them."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from azopg_jax.methods.base import Steps, Vector
from azopg_jax.methods.costs_only import constants
from azopg_jax.methods.costs_only.measurement import Measurement
from azopg_jax.methods.costs_only.oracle import Oracle

Basis = Float[np.ndarray, "d d"]
"""Its columns are directions, each about as long as gives the log cost a curvature of 1."""


class GradientEstimate(NamedTuple):
    gradient: Vector
    """Of the log cost, along the basis once it is scaled."""
    standard_error: float
    """That noise gives each entry."""
    by_sample: Float[np.ndarray, "d samples"]
    """Their mean is the gradient."""
    scaling: Vector
    """What the basis's columns are to be multiplied by."""
    incumbent: Measurement
    """A random cost is measured again, since one that won a line search was lucky."""
    discontinuous: bool = False
    """Whether the cost was seen to move in steps, or not at all."""


def radius_for(noise: float) -> float:
    """It balances noise against the third derivative, and leaves the curvature measurable."""
    return min(
        max((3 * noise) ** (1 / 3), constants.SIGNIFICANCE * math.sqrt(noise)), constants.MAX_RADIUS
    )


def forward(oracle: Oracle, incumbent: Measurement, basis: Basis) -> Steps[GradientEstimate | None]:
    """None if the basis turns out to be scaled too badly for forward differences."""
    step = 2 * math.sqrt(oracle.noise(incumbent))
    costs = yield from oracle.near(incumbent, incumbent.point + step * basis.T)
    gradient = incumbent.rises(costs) / step - step / 2
    if not np.isfinite(gradient).all() or (costs == incumbent.costs).all():
        return None
    by_sample = (costs - incumbent.costs) / (step * incumbent.unit)
    return GradientEstimate(gradient, step, by_sample, np.ones(len(basis)), incumbent)


def central(
    oracle: Oracle, incumbent: Measurement, basis: Basis, radius: float
) -> Steps[GradientEstimate]:
    """Each direction is rescaled to unit curvature, and measured again if that changed it much."""
    d = len(basis)
    gradient = np.zeros(d)
    by_sample = np.zeros((d, incumbent.n_samples))
    scaling = np.ones(d)
    pending = np.ones(d, bool)
    silent, jumped, shrunk = np.zeros((3, d), bool)
    for attempt in range(constants.MAX_RESCALINGS):
        chosen = np.flatnonzero(pending)
        offsets = radius * (basis * scaling).T[chosen]
        offsets = np.vstack([offsets, -offsets])
        remeasure = oracle.diagnosis.nondeterministic and not attempt
        if remeasure:
            offsets = np.vstack([offsets, np.zeros(d)])
        costs = yield from oracle.near(incumbent, incumbent.point + offsets)
        if remeasure and np.isfinite(costs[-1]).all():
            oracle.diagnosis.note_repeat(incumbent, costs[-1])
            incumbent = incumbent.at(incumbent.point, costs[-1])
        sides = costs[: 2 * len(chosen)].reshape(2, len(chosen), -1)
        up, down = incumbent.rises(sides)
        measurable = constants.SIGNIFICANCE * oracle.noise(incumbent) / radius**2
        with np.errstate(invalid="ignore", over="ignore"):
            if attempt >= constants.WALL_ATTEMPTS:
                up, down = _mirrored_at_a_wall(up, down)
            slope = (up - down) / (2 * radius)
            curvature = (up + down) / radius**2
            slopes = (sides[0] - sides[1]) / (2 * radius * incumbent.unit)
            factor, done = _rescaling(slope, curvature, measurable)
            # A direction that was too long and is now too short will get no better.
            done |= shrunk[chosen] & (factor > 1)
            factor = np.where(shrunk[chosen], np.minimum(factor, 1), factor)
            concave = curvature < -constants.CREST_CURVATURE * measurable
            crest = concave & (np.abs(slope * factor) < constants.CREST_SLOPE)
            slope = np.where(crest, np.copysign(constants.ESCAPE_SLOPE, slope), slope * factor)
        response = np.maximum(np.abs(up), np.abs(down))
        finite = np.isfinite(response)
        gradient[chosen] = np.where(finite, slope, 0)
        slopes = np.where(finite[:, None] & np.isfinite(slopes), slopes, 0)
        by_sample[chosen] = slopes * factor[:, None]
        jumped[chosen] |= silent[chosen] & finite & (response > constants.JUMP)
        silent[chosen] = response == 0
        scaling[chosen] *= np.where(jumped[chosen], radius, factor)
        pending[chosen] = ~done & ~jumped[chosen]
        shrunk[chosen] |= factor < 1
        if not pending.any():
            break
    # Where nothing shows, there is nothing to scale by.
    unresponsive = pending & ~shrunk
    scaling[unresponsive] = 1
    gradient[unresponsive] = 0
    by_sample[unresponsive] = 0
    discontinuous = bool(silent.all() or jumped.sum() >= max((~silent).sum() / 2, 1))
    error = oracle.noise(incumbent) / radius
    return GradientEstimate(gradient, error, by_sample, scaling, incumbent, discontinuous)


def _mirrored_at_a_wall(up: Vector, down: Vector) -> tuple[Vector, Vector]:
    """A side that fails is taken to mirror the other, if that one falls."""
    walled = (np.isinf(up) != np.isinf(down)) & (np.minimum(up, down) < 0)
    return np.where(walled & np.isinf(up), -down, up), np.where(walled & np.isinf(down), -up, down)


def _rescaling(
    slope: Vector, curvature: Vector, measurable: float
) -> tuple[Vector, Bool[np.ndarray, " d"]]:
    """The factor for each direction, and whether its measurement can stand."""
    curvature = np.maximum(np.abs(curvature), (slope / 2) ** 2)
    whitening = 1 / np.sqrt(np.maximum(curvature, 1e-300))
    factor = np.where(curvature > measurable, whitening, max(measurable**-0.5, 2))
    factor = np.clip(factor, 1e-3, constants.MAX_STRETCH**2)
    factor = np.where(np.isfinite(curvature), factor, 1 / constants.MAX_STRETCH)
    factor = np.where(curvature == 0, constants.MAX_STRETCH, factor)
    # The radius was too long if it changed the cost by more than a few percent.
    too_long = factor < min(1 / 2, math.sqrt(measurable))
    return factor, np.isfinite(curvature) & (curvature > measurable) & ~too_long


def whitening(
    oracle: Oracle, incumbent: Measurement, basis: Basis, gradient: Vector, radius: float
) -> Steps[Basis | None]:
    """The change of basis that whitens the whole Hessian, which shows any oblique valley."""
    d = len(gradient)
    noise = oracle.noise(incumbent)
    one_sided = oracle.diagnosis.noise <= constants.FORWARD_DIFFERENCE_NOISE
    above_noise = math.sqrt(2 * constants.SIGNIFICANCE * math.sqrt(d) * noise)
    radius = max(radius, min(above_noise, constants.MAX_NOISY_HESSIAN_RADIUS))
    if not one_sided:  # Central differences balance noise against the fourth derivative.
        radius = max(radius, min(noise**0.25, constants.MAX_CENTRAL_HESSIAN_RADIUS))
    i, j = np.triu_indices(d)
    shares = np.where(i == j, 0.5, math.sqrt(0.5))
    offsets = radius * shares[:, None] * (basis.T[i] + basis.T[j])
    if not one_sided:
        offsets = np.vstack([offsets, -offsets, np.zeros((d, d))])
    rises = incumbent.rises((yield from oracle.near(incumbent, incumbent.point + offsets)))
    if not np.isfinite(rises).all():
        return None
    if one_sided:
        rises = rises - radius * shares * (gradient[i] + gradient[j])
    else:
        rises = (rises[: len(i)] + rises[len(i) : -d]) / 2 - rises[-d:].mean()
    curvatures = np.zeros((d, d))
    curvatures[i, j] = 2 * rises / radius**2
    curvatures[j, i] = curvatures[i, j]
    diagonal = np.diag(curvatures)
    hessian = curvatures - (diagonal + diagonal[:, None]) / 2 + np.diag(diagonal)
    eigenvalues, eigenvectors = np.linalg.eigh(hessian)
    error = max(2 * math.sqrt(d) * noise / radius**2, radius if one_sided else radius**2 / 4)
    floor = min(error, constants.MAX_CURVATURE_FLOOR)
    return eigenvectors / np.sqrt(np.maximum(np.abs(eigenvalues), floor))
