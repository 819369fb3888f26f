"""AZOPG: Algorithm 1 and the master's update.

Sha, Zhao and You, "Asynchronous Parallel Policy Gradient Methods for the Linear Quadratic
Regulator". With U uniform on the sphere of radius √(mn), and one ζ for both rollouts,

    F = (f_ζ(K + rU) − f_ζ(K − rU)) / 2r · U        K ← K − η · mean(F₁, …, F_N)
"""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float

from azopg_jax.methods.base import Estimates, Keys, Report
from azopg_jax.methods.sampling import Sampler
from azopg_jax.rollouts.base import Rollouts, Scalar
from azopg_jax.runtime import as_one_kernel, pytree, static


class PaperState(NamedTuple):
    gain: Float[Array, "m n"]
    optimizer: Any
    measured_cost: Float[Array, ""]


@pytree
class PaperMethod:
    """An estimate is the row (cost, slope, U), which stands for the gradient slope · U."""

    max_staleness: ClassVar[int | None] = None
    traceable_update: ClassVar[bool] = True

    rollouts: Rollouts
    sampler: Sampler
    step_size: Scalar
    radius: Scalar
    horizon: Scalar
    optimizer: Callable[[Scalar], optax.GradientTransformation] | optax.GradientTransformation = (
        static()
    )
    batch_size: int = static()
    one_point: bool = static()

    @property
    def traceable_estimate(self) -> bool:
        return self.rollouts.compiled

    @property
    def width(self) -> int:
        return 2 + self.sampler.m * self.sampler.n

    @property
    def rollouts_per_estimate(self) -> int:
        return 1 if self.one_point else 2

    @property
    def _transformation(self) -> optax.GradientTransformation:
        optimizer: Any = self.optimizer
        return optimizer if hasattr(optimizer, "update") else optimizer(self.step_size)

    def init(self, gain: Float[np.ndarray, "m n"]) -> PaperState:
        K = jnp.asarray(gain)
        return PaperState(K, self._transformation.init(K), jnp.asarray(np.array(np.nan)))

    def warm_up(self, state: PaperState) -> None:
        pass

    def prepare(self, state: PaperState) -> PaperState:
        return state

    def snapshot(self, state: PaperState) -> Float[Array, "m n"]:
        return state.gain

    def estimate(self, snapshot: Float[Array | np.ndarray, "*count m n"], keys: Keys) -> Estimates:
        """`snapshot` is one gain, or a gain for each key."""
        estimate = PaperMethod._estimate
        return (as_one_kernel(estimate) if self.rollouts.fused else estimate)(self, snapshot, keys)

    def _estimate(self, snapshot: Array | np.ndarray, keys: Keys) -> Estimates:
        directions, states = self.sampler.draw(keys)
        gains = jnp.broadcast_to(snapshot, directions.shape)
        if self.one_point:
            cost = self.rollouts.costs(gains + self.radius * directions, states, self.horizon)
            slope = cost / self.radius
        else:
            cost, slope = self.rollouts.pairs(gains, directions, states, self.radius, self.horizon)
        return jnp.column_stack([cost, slope, directions.reshape(len(keys), -1)])

    def update(self, state: PaperState, estimates: Estimates, weights: Any) -> PaperState:
        costs, slopes, directions = estimates[:, 0], estimates[:, 1], estimates[:, 2:]
        count = len(estimates)
        if self.one_point:
            # The mean of the others is independent of U, so it cuts the variance without bias.
            slopes = (slopes - slopes.mean()) * count / (count - 1)
        if weights is not None:
            slopes = slopes * weights
        gradient = (slopes[:, None] * directions).mean(axis=0).reshape(state.gain.shape)
        step, optimizer = self._transformation.update(gradient, state.optimizer, state.gain)
        return PaperState(optax.apply_updates(state.gain, step), optimizer, jnp.mean(costs))

    def verdict(self, state: PaperState) -> None:
        return None

    def report(self, state: PaperState) -> Report:
        return Report(np.asarray(state.gain, np.float64), np.asarray(state.measured_cost).item())

    def explain_failure(self) -> str:
        return self.rollouts.explain_failure()
