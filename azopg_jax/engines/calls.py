"""A method's two pure functions, compiled where they can be."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from azopg_jax.engines.dispatch import Order
from azopg_jax.methods.base import Estimates, Method
from azopg_jax.methods.sampling import estimate_keys
from azopg_jax.rollouts.simulator import SimulatorRollouts
from azopg_jax.runtime import jit

_KEYS_AT_ONCE = 2**13


class Delivery(NamedTuple):
    """What a worker pushes."""

    order: Order
    estimates: Estimates
    finite: Bool[np.ndarray, " size"] | None = None
    """None if every estimate is finite."""
    fault: str | None = None
    """Why some are not, unless they simply overflowed."""


def _estimate(method: Method, snapshot: Any, keys: np.ndarray) -> tuple[Estimates, Array]:
    estimates = method.estimate(snapshot, keys)
    return estimates, jnp.isfinite(estimates).all()


def _update(method: Method, state: Any, estimates: Estimates, weights: Any) -> Any:
    return method.update(state, estimates, weights)


def _bind(function: Callable[..., Any], method: Method) -> functools.partial:
    """`function`, compiled, with the method taken apart once and not at every call."""
    leaves, structure = jax.tree.flatten(method)
    return functools.partial(_program(function, structure), leaves)


@functools.lru_cache(maxsize=64)
def _program(function: Callable[..., Any], structure: Any) -> Callable[..., Any]:
    return jit(lambda leaves, *arguments: function(structure.unflatten(leaves), *arguments))


class Calls:
    """A kernel leaves the cache cold, so every Python operation here shows in a run's time."""

    def __init__(self, method: Method, seed: int, chunk: int) -> None:
        self.method, self._seed, self._chunk = method, seed, chunk
        self._ready_keys = 0, estimate_keys(seed, np.arange(chunk))
        self._compiled = method.traceable_estimate
        self.kernel = (_bind if self._compiled else functools.partial)(_estimate, method)
        self.update: Callable[[Any, Estimates, Any], Any] = method.update
        if method.traceable_update:
            # An update has no use for the rollouts, which take time to pass, or cannot be passed.
            self.update = _bind(_update, dataclasses.replace(method, rollouts=None))  # type: ignore[type-var]

    def estimate(self, snapshot: Any, order: Order) -> Delivery:
        """A worker's whole job."""
        keys = self._keys(order)
        padded = self._compiled and order.size < self._chunk
        if padded:  # A short order repeats its last estimate, to fit the one compiled shape.
            keys = keys.take(range(self._chunk), axis=0, mode="clip")
        estimates, all_finite = self.kernel(snapshot, keys)
        if padded:
            estimates = np.asarray(estimates)[: order.size]
        if np.asarray(all_finite):
            return Delivery(order, estimates)
        estimates = np.asarray(estimates)
        fault = self.method.explain_failure() if np.isnan(estimates[:, 0]).any() else None
        return Delivery(order, estimates, np.isfinite(estimates).all(axis=1), fault)

    def warm_up_worker(self, state: Any) -> None:
        """Compile, so that the clock shows learning alone."""
        snapshot, keys = self.method.snapshot(state), self._keys(Order(0, 0, 0, self._chunk))
        if self._compiled:
            program: Any = self.kernel.func
            program.lower(*self.kernel.args, snapshot, keys).compile()
        else:  # The steps around a simulator are compiled too. It must not be called for that.
            blank = SimulatorRollouts(lambda *_: 0.0)
            _estimate(dataclasses.replace(self.method, rollouts=blank), snapshot, keys)  # type: ignore[type-var]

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
