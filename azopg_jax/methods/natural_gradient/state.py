"""How the search stands between two updates. No shape depends on the population."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from azopg_jax.methods.base import Tree
from azopg_jax.methods.natural_gradient import constants
from azopg_jax.methods.natural_gradient.observations import Length
from azopg_jax.rollouts.base import Scalar

Number = Float[Any, ""]


class Plateau(NamedTuple):
    """The mean costs of windows of updates, which say whether the search still makes progress."""

    updates: Number
    mean: Number
    squares: Number
    """Those three are Welford's, for the open window. A failure counts in `failures` alone."""
    failures: Number
    first: Number
    scale: Number
    """The size of the cost as the first window ended, since the first cost itself may be wild."""
    best: Number
    best_failures: Number
    stalls: Number
    """The windows without progress, less those with it since."""
    has_stalled: Number

    @classmethod
    def new(cls) -> "Plateau":
        return cls(*np.array([0, 0, 0, 0, math.nan, math.nan, math.inf, math.inf, 0, 0]))

    def including(self, cost: Number, failure_rate: Number) -> "Plateau":
        count = self.updates + 1
        shift = cost - self.mean
        mean = self.mean + shift / count
        return self._replace(
            updates=count,
            mean=mean,
            squares=self.squares + shift * (cost - mean),
            failures=self.failures + (failure_rate - self.failures) / count,
            first=jnp.where(jnp.isnan(self.first), cost, self.first),
            scale=jnp.where(jnp.isinf(self.best), jnp.abs(cost), self.scale),
        )

    def closed(self, tolerance: Scalar) -> tuple["Plateau", Bool[Array, ""]]:
        """With a new window, and whether the old one was the best so far."""
        error = jnp.sqrt(2 * self.squares) / self.updates
        # A constant in the cost must change nothing, and a cost that tends to zero must end too.
        reduction = jnp.abs(self.first - self.mean)
        size = jnp.minimum(jnp.maximum(jnp.abs(self.mean), self.scale), reduction)
        fails_less = self.failures < 0.8 * self.best_failures
        fails_more = self.failures > 1.25 * self.best_failures + 0.01
        is_best = fails_less | (~fails_more & (self.mean < self.best))
        is_progress = fails_less | (is_best & (self.mean < self.best - error - tolerance * size))
        zero = jnp.zeros_like(self.mean)
        return Plateau(
            updates=zero,
            mean=zero,
            squares=zero,
            failures=zero,
            first=self.first,
            scale=self.scale,
            best=jnp.where(is_best, self.mean, self.best),
            best_failures=jnp.where(is_best, self.failures, self.best_failures),
            stalls=jnp.where(is_progress, jnp.maximum(self.stalls - 1, 0), self.stalls + 1),
            has_stalled=jnp.where(is_progress, self.has_stalled, 1),
        ), is_best

    @property
    def step_factor(self) -> Number:
        return constants.ANNEALING**self.stalls


class Offer(NamedTuple):
    """What a worker pulls."""

    weights: Tree
    metric: Tree
    radius: Number
    """Zero while the scales are yet to be measured."""
    longest: Number
    update: Number


class GradientState(NamedTuple):
    parameters: Float[Any, " size"]
    """Those that it reports, which are a running mean."""
    weights: Tree
    velocity: Tree
    average: Tree
    metric: Tree
    best: Float[Any, " size"]
    """The parameters at the end of the best window."""
    radius: Number
    direction: Number
    """The sign of the radius's last change."""
    turns: Number
    """How often that has changed, on whole rollouts."""
    length: Length
    plateau: Plateau
    update: Number
    age: Number
    """The updates since the scales were first measured."""
    since: Number
    """The update at which they were. An estimate from before it says nothing of them."""
    is_broken: Number
    """One, if a simulator has failed in each of its first calls."""
    is_informative: Number
    """One, once the two sides of a pair have differed."""
    measured_cost: Number

    @property
    def offer(self) -> Offer:
        radius = self.radius * (self.age > 0)
        return Offer(self.weights, self.metric, radius, self.length.longest, self.update)
