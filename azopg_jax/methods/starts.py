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
