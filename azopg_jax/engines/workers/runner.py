"""Where a worker does its jobs. Nothing else touches the plant."""

import abc
import dataclasses
import functools
import math
import threading
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from azopg_jax.engines.calls import digest
from azopg_jax.engines.jobs import Delivery, Job, Order, job_for
from azopg_jax.engines.workers import device_loop, kernel_cache
from azopg_jax.jax_support.runtime import Runtime, bind
from azopg_jax.methods.base import Ask, Draws, Estimates, Example, Rows, Scan, Task, Tree, Trials
from azopg_jax.methods.shared.sampling import Keys, Sampler, estimate_keys, keys_of_workers
from azopg_jax.rollouts.base import Kernel
from azopg_jax.rollouts.calls.batches import SimulatorRollouts
from azopg_jax.rollouts.calls.caller import Arguments, Call
from azopg_jax.rollouts.calls.results import CallResult, Episode
from azopg_jax.status import Failures

_KEYS_AT_ONCE = 2**13
_NUMBERS_AT_ONCE = 2**14


@dataclasses.dataclass(frozen=True)
class WorkerSetup:
    """All that a worker needs. It can be sent to another process, which makes its own kernel."""

    make_rollouts: Callable[[Runtime], Kernel | Call]
    tasks: Mapping[str, Task]
    sampler: Sampler
    seed: int
    runtime: Runtime
    n_plants: int = 0
    """Unless it is zero, worker i has only plant i mod this."""

    def runner(self, rollouts: Kernel | Call) -> "Runner":
        return (
            KernelRunner(self, rollouts)
            if isinstance(rollouts, Kernel)
            else SimulatorRunner(self, rollouts)
        )


class DeviceRunners:
    """A kernel's runner for each device, compiled when its first worker asks for it."""

    def __init__(self, setup: WorkerSetup, examples: Sequence[Example], chunk: int) -> None:
        self._arguments = (setup, examples, chunk)
        self._lock = threading.Lock()
        self._runners: dict[Runtime, Runner] = {}

    def __call__(self, worker: int, job: Job | None = None) -> Delivery | None:
        """With no job, it only makes that worker ready."""
        setup, examples, chunk = self._arguments
        runtime = setup.runtime.for_worker(worker)
        with runtime.active():
            with self._lock:
                if runtime not in self._runners:
                    runner = setup.runner(setup.make_rollouts(runtime))
                    runner.warm_up(examples, chunk)
                    self._runners[runtime] = runner
            if job is None:
                return None
            job.shared = jax.device_get(job.shared)
            delivery = self._runners[runtime].run(job)
        return delivery._replace(rows=np.asarray(delivery.rows))

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        setup, examples, chunk = self._arguments
        return DeviceRunners, (setup, jax.device_get(examples), chunk)


class Runner(abc.ABC):
    """Threads may share one. A kernel leaves the cache cold, so all Python here shows in a run."""

    compiled: ClassVar[bool]

    @abc.abstractmethod
    def warm_up(self, asks: Sequence[Example], chunk: int) -> None:
        """Compile, so that the clock shows learning alone."""

    @abc.abstractmethod
    def run(self, job: Job, over: Callable[[], bool] = lambda: False) -> Delivery:
        """Once `over()`, no more calls of a simulator begin."""

    def answer(self, ask: Ask, chunk: int) -> Delivery:
        """All of some trials at once, with no engine."""
        assert isinstance(ask, Trials)
        orders = [Order(0, 0, *job) for jobs in ask.jobs(ask.chunk or chunk) for job in jobs]
        parts = [self.run(job_for(ask, order, chunk, order.first)) for order in orders]
        failures = sum((part.failures for part in parts if part.failures), Failures())
        rows = np.concatenate([part.rows for part in parts])
        return Delivery(rows, ask.rollouts, None, failures)


def run_task(parts: tuple[Task, Kernel, Sampler | None], shared: Tree, given: Keys | Tree) -> Rows:
    """A task on a kernel. With a sampler, what is given is keys."""

    def whole(
        task: Task, kernel: Kernel, sampler: Sampler | None, shared: Tree, given: Tree
    ) -> Rows:
        return task(kernel, shared, given if sampler is None else sampler.draw(given))

    program = parts[1].in_one_piece(whole) if getattr(parts[0], "fusable", False) else whole
    return program(*parts, shared, given)


