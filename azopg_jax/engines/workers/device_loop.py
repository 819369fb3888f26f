"""Many updates in one call: directions, rollouts, statistics and steps all stay on the device.

Only the method's state and one cost for each update cross to the host, whatever the population.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Integer, UInt32

from azopg_jax.engines.jobs import Delivery, Scanned
from azopg_jax.engines.master.scans import MAX_UPDATES
from azopg_jax.jax_support.runtime import (
    FOR_A_NETWORK,
    FOR_MANY_OPERATIONS,
    Device,
    bind,
    pytree,
    static,
)
from azopg_jax.jax_support.trees import Packing, pack
from azopg_jax.methods.base import Batch, Draws, Numbers, Rows, Scan, Task, Tree, Updating
from azopg_jax.methods.shared.initial_states import SEEDS
from azopg_jax.rollouts.base import Kernel
from azopg_jax.status import Failures

_AXIS = "population"


class _Carry(NamedTuple):
    updates: Integer[Array, ""]
    state: Tree
    costs: Float[Array, " updates"]
    failures: Integer[Array, "2"]


@pytree
class Program:
    estimator: Task
    updater: Updating
    kernel: Kernel
    batch_size: int = static()
    devices: tuple[Device, ...] = static()
    packing: Packing = static()
    """Of the state. Dozens of arrays would take as long to transfer as a small update takes."""

    def run(
        self, state: Float[Array, " size"], first_seed: UInt32[Array, ""], most: Integer[Array, ""]
    ) -> _Carry:
        if len(self.devices) == 1:
            return self._loop(state, first_seed, most)
        mesh = jax.sharding.Mesh(np.array(self.devices), (_AXIS,))
        specs: dict[str, Any] = {"in_specs": jax.P(), "out_specs": jax.P(), "check_vma": False}
        return jax.shard_map(Program._loop, mesh=mesh, **specs)(self, state, first_seed, most)

    def _loop(self, packed: Array, first_seed: Array, most: Array) -> _Carry:
        def update(carry: _Carry) -> _Carry:
            first = first_seed + carry.updates.astype(jnp.uint32) * np.uint32(self.batch_size)
            rows = self._estimates(self.updater.offer(carry.state), first)
            state = self.updater(carry.state, Batch(rows, None))
            costs = carry.costs.at[carry.updates].set(state.measured_cost)
            return _Carry(carry.updates + 1, state, costs, carry.failures + count_failures(rows))

        def goes_on(carry: _Carry) -> Array:
            return (carry.updates < most) & ~self.updater.is_over(carry.state)

        state = self.packing.unpack(packed)
        start = _Carry(jnp.int32(0), state, jnp.zeros(MAX_UPDATES), jnp.zeros(2, jnp.int32))
        last = jax.lax.while_loop(goes_on, update, start)
        return last._replace(state=pack(last.state))

    def _estimates(self, offer: Tree, first_seed: UInt32[Array, ""]) -> Rows:
        """Every device gets all the rows, and makes the same update from them."""
        is_shared = len(self.devices) > 1
        share = -(-self.batch_size // len(self.devices))
        if is_shared:
            first_seed += jax.lax.axis_index(_AXIS).astype(jnp.uint32) * np.uint32(share)
        seeds = (first_seed + jnp.arange(share, dtype=jnp.uint32)) % np.uint32(SEEDS)
        nothing = jnp.zeros((share, 0))
        rows = self.estimator(self.kernel, offer, Draws(nothing, nothing, seeds))
        return jax.lax.all_gather(rows, _AXIS, tiled=True)[: self.batch_size] if is_shared else rows


class DeviceLoop:
    def __init__(self, ask: Scan, kernel: Kernel, devices: Sequence[Device]) -> None:
        self._kernel = kernel
        self._packing = Packing.of(ask.state)
        parts = ask.estimator, ask.updater, kernel
        program = Program(*parts, ask.batch_size, tuple(devices), self._packing)
        options = FOR_MANY_OPERATIONS if kernel.fused else FOR_A_NETWORK
        self._bound = bind(Program.run, program, options if ask.is_fused and kernel.plain else ())
        self.call: Callable[..., _Carry] = self._bound

    def lowered(self, ask: Scan) -> jax.stages.Lowered:
        arguments = pack(ask.state), np.uint32(0), np.int32(0)
        return self._bound.func.lower(*self._bound.args, *arguments)  # type: ignore[attr-defined]

    def run(self, ask: Scan, first_seed: int) -> Delivery:
        last = self.call(pack(ask.state), np.uint32(first_seed), np.int32(ask.updates))
        updates, state, costs, counts = jax.tree.map(np.asarray, last)
        failures, fault = failures_of(counts, ask.rollouts_each, self._kernel)
        rollouts = int(updates) * ask.batch_size * ask.rollouts_each
        scanned = Scanned(self._packing.unpack(state), costs[:updates])
        return Delivery(np.zeros((0, 1)), rollouts, None, failures, fault, scanned=scanned)


def count_failures(rows: Rows) -> Integer[Numbers, "2"]:
    """Of the two costs that each row begins with: how many are infinite, and how many NaN."""
    xp = rows.__array_namespace__()
    costs = rows[:, :2]
    return xp.stack([xp.isinf(costs), xp.isnan(costs)]).sum(axis=(1, 2), dtype=np.int32)


def failures_of(
    counts: Integer[Numbers, "2"], rollouts_each: int, kernel: Kernel
) -> tuple[Failures | None, str | None]:
    """With the likely cause of any errors."""
    failures = Failures(*(int(count) * rollouts_each // 2 for count in counts))
    return (
        failures if failures.total else None,
        kernel.explain_failure() if failures.errors else None,
    )
