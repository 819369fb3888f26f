"""Rollouts by a user's own Python callable."""

import math
from collections.abc import Callable
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from azopg_jax.errors import describe
from azopg_jax.rollouts.base import Scalar


class SimulatorRollouts:
    """A call that raises, or returns no number, gives NaN."""

    compiled: ClassVar[bool] = False
    fused = False

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        self._fault = "the simulator returned NaN"

    def costs(
        self, gains: Float[Array, "batch m n"], states: Float[Array, "batch n"], horizon: Scalar
    ) -> Float[Array, " batch"]:
        return jnp.asarray(self._run(np.asarray(gains), states, horizon))

    def pairs(
        self,
        gains: Float[Array, "batch m n"],
        directions: Float[Array, "batch m n"],
        states: Float[Array, "batch n"],
        radius: Scalar,
        horizon: Scalar,
    ) -> tuple[Float[Array, " batch"], Float[Array, " batch"]]:
        offsets = np.asarray(radius) * np.asarray(directions)
        plus = self._run(np.asarray(gains) + offsets, states, horizon)
        minus = self._run(np.asarray(gains) - offsets, states, horizon)
        with np.errstate(invalid="ignore", over="ignore"):
            cost, slope = (plus + minus) / 2, (plus - minus) / (2 * np.asarray(radius))
        return jnp.asarray(cost), jnp.asarray(slope)

    def explain_failure(self) -> str:
        return self._fault

    def _run(self, gains: np.ndarray, states: Array, horizon: Scalar) -> np.ndarray:
        seconds = np.asarray(horizon).item()
        calls = zip(gains, np.asarray(states), strict=True)
        # Copies, since a simulator may well integrate its state in place.
        return np.array([self._call(gain.copy(), state.copy(), seconds) for gain, state in calls])

    def _call(self, gain: np.ndarray, state: np.ndarray, horizon: float) -> float:
        try:
            returned = self._function(gain, state, horizon)
            cost = np.asarray(returned)
        except Exception as error:
            self._fault = f"the simulator raised {describe(error)}"
            return math.nan
        if cost.size != 1 or cost.dtype.kind not in "iuf":
            self._fault = f"the simulator must return one real number, but gave {returned!r:.80}"
            return math.nan
        return float(cost.item())
