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
    Ask,
    Batch,
    Draws,
    Estimates,
    Gain,
    Method,
    Report,
    Rows,
    Steps,
    Stream,
    Tree,
)
from azopg_jax.methods.paper.optimizers import BuiltIn
from azopg_jax.methods.paper.stepping import Stepper
from azopg_jax.rollouts.base import Numbers, Rollouts, Scalar


class PaperState(NamedTuple):
    gain: Float[Array, "m p"]
    optimizer: Tree
    measured_cost: Float[Array, ""]


@pytree
class Estimator:
    """A worker's part. An estimate is the row (cost, slope, U), for the gradient slope · U."""

    fusable: ClassVar[bool] = True
    radius: Scalar
    horizon: Scalar
    bounds: Float[Numbers, "2 m p"] | None
    one_point: bool = static()

    @property
    def rollouts(self) -> int:
        return 1 if self.one_point else 2

    def __call__(self, rollouts: Rollouts, gain: Float[Numbers, "*each m p"], draws: Draws) -> Rows:
        U, states, seeds = draws
        if self.bounds is not None:
            gain = self._inside(gain, U)
        if self.one_point:
            cost = rollouts.costs(gain + self.radius * U, states, self.horizon, seeds)
            slope = cost / self.radius
        else:
            cost, slope = rollouts.pairs(gain, U, states, self.radius, self.horizon, seeds)
        columns = cost[:, None], slope[:, None], U.reshape(len(U), -1)
        return U.__array_namespace__().concatenate(columns, axis=1)

    def _inside(
        self, gain: Float[Numbers, "*each m p"], U: Float[Numbers, "count m p"]
    ) -> Float[Numbers, "count m p"]:
        """The nearest gain that stays within the bounds, whichever way it is perturbed."""
        assert self.bounds is not None
        xp = U.__array_namespace__()
        reach = self.radius * xp.abs(U)
        reach = reach + 4 * xp.finfo(U.dtype).eps * (reach + xp.abs(gain)) * (reach > 0)
        return xp.minimum(xp.maximum(gain, self.bounds[0] + reach), self.bounds[1] - reach)


@pytree
class Updater:
    """The master's part."""

    step_size: Scalar
    pattern: Bool[Array | np.ndarray, "m p"] | None
    bounds: Float[Numbers, "2 m p"] | None
    stepper: Stepper = static()
    one_point: bool = static()

    def __call__(self, state: PaperState, batch: Batch) -> PaperState:
        rows = jnp.asarray(batch.rows)
        cost, slopes, U = rows[:, 0].mean(), rows[:, 1], rows[:, 2:]
        if self.one_point:
            # The mean of the others is independent of U, so it cuts the variance without bias.
            slopes = (slopes - slopes.mean()) * len(U) / (len(U) - 1)
        if batch.weights is not None:
            slopes = slopes * batch.weights
        gradient = (slopes[:, None] * U).mean(axis=0).reshape(state.gain.shape)
        gain, kept = self.stepper.step(self.step_size, state.gain, state.optimizer, gradient, cost)
        if self.pattern is not None:  # Weight decay, say, moves an entry that has no gradient.
            gain = jnp.where(self.pattern, gain, state.gain)
        if self.bounds is not None:
            gain = jnp.clip(gain, *self.bounds)
        return PaperState(gain, kept, cost)


def _update(updater: Updater, gain: Array, optimizer: Tree, *batch: Tree) -> tuple[Tree, ...]:
    """On bare arrays, since a call takes far longer to sort out named tuples than to compute."""
    return tuple(updater(PaperState(gain, optimizer, jnp.zeros(())), Batch(*batch)))


_fused_update = as_one_kernel(_update)


class PaperMethod(Method[PaperState]):
    compares_costs = False

    def __init__(self, estimator: Estimator, updater: Updater, batch_size: int) -> None:
        self.stream, self.tasks = Stream(estimator, updater), {"estimate": estimator}
        self.batch_size, self._rollouts = batch_size, estimator.rollouts
        # A user's optimizer may hold operations that cannot be fused.
        fused = isinstance(updater.stepper.optimizer, BuiltIn) and computes_on_cpu()
        self._updater = updater
        self._update = bind(_fused_update if fused else _update, updater)

    def init(self, gain: Gain) -> PaperState:
        K, updater = jnp.asarray(gain), self._updater
        return PaperState(
            K, updater.stepper.init(updater.step_size, K), jnp.asarray(np.array(np.nan))
        )

    def warm_up(self, state: PaperState) -> list[Ask]:
        rows = np.zeros((self.batch_size, 2 + state.gain.size), state.gain.dtype)
        self._update(state.gain, state.optimizer, rows, None)
        return [Estimates("estimate", state.gain, self._rollouts)]

    def step(self, state: PaperState) -> Steps[PaperState]:
        batch = yield Estimates("estimate", state.gain, self._rollouts)
        return PaperState(*self._update(state.gain, state.optimizer, *batch))

    def report(self, state: PaperState) -> Report:
        return Report(np.asarray(state.gain, np.float64), np.asarray(state.measured_cost).item())
