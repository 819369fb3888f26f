"""The Hessian of a structured gain: a known part, L-BFGS for the rest, and a measurement."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from azopg_jax.methods.base import Steps, Vector
from azopg_jax.methods.linear import constants
from azopg_jax.units import unit_free_eigh

Square = Float[np.ndarray, "d d"]


class Whitening(NamedTuple):
    """Coordinates in which a metric is the identity. Slopes and steps are given in them."""

    basis: Square
    """A column is zero for a direction that does nothing, as with two sensors that are alike."""
    inverse: Square

    @classmethod
    def of(cls, metric: Square) -> "Whitening":
        scale, eigenvalues, eigenvectors = unit_free_eigh(metric)
        kept = eigenvalues > 1e-14 * len(eigenvalues)
        roots = np.sqrt(eigenvalues.clip(1e-300))
        basis = eigenvectors / scale[:, None] * kept / roots
        return cls(basis, (eigenvectors * kept * roots).T * scale)

    def gradient(self, slopes: Vector) -> Vector:
        return slopes @ self.inverse


class Spectrum(NamedTuple):
    """Of the whitened Hessian, on a subspace."""

    eigenvalues: Float[np.ndarray, " k"]
    eigenvectors: Float[np.ndarray, "k d"]


class Memory(NamedTuple):
    """L-BFGS's pairs of a step and the change of the gradient, in the gain's own coordinates."""

    steps: Float[np.ndarray, "pairs d"]
    changes: Float[np.ndarray, "pairs d"]
    gradient: Vector
    step: Vector
    """Since that gradient. Zero if there has been none, on this cost."""

    @classmethod
    def empty(cls, d: int) -> "Memory":
        return cls(np.zeros((0, d)), np.zeros((0, d)), np.zeros(d), np.zeros(d))

    def with_gradient(self, gradient: Vector) -> "Memory":
        change = gradient - self.gradient
        after = self._replace(gradient=gradient)
        return after._with_pairs(self.step[None], change[None]) if self.step @ change > 0 else after

    def with_step(self, step: Vector) -> "Memory":
        """A direction that led nowhere discredits all that is remembered."""
        return self._replace(step=step) if step.any() else Memory.empty(len(step))

    def with_hessian(self, whitening: Whitening, spectrum: Spectrum) -> "Memory":
        eigenvalues, eigenvectors = spectrum
        changes = np.maximum(np.abs(eigenvalues), constants.MIN_CURVATURE)[:, None] * eigenvectors
        return self._with_pairs(eigenvectors @ whitening.basis.T, changes @ whitening.inverse)

    def for_another_cost(self, alike: bool) -> "Memory":
        return self._replace(step=0 * self.step) if alike else Memory.empty(len(self.step))

    def largest_curvature(self, whitening: Whitening) -> float:
        """Of those that have been seen, whitened; or 1."""
        steps, changes = self._whitened(whitening)
        return float(((changes**2).sum(axis=1) / (steps * changes).sum(axis=1)).max(initial=1))

    def direction(self, whitening: Whitening, slopes: Vector) -> Vector:
        """By the two-loop recursion, from the identity in whitened coordinates."""
        pairs = [(s, y, 1 / (s @ y)) for s, y in zip(*self._whitened(whitening), strict=True)]
        direction = -slopes
        alphas = []
        for s, y, rho in pairs[::-1]:
            alphas.append(rho * (s @ direction))
            direction = direction - alphas[-1] * y
        for (s, y, rho), alpha in zip(pairs, alphas[::-1], strict=True):
            direction = direction + (alpha - rho * (y @ direction)) * s
        return direction

    def _whitened(self, whitening: Whitening) -> tuple[np.ndarray, np.ndarray]:
        steps = self.steps @ whitening.inverse.T
        changes = self.changes @ whitening.basis
        norms = np.linalg.norm(steps, axis=1) * np.linalg.norm(changes, axis=1)
        convex = (steps * changes).sum(axis=1) > 1e-10 * norms
        return steps[convex], changes[convex]

    def _with_pairs(self, steps: np.ndarray, changes: np.ndarray) -> "Memory":
        return self._replace(
            steps=np.vstack([self.steps, steps])[-constants.LBFGS_MEMORY :],
            changes=np.vstack([self.changes, changes])[-constants.LBFGS_MEMORY :],
        )


def lanczos(
    product: Callable[[Vector], Steps[Vector]], slopes: Vector, whitening: Whitening, count: int
) -> Steps[Spectrum]:
    """From at most `count` products with the Hessian."""
    effective = whitening.basis.any(axis=0)
    random = np.random.default_rng(0)
    krylov = np.zeros((0, len(slopes)))
    products = []
    vector = slopes
    for _ in range(min(count, int(effective.sum()))):
        # A little of every direction, since by symmetry the slopes may hold none of a saddle's.
        noise = random.standard_normal(len(slopes)) / math.sqrt(len(slopes))
        vector = effective * (vector + 1e-3 * (np.linalg.norm(vector) or 1) * noise)
        for _ in range(2):
            vector = vector - (krylov @ vector) @ krylov
        krylov = np.vstack([krylov, vector / np.linalg.norm(vector)])
        vector = yield from product(krylov[-1])
        if not (np.abs(vector) < constants.OVERFLOW).all():
            return Spectrum(np.zeros(1), krylov[:1])
        products.append(vector)
    projected = krylov @ np.reshape(products, krylov.shape).T
    eigenvalues, eigenvectors = np.linalg.eigh((projected + projected.T) / 2)
    return Spectrum(eigenvalues, eigenvectors.T @ krylov)


def newton_step(spectrum: Spectrum, slopes: Vector, cost: float) -> tuple[Vector, float]:
    """With its predicted reduction. At a saddle, the step leaves along the negative curvature."""
    eigenvalues, eigenvectors = spectrum
    gradient = eigenvectors @ slopes
    lengths = -gradient / np.maximum(np.abs(eigenvalues), constants.MIN_CURVATURE)
    rest = slopes - gradient @ eigenvectors
    predicted = float(rest @ rest - gradient @ lengths) / 2
    if len(eigenvalues) and eigenvalues[0] < constants.SADDLE_CURVATURE:
        lengths[0] = math.copysign(max(abs(lengths[0]), 0.1 * math.sqrt(cost)), -gradient[0])
        predicted = math.inf
    return lengths @ eigenvectors - rest, predicted