def _checked_task(
    parts: tuple[Task, Kernel, Sampler | None], *arguments: Tree
) -> tuple[Rows, Array]:
    rows = run_task(parts, *arguments)
    return rows, jnp.isfinite(rows).all()


def _finite_rows(rows: Rows) -> Bool[np.ndarray, " count"]:
    return np.asarray(np.isfinite(rows).all(axis=1))


class KernelRunner(Runner):
    compiled = True

    def __init__(self, setup: WorkerSetup, kernel: Kernel) -> None:
        self.kernel = kernel
        self._setup = setup
        self._ready_keys = 0, estimate_keys(setup.seed, np.arange(0))
        self._programs: dict[str, Callable[..., tuple[Rows, Array]]] = {}
        self._loops: dict[int, device_loop.DeviceLoop] = {}

    def program(self, task: str, draws: bool) -> Callable[..., tuple[Rows, Array]]:
        if task not in self._programs:
            self._programs[task] = bind(_checked_task, self._parts(task, draws))
        return self._programs[task]

    def warm_up(self, asks: Sequence[Example], chunk: int) -> None:
        jobs = [job_for(ask, Order(0, 0, 0, 1), chunk) for ask in asks]
        # XLA compiles without the GIL, so the loop's machine code is made beside the other tasks'.
        with ThreadPoolExecutor(1, "azopg-compiler") as pool:
            loops = [self._loop(job.scan).lowered(job.scan) for job in jobs if job.scan]
            compiling = pool.map(self._compile, loops)
            for job in jobs:
                if not job.scan:
                    self._warm_up(job)
            list(compiling)
        for job in jobs:
            if job.scan:
                self._loop(job.scan).run(job.scan, 0)

    def _compile(self, lowered: jax.stages.Lowered) -> None:
        with self._setup.runtime.active():
            lowered.compile()

    def _warm_up(self, job: Job) -> None:
        parts = self._parts(job.task, job.inputs is None)
        structure = jax.tree.structure(parts) if self.kernel.fused else None
        program = bind(_checked_task, parts)
        self._programs[job.task] = kernel_cache.compiled(
            program, structure, job.shared, self._given(job)
        )

    def _loop(self, ask: Scan) -> device_loop.DeviceLoop:
        if ask.devices not in self._loops:
            devices = self._setup.runtime.devices[: ask.devices]
            self._loops[ask.devices] = device_loop.DeviceLoop(ask, self.kernel, devices)
        return self._loops[ask.devices]

    def _parts(self, task: str, draws: bool) -> tuple[Task, Kernel, Sampler | None]:
        return self._setup.tasks[task], self.kernel, self._setup.sampler if draws else None

    def run(self, job: Job, over: Callable[[], bool] = lambda: False) -> Delivery:
        if job.scan:
            ((first_seed, _),) = estimate_keys(self._setup.seed, np.array([job.order.first]))
            return self._loop(job.scan).run(job.scan, int(first_seed))
        program = self._programs.get(job.task) or self.program(job.task, job.inputs is None)
        rows, all_finite = program(job.shared, self._given(job))
        if short := job.order.size < job.chunk:
            rows = np.asarray(rows)[: job.order.size]
        if np.isfinite(rows).all() if short else np.asarray(all_finite):
            return Delivery(rows, job.rollouts)
        rows = np.asarray(rows)
        each = job.rollouts // job.order.size
        if job.keeps_failures:
            counts = device_loop.count_failures(rows)
            failures, fault = device_loop.failures_of(counts, each, self.kernel)
            return Delivery(rows, job.rollouts, None, failures, fault)
        finite = _finite_rows(rows)
        errors = int(np.isnan(rows[:, 0]).sum())
        failures = Failures(each * (int((~finite).sum()) - errors), each * errors)
        fault = self.kernel.explain_failure() if errors else None
        return Delivery(rows, job.rollouts, finite, failures, fault)

    def _given(self, job: Job) -> Tree:
        given = self._keys(job.order) if job.inputs is None else job.inputs
        if job.order.size == job.chunk:
            return given

        def padded(part: np.ndarray) -> np.ndarray:
            """A short order must fit the one compiled shape."""
            part = part.take(np.arange(job.chunk), axis=0, mode="clip")
            if self.kernel.skips_nan and part.dtype.kind == "f":
                part[job.order.size :] = math.nan
            return part

        return jax.tree.map(padded, given)

    def _keys(self, order: Order) -> np.ndarray:
        if plants := self._setup.n_plants:
            identities = order.first + np.arange(order.size)
            return keys_of_workers(self._setup.seed, identities, order.worker, plants)
        first, keys = self._ready_keys  # One read and one write, so threads need no lock.
        if not first <= order.first <= first + len(keys) - order.size:
            first = order.first
            keys = estimate_keys(self._setup.seed, first + np.arange(order.size + _KEYS_AT_ONCE))
            self._ready_keys = first, keys
        return keys[order.first - first : order.first - first + order.size]


