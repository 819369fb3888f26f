"""Where rollouts start."""

import dataclasses
import math

import numpy as np
from jaxtyping import Float, Int

SEEDS = 2**31
"""A simulator's seed is below this, which suits every generator."""


@dataclasses.dataclass(frozen=True)
class Starts:
    source: Float[np.ndarray, "rows n"] | str
    """The user's own initial states, or the name of a distribution with unit covariance."""
    n: int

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
        return states, random.integers(SEEDS, size=count)

    @property
    def group(self) -> int:
        """How many of the starts from `spread` belong together."""
        return self.n if self.table is None and self.source == "normal" else 1

    def spread(
        self, random: np.random.Generator, least: int
    ) -> tuple[Float[np.ndarray, "count n"], Int[np.ndarray, " count"]]:
        """At least that many starts, that cover the distribution more evenly than chance would.

        A table is gone through whole. Normal states come as orthogonal frames of one radius each,
        and the mean cost over a frame is exact for a linear plant, but for that radius.
        """
        if self.table is not None:
            return self.draw(random, -(-least // len(self.table)) * len(self.table))
        if self.source != "normal":
            return self.draw(random, least)
        frames, n = -(-least // self.n), self.n
        turns, triangles = np.linalg.qr(random.standard_normal((frames, n, n)))
        signs = np.sign(np.diagonal(triangles, axis1=1, axis2=2))[:, None]
        states = (turns * signs).mT * np.sqrt(random.chisquare(n, (frames, 1, 1)))
        return states.reshape(-1, n), random.integers(SEEDS, size=frames * n)
