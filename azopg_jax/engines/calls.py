"""A method's two pure functions, compiled where they can be."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from azopg_jax.engines.dispatch import Order
from azopg_jax.methods.base import Method
from azopg_jax.methods.sampling import estimate_keys
from azopg_jax.runtime import jit


class Delivery(NamedTuple):
    """What a worker pushes."""

    order: Order
    estimates: Float[np.ndarray, "size width"]
    finite: Bool[np.ndarray, " size"] | None = None
    """None if every estimate is finite."""
    fault: str | None = None
    """Why some are not, unless they simply overflowed."""


@jit
def _estimate(method: Method, snapshot: Any, keys: np.ndarray) -> Any:
    return method.estimate(snapshot, keys)


@jit
def _update(method: Method, state: Any, estimates: np.ndarray, weights: Any) -> Any:
    return method.update(state, estimates, weights)


class Calls:
    def __init__(self, method: Method, seed: int, chunk: int) -> None:
        self.method, self._seed, self._offsets = method, seed, np.arange(chunk)
        # A simulator is no pytree, and the update has no use for one.
        self._updater = method
        if not method.traceable_estimate:
            self._updater = dataclasses.replace(method, rollouts=None)  # type: ignore[type-var]

    def estimate(self, snapshot: Any, order: Order) -> Delivery:
        """A worker's whole job."""
        if self.method.traceable_estimate:
            # A short order repeats its last estimate, to fit the one compiled shape.
            identities = order.first + np.minimum(self._offsets, order.size - 1)
            computed = _estimate(self.method, snapshot, estimate_keys(self._seed, identities))
        else:
            identities = order.first + self._offsets[: order.size]
            computed = self.method.estimate(snapshot, estimate_keys(self._seed, identities))
        estimates = np.asarray(computed)[: order.size]
        finite = np.isfinite(estimates)
        if finite.all():
            return Delivery(order, estimates)
        fault = self.method.explain_failure() if np.isnan(estimates[:, 0]).any() else None
        return Delivery(order, estimates, finite.all(axis=1), fault)

    def update(self, state: Any, estimates: np.ndarray, weights: np.ndarray | None) -> Any:
        if self.method.traceable_update:
            return _update(self._updater, state, estimates, weights)
        return self.method.update(state, estimates, weights)

    def warm_up_worker(self, state: Any) -> None:
        """Compile without computing, so that the clock shows learning alone."""
        if self.method.traceable_estimate:
            keys = estimate_keys(self._seed, self._offsets)
            _estimate.lower(self.method, self.method.snapshot(state), keys).compile()  # type: ignore[attr-defined]

    def warm_up_master(self, state: Any, weighted: bool) -> None:
        self.method.warm_up(state)
        if self.method.traceable_update and self.method.traceable_estimate:
            keys = estimate_keys(self._seed, self._offsets)
            row = jax.eval_shape(_estimate, self.method, self.method.snapshot(state), keys)
            count = self.method.batch_size
            estimates = np.zeros((count, row.shape[1]), row.dtype)
            self.update(state, estimates, np.ones(count) if weighted else None)
