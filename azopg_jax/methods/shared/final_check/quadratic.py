"""The quadratic through a stencil of calls: of the signals if there are any, else of the values."""

import dataclasses
import functools
import math

import numpy as np
from jaxtyping import Float

from azopg_jax.methods.base import Points
from azopg_jax.methods.shared.final_check import constants
from azopg_jax.methods.shared.final_check.claim import CallCache, Checking, Evaluate, Measured
from azopg_jax.methods.shared.final_check.lines import Line

Matrix = Float[np.ndarray, "k k"]
Offsets = Float[np.ndarray, "rows k"]


@dataclasses.dataclass(frozen=True)
class Quadratic:
    """Its argument has an entry for each line, in that line's steps."""

    centre: Measured
    lines: list[Line]
    evaluate: Evaluate | None
    intercept: Float[np.ndarray, " width"]
    slopes: Float[np.ndarray, "k width"]
    products: tuple[np.ndarray, np.ndarray]
    """The two entries that each of the second-order terms multiplies."""
    coefficients: Float[np.ndarray, "terms width"]

    @functools.cached_property
    def basis(self) -> Float[np.ndarray, "k d"]:
        return np.array([line.direction.step for line in self.lines])

    @property
    def has_cross_terms(self) -> bool:
        return len(self.coefficients) > len(self.lines)

    @functools.cached_property
    def spans(self) -> Float[np.ndarray, " outputs"]:
        """The most that each output has changed along a line."""
        values = np.array([end.values for line in self.lines for end in line.ends])
        return np.nan_to_num(np.abs(values - self.centre.values), posinf=0).max(axis=0)

    def parameters(self, offsets: Offsets) -> Points:
        return self.centre.parameters + offsets @ self.basis

    def values(self, offsets: Offsets) -> Float[np.ndarray, "rows outputs"]:
        first, second = self.products
        curved = (offsets[:, first] * offsets[:, second]) @ self.coefficients
        rows = self.intercept + offsets @ self.slopes + curved
        return self.evaluate(rows) if self.evaluate else rows

    def weights(self) -> Float[np.ndarray, " outputs"]:
        """What each output is worth in cost: for a constraint in reach, about its multiplier."""
        in_reach = -self.centre.values <= constants.TRUST_RADIUS * self.spans
        norms = np.linalg.norm(self.slopes, axis=0)
        weights = np.where(in_reach & (norms > 0), norms[0] / norms, 0)
        return np.append(1.0, weights[1:])

    def metric(self, rise: float) -> Matrix:
        """How far the weighted outputs let each direction go, in rises. It takes no signals."""
        k = len(self.lines)
        metric = np.zeros((k, k))
        for output, weight in enumerate(self.weights() / rise):
            upper = np.zeros((k, k))
            upper[self.products] = weight * self.coefficients[:, output]
            eigenvalues, eigenvectors = np.linalg.eigh((upper + upper.T) / 2)
            slope = weight * self.slopes[:, output] / constants.MAX_SLOPE
            metric += (eigenvectors * np.abs(eigenvalues)) @ eigenvectors.T + np.outer(slope, slope)
        return metric


def fit(
    calls: CallCache, centre: Measured, lines: list[Line], evaluate: Evaluate | None
) -> Checking[Quadratic | None]:
    """None if a call has failed. The calls for the cross terms lie midway between two lines."""
    k = len(lines)
    ends = [end for line in lines for end in line.ends]
    if not _usable([centre, *ends], evaluate):
        return None
    first, second = np.triu_indices(k if k <= calls.claim.max_dimension else 0, 1)
    halves = np.array([line.offsets[0] / 2 for line in lines])
    steps = halves[:, None] * [line.direction.step for line in lines]
    between = yield from calls.at(centre.parameters + steps[first] + steps[second])
    if not _usable(between, evaluate):
        return None
    rows = np.array(
        [each.signals if evaluate else each.values for each in (centre, *ends, *between)]
    )
    # An entry that is not finite, as a margin may be, is taken to stay as it is.
    changes = np.nan_to_num(rows[1:] - rows[0], posinf=0, neginf=0)
    parabolas = [line.parabola(changes[2 * i : 2 * i + 2]) for i, line in enumerate(lines)]
    slopes, curvatures = np.array(parabolas).transpose(1, 0, 2)
    alone = halves[:, None] * slopes + halves[:, None] ** 2 * curvatures
    mixed = changes[2 * k :] - alone[first] - alone[second]
    mixed /= (halves[first] * halves[second])[:, None]
    products = np.append(np.arange(k), first), np.append(np.arange(k), second)
    coefficients = np.vstack([curvatures, mixed])
    if not np.isfinite(coefficients).all():
        return None
    return Quadratic(centre, lines, evaluate, rows[0], slopes, products, coefficients)


