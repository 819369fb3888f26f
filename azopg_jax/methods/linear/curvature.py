"""The Hessian of a structured gain: a known part, L-BFGS for the rest, and a measurement."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from azopg_jax.methods.base import Steps
from azopg_jax.units import unit_free_eigh

Vector = Float[np.ndarray, " d"]
Square = Float[np.ndarray, "d d"]

HUGE = 1e100
"""A slope beyond this has as good as overflowed."""
_MEMORY = 60
_FLAT = 1e-7
"""A whitened curvature below this cannot be told from none."""


class Axes(NamedTuple):
    """Coordinates in which a metric is the identity. Slopes and steps are given in them."""

    columns: Square
    """Zero for a direction that does nothing, as with two sensors that are alike."""
    rows: Square
    """The inverse of `columns`."""

    @classmethod
    def whitening(cls, metric: Square) -> "Axes":
        scale, values, vectors = unit_free_eigh(metric)
        kept, roots = values > 1e-14 * len(values), np.sqrt(values.clip(1e-300))
        return cls(vectors / scale[:, None] * kept / roots, (vectors * kept * roots).T * scale)

    def gradient(self, slopes: Vector) -> Vector:
        return slopes @ self.rows


class Memory(NamedTuple):
    """Moves and the changes of the gradient over them, in the gain's own coordinates."""

    moves: Float[np.ndarray, "pairs d"]
    changes: Float[np.ndarray, "pairs d"]
    gradient: Vector
    move: Vector
    """Since that gradient. Zero if there has been none, on this cost."""

    @classmethod
    def empty(cls, d: int) -> "Memory":
        return cls(np.zeros((0, d)), np.zeros((0, d)), np.zeros(d), np.zeros(d))

    def with_gradient(self, gradient: Vector) -> "Memory":
        change, after = gradient - self.gradient, self._replace(gradient=gradient)
        return after._with_pairs(self.move[None], change[None]) if self.move @ change > 0 else after

    def with_move(self, move: Vector) -> "Memory":
        """A direction that led nowhere discredits all that is remembered."""
        return self._replace(move=move) if move.any() else Memory.empty(len(move))

    def with_hessian(
        self, axes: Axes, bends: Float[np.ndarray, " k"], turns: Float[np.ndarray, "k d"]
    ) -> "Memory":
        changes = np.maximum(np.abs(bends), _FLAT)[:, None] * turns
        return self._with_pairs(turns @ axes.columns.T, changes @ axes.rows)

    def for_another_cost(self, alike: bool) -> "Memory":
        return self._replace(move=0 * self.move) if alike else Memory.empty(len(self.move))

    def stiffness(self, axes: Axes) -> float:
        """The largest whitened curvature that has been seen, or 1."""
        moves, changes = self._whitened(axes)
        return float(((changes**2).sum(axis=1) / (moves * changes).sum(axis=1)).max(initial=1))

    def direction(self, axes: Axes, slopes: Vector) -> Vector:
        """By the two loops of L-BFGS, from the identity in these axes."""
        pairs = [(s, y, 1 / (s @ y)) for s, y in zip(*self._whitened(axes), strict=True)]
        step, shares = -slopes, []
        for s, y, weight in pairs[::-1]:
            shares.append(weight * (s @ step))
            step = step - shares[-1] * y
        for (s, y, weight), share in zip(pairs, shares[::-1], strict=True):
            step = step + (share - weight * (y @ step)) * s
        return step

    def _whitened(self, axes: Axes) -> tuple[np.ndarray, np.ndarray]:
        moves, changes = self.moves @ axes.rows.T, self.changes @ axes.columns
        sizes = np.linalg.norm(moves, axis=1) * np.linalg.norm(changes, axis=1)
        sound = (moves * changes).sum(axis=1) > 1e-10 * sizes
        return moves[sound], changes[sound]

    def _with_pairs(self, moves: np.ndarray, changes: np.ndarray) -> "Memory":
        return self._replace(
            moves=np.vstack([self.moves, moves])[-_MEMORY:],
            changes=np.vstack([self.changes, changes])[-_MEMORY:],
        )


def measure(
    product: Callable[[Vector], Steps[Vector]], slopes: Vector, axes: Axes, count: int
) -> Steps[tuple[Float[np.ndarray, " k"], Float[np.ndarray, "k d"]]]:
    """Curvatures and their directions, from at most `count` products with the Hessian (Lanczos)."""
    live, random = axes.columns.any(axis=0), np.random.default_rng(0)
    basis, products, vector = np.zeros((0, len(slopes))), [], slopes
    for _ in range(min(count, int(live.sum()))):
        # A little of every direction, since by symmetry the slopes may hold none of a saddle's.
        noise = random.standard_normal(len(slopes)) / math.sqrt(len(slopes))
        vector = live * (vector + 1e-3 * (np.linalg.norm(vector) or 1) * noise)
        for _ in range(2):
            vector = vector - (basis @ vector) @ basis
        basis = np.vstack([basis, vector / np.linalg.norm(vector)])
        vector = yield from product(basis[-1])
        if not (np.abs(vector) < HUGE).all():
            return np.zeros(1), basis[:1]
        products.append(vector)
    small = basis @ np.reshape(products, basis.shape).T
    bends, turns = np.linalg.eigh((small + small.T) / 2)
    return bends, turns.T @ basis


def newton_step(
    bends: Float[np.ndarray, " k"], turns: Float[np.ndarray, "k d"], slopes: Vector, cost: float
) -> tuple[Vector, float]:
    """With the fall that it promises. At a saddle, the step leaves along the way down."""
    along = turns @ slopes
    lengths = -along / np.maximum(np.abs(bends), _FLAT)
    rest = slopes - along @ turns
    promised = float(rest @ rest - along @ lengths) / 2
    if len(bends) and bends[0] < -1e-3:
        lengths[0] = math.copysign(max(abs(lengths[0]), 0.1 * math.sqrt(cost)), -along[0])
        promised = math.inf
    return lengths @ turns - rest, promised
