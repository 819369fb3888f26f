"""The randomness of an estimate, which depends on the seed and its identity alone."""

import dataclasses
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, UInt32

from azopg_jax.jax_support.runtime import as_one_kernel, computes_on_cpu, pytree, static
from azopg_jax.methods.base import Draws, ProblemInfo
from azopg_jax.methods.shared.initial_states import SEEDS, InitialStates
from azopg_jax.rollouts.base import Scalar

Keys = UInt32[Array | np.ndarray, "count 2"]


def estimate_keys(seed: int, identities: Int[np.ndarray, "*shape"]) -> np.ndarray:
    """A Threefry key for each identity. Distinct keys give independent streams."""
    keys = identities.astype("<u8") + _offset(seed)
    return keys.view("<u4").reshape(*identities.shape, 2)


def keys_of_workers(
    seed: int, identities: Int[np.ndarray, "*shape"], workers: Int[Any, "..."] | int, n_plants: int
) -> np.ndarray:
    """Where each worker has one of so many plants: keys whose seeds choose that plant."""
    keys = estimate_keys(seed, identities * n_plants)
    keys[..., 0] = on_plant(keys[..., 0], np.asarray(workers, np.uint32), n_plants)
    return keys


def on_plant(seeds: Any, plants: Any, n_plants: int) -> Any:
    """The nearest seeds that equal those, modulo `n_plants`."""
    seeds = seeds % np.uint32(SEEDS // 2)
    return seeds - seeds % n_plants + plants % n_plants


@functools.lru_cache(maxsize=4096)
def _offset(seed: int) -> np.uint64:
    return np.random.SeedSequence(seed).generate_state(1, np.uint64)[0]


@pytree
class Sampler:
    table: Float[Array | np.ndarray, "rows n"] | None
    """The user's own initial states, if any."""
    factor: Float[Array | np.ndarray, "n n"] | None
    """Of their covariance, unless that is the identity."""
    pattern: Float[Array | np.ndarray, " size"] | None
    distribution: str = static()
    size: int = static()
    """Of the parameters."""
    n: int = static()

    @classmethod
    def of(cls, info: ProblemInfo, unit_states: bool = False, directions: bool = True) -> "Sampler":
        sampler = cls.of_states(info.initial_states)
        if unit_states:
            sampler = dataclasses.replace(sampler, factor=None)
        if not directions:
            return sampler
        pattern = None if info.pattern is None else info.pattern.astype(float)
        return dataclasses.replace(sampler, pattern=pattern, size=info.size)

    @classmethod
    def of_states(cls, states: InitialStates) -> "Sampler":
        """It draws no directions."""
        distribution = "table" if states.table is not None else str(states.source)
        factor = None if states.covariance is None else states.factor
        return cls(states.table if states.n else None, factor, None, distribution, 0, states.n)

    def draw(self, keys: Keys) -> Draws:
        """Directions are uniform on the sphere of radius √d, in the d entries that are free."""
        size = self.size

        def normals(key: Array) -> Array:
            key = jax.random.wrap_key_data(key, impl="threefry2x32")
            # Single precision is quicker, and gives both precisions the same draws.
            return jax.random.normal(key, (size + self.n,), jnp.float32).astype(float)

        draw = as_one_kernel(jax.vmap(normals)) if computes_on_cpu() else jax.vmap(normals)
        directions, states = jnp.split(draw(jnp.asarray(keys)), [size], axis=1)
        radius: Scalar = math.sqrt(size)
        if self.pattern is not None:
            directions = directions * self.pattern
            radius = jnp.sqrt(self.pattern.sum())
        directions *= radius / jnp.linalg.norm(directions, axis=1, keepdims=True)
        if self.table is not None:
            rows = (_uniform(states[:, 0]) + 1) / 2 * len(self.table)
            states = jnp.take(self.table, rows.astype(jnp.int32), axis=0, mode="clip")
        elif self.distribution == "uniform":
            states = math.sqrt(3) * _uniform(states)
        if self.factor is not None:
            states = (self.factor * states[:, None]).sum(axis=2)
        return Draws(directions, states, keys[:, 0] % np.uint32(SEEDS))


def _uniform(normal: Array) -> Array:
    """Uniform on [−1, 1]. One draw then serves every distribution."""
    return jax.lax.erf(normal / math.sqrt(2))
