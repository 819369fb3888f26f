"""The distribution of the initial states, and samples from it."""

import dataclasses
import functools
import math

import numpy as np
from jaxtyping import Float, Int

from azopg_jax.units import square_root

SEEDS = 2**31
"""A simulator's seed is below this, which suits every generator."""


@dataclasses.dataclass(frozen=True)
class InitialStates:
    source: Float[np.ndarray, "rows n"] | str
    """The user's own initial states, or the name of a distribution."""
    n: int
    covariance: Float[np.ndarray, "n n"] | None = None

    @functools.cached_property
    def factor(self) -> Float[np.ndarray, "n n"]:
        """An L with LLᵀ = `covariance`."""
        return np.eye(self.n) if self.covariance is None else square_root(self.covariance)

    def regularised(self, share: float) -> "InitialStates":
        """If the covariance is singular, with that share of a variance added to every state."""
        if self.covariance is None or self.factor.any(axis=0).all():
            return self
        own = np.diag(self.covariance)
        added = share * np.diag(np.where(own > 0, own, own[own > 0].min()))
        return dataclasses.replace(self, covariance=self.covariance + added)

    def spanning(
        self, regularisation: float, sizes: Float[np.ndarray, " n"]
    ) -> Float[np.ndarray, "n n"]:
        """Columns whose costs add up to the mean cost.

        `regularisation` adds a variance to every state, so that every mode is excited. It is a
        share of the largest, in units of `sizes`.
        """
        if self.covariance is None or not regularisation:
            return self.factor
        directions, spreads, _ = np.linalg.svd(self.factor / sizes[:, None])
        return sizes[:, None] * directions * np.sqrt(spreads**2 + regularisation * spreads[0] ** 2)

    @property
    def table(self) -> Float[np.ndarray, "rows n"] | None:
        return None if isinstance(self.source, str) else self.source

    def draw(
        self, random: np.random.Generator, count: int
    ) -> tuple[Float[np.ndarray, "count n"], Int[np.ndarray, " count"]]:
        """States, and a seed for each. A table is gone through before any row comes again."""
        if self.table is not None:
            rows = len(self.table)
            order = np.concatenate([random.permutation(rows) for _ in range(-(-count // rows))])
            states = self.table[order[:count]]
        elif self.source == "uniform":
            states = random.uniform(-math.sqrt(3), math.sqrt(3), (count, self.n))
        else:
            states = random.standard_normal((count, self.n))
        return self._correlated(states), random.integers(SEEDS, size=count)

    @property
    def group(self) -> int:
        """How many of the states from `stratified` belong together."""
        return self.n if self.table is None and self.source == "normal" else 1

    def stratified(
        self, random: np.random.Generator, least: int
    ) -> tuple[Float[np.ndarray, "count n"], Int[np.ndarray, " count"]]:
        """At least that many states, that cover the distribution more evenly than chance would.

        A table is gone through whole. Normal states come as orthogonal frames of one radius each,
        and the mean cost over a frame is exact for a linear plant, but for that radius.
        """
        if self.table is not None:
            return self.draw(random, -(-least // len(self.table)) * len(self.table))
        if self.source != "normal":
            return self.draw(random, least)
        frames = -(-least // self.n)
        n = self.n
        rotations, triangles = np.linalg.qr(random.standard_normal((frames, n, n)))
        signs = np.sign(np.diagonal(triangles, axis1=1, axis2=2))[:, None]
        states = (rotations * signs).mT * np.sqrt(random.chisquare(n, (frames, 1, 1)))
        return self._correlated(states.reshape(-1, n)), random.integers(SEEDS, size=frames * n)

    def _correlated(self, states: Float[np.ndarray, "count n"]) -> Float[np.ndarray, "count n"]:
        return states if self.covariance is None else states @ self.factor.T
