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


_KEYS_AT_ONCE = 2**13


@jit
def _estimate(method: Method, snapshot: Any, keys: np.ndarray) -> Any:
    return method.estimate(snapshot, keys)


@jit
def _update(method: Method, state: Any, estimates: np.ndarray, weights: Any) -> Any:
    return method.update(state, estimates, weights)


class Calls:
    """A kernel leaves the cache cold, so every Python operation here shows in a run's time."""

    def __init__(self, method: Method, seed: int, chunk: int) -> None:
        self.method, self._seed, self._chunk = method, seed, chunk
        self._compiled = method.traceable_estimate
        self._ready_keys = 0, estimate_keys(seed, np.arange(chunk))
        # An update has no use for the rollouts, which take time to pass, or cannot be passed.
        self._updater = method
        if method.traceable_update:
            self._updater = dataclasses.replace(method, rollouts=None)  # type: ignore[type-var]

    def estimate(self, snapshot: Any, order: Order) -> Delivery:
        """A worker's whole job."""
        keys = self._keys(order)
        if not self._compiled:
            estimates = np.asarray(self.method.estimate(snapshot, keys))
        elif order.size == self._chunk:
            estimates = np.asarray(_estimate(self.method, snapshot, keys))
        else:  # A short order repeats its last estimate, to fit the one compiled shape.
            keys = keys.take(range(self._chunk), axis=0, mode="clip")
            estimates = np.asarray(_estimate(self.method, snapshot, keys))[: order.size]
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
        """Compile, so that the clock shows learning alone."""
        if self._compiled:
            arguments = (
                self.method,
                self.method.snapshot(state),
                self._keys(Order(0, 0, 0, self._chunk)),
            )
            _estimate.lower(*arguments).compile()  # type: ignore[attr-defined]

    def warm_up_master(self, state: Any, weighted: bool) -> None:
        self.method.warm_up(state)
        if self.method.traceable_update:
            count = self.method.batch_size
            estimates = np.zeros((count, self.method.width), jax.tree.leaves(state)[0].dtype)
            self.update(state, estimates, np.ones(count) if weighted else None)

    def _keys(self, order: Order) -> np.ndarray:
        first, keys = self._ready_keys  # One read and one write, so threads need no lock.
        if not first <= order.first <= first + len(keys) - order.size:
            first = order.first
            keys = estimate_keys(self._seed, first + np.arange(order.size + _KEYS_AT_ONCE))
            self._ready_keys = first, keys
        return keys[order.first - first : order.first - first + order.size]
