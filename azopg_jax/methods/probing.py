"""The master's own rollouts: does a gain stabilise, how fast, and at what cost?"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from azopg_jax.rollouts.base import Kernel, Outcome, Span
from azopg_jax.runtime import jit

_DIED_OUT = 1e-5


class Aid(NamedTuple):
    """Changes to the cost that lead to a stabilising gain. Both end at zero."""

    discount: float = 0.0
    """σ, which gives any gain a finite cost if it is large enough."""
    penalty: float = 0.0
    """A weight on every state, for when Q overlooks an unstable mode."""


class Probe(NamedTuple):
    """Rollouts from a fixed set of initial states, each run until it has died out."""

    cost: float
    gramian: Float[np.ndarray, "n n"]
    shrinkage: float
    duration: float

    @property
    def stable(self) -> bool:
        """For a linear plant this is a proof, since the initial states span the state space."""
        return self.shrinkage < _DIED_OUT

    @property
    def decay_rate(self) -> float:
        """The mean rate over the rollout. Transients make it err on the slow, safe side."""
        return -math.log(max(self.shrinkage, 1e-300)) / self.duration if self.duration else math.nan


@jit
def _simulate(kernel: Kernel, gain: Array, states: Array, span: Span) -> Outcome:
    gains = gain[None]
    return kernel.simulate(gains, jnp.zeros_like(gains), states[None], 0.0, span, precise=True)


class Prober:
    """Runs probes, and counts their rollouts."""

    def __init__(self, kernel: Kernel, states: Float[Array, "n s"], weight: float) -> None:
        self._kernel, self._states, self._weight = kernel, states, weight
        self.rollouts = 0

    def __call__(
        self, gain: Float[np.ndarray, "m n"], aid: Aid, horizon: float, escape: float = 1e20
    ) -> Probe:
        self.rollouts += self._states.shape[1]
        span = Span(*np.array([horizon, *aid, escape]))
        outcome = _simulate(self._kernel, gain, self._states, span)  # type: ignore[arg-type]
        cost, _, gramian, shrinkage, duration = (np.asarray(part)[0] for part in outcome)
        weight = self._weight
        return Probe(float(cost) * weight, gramian * weight, float(shrinkage), float(duration))


def whitener(gramian: Float[np.ndarray, "n n"]) -> Float[np.ndarray, "n n"]:
    """An L with L X Lᵀ = I, as far as round-off allows, whatever the units of the states."""
    variances = np.diag(gramian)
    scale = np.sqrt(np.where(variances > 0, variances, 1))
    values, vectors = np.linalg.eigh((gramian + gramian.T) / 2 / np.outer(scale, scale))
    return (vectors / np.sqrt(np.maximum(values, 1e-14))).T / scale
