"""What is asked of a linear plant's rollouts, and what they give beyond their costs."""

import math
from typing import NamedTuple, Protocol, runtime_checkable

import jax.numpy as jnp
from jaxtyping import Array, Float

from azopg_jax.rollouts.base import Numbers, Scalar


class Span(NamedTuple):
    """How long a rollout runs, and how its cost is weighted."""

    horizon: Scalar
    """τ. Infinity asks for as long as the kernel can afford."""
    discount: Scalar = 0.0
    """σ: the cost is weighted by exp(−2σt), and the state by exp(−σt)."""
    penalty: Float[Numbers, " n"] | float = 0.0
    """ρ: the state weight is Q + diag(ρ)."""
    escape: Scalar = math.inf
    """A precise rollout ends early once the state has grown by this factor."""

    def bounded(self, speed: Array, affordable: float) -> tuple[Array, Array]:
        """A finite horizon and a positive speed, given how many time constants are affordable."""
        speed = jnp.where(speed > 0, speed, 1 / jnp.minimum(self.horizon, affordable))
        return jnp.where(jnp.isinf(self.horizon), affordable / speed, self.horizon), speed


class Outcome(NamedTuple):
    """Pairs of rollouts under K + rU and K − rU, each summed over its initial states.

    A pair that overflowed has an infinite cost, and one whose solver failed has a NaN cost.
    Either way its slope is NaN.
    """

    cost: Float[Array, "*batch"]
    """(f₊ + f₋) / 2"""
    slope: Float[Array, "*batch"]
    """(f₊ − f₋) / 2r"""
    gramian: Float[Array, "*batch n n"]
    """∫ x xᵀ dt, the mean of both rollouts."""
    shrinkage: Float[Array, "*batch"]
    """The size of the final states, each relative to its initial one (root mean square)."""
    duration: Float[Array, "*batch"]
    """When the rollouts ended: before the horizon if they had died out or escaped."""
    upper_gramian: Float[Array, "*batch n n"] | None = None
    """In discrete time, where a Gramian is a sum: that of the rollout under K + rU."""


@runtime_checkable
class GramianRollouts(Protocol):
    def simulate(
        self,
        gains: Float[Array, "batch m p"],
        directions: Float[Array, "batch m p"],
        states: Float[Array, "batch n s"],
        radius: Scalar,
        span: Span,
        precise: bool = False,
    ) -> Outcome:
        """Roll out `gains ± radius * directions`, each from `s` initial states.

        With `precise`, the state is followed until it has died out, and no longer, with an
        accuracy that holds up as it shrinks. That is what measuring a decay rate takes.
        """


@runtime_checkable
class FanRollouts(Protocol):
    """For a kernel that takes much less work for an initial state than for a gain."""

    def fan(
        self,
        gain: Float[Array, "m p"],
        direction: Float[Array, "m p"],
        states: Float[Array, "batch n"],
        radius: Scalar,
        span: Span,
    ) -> Outcome:
        """One precise pair under `gain ± radius * direction` from each state."""


def mark_failures(outcome: Outcome, solved: Array | bool, overflowed: Array | bool) -> Outcome:
    """Make sure that no failed rollout passes as a number."""
    overflowed = overflowed | (solved & ~jnp.isfinite(outcome.cost + outcome.slope))
    good = solved & ~overflowed
    fault = jnp.where(overflowed, jnp.inf, jnp.nan)
    return outcome._replace(
        cost=jnp.where(good, outcome.cost, fault),
        slope=jnp.where(good, outcome.slope, jnp.nan),
        shrinkage=jnp.where(good, outcome.shrinkage, fault),
    )
