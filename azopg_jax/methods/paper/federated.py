"""The paper's method where each worker has a plant of its own.

A plain mean of the estimates would favour the plants of fast workers. So the master keeps each
plant's latest gradient, and steps along their mean (Gu, Huang, Zhang and Huang, 2021).
"""

from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Float

from azopg_jax.jax_support.runtime import pytree, static
from azopg_jax.methods.base import Batch, Draws, Estimating, Numbers, Rows, Tree
from azopg_jax.methods.paper.algorithm import PaperState, Updater
from azopg_jax.rollouts.base import Rollouts


@pytree
class LabelledEstimator:
    """Each row ends with the number of its plant."""

    estimator: Estimating
    n_plants: int = static()

    @property
    def rollouts(self) -> int:
        return self.estimator.rollouts

    @property
    def draws_directions(self) -> bool:
        return self.estimator.draws_directions

    def __call__(self, rollouts: Rollouts, parameters: Numbers, draws: Draws) -> Rows:
        rows = self.estimator(rollouts, parameters, draws)
        return jnp.column_stack([rows, (draws.seeds % self.n_plants).astype(rows.dtype)])


@pytree
class FederatedUpdater(Updater):
    """Its state's `optimizer` also holds each plant's latest gradient and cost."""

    other_columns: ClassVar[int] = 3
    n_plants: int = static()

    def init(self, parameters: Float[Array, " size"]) -> Tree:
        gradients = jnp.zeros((self.n_plants, len(parameters)), parameters.dtype)
        costs = jnp.full(self.n_plants, jnp.nan, parameters.dtype)
        return super().init(parameters), gradients, costs

    def __call__(self, state: PaperState, batch: Batch) -> PaperState:
        optimizer, gradients, costs = state.optimizer
        rows = jnp.asarray(batch.rows)
        weights = jnp.ones(len(rows)) if batch.weights is None else jnp.asarray(batch.weights)
        # Weights for staleness would favour the fast workers too, so they count within a plant.
        shares = (rows[:, -1] == jnp.arange(self.n_plants)[:, None]) * weights.astype(rows.dtype)
        totals = shares.sum(axis=1)
        shares /= totals[:, None]
        latest = (shares[..., None] * self.estimates(rows[:, :-1], None)).sum(axis=1)
        gradients = jnp.where(totals[:, None] > 0, latest, gradients)
        costs = jnp.where(totals > 0, (shares * rows[:, 0]).sum(axis=1), costs)
        # Until every plant has been heard from, a step could make one of the others unstable.
        factor = jnp.where(jnp.isnan(costs).any(), 0, totals.sum() / len(rows))
        own = state._replace(optimizer=optimizer)
        after = self.stepped(own, factor * gradients.mean(axis=0), jnp.nanmean(costs))
        return after._replace(optimizer=(after.optimizer, gradients, costs))
