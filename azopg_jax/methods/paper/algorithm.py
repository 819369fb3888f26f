"""AZOPG: Algorithm 1 and the master's update.

Sha, Zhao and You, "Asynchronous Parallel Policy Gradient Methods for the Linear Quadratic
Regulator". With U uniform on the sphere of radius √(mn), and one ζ for both rollouts,

    F = (f_ζ(K + rU) − f_ζ(K − rU)) / 2r · U        K ← K − η · mean(F₁, …, F_N)
"""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from azopg_jax.jax_support.runtime import as_one_kernel, bind, computes_on_cpu, pytree, static
from azopg_jax.methods.base import (
    Batch,
    Draws,
    Estimates,
    Estimating,
    Method,
    Parameters,
    Report,
    Rows,
    Steps,
    Stream,
    Tree,
    Trials,
)
from azopg_jax.methods.paper.optimizers import BuiltIn
from azopg_jax.methods.paper.stepping import Stepper
from azopg_jax.rollouts.base import Numbers, Rollouts, Scalar


class PaperState(NamedTuple):
    parameters: Float[Array, " size"]
    optimizer: Tree
    measured_cost: Float[Array, ""]


@pytree
class Estimator:
    """A worker's part. An estimate is the row (cost, slope, U), for the gradient slope · U."""

    fusable: ClassVar[bool] = True
    draws_directions: ClassVar[bool] = True
    radius: Scalar
    horizon: Scalar
    bounds: Float[Numbers, "2 size"] | None
    one_point: bool = static()

    @property
    def rollouts(self) -> int:
        return 1 if self.one_point else 2

    def __call__(
        self, rollouts: Rollouts, parameters: Float[Numbers, "*each size"], draws: Draws
    ) -> Rows:
        U, states, seeds = draws
        if self.bounds is not None:
            parameters = self._inside(parameters, U)
        if self.one_point:
            cost = rollouts.costs(parameters + self.radius * U, states, self.horizon, seeds)
            slope = cost / self.radius
        else:
            cost, slope = rollouts.pairs(parameters, U, states, self.radius, self.horizon, seeds)
        columns = cost[:, None], slope[:, None], U
        return U.__array_namespace__().concatenate(columns, axis=1)

    def _inside(
        self, parameters: Float[Numbers, "*each size"], U: Float[Numbers, "count size"]
    ) -> Float[Numbers, "count size"]:
        """The nearest parameters that stay within the bounds, whichever way they are perturbed."""
        assert self.bounds is not None
        xp = U.__array_namespace__()
        reach = self.radius * xp.abs(U)
        round_off = 4 * xp.finfo(U.dtype).eps * (reach + xp.abs(parameters))
        reach = xp.where(reach > 0, reach + round_off, 0)
        return xp.minimum(xp.maximum(parameters, self.bounds[0] + reach), self.bounds[1] - reach)


@pytree
class Updater:
    """The master's part."""

    other_columns: ClassVar[int] = 2
    """Of a row, beside the direction's."""
    step_size: Scalar
    pattern: Bool[Array | np.ndarray, " size"] | None
    bounds: Float[Numbers, "2 size"] | None
    stepper: Stepper = static()
    one_point: bool = static()

    def init(self, parameters: Float[Array, " size"]) -> Tree:
        """The first state's `optimizer`."""
        return self.stepper.init(self.step_size, parameters)

    def __call__(self, state: PaperState, batch: Batch) -> PaperState:
        rows = jnp.asarray(batch.rows)
        gradient = self.estimates(rows, batch.weights).mean(axis=0)
        return self.stepped(state, gradient, rows[:, 0].mean())

    def estimates(
        self, rows: Float[Array, "count width"], weights: Float[Numbers, " count"] | None
    ) -> Float[Array, "count size"]:
        slopes = rows[:, 1]
        if self.one_point:
            # The mean of the others is independent of U, so it cuts the variance without bias.
            slopes = (slopes - slopes.mean()) * len(rows) / (len(rows) - 1)
        if weights is not None:
            slopes = slopes * weights
        return slopes[:, None] * rows[:, 2:]

    def stepped(
        self, state: PaperState, gradient: Float[Array, " size"], cost: Array
    ) -> PaperState:
        parameters, kept = self.stepper.step(
            self.step_size, state.parameters, state.optimizer, gradient, cost
        )
        if self.pattern is not None:  # Weight decay, say, moves an entry that has no gradient.
            parameters = jnp.where(self.pattern, parameters, state.parameters)
        if self.bounds is not None:
            parameters = jnp.clip(parameters, *self.bounds)
        return PaperState(parameters, kept, cost)


def _update(updater: Updater, parameters: Array, optimizer: Tree, *batch: Tree) -> tuple[Tree, ...]:
    """On bare arrays, since a call takes far longer to sort out named tuples than to compute."""
    return tuple(updater(PaperState(parameters, optimizer, jnp.zeros(())), Batch(*batch)))


_fused_update = as_one_kernel(_update)


class PaperMethod(Method[PaperState]):
    compares_costs = False

    def __init__(self, estimator: Estimating, updater: Updater, batch_size: int) -> None:
        self.stream = Stream(estimator, updater)
        self.tasks = {"estimate": estimator}
        self.batch_size = batch_size
        self._rollouts = estimator.rollouts
        self.draws_directions = estimator.draws_directions
        # A user's optimizer may hold operations that cannot be fused.
        fused = isinstance(updater.stepper.optimizer, BuiltIn) and computes_on_cpu()
        self._updater = updater
        self._update = bind(_fused_update if fused else _update, updater)

    def init(self, parameters: Parameters) -> PaperState:
        on_device = jnp.asarray(parameters)
        return PaperState(on_device, self._updater.init(on_device), jnp.asarray(np.array(np.nan)))

    def warm_up(self, state: PaperState) -> list[Estimates | Trials]:
        width = self._updater.other_columns + state.parameters.size
        rows = np.zeros((self.batch_size, width), state.parameters.dtype)
        self._update(state.parameters, state.optimizer, rows, None)
        return [Estimates("estimate", state.parameters, self._rollouts)]

    def step(self, state: PaperState) -> Steps[PaperState]:
        batch = yield Estimates("estimate", state.parameters, self._rollouts)
        return PaperState(*self._update(state.parameters, state.optimizer, *batch))

    def report(self, state: PaperState) -> Report:
        return Report(
            np.asarray(state.parameters, np.float64), np.asarray(state.measured_cost).item()
        )
