"""Asynchronous learning as a compiled scan over a schedule, a block of updates at a time."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, UInt32

from azopg_jax.engines.dispatch import Plan, staleness_weights
from azopg_jax.engines.feed import Feed, Update, out_of_updates
from azopg_jax.engines.master import no_estimates
from azopg_jax.engines.schedule import Schedule
from azopg_jax.methods.base import Method
from azopg_jax.methods.sampling import estimate_keys
from azopg_jax.runtime import jit
from azopg_jax.settings import Simulated
from azopg_jax.status import Ending

_MOST_UPDATES, _MOST_ESTIMATES = 32, 4096  # In a block, which bounds the delay of a signal.
_HISTORY_ENTRIES = 2**15  # Room for this many numbers, so that the history seldom has to grow.


class Block(NamedTuple):
    """The input of one scan. The snapshots that it makes go into the first slots of `history`."""

    state: Any
    history: Float[np.ndarray, "slots *snapshot"]
    slots: Int[np.ndarray, "updates batch"]
    keys: UInt32[np.ndarray, "updates batch 2"]
    weights: Float[np.ndarray, "updates batch"]


class Trace(NamedTuple):
    states: Any
    finite: Bool[Array, "*updates batch"]
    solver_failed: Bool[Array, "*updates"]


def _scan(method: Method, block: Block) -> Trace:
    def step(carry: tuple[Any, Array, Any], inputs: tuple[Any, ...]) -> tuple[Any, Trace]:
        state, history, alive = carry
        slot, slots, keys, weights = inputs
        # A dead run is fed NaN, which a kernel gives up on at once.
        estimates = jnp.asarray(method.estimate(jnp.where(alive, history[slots], jnp.nan), keys))
        finite = jnp.isfinite(estimates).all(axis=1)
        # The schedule is fixed, so no replacement can be awaited: the update averages the rest.
        kept, share = jnp.where(finite[:, None], estimates, 0), finite.mean(dtype=weights.dtype)
        filled = jnp.where(finite[:, None], estimates, kept.mean(axis=0) / share)
        updated = method.update(state, filled, weights * finite / share)
        alive = finite.any()
        state = jax.tree.map(functools.partial(jnp.where, alive), updated, state)
        trace = Trace(state, finite, jnp.isnan(estimates[:, 0]).any())
        return (state, history.at[slot].set(method.snapshot(state)), alive), trace

    inputs = jnp.arange(len(block.slots)), block.slots, block.keys, block.weights
    return jax.lax.scan(step, (block.state, jnp.asarray(block.history), True), inputs)[1]


_scan_one = jit(_scan)


@functools.cache
def _scan_many(devices: tuple[Any, ...]) -> Callable[..., Trace]:
    """Runs side by side: vmapped on each device, and sharded over the devices."""

    def tile(method: Any, step_sizes: Array, blocks: Block) -> Trace:
        def one(step_size: Array, block: Block) -> Trace:
            return _scan(dataclasses.replace(method, step_size=step_size), block)

        return jax.vmap(one)(step_sizes, blocks)

    runs, shared = jax.P("runs"), jax.P()
    mesh = jax.sharding.Mesh(np.array(devices), ("runs",))
    specs = (shared, runs, runs)
    return jit(jax.shard_map(tile, mesh=mesh, in_specs=specs, out_specs=runs, check_vma=False))


class VirtualRun:
    """The host's side of one run: its schedule, and the snapshots that workers still hold."""

    def __init__(self, method: Method, engine: Simulated, plan: Plan, start: Update) -> None:
        self._method, self._plan = method, plan
        self._schedule = Schedule(engine, plan, method.rollouts_per_estimate, start)
        self._state = jax.device_get(start.state)
        self._held = {start.version: method.snapshot(self._state)}
        self._length = max(1, min(_MOST_UPDATES, _MOST_ESTIMATES // plan.batch_size))
        self._rejected = 0
        self.ending: Ending | None = None

    def slots_needed(self) -> int:
        size = next(iter(self._held.values())).size
        held = max(len(self._held), min(1024, _HISTORY_ENTRIES // size))
        return self._length + 2 ** (held - 1).bit_length()

    def next_block(self, capacity: int) -> Block:
        self._pending = list(itertools.islice(self._schedule, self._length))
        slot_of = {update.version: slot for slot, (update, _) in enumerate(self._pending)}
        slot_of |= {version: self._length + slot for slot, version in enumerate(self._held)}
        held = np.stack(list(self._held.values()))
        history = np.zeros((capacity, *held.shape[1:]), held.dtype)
        history[self._length : self._length + len(held)] = held

        pieces = [piece for _, batch in self._pending for piece in batch]
        sizes = np.array([piece.size for piece in pieces])
        slots = np.repeat([slot_of[piece.order.version] for piece in pieces], sizes)
        firsts = np.array([piece.order.first + piece.offset for piece in pieces])
        identities = np.repeat(firsts - (sizes.cumsum() - sizes), sizes) + np.arange(len(slots))
        shape = self._length, self._plan.batch_size
        weights = np.ones(shape, held.dtype)
        if self._plan.damp_after is not None:
            for row, (update, batch) in enumerate(self._pending):
                weights[row] = staleness_weights(batch, update.version - 1, self._plan.damp_after)
        keys = estimate_keys(self._plan.seed, identities.reshape(shape))
        return Block(self._state, history, slots.reshape(shape).astype(np.int32), keys, weights)

    def absorb(self, trace: Trace) -> list[Update]:
        """The block's updates, up to the end of the run if that came."""
        leaves, structure = jax.tree.flatten(trace.states)
        limit, updates = self._plan.max_updates, []
        for row, (update, _) in enumerate(self._pending):
            if not trace.finite[row].any():
                failed = trace.solver_failed[row]
                self.ending = no_estimates(self._method.explain_failure() if failed else None)
                break
            self._state = jax.tree.unflatten(structure, [leaf[row] for leaf in leaves])
            self._held[update.version] = self._method.snapshot(self._state)
            self._rejected += int((~trace.finite[row]).sum())
            tally = update.tally.rejecting(self._rejected)
            updates.append(update._replace(state=self._state, tally=tally))
            if limit is not None and update.version >= limit:
                self.ending = out_of_updates(limit)
                break
        in_use = self._schedule.versions_in_use()
        self._held = {v: snapshot.copy() for v, snapshot in self._held.items() if v in in_use}
        return updates


def advance_many(
    method: Method,
    runs: Sequence[VirtualRun],
    step_sizes: Sequence[float],
    width: int,
    devices: Sequence[Any],
) -> list[list[Update]]:
    """Take up to `width` runs one block further, in one call."""
    capacity = max(run.slots_needed() for run in runs)
    blocks = [run.next_block(capacity) for run in runs]
    padded = np.minimum(np.arange(width), len(runs) - 1)
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves)[padded], *blocks)
    steps = np.array(step_sizes, stacked.history.dtype)[padded]
    traces = jax.device_get(_scan_many(tuple(devices))(method, steps, stacked))
    return [
        run.absorb(jax.tree.map(lambda leaf, i=index: leaf[i], traces))
        for index, run in enumerate(runs)
    ]


def run(method: Method, plan: Plan, feed: Feed, engine: Simulated) -> None:
    feed.updates.append(feed.start)
    if plan.max_updates is not None and feed.start.version >= plan.max_updates:
        feed.close(out_of_updates(plan.max_updates))
    virtual = VirtualRun(method, engine, plan, feed.start)
    while not feed.closed.is_set():
        trace = _scan_one(method, virtual.next_block(virtual.slots_needed()))
        feed.updates.extend(virtual.absorb(jax.device_get(trace)))
        if virtual.ending:
            feed.close(virtual.ending)
        # Waiting costs no virtual time, and lets every update be measured.
        while len(feed.updates) > 8 * _MOST_UPDATES and not feed.closed.wait(0.005):
            pass
