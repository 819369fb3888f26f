"""The actions that an environment takes. JAX stays out of this."""

import math
from typing import Any, NamedTuple

import numpy as np

from azopg_jax.errors import InputError

_UNBOUNDED = 1e9
"""A limit beyond this stands for none, as the largest float32 often does."""


class Actions(NamedTuple):
    low: np.ndarray
    high: np.ndarray
    """Both are flat."""
    shape: tuple[int, ...]

    @classmethod
    def of(cls, space: Any) -> "Actions":
        """Of a Box, be it Gymnasium's or gymnax's."""
        if not (hasattr(space, "low") and np.dtype(getattr(space, "dtype", float)).kind == "f"):
            raise InputError(
                "A linear gain gives continuous actions, but this environment's are "
                f"{type(space).__name__}. Choose one with a Box of floats, or wrap it."
            )
        shape = tuple(space.shape)
        low, high = (np.broadcast_to(end, shape).astype(float) for end in (space.low, space.high))
        return cls(low.ravel(), high.ravel(), shape)

    @property
    def sizes(self) -> np.ndarray:
        """Half of each one's range, which is infinite where it has none."""
        half = self.high / 2 - self.low / 2
        return np.where((half > 0) & (half < _UNBOUNDED), half, math.inf)

    @property
    def bounded(self) -> bool:
        return bool((self.low > -math.inf).any() or (self.high < math.inf).any())
