"""The master's part: from a batch of estimates, however stale, to the next state."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from azopg_jax.jax_support.runtime import pytree, static
from azopg_jax.methods.base import Batch
from azopg_jax.methods.natural_gradient import constants, observations
from azopg_jax.methods.natural_gradient.estimator import Pairs, is_control
from azopg_jax.methods.natural_gradient.geometry import Geometry, Samples, noise_of
from azopg_jax.methods.natural_gradient.state import GradientState, Offer
from azopg_jax.rollouts.base import Scalar

_FEASIBLE, _VIOLATING, _FAILED = range(3)


class _Fitness(NamedTuple):
    """Rollouts rank by their tier, and then by their value in it."""

    tiers: Array
    values: Array

    @classmethod
    def of(cls, pairs: Pairs) -> "_Fitness":
        failed = ~jnp.isfinite(pairs.costs)
        violating = pairs.violations > 0
        tiers = jnp.where(failed, _FAILED, jnp.where(violating, _VIOLATING, _FEASIBLE))
        # Of two rollouts that blow up, the slower is the better.
        values = jnp.where(violating, pairs.violations, pairs.costs)
        return cls(tiers, jnp.where(failed, -pairs.durations, values))

    def at(self, *index: Any) -> "_Fitness":
        return _Fitness(self.tiers[index], self.values[index])

    def compared_with(self, other: "_Fitness") -> Array:
        """One where this is the worse, minus one where it is the better, and zero for a tie."""
        same = self.tiers == other.tiers
        return jnp.nan_to_num(
            jnp.sign(jnp.where(same, self.values - other.values, self.tiers - other.tiers))
        )


@pytree
class Updater:
    geometry: Geometry
    max_radius: Scalar
    radius_rate: Scalar
    step_factor: Scalar
    tolerance: Scalar
    window: Scalar
    max_stalls: Scalar
    max_updates: Scalar
    n_inputs: int = static()

    def offer(self, state: GradientState) -> Offer:
        return state.offer

    def is_over(self, state: GradientState) -> Any:
        return (state.plateau.stalls >= self.max_stalls) | (state.update >= self.max_updates)

    def __call__(self, state: GradientState, batch: Batch) -> GradientState:
        pairs = Pairs.of(jnp.asarray(batch.rows), self.n_inputs)
        fitness = _Fitness.of(pairs)
        signs = fitness.at(slice(None), 0).compared_with(fitness.at(slice(None), 1))
        signs = jnp.where(is_control(pairs.seeds), 0, signs)
        samples = self._samples(pairs, signs, state.since)
        after = self._stepped(state, pairs, fitness, signs, samples)
        after = after._replace(
            radius=self._adapted_radius(state, pairs, fitness),
            is_informative=jnp.maximum(state.is_informative, signs.any()),
        )
        after = self._observed(after, pairs, samples)
        after = after._replace(parameters=self.geometry.flat(after.average, after.metric))
        after = self._monitored(after, pairs, state.length.is_whole & after.length.is_whole)
        after = after._replace(update=state.update + 1)
        return jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), after, state)

    def _samples(self, pairs: Pairs, signs: Float[Array, " count"], since: Scalar) -> Samples:
        # The square of a larger input would overflow.
        usable = (jnp.abs(pairs.samples) < jnp.finfo(signs.dtype).max ** 0.4).all(axis=3)
        usable &= (jnp.isfinite(pairs.costs) & (pairs.updates >= since)[:, None])[..., None]
        is_better = (signs[:, None] * jnp.array([1, -1]) <= 0)[..., None]
        inputs = jnp.where(usable[..., None], pairs.samples[..., :-1], 0)
        weights = [mask.ravel().astype(float) for mask in (usable, usable & is_better)]
        return Samples(inputs.reshape(usable.size, self.n_inputs).T, *weights)

    def _stepped(
        self,
        state: GradientState,
        pairs: Pairs,
        fitness: _Fitness,
        signs: Float[Array, " count"],
        samples: Samples,
    ) -> GradientState:
        """A pair counts by the rank of its slope, so no unit of the cost and no outlier matters."""
        count = len(signs)
        # Weights of zero are a saddle, at which both sides always cost the same. Chance must move it.
        signs = jnp.where(signs.any() | (state.is_informative > 0), signs, 1)
        differences = jnp.abs(pairs.costs[:, 0] - pairs.costs[:, 1])
        differences = jnp.where(fitness.tiers.any(axis=1), math.inf, differences)
        order = jnp.argsort(jnp.where(signs == 0, 0, differences))
        factors = signs * jnp.zeros(count).at[order].set(jnp.arange(1.0, count + 1))
        factors /= jnp.maximum(jnp.linalg.norm(factors), 1)
        staleness = (state.update - pairs.updates).clip(0)
        factors /= jnp.sqrt(1 + staleness / constants.STALENESS_SCALE)

        noise = noise_of(pairs.seeds, self.geometry.width)
        change = self.geometry.change(state.metric, state.offer.radius, noise, factors)
        step: Scalar = min(constants.STEP * math.sqrt(count / constants.PAIRS), constants.MAX_STEP)
        step *= self.step_factor
        stepped = jax.tree.map(lambda part, by: part - step * by, state.weights, change)
        distance = self.geometry.distance(state.weights, stepped, state.metric, samples)
        # The updates that are under way all push the same way, so they share the trust region.
        allowed = constants.TRUST_RADIUS * state.radius / (1 + staleness.mean())
        trusted = jnp.nan_to_num(jnp.minimum(allowed / distance, 1))
        size = step * trusted * state.plateau.step_factor
        velocity = _mixed(state.velocity, change, 1 - constants.MOMENTUM, size)
        weights = jax.tree.map(jnp.subtract, state.weights, velocity)
        weights = self.geometry.within_bounds(weights)
        rate = jnp.clip(
            1 / (constants.AVERAGING_SHARE * (state.age + 1)), constants.AVERAGING_RATE, 1
        )
        average = _mixed(state.average, weights, rate)
        return state._replace(weights=weights, velocity=velocity, average=average)

    def _adapted_radius(self, state: GradientState, pairs: Pairs, fitness: _Fitness) -> Array:
        """By the share of the pairs that beat a control on their own seed."""
        count = len(pairs.seeds)
        # A control is found by its seed, in a table whose clashes only lose a comparison.
        places = jnp.where(
            is_control(pairs.seeds), pairs.seeds // constants.CONTROL_PERIOD % count, count
        )
        table = (
            jnp.zeros(count, jnp.int32)
            .at[places]
            .set(jnp.arange(count, dtype=jnp.int32), mode="drop")
        )
        own = table[pairs.seeds // constants.CONTROL_PERIOD % count]
        side = pairs.seeds - pairs.seeds[own] - 1
        has_control = is_control(pairs.seeds[own]) & (side >= 0) & (side < 2)
        has_control &= (pairs.updates == pairs.updates[own]) & (state.age > 0)
        controls = fitness.at(own[:, None], side.clip(0, 1)[:, None])
        verdicts = fitness.compared_with(controls)

        is_wide = state.radius > constants.SATURATING_RADIUS
        target = jnp.where(is_wide, constants.WIDE_SUCCESS_TARGET, constants.SUCCESS_TARGET)
        target = 1 - (1 - target) * constants.STALLED_FAILURE_SHARE**state.plateau.stalls
        # Ties say that the radius is too small only if nothing has ever made a difference.
        for_a_tie = jnp.where(state.is_informative > 0, target, 1)
        successes = jnp.where(verdicts.any(axis=1), verdicts.min(axis=1) < 0, for_a_tie)
        # Otherwise the policy would be bent to survive its own perturbations.
        breaks = ((fitness.tiers == _FAILED) & (controls.tiers != _FAILED)).any(axis=1)
        successes = jnp.where(breaks, -1, successes)
        expected = max(2 * count / constants.CONTROL_PERIOD, 2)
        excess = ((successes - target) * has_control).sum() / expected
        radius = state.radius * jnp.exp(self.radius_rate * excess)
        return radius.clip(constants.MIN_RADIUS, self.max_radius)

    def _observed(self, state: GradientState, pairs: Pairs, samples: Samples) -> GradientState:
        """The first update only measures the scales, and is repeated if its rollouts explode."""
        current = pairs.updates >= state.since
        if not len(samples.weights):
            return state._replace(age=state.age + 1)

        phases = pairs.samples[..., -1] / pairs.durations[..., None]
        growth = observations.growth(samples, phases.ravel())
        overflows = samples.weights.mean() < current.mean() / 2
        length = state.length
        explodes = (state.age == 0) & ((growth > constants.EXPLOSION) | overflows)
        explodes &= (length.halvings < constants.MAX_HALVINGS) & (pairs.durations.mean() > 0)
        grown = length.grown(growth, pairs.durations)
        length = _where(
            explodes, length.halved(pairs.durations), _where(state.age > 0, grown, length)
        )
        metric = self.geometry.observe(
            state.weights, state.metric, samples, state.radius, state.age
        )
        # Short rollouts that still grow would only widen the scales, and so weaken the policy.
        is_telling = state.length.is_whole | (state.age == 0) | (growth < constants.CALM)
        after = state._replace(
            metric=_where(samples.weights.any() & is_telling, metric, state.metric),
            length=length,
            age=jnp.where(explodes, 0, state.age + 1),
            since=jnp.where(explodes, state.update + 1, state.since),
        )
        return _where(current.any(), after, state)

    def _monitored(
        self, state: GradientState, pairs: Pairs, is_whole: Bool[Array, ""]
    ) -> GradientState:
        """The costs of short rollouts cannot be compared with any others."""
        finite = jnp.isfinite(pairs.costs)
        cost = jnp.nan_to_num(pairs.costs.mean(where=finite))
        largest = jnp.finfo(cost.dtype).max ** 0.4
        plateau = state.plateau.including(
            cost.clip(-largest, largest), 1 - finite.mean(dtype=cost.dtype)
        )
        is_due = plateau.updates >= jnp.maximum(self.window, constants.WINDOW_SHARE * state.age)
        closed, is_best = plateau.closed(self.tolerance)
        return state._replace(
            plateau=_where(is_whole, _where(is_due, closed, plateau), state.plateau),
            best=jnp.where(is_whole & is_due & is_best, state.parameters, state.best),
            measured_cost=jnp.where(is_whole, jnp.where(finite.any(), cost, math.inf), math.nan),
        )


def _mixed(old: Any, new: Any, rate: Scalar, factor: Scalar = 1.0) -> Any:
    return jax.tree.map(lambda before, now: before + rate * (factor * now - before), old, new)


def _where(condition: Bool[Array, ""], chosen: Any, other: Any) -> Any:
    return jax.tree.map(lambda one, another: jnp.where(condition, one, another), chosen, other)
