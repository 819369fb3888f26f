"""Asynchronous learning as a compiled scan over a schedule, a block of updates at a time."""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, UInt32

from azopg_jax.engines.base import Assignment
from azopg_jax.engines.master import budgets
from azopg_jax.engines.master.channel import Channel, Update
from azopg_jax.engines.master.dispatch import staleness_weights
from azopg_jax.engines.simulated.schedule import Schedule, Timing
from azopg_jax.engines.workers.runner import KernelRunner, run_task
from azopg_jax.jax_support.runtime import Device, bind, jit
from azopg_jax.methods.base import Answer, Batch, Rows, Steps, Stream, Tree, Trials, serve
from azopg_jax.methods.shared.sampling import Sampler, estimate_keys, keys_of_workers
from azopg_jax.rollouts.base import Kernel, Numbers
from azopg_jax.status import Ending, Failures, Work, no_estimates
from azopg_jax.stop import out_of_rollouts, out_of_time

_MOST_UPDATES = 32
_MOST_ESTIMATES = 4096
"""In a block. They bound the delay of a signal."""
_TRIALS_AT_ONCE = 32
_HISTORY_ENTRIES = 2**15  # Room for this many numbers, so that the history seldom has to grow.


class Block(NamedTuple):
    """The input of one scan. The snapshots that it makes go into the first slots of `history`."""

    state: Tree
    history: Float[np.ndarray, "slots size"]
    slots: Int[np.ndarray, "updates batch"]
    keys: UInt32[np.ndarray, "updates batch 2"]
    weights: Float[np.ndarray, "updates batch"]


class Trace(NamedTuple):
    states: Tree
    finite: Bool[Array, "*updates batch"]
    solver_failed: Bool[Array, "*updates batch"]


class Program(NamedTuple):
    stream: Stream
    kernel: Kernel
    sampler: Sampler


def without_failures(rows: Rows, weights: Float[Numbers, " batch"]) -> Batch:
    """The schedule is fixed, so no replacement can be awaited: the update averages the rest."""
    finite = jnp.isfinite(rows).all(axis=1)
    kept = jnp.where(finite[:, None], rows, 0)
    share = finite.mean(dtype=weights.dtype)
    return Batch(
        jnp.where(finite[:, None], rows, kept.mean(axis=0) / share), weights * finite / share
    )


def _scan(program: Program, block: Block) -> Trace:
    stream, kernel, sampler = program

    def step(carry: tuple[Tree, ...], inputs: tuple[Tree, ...]) -> tuple[Tree, Trace]:
        state, history, alive = carry
        slot, slots, keys, weights = inputs
        # A dead run is fed NaN, which a kernel gives up on at once.
        parameters = jnp.where(alive, history[slots], jnp.nan)
        rows = run_task((stream.estimator, kernel, sampler), parameters, keys)
        finite = jnp.isfinite(rows).all(axis=1)
        alive = finite.any()
        updated = stream.updater(state, without_failures(rows, weights))
        state = jax.tree.map(functools.partial(jnp.where, alive), updated, state)
        trace = Trace(state, finite, jnp.isnan(rows[:, 0]))
        return (state, history.at[slot].set(state.parameters), alive), trace

    inputs = jnp.arange(len(block.slots)), block.slots, block.keys, block.weights
    return jax.lax.scan(step, (block.state, jnp.asarray(block.history), jnp.bool_(True)), inputs)[1]


@functools.lru_cache(maxsize=8)
def _scan_many(devices: tuple[Device, ...], structure: object) -> Callable[..., Trace]:
    """Runs side by side: vmapped on each device, and sharded over the devices.

    `structure` is that of the program, so that forgetting one here frees its compiled code.
    """

    def tile(program: Program, streams: Stream, blocks: Block) -> Trace:
        def one(updater: Tree, block: Block) -> Trace:
            return _scan(program._replace(stream=program.stream._replace(updater=updater)), block)

        return jax.vmap(one)(streams.updater, blocks)

    runs = jax.P("runs")
    shared = jax.P()
    mesh = jax.sharding.Mesh(np.array(devices), ("runs",))
    specs = (shared, runs, runs)
    return jit(jax.shard_map(tile, mesh=mesh, in_specs=specs, out_specs=runs, check_vma=False))


