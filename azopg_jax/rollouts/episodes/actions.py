"""The actions that a plant takes. JAX stays out of this."""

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
    """Of the policy's output."""
    first_choice: int | None = None
    """If the actions are discrete, the least. The policy then gives a score for each."""

    @classmethod
    def of(cls, space: Any) -> "Actions":
        """Of a Box or a Discrete, be it Gymnasium's or gymnax's."""
        if hasattr(space, "n") and not space.shape:
            return cls.discrete(int(space.n), int(getattr(space, "start", 0)))
        if not (hasattr(space, "low") and np.dtype(getattr(space, "dtype", float)).kind == "f"):
            raise InputError(
                f"This environment's actions are {type(space).__name__}. Choose one with a Box of "
                "floats or a Discrete, or wrap it."
            )
        shape = tuple(space.shape)
        low, high = (np.broadcast_to(end, shape).astype(float) for end in (space.low, space.high))
        return cls(low.ravel(), high.ravel(), shape)

    @classmethod
    def unlimited(cls, count: int) -> "Actions":
        return cls(np.full(count, -math.inf), np.full(count, math.inf), (count,))

    @classmethod
    def discrete(cls, count: int, first: int) -> "Actions":
        return cls.unlimited(count)._replace(first_choice=first)

    @property
    def sizes(self) -> np.ndarray:
        """Half of each one's range, which is infinite where it has none. A score's is one."""
        if self.first_choice is not None:
            return np.ones(self.shape)
        half = self.high / 2 - self.low / 2
        return np.where((half > 0) & (half < _UNBOUNDED), half, math.inf)

    @property
    def centres(self) -> np.ndarray:
        """The middle of each one's range, or where that has no end, what is nearest to zero."""
        ranged = np.isfinite(self.sizes) & np.isfinite(self.low)
        middle = np.where(ranged, self.low, 0) / 2 + np.where(ranged, self.high, 0) / 2
        return middle.clip(self.low, self.high)

    @property
    def bounded(self) -> bool:
        return bool((self.low > -math.inf).any() or (self.high < math.inf).any())

    def taken(self, outputs: Any) -> Any:
        """The action for a policy's flat outputs, which are NumPy's or JAX's."""
        if self.first_choice is not None:
            return outputs.argmax() + self.first_choice
        if isinstance(outputs, np.ndarray) or self.bounded:  # For NumPy the test is the slower.
            outputs = outputs.clip(self.low, self.high)
        return outputs.reshape(self.shape)
