"""What a rollout kernel offers to a method."""

import abc
import functools
import math
from typing import ClassVar, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from azopg_jax.runtime import as_one_kernel, pytree, static

Scalar = Float[Array, ""] | float


class Span(NamedTuple):
    """How long a rollout runs, and how its cost is weighted."""

    horizon: Scalar
    """τ. Infinity asks for as long as the kernel can afford."""
    discount: Scalar = 0.0
    """σ: the cost is weighted by exp(−2σt), and the state by exp(−σt)."""
    penalty: Scalar = 0.0
    """ρ: the state weight is Q + ρI."""
    escape: Scalar = math.inf
    """End early once the state has grown by this factor."""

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
    """The size of the final states, relative to the initial ones."""
    duration: Float[Array, "*batch"]
    """When the rollouts ended: before the horizon if they had died out or escaped."""


class Rollouts(Protocol):
    """What the paper's method needs, and a user's simulator can give."""

    compiled: ClassVar[bool]

    @property
    def fused(self) -> bool: ...

    def costs(
        self, gains: Float[Array, "batch m n"], states: Float[Array, "batch n"], horizon: Scalar
    ) -> Float[Array, " batch"]:
        """The cost of one rollout for each gain."""

    def pairs(
        self,
        gains: Float[Array, "batch m n"],
        directions: Float[Array, "batch m n"],
        states: Float[Array, "batch n"],
        radius: Scalar,
        horizon: Scalar,
    ) -> tuple[Float[Array, " batch"], Float[Array, " batch"]]:
        """The `cost` and `slope` of `Outcome`."""

    def explain_failure(self) -> str:
        """The likely cause of a NaN cost, and its remedy."""


@pytree
class Kernel(abc.ABC):
    """Rollouts in JAX. A subclass simulates one tile, and a batch is cut into tiles here."""

    compiled: ClassVar[bool] = True
    tile: int = static(kw_only=True)
    """The most pairs simulated together, chosen to fit the cache and bound memory."""
    fused: bool = static(kw_only=True, default=False)
    """Whether it can be compiled `as_one_kernel`."""

    @abc.abstractmethod
    def simulate_tile(
        self,
        gains: Float[Array, "batch m n"],
        directions: Float[Array, "batch m n"],
        states: Float[Array, "batch n s"],
        radius: Scalar,
        span: Span,
        precise: bool,
    ) -> Outcome: ...

    @abc.abstractmethod
    def explain_failure(self) -> str: ...

    def simulate(
        self,
        gains: Float[Array, "batch m n"],
        directions: Float[Array, "batch m n"],
        states: Float[Array, "batch n s"],
        radius: Scalar,
        span: Span,
        precise: bool = False,
    ) -> Outcome:
        """Roll out `gains ± radius * directions`, each from `s` initial states.

        With `precise`, the state is followed until it has died out, and no longer, with an
        accuracy that holds up as it shrinks. That is what measuring a decay rate takes.
        """
        simulate = functools.partial(Kernel._simulate_tiles, precise=precise)
        return (as_one_kernel(simulate) if self.fused else simulate)(
            self, gains, directions, states, radius, span
        )

    def _simulate_tiles(
        self,
        gains: Array,
        directions: Array,
        states: Array,
        radius: Scalar,
        span: Span,
        precise: bool,
    ) -> Outcome:
        batch = len(gains)
        tiles = -(-batch // self.tile)
        if tiles == 1:
            return self.simulate_tile(gains, directions, states, radius, span, precise)
        size = -(-batch // tiles)

        def cut(array: Array) -> Array:
            padding = [(0, tiles * size - batch), (0, 0), (0, 0)]
            return jnp.pad(array, padding, mode="edge").reshape(tiles, size, *array.shape[1:])

        outcome = jax.lax.map(
            lambda tile: self.simulate_tile(tile[0], tile[1], tile[2], radius, span, precise),
            (cut(gains), cut(directions), cut(states)),
        )
        return jax.tree.map(lambda array: array.reshape(-1, *array.shape[2:])[:batch], outcome)

    def pairs(
        self,
        gains: Float[Array, "batch m n"],
        directions: Float[Array, "batch m n"],
        states: Float[Array, "batch n"],
        radius: Scalar,
        horizon: Scalar,
    ) -> tuple[Float[Array, " batch"], Float[Array, " batch"]]:
        outcome = self.simulate(gains, directions, states[..., None], radius, Span(horizon))
        return outcome.cost, outcome.slope

    def costs(
        self, gains: Float[Array, "batch m n"], states: Float[Array, "batch n"], horizon: Scalar
    ) -> Float[Array, " batch"]:
        return self.pairs(gains, jnp.zeros_like(gains), states, 0.0, horizon)[0]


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
