"""Rollouts of several plants. A rollout's plant is its seed, modulo their number."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, Integer

from azopg_jax.jax_support.jaxprs import pruned
from azopg_jax.jax_support.runtime import pytree, static
from azopg_jax.rollouts.base import Actors, Batched, Kernel, Sampled, Scalar, hashed_uniform


@pytree
class EnsembleKernel(Kernel):
    groups: tuple[Any, ...]
    """Kernels that differ only in their arrays are stacked, and so are compiled once."""
    group_of: Int[Array, " plants"]
    place: Int[Array, " plants"]
    """Of each plant, in its group."""
    summary: "_Summary" = static()

    @classmethod
    def of(cls, members: Sequence[Kernel]) -> "EnsembleKernel":
        alike: dict[object, list[Kernel]] = {}
        indices = []
        for member in members:
            leaves, structure = jax.tree.flatten(member)
            form = structure, *map(np.shape, leaves)
            group = alike.setdefault(form, [])
            indices.append((list(alike).index(form), len(group)))
            group.append(member)
        groups = tuple(jax.tree.map(_stacked, *group) for group in alike.values())
        group_of, place = map(jax.device_put, np.array(indices, np.int32).T)
        drifts = (f"Plant {i}: {each.drift}" for i, each in enumerate(members) if each.drift)
        return cls(
            groups,
            group_of,
            place,
            _Summary.of(members),
            tile=min(member.tile for member in members),
            is_heavy=any(member.is_heavy for member in members),
            drift=next(drifts, None),
        )

    def on(self, plant: Integer[Array, ""], function: Callable[[Any], Batched]) -> Batched:
        """A function of that plant's own kernel."""

        def branch(group: Any) -> Batched:
            return pruned(function)(jax.tree.map(lambda part: part[self.place[plant]], group))

        branches = [functools.partial(branch, group) for group in self.groups]
        return jax.lax.switch(self.group_of[plant], branches)

    def costs(
        self,
        parameters: Float[Array, "batch size"],
        states: Float[Array, "batch n"],
        horizon: Scalar,
        seeds: Integer[Any, " batch"],
        ceiling: Scalar = math.inf,
    ) -> Float[Array, " batch"]:
        def costs(kernel: Any, parameters: Array, states: Array, seeds: Array) -> Array:
            return kernel.costs(parameters, states, horizon, seeds, ceiling)

        return self._each(costs, seeds, parameters, states, seeds)

    def gramians(
        self,
        parameters: Float[Array, "batch size"],
        states: Float[Array, "batch n"],
        horizon: Scalar,
        seeds: Integer[Any, " batch"],
    ) -> tuple[Float[Array, " batch"], Float[Array, "batch n n"]]:
        def gramians(kernel: Any, parameters: Array, states: Array, seeds: Array) -> Any:
            return kernel.gramians(parameters, states, horizon, seeds)

        return self._each(gramians, seeds, parameters, states, seeds)

    def pairs(
        self,
        parameters: Float[Array, "*batch size"],
        directions: Float[Array, "batch size"],
        states: Float[Array, "batch n"],
        radius: Scalar,
        horizon: Scalar,
        seeds: Integer[Any, " batch"],
    ) -> tuple[Float[Array, " batch"], Float[Array, " batch"]]:
        def pairs(kernel: Any, *arrays: Array) -> Any:
            return kernel.pairs(*arrays[:-1], radius, horizon, arrays[-1])

        parameters = jnp.broadcast_to(parameters, directions.shape)
        return self._each(pairs, seeds, parameters, directions, states, seeds)

    def sampled(
        self,
        actors: Actors,
        seeds: Integer[Array, " batch"],
        states: Float[Array, "batch n"],
        longest: Scalar,
    ) -> Sampled:
        def sampled(kernel: Any, own: Any, seeds: Array, states: Array) -> Sampled:
            return kernel.sampled(actors._replace(own=own), seeds, states, longest)

        # Its method sets seeds aside at a fixed period, which must not fall on one plant.
        plants = (hashed_uniform(seeds) * len(self.place)).astype(jnp.int32)
        return self._each(sampled, plants, actors.own, seeds, states)

    @property
    def digest(self) -> str | None:
        return self.summary.digest

    @property
    def uses_time(self) -> bool:
        return self.summary.uses_time

    @property
    def solver_error(self) -> float:
        return self.summary.solver_error

    @property
    def noise_horizon(self) -> float | None:
        return self.summary.noise_horizon

    def explain_failure(self) -> str:
        return self.groups[0].explain_failure()

    def _each(self, function: Callable[..., Batched], seeds: Any, *arrays: Any) -> Batched:
        """`function(kernel, *arrays)` for every row. They go in tiles of one plant each."""
        count = len(seeds)
        plants = (jnp.asarray(seeds) % len(self.place)).astype(jnp.int32)
        arrays = jax.tree.map(jnp.asarray, arrays)
        width = min(self.tile, -(-count // len(self.place)))
        order = jnp.argsort(plants).astype(jnp.int32)

        @jax.jit  # So that it is traced once, for its shapes and for the loop.
        def tile(rows: Int[Array, " width"]) -> Batched:
            taken = jax.tree.map(lambda part: part[rows], arrays)
            return self.on(plants[rows[0]], lambda kernel: function(kernel, *taken))

        def advance(carry: tuple[Array, Batched]) -> tuple[Array, Batched]:
            done, table = carry
            places = done + jnp.arange(width, dtype=jnp.int32)
            rows = order.at[places].get(mode="clip")
            is_own = (places < count) & (plants[rows] == plants[rows[0]])
            found = tile(jnp.where(is_own, rows, rows[0]))
            rows = jnp.where(is_own, rows, count)
            table = jax.tree.map(lambda old, new: old.at[rows].set(new, mode="drop"), table, found)
            return done + is_own.sum(dtype=jnp.int32), table

        shapes = jax.eval_shape(tile, order[:width])
        empty = jax.tree.map(lambda part: jnp.zeros((count, *part.shape[1:]), part.dtype), shapes)
        return jax.lax.while_loop(lambda carry: carry[0] < count, advance, (jnp.int32(0), empty))[1]


class _Summary(NamedTuple):
    """Of the members, which are no kernels any more once they are stacked."""

    digest: str | None
    uses_time: bool
    solver_error: float
    noise_horizon: float | None

    @classmethod
    def of(cls, members: Sequence[Kernel]) -> "_Summary":
        return cls(
            " ".join(member.digest or "" for member in members).strip() or None,
            any(member.uses_time for member in members),
            max(member.solver_error for member in members),
            max(member.noise_horizon or 0 for member in members) or None,
        )


def _stacked(*parts: Array) -> Array:
    return jax.device_put(np.stack(parts))