def is_true(calls: CallCache, model: Quadratic, rise: float) -> Checking[bool]:
    """Whether it predicts calls that it was not fitted to, which it cannot at a kink or a jump."""
    k = len(model.lines)
    directions = calls.random.standard_normal((constants.TEST_PAIRS, k))
    if not model.has_cross_terms:
        directions = np.eye(k)[calls.random.choice(k, constants.TEST_PAIRS)]
    directions *= constants.TEST_RADIUS / np.linalg.norm(directions, axis=1, keepdims=True)
    offsets = np.vstack([directions, -directions])
    for column, line in zip(offsets.T, model.lines, strict=True):
        if line.meets_a_bound:
            column[:] = np.abs(column) * line.offsets[np.abs(line.offsets).argmax()]
    found = yield from calls.at(model.parameters(offsets))
    called = np.array([each.parameters for each in found]) - model.centre.parameters
    if not np.allclose(called, offsets @ model.basis, rtol=1e-3, atol=0):  # A bound has cut it.
        sizes = np.abs(model.basis).max(axis=0)
        moved = sizes > 0
        offsets = np.linalg.lstsq((model.basis / sizes).T[moved], (called / sizes).T[moved])[0].T
    actual = np.array([each.values for each in found])
    errors = np.where(actual == (predicted := model.values(offsets)), 0, np.abs(actual - predicted))
    at_centre = model.centre.values
    allowed = constants.MAX_RESIDUAL * np.append(rise, model.spans[1:])
    allowed += [2 * calls.claim.resolution(value) for value in at_centre.tolist()]
    out_of_reach = np.append(False, -at_centre[1:] > constants.BAND * model.spans[1:])
    return bool(((errors <= allowed) | out_of_reach).all())


def whitening(model: Quadratic, rise: float) -> Matrix | None:
    """Rows that mix the lines into conjugate directions. None if they are near enough to that.

    A line that meets a bound is mixed into no other, or that one would be blocked as well.
    """
    metric = model.metric(rise)
    diagonal = metric.diagonal()
    # A line that could not be made long enough has nothing but round-off in its row.
    measured = diagonal > constants.BAND**-2
    scales = np.where(measured, diagonal, 1) ** -0.5
    correlation = np.where(np.outer(measured, measured), metric * np.outer(scales, scales), 0)
    np.fill_diagonal(correlation, 1)
    held = np.array([line.meets_a_bound for line in model.lines])
    eigenvalues, eigenvectors = np.linalg.eigh(correlation[~held][:, ~held])
    free = (eigenvectors / np.sqrt(np.maximum(eigenvalues, constants.EIGENVALUE_FLOOR))).T
    coupling = correlation[held][:, ~held] @ free.T
    remainders = 1 - (coupling**2).sum(axis=1)
    if min(eigenvalues.min(initial=1), remainders.min(initial=1)) >= constants.MIN_EIGENVALUE:
        return None
    mixing = np.eye(len(held))
    mixing[np.ix_(~held, ~held)] = free
    mixing[np.ix_(held, ~held)] = -coupling @ free
    return np.asarray(mixing * scales)


def sampling_loss(model: Quadratic) -> float:
    """What the minimum of the mean over these seeds is expected to cost more on all seeds."""
    count = len(model.centre.samples)
    free = [i for i, line in enumerate(model.lines) if not line.meets_a_bound]
    if count < 2 or not free:
        return 0.0
    slopes = []
    for line in (model.lines[i] for i in free):
        changes = np.array([end.samples for end in line.ends]) - model.centre.samples
        slopes.append(line.parabola(changes)[0])
    covariance = np.atleast_2d(np.cov(slopes)) / count
    if not covariance.any():
        return 0.0
    steps = np.eye(len(model.lines))[free]
    sums = steps[:, None] + steps[None]
    differences = steps[:, None] - steps[None]
    corners = np.array([sums, -sums, differences, -differences]).reshape(-1, len(model.lines)) / 2
    costs = model.values(corners)[:, 0].reshape(4, len(free), len(free))
    hessian = costs[0] + costs[1] - costs[2] - costs[3]
    if not np.isfinite(hessian).all():
        return math.inf
    eigenvalues, eigenvectors = np.linalg.eigh(hessian)
    # Along a slope it is a constraint that holds the minimum, and not the curvature.
    floor = (np.abs(np.mean(slopes, axis=1)).max() / constants.MAX_SLOPE) or math.ulp(0)
    variances = np.diagonal(eigenvectors.T @ covariance @ eigenvectors)
    return float((variances / np.maximum(np.abs(eigenvalues), floor)).sum() / 2)


def _usable(found: list[Measured], evaluate: Evaluate | None) -> bool:
    if evaluate:
        return all(math.isfinite(each.cost) and each.signals is not None for each in found)
    return all(np.isfinite(each.values.clip(-1e300)).all() for each in found)
