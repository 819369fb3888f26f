"""Rechenberg's success rule: the radius follows the share of the pairs that beat a control."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from azopg_jax.methods.natural_gradient import constants
from azopg_jax.methods.natural_gradient.estimator import Pairs, is_control
from azopg_jax.methods.natural_gradient.fitness import FAILED, Fitness
from azopg_jax.methods.natural_gradient.state import GradientState


def excess_success(state: GradientState, pairs: Pairs, fitness: Fitness) -> Float[Array, ""]:
    """By how much that share exceeds its target. Above zero, the radius should grow."""
    controls, has_control = _controls(pairs, fitness)
    verdicts = fitness.compared_with(controls)
    is_wide = state.radius > constants.SATURATING_RADIUS
    target = jnp.where(is_wide, constants.WIDE_SUCCESS_TARGET, constants.SUCCESS_TARGET)
    target = 1 - (1 - target) * constants.STALLED_FAILURE_SHARE**state.plateau.stalls
    # Ties say that the radius is too small only if nothing has ever made a difference.
    for_a_tie = jnp.where(state.is_informative > 0, target, 1)
    successes = jnp.where(verdicts.any(axis=1), verdicts.min(axis=1) < 0, for_a_tie)
    # Otherwise the policy would be bent to survive its own perturbations.
    breaks = ((fitness.tiers == FAILED) & (controls.tiers != FAILED)).any(axis=1)
    successes = jnp.where(breaks, -1, successes)
    expected = max(2 * len(successes) / constants.CONTROL_PERIOD, 2)
    return ((successes - target) * has_control).sum() * (state.age > 0) / expected


def _controls(pairs: Pairs, fitness: Fitness) -> tuple[Fitness, Bool[Array, " count"]]:
    """For each pair, how its policy did on its seed unperturbed, and whether that is known."""
    count = len(pairs.seeds)
    indices = jnp.arange(count, dtype=jnp.int32)
    # A hash table of the controls. A collision only loses a comparison.
    slots = pairs.seeds // constants.CONTROL_PERIOD % count
    filled = jnp.where(is_control(pairs.seeds), slots, count)
    own = jnp.zeros_like(indices).at[filled].set(indices, mode="drop")[slots]
    side = pairs.seeds - pairs.seeds[own] - 1
    is_known = is_control(pairs.seeds[own]) & (side >= 0) & (side < 2)
    is_known &= pairs.updates == pairs.updates[own]
    return fitness.at(own[:, None], side.clip(0, 1)[:, None]), is_known