class VirtualRun:
    """The host's side of one run: its schedule, and the parameters that workers still hold."""

    def __init__(self, timing: Timing, assignment: Assignment, channel: Channel) -> None:
        self._method, self._plan, setup, self._runner, *_ = assignment
        stream = self._method.stream
        start = channel.start
        assert stream is not None
        assert isinstance(self._runner, KernelRunner)
        self.program = Program(stream, self._runner.kernel, setup.sampler)
        self.channel = channel
        self._schedule = Schedule(timing, self._plan, stream.estimator.rollouts, start)
        self._length = max(1, min(_MOST_UPDATES, _MOST_ESTIMATES // self._plan.batch_size))
        self._limit = budgets.learning_rollouts(self._plan.stop, self._method, start.state)
        self._rejected = 0
        self._unscheduled = Work()
        self._state = jax.device_get(self._serve(self._method.prepare(start.state, channel.past)))
        self._held = {start.version: self._state.parameters}
        self._publish(start._replace(state=self._state))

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
        if self._plan.weight:
            for row, (update, batch) in enumerate(self._pending):
                weights[row] = staleness_weights(batch, update.version - 1, self._plan.weight)
        identities = identities.reshape(shape)
        if plants := self._plan.n_plants:
            workers = np.repeat([piece.order.worker for piece in pieces], sizes).reshape(shape)
            keys = keys_of_workers(self._plan.seed, identities, workers, plants)
        else:
            keys = estimate_keys(self._plan.seed, identities)
        return Block(self._state, history, slots.reshape(shape).astype(np.int32), keys, weights)

    def absorb(self, trace: Trace) -> None:
        """Publish the block's updates, up to the end of the run if that came."""
        leaves, structure = jax.tree.flatten(trace.states)
        stop = self._plan.stop
        each = self.program.stream.estimator.rollouts
        lost = (~trace.finite).sum(axis=1).tolist()
        failed = trace.solver_failed.sum(axis=1).tolist()
        for row, (update, _) in enumerate(self._pending):
            if self.channel.over:
                return
            if stop.max_seconds is not None and update.seconds > stop.max_seconds:
                return self._conclude(out_of_time(stop))
            if update.work.rollouts + self._unscheduled.rollouts > self._limit:
                return self._conclude(out_of_rollouts(stop))
            if lost[row] == self._plan.batch_size:
                fault = self.program.kernel.explain_failure() if failed[row] else None
                return self._conclude(no_estimates(fault))
            if lost[row]:
                failures = Failures(each * (lost[row] - failed[row]), each * failed[row])
                self._rejected += lost[row]
                self._unscheduled = self._unscheduled.plus(0, failures)
            self._state = jax.tree.unflatten(structure, [leaf[row] for leaf in leaves])
            self._held[update.version] = self._state.parameters
            tally = update.tally.rejecting(self._rejected)
            work = update.work.plus(*self._unscheduled)
            self._publish(update._replace(state=self._state, tally=tally, work=work))
        in_use = self._schedule.versions_in_use()
        self._held = {
            version: held.copy() for version, held in self._held.items() if version in in_use
        }

    def _publish(self, update: Update) -> None:
        self.channel.rollouts = update.work.rollouts
        self.channel.publish(update)
        try:
            ending = self.channel.ending or self._serve(
                self._method.review(update.state, update.work)
            )
        except _OverBudget:
            ending = out_of_rollouts(self._plan.stop)
        if ending := ending or budgets.spent_updates(self._plan.stop, update.version):
            self._conclude(ending)

    def _conclude(self, ending: Ending) -> None:
        last = self.channel.latest
        stop = self._plan.stop
        self._limit = budgets.all_rollouts(stop)
        allowance = budgets.allowance(stop, ending, last.work.rollouts)
        try:
            steps = self._method.conclude(last.state, ending, last.work, allowance)
            self.channel.conclude(self._serve(steps))
        except _OverBudget:
            self.channel.close(ending)

    def _serve(self, steps: Steps[Answer]) -> Answer:
        """A method's checks of its gain are counted, but take no virtual time."""

        def answer(ask: Trials) -> Rows:
            last = self.channel.latest
            if last.work.rollouts + ask.rollouts > self._limit:
                raise _OverBudget
            rows, rollouts, _, failures, *_ = self._runner.answer(ask, _TRIALS_AT_ONCE)
            self._unscheduled = self._unscheduled.plus(rollouts, failures)
            self.channel.latest = last._replace(work=last.work.plus(rollouts, failures))
            self.channel.rollouts = self.channel.latest.work.rollouts
            return rows

        return serve(steps, answer)


class _OverBudget(Exception):
    pass


def advance_many(runs: Sequence[VirtualRun], width: int, devices: Sequence[Device]) -> None:
    """Take up to `width` runs, which differ in their seeds and step sizes, one block further."""
    capacity = max(run.slots_needed() for run in runs)
    program = runs[0].program
    inputs = [(run.program.stream, run.next_block(capacity)) for run in runs]
    padded = np.minimum(np.arange(width), len(runs) - 1)
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves)[padded], *inputs)
    traces = jax.device_get(
        _scan_many(tuple(devices), jax.tree.structure(program))(program, *stacked)
    )
    for index, run in enumerate(runs):
        run.absorb(jax.tree.map(lambda leaf, i=index: leaf[i], traces))


def run(timing: Timing, assignment: Assignment, channel: Channel) -> None:
    virtual = VirtualRun(timing, assignment, channel)
    scan = bind(_scan, virtual.program)
    while not channel.over:
        virtual.absorb(jax.device_get(scan(virtual.next_block(virtual.slots_needed()))))
        # Waiting costs no virtual time, and lets every update be measured.
        while len(channel.updates) > 8 * _MOST_UPDATES and not channel.closed.wait(0.005):
            pass