class SimulatorRunner(Runner):
    """For a Python simulator. The tasks run in NumPy, and only `call` need be elsewhere."""

    compiled = False

    def __init__(self, setup: WorkerSetup, call: Call) -> None:
        self.call = call
        self._setup = setup
        self._block = max(1, _NUMBERS_AT_ONCE // (setup.sampler.size or setup.sampler.n or 1))
        self._drawn: dict[int, Draws] = {}
        self._on_host: tuple[Tree, Tree] = None, None

    @functools.cached_property
    def _draw(self) -> Callable[[Keys], Draws]:
        """Most methods draw nothing here, and then JAX holds no array."""
        return bind(Sampler.draw, self._setup.sampler)

    def warm_up(self, asks: Sequence[Example], chunk: int) -> None:
        if any(isinstance(ask, Estimates) for ask in asks):
            self._block_of(0)

    def run(
        self, job: Job, over: Callable[[], bool] = lambda: False, call: Call | None = None
    ) -> Delivery:
        each = job.rollouts // job.order.size
        asked = -1

        def recall(arguments: Arguments) -> float | Episode | None:
            nonlocal asked
            asked += 1
            if job.known:
                key = job.order.first + asked // each, digest(arguments)
                if (known := job.known.get(key)) is not None:
                    return known
            if over():
                return math.nan
            job.begun = rollouts.calls + 1
            return None

        def reported(arguments: Arguments) -> CallResult:
            if job.on_call:
                job.on_call(arguments)
            result = (call or self.call)(arguments)
            if job.on_result:
                job.on_result(job.order.first + asked // each, arguments, result)
            return result

        job.begun = 0
        rollouts = SimulatorRollouts(reported, recall)
        if job.call is not None:
            result = rollouts.call(job.call)
            finite = np.zeros(1, bool) if rollouts.failures else None
            books = rollouts.calls, finite, rollouts.failures, rollouts.fault
            return Delivery(np.zeros((1, 0)), *books, result)
        shared, on_host = self._on_host
        if job.shared is not shared:
            on_host = np.asarray(job.shared) if isinstance(job.shared, jax.Array) else job.shared
            self._on_host = job.shared, on_host
        given = self._draws(job.order) if job.inputs is None else job.inputs
        rows = self._setup.tasks[job.task](rollouts, on_host, given)
        finite = None if job.keeps_failures or np.isfinite(rows).all() else _finite_rows(rows)
        return Delivery(rows, rollouts.calls, finite, rollouts.failures, rollouts.fault)

    def _draws(self, order: Order) -> Draws:
        index, start = divmod(order.first, self._block)
        drawn = self._block_of(index)
        end = start + order.size
        if end > self._block:
            blocks = map(self._block_of, range(index, index + -(-end // self._block)))
            drawn = Draws(*map(np.concatenate, zip(*blocks, strict=True)))
        return Draws(drawn[0][start:end], drawn[1][start:end], drawn[2][start:end])

    def _block_of(self, index: int) -> Draws:
        """Drawn in bulk, since one call of JAX takes longer than all else that a job adds."""
        if (drawn := self._drawn.get(index)) is None:
            identities = index * self._block + np.arange(self._block)
            drawn = jax.device_get(self._draw(estimate_keys(self._setup.seed, identities)))
            self._drawn = {i: d for i, d in self._drawn.items() if i == index - 1} | {index: drawn}
        return drawn
