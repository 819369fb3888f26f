"""A worker's part. An estimate names its direction by a seed, so the master can draw it again."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Integer

from azopg_jax.jax_support.runtime import bind, pytree, static
from azopg_jax.methods.base import Draws, Numbers, Rows
from azopg_jax.methods.natural_gradient import constants
from azopg_jax.methods.natural_gradient.geometry import Geometry, noise_of
from azopg_jax.methods.natural_gradient.state import Offer
from azopg_jax.methods.shared.initial_states import SEEDS
from azopg_jax.methods.shared.sampling import Sampler
from azopg_jax.rollouts.base import Actors, Kernel, Sampled, SampledRollouts, Scalar

_HALF = 2**16
"""float32 holds a seed as two digits of this base."""


class Pairs(NamedTuple):
    """A batch of estimates. As rows, each begins with its two costs."""

    costs: Float[Any, "count 2"]
    violations: Float[Any, "count 2"]
    durations: Float[Any, "count 2"]
    seeds: Int[Any, " count"]
    updates: Float[Any, " count"]
    """Those at which their weights were pulled."""
    samples: Float[Any, "count 2 samples width"]

    def rows(self) -> Rows:
        xp = self.costs.__array_namespace__()
        digits = xp.stack([self.seeds // _HALF, self.seeds % _HALF], axis=1)
        samples = self.samples.reshape(len(digits), -1)
        columns = *self[:3], digits.astype(self.costs.dtype), self.updates[:, None], samples
        return xp.concatenate(columns, axis=1)

    @classmethod
    def of(cls, rows: Float[Array, "count _"], n_inputs: int) -> "Pairs":
        costs, violations, durations, digits, updates, samples = jnp.split(rows, [2, 4, 6, 8, 9], 1)
        seeds = digits[:, 0].astype(jnp.int32) * _HALF + digits[:, 1].astype(jnp.int32)
        shape = len(rows), 2, samples.shape[1] // (2 * n_inputs + 2), n_inputs + 1
        return cls(costs, violations, durations, seeds, updates[:, 0], samples.reshape(shape))


def is_control(seeds: Integer[Any, " count"]) -> Bool[Any, " count"]:
    return seeds % constants.CONTROL_PERIOD == 0


@pytree
class Plant:
    """What the two tasks below share: from policies and seeds to rollouts."""

    geometry: Geometry
    sampler: Sampler | None
    """Of the initial states, where the plant does not draw its own."""
    horizon: Scalar
    n_inputs: int = static()

    def run(
        self,
        rollouts: SampledRollouts,
        actors: Actors,
        seeds: Integer[Any, " batch"],
        longest: Scalar,
    ) -> Sampled:
        states: Any = np.zeros((len(seeds), self.n_inputs))
        if self.sampler:
            keys = jnp.stack([seeds, jnp.zeros_like(seeds)], axis=1).astype(jnp.uint32)
            states = self.sampler.draw(keys).states
            longest = jnp.minimum(longest, self.horizon)
        return rollouts.sampled(actors, seeds, states, longest)


@pytree
class Estimator:
    plant: Plant
    rollouts = 2

    def __call__(self, rollouts: SampledRollouts, offer: Offer, draws: Draws) -> Rows:
        xp = draws.seeds.__array_namespace__()
        seeds = draws.seeds.astype(np.int32)
        controls = is_control(seeds)[:, None]
        signs = xp.where(controls, 0, np.array([1, -1]))
        own_seeds = seeds[:, None] + xp.where(controls, np.array([1, 2], np.int32), 0)
        geometry = self.plant.geometry
        if isinstance(rollouts, Kernel):
            noise = noise_of(seeds, geometry.width).repeat(2, axis=1)
            actors = geometry.perturbed(*offer[:3], noise, signs.ravel().astype(float))
        else:
            pairs = [self.flat_pair(offer, *each) for each in zip(seeds, signs, strict=True)]
            actors = Actors(np.concatenate(pairs))
        found = self.plant.run(rollouts, actors, own_seeds.ravel(), offer.longest)
        constraints = xp.nan_to_num(found.values[:, 1:], nan=np.inf)
        return Pairs(
            costs=found.values[:, 0].reshape(-1, 2),
            violations=constraints.max(axis=1, initial=0).reshape(-1, 2),
            durations=found.durations.reshape(-1, 2),
            seeds=seeds,
            updates=xp.full(len(seeds), offer.update),
            samples=found.samples.reshape(len(seeds), 2, *found.samples.shape[1:]),
        ).rows()

    def flat_pair(self, offer: Offer, seed: Any, signs: Any) -> Float[np.ndarray, "2 size"]:
        """For a simulator, which takes plain parameters."""
        return np.asarray(bind(_flat_pair, self.plant.geometry)(offer, seed, signs))


def _flat_pair(geometry: Geometry, offer: Offer, seed: Array, signs: Array) -> Array:
    noise = noise_of(seed[None], geometry.width)
    change = geometry.change(offer.metric, offer.radius, noise, jnp.ones(1))

    def side(sign: Array) -> Array:
        weights = jax.tree.map(lambda part, step: part + sign * step, offer.weights, change)
        return geometry.flat(weights, offer.metric)

    return jax.vmap(side)(signs)


@pytree
class Evaluator:
    """The cost and the constraints of one policy, on each seed."""

    plant: Plant

    def __call__(
        self, rollouts: SampledRollouts, parameters: Numbers, inputs: tuple[Any, ...]
    ) -> Rows:
        (seeds,) = inputs
        if isinstance(rollouts, Kernel):
            actors = self.plant.geometry.unperturbed(parameters, len(seeds))
        else:
            actors = Actors(np.broadcast_to(parameters, (len(seeds), len(parameters))))
        return self.plant.run(rollouts, actors, seeds, np.inf).values


def fresh_seeds(seed: int, stream: tuple[int, int], count: int) -> Int[np.ndarray, " count"]:
    return np.random.default_rng([seed, 6, *stream]).integers(SEEDS, size=count, dtype=np.int32)
