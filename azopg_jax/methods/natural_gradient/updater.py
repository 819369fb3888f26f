"""The master's part: from a batch of estimates, however stale, to the next state."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from azopg_jax.jax_support.runtime import pytree, static
from azopg_jax.methods.base import Batch
from azopg_jax.methods.natural_gradient import constants, observations, radius
from azopg_jax.methods.natural_gradient.estimator import Pairs, is_control
from azopg_jax.methods.natural_gradient.fitness import Fitness, pair_weights
from azopg_jax.methods.natural_gradient.geometry import Geometry, Samples, noise_of
from azopg_jax.methods.natural_gradient.state import GradientState, Offer
from azopg_jax.rollouts.base import Scalar


@pytree
class Updater:
    geometry: Geometry
    max_radius: Scalar
    radius_rate: Scalar
    step_factor: Scalar
    settles: Scalar
    """One if the radius's rate and the step are to fall as the radius settles, and else zero."""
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
        fitness = Fitness.of(pairs)
        signs = fitness.at(slice(None), 0).compared_with(fitness.at(slice(None), 1))
        signs = jnp.where(is_control(pairs.seeds), 0, signs)
        samples = self._samples(pairs, signs, state.since)
        after = self._stepped(state, pairs, fitness, signs, samples)
        after = self._adapted(after, radius.excess_success(state, pairs, fitness))
        after = after._replace(is_informative=jnp.maximum(state.is_informative, signs.any()))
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
        fitness: Fitness,
        signs: Float[Array, " count"],
        samples: Samples,
    ) -> GradientState:
        count = len(signs)
        # At a saddle of zeros both sides always cost the same, so chance must move the weights.
        signs = jnp.where(signs.any() | (state.is_informative > 0), signs, 1)
        factors = pair_weights(fitness, signs, by_rank=state.plateau.has_stalled == 0)
        staleness = (state.update - pairs.updates).clip(0)
        factors /= jnp.sqrt(1 + staleness / constants.STALENESS_SCALE)

        noise = noise_of(pairs.seeds, self.geometry.width)
        change = self.geometry.change(state.metric, state.offer.radius, noise, factors)
        step: Scalar = min(constants.STEP * math.sqrt(count / constants.PAIRS), constants.MAX_STEP)
        step *= self.step_factor / jnp.sqrt(1 + state.turns / constants.STEP_SETTLING)
        stepped = jax.tree.map(lambda part, by: part - step * by, state.weights, change)
        distance = self.geometry.distance(state.weights, stepped, state.metric, samples)
        # The updates that are under way all push the same way, so they share the trust region.
        allowed = constants.TRUST_RADIUS * state.radius / (1 + staleness.mean())
        trusted = jnp.nan_to_num(jnp.minimum(allowed / distance, 1))
        size = step * trusted * state.plateau.step_factor
        velocity = _mixed(state.velocity, change, 1 - constants.MOMENTUM, size)
        weights = jax.tree.map(jnp.subtract, state.weights, velocity)
        # It balances the random walk that the steps' noise makes, so it grows as their square.
        walk = step * state.plateau.step_factor * jnp.minimum(state.radius, constants.DECAY_RADIUS)
        decay = (
            constants.WEIGHT_DECAY * (walk / constants.DECAY_RADIUS) ** 2 * state.length.is_whole
        )
        weights = self.geometry.regularised(weights, decay)
        rate = jnp.clip(
            1 / (constants.AVERAGING_SHARE * (state.age + 1)), constants.AVERAGING_RATE, 1
        )
        average = _mixed(state.average, weights, rate)
        return state._replace(weights=weights, velocity=velocity, average=average)

    def _adapted(self, state: GradientState, excess: Float[Array, ""]) -> GradientState:
        rate = self.radius_rate / (1 + state.turns / constants.RADIUS_SETTLING)
        adapted = state.radius * jnp.exp(rate * excess)
        has_turned = (excess * state.direction < 0) & state.length.is_whole
        return state._replace(
            radius=adapted.clip(constants.MIN_RADIUS, self.max_radius),
            direction=jnp.where(excess == 0, state.direction, jnp.sign(excess)),
            turns=state.turns + self.settles * has_turned,
        )

    def _observed(self, state: GradientState, pairs: Pairs, samples: Samples) -> GradientState:
        """The first update only measures the scales, and is repeated if its rollouts explode."""
        current = pairs.updates >= state.since
        if not len(samples.weights):
            return state._replace(age=state.age + 1)

        phases = pairs.samples[..., -1] / pairs.durations[..., None]
        growth = observations.growth(samples, phases.ravel())
        overflows = samples.weights.mean() < current.mean() / 2
        length = state.length
        most = jnp.where(length.halvings > 0, constants.FURTHER_EXPLOSION, constants.EXPLOSION)
        explodes = (state.age == 0) & ((growth > most) | overflows)
        explodes &= (length.halvings < constants.MAX_HALVINGS) & (pairs.durations.mean() > 0)
        grown = length.grown(growth, pairs.durations)
        length = _where(
            explodes, length.halved(pairs.durations), _where(state.age > 0, grown, length)
        )
        metric = self.geometry.observe(
            state.weights, state.metric, samples, state.radius, state.age, state.plateau.has_stalled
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
