"""What a plant's rollouts offer to a method's tasks."""

import abc
import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Protocol, TypeVar, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Integer

from azopg_jax.jax_support.runtime import Function, as_one_kernel, pytree, static
from azopg_jax.rollouts.policies.base import Parametrisation, Weights
from azopg_jax.rollouts.policies.linear import LinearGain

Numbers = Array | np.ndarray
Scalar = Float[Numbers, ""] | float
OUT_OF_STEPS = (
    "diffrax ran out of steps. Raise rollout.max_steps, or for a stiff plant use "
    "rollout.solver=kvaerno5, or rollout=exact if it is linear"
)
Batched = TypeVar("Batched")


@runtime_checkable
class Rollouts(Protocol):
    """What every plant gives. A cost is infinite after an overflow, and NaN after a failure.

    The arrays are JAX's for a kernel, and NumPy's for a simulator.
    """

    def costs(
        self,
        parameters: Float[Any, "batch size"],
        states: Float[Any, "batch n"],
        horizon: Scalar,
        seeds: Integer[Any, " batch"],
        ceiling: Scalar = math.inf,
    ) -> Float[Any, " batch"]:
        """One rollout for each row. Past `ceiling`, its cost may be given as infinite."""

    def pairs(
        self,
        parameters: Float[Any, "*batch size"],
        directions: Float[Any, "batch size"],
        states: Float[Any, "batch n"],
        radius: Scalar,
        horizon: Scalar,
        seeds: Integer[Any, " batch"],
    ) -> tuple[Float[Any, " batch"], Float[Any, " batch"]]:
        """(f₊ + f₋) / 2 and (f₊ − f₋) / 2r, from rollouts under θ + rU and θ − rU."""


@runtime_checkable
class OutcomeRollouts(Protocol):
    """For a plant that sets its own length, and says more than its cost."""

    def outcomes(
        self,
        parameters: Float[Any, "batch size"],
        seeds: Integer[Any, " batch"],
        observations: int,
        most_steps: Integer[Any, ""],
    ) -> Float[Any, "batch width"]:
        """Each cost, followed by the constraints of a tuning or by an `Episode`'s statistics.

        An episode is cut short after `most_steps`. One that overflows gives its steps alone.
        """


class Actors(NamedTuple):
    """Policies side by side. What they have in common is inside `act`, and is stored only once."""

    own: Weights
    """Each array has a row for each policy. Without `act`, it is their flat parameters."""
    act: Callable[[Weights, Any], Any] | None = None
    """As `Parametrisation.act`."""
    fusable: bool = False
    """Whether `act` can be part of one kernel."""

    @classmethod
    def of(cls, policy: Parametrisation, parameters: Float[Any, "batch size"]) -> "Actors":
        return cls(policy.unflatten(parameters), policy.act, isinstance(policy, LinearGain))


class Sampled(NamedTuple):
    values: Float[Any, "batch outputs"]
    """Each cost, and then a tuning's constraints."""
    durations: Float[Any, " batch"]
    """The steps or the time for which each has run."""
    samples: Float[Any, "batch samples width"]
    """What the policy was given at random moments, each followed by its time."""


@runtime_checkable
class SampledRollouts(Protocol):
    """For a method that takes the units out of a policy's inputs."""

    def sampled(
        self, actors: Actors, seeds: Integer[Any, " batch"], states: Any, longest: Scalar
    ) -> Sampled:
        """Each is cut short after `longest`, in steps or in time. An episode ignores `states`."""


@pytree
class Kernel:
    """Rollouts in JAX. It offers those of the protocols that its plant's methods need."""

    tile: int = static(kw_only=True)
    """The most pairs simulated together, chosen to fit the cache and bound memory."""
    fused: bool = static(kw_only=True, default=False)
    """Whether it can be compiled `as_one_kernel`."""
    plain: bool = static(kw_only=True, default=False)
    """Whether the plant's own step can, whatever the policy."""
    on_a_cpu: int = static(kw_only=True, default=32)
    """The rollouts that it takes to make a call on a CPU worth its overhead."""
    drift: str | None = static(kw_only=True, default=None)
    """A warning, if the plant does not rest at the origin."""
    is_heavy: bool = static(kw_only=True, default=False)
    """Whether a step takes so long that the overhead of a call does not show."""

    skips_nan: ClassVar[bool] = False
    """Whether a rollout whose inputs are NaN takes no time."""

    @property
    def digest(self) -> str | None:
        """Of what a user's function in it computes."""
        return None

    def in_one_piece(self, function: Function) -> Function:
        return as_one_kernel(function) if self.fused else function

    @property
    def uses_time(self) -> bool:
        return False

    @property
    def solver_error(self) -> float:
        """By about this share, a cost jumps where an adaptive solver takes another step."""
        return 0.0

    @property
    def noise_horizon(self) -> float | None:
        """With process noise, a time over which a rollout's mean cost is near its limit."""
        return None

    @abc.abstractmethod
    def explain_failure(self) -> str:
        """The likely cause of a NaN cost, and its remedy."""


def mean_and_slope(plus: Any, minus: Any, radius: Scalar) -> tuple[Any, Any]:
    """What `Rollouts.pairs` gives, from the costs of both sides."""
    return (plus + minus) / 2, (plus - minus) / (2 * radius)


def steps_in(horizon: Scalar, dt: Scalar) -> Float[Array, ""]:
    """A whole number, unless the horizon is more than round-off from a multiple of dt."""
    steps = jnp.asarray(horizon / dt)
    near = jnp.abs(steps - jnp.round(steps)) <= 4 * jnp.finfo(steps.dtype).eps * steps
    return jnp.where(near, jnp.round(steps), steps)


def hashed_uniform(counts: Integer[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Far cheaper than a key, and random enough to choose the moment of a sample."""
    bits = counts.astype(jnp.uint32) * np.uint32(0x9E3779B9)
    bits = (bits ^ (bits >> 15)) * np.uint32(0x85EBCA6B)
    return (bits >> 8).astype(jnp.int32).astype(float) / 2**24


def in_tiles(simulate: Callable[..., Batched], most: int, *arrays: Any) -> Batched:
    """`simulate(*arrays)`, on at most `most` rows at a time. All but the first may be pytrees."""
    batch = len(arrays[0])
    tiles = -(-batch // most)
    if tiles == 1:
        return simulate(*arrays)
    size = -(-batch // tiles)

    def cut(array: Array) -> Array:
        padding = [(0, tiles * size - batch)] + [(0, 0)] * (array.ndim - 1)
        return jnp.pad(array, padding, mode="edge").reshape(tiles, size, *array.shape[1:])

    results = jax.lax.map(lambda tile: simulate(*tile), jax.tree.map(cut, arrays))
    return jax.tree.map(lambda array: array.reshape(-1, *array.shape[2:])[:batch], results)
