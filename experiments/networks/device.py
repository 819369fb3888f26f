"""What the loop on the device costs: in steps a second, on the host, in compiling and in memory."""

import functools
import time
from collections.abc import Callable
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.compilation_cache import compilation_cache

import azopg_jax as az
from azopg_jax.engines.workers.device_loop import DeviceLoop
from experiments import timing
from experiments.networks import peer
from experiments.networks.episodes import Task

_ROUNDS = 5


def throughput(environment: Any, lanes: int, seconds: float) -> dict[str, Any]:
    """A whole run with 64 + 64 units, against a bare scan of one network that is not perturbed."""
    task = Task(environment, (64, 64))
    keys = jax.random.split(jax.random.PRNGKey(0), lanes)
    parameters = jnp.asarray(task.untrained, float)
    rates = []
    for seed in range(_ROUNDS):
        stop = az.Stop(max_seconds=seconds)
        result = az.learn(task.problem, method=az.Auto(population=lanes), seed=seed, stop=stop)
        times = [
            timing.timed(lambda: task.shared_costs(parameters, keys).block_until_ready())
            for _ in range(9)
        ]
        rates.append((result.history.rollouts[-1] / result.seconds, lanes / np.median(times)))
    own, bare = np.median(rates, axis=0) * task.interface.steps / 1e6
    return {
        "lanes": lanes,
        "ours, million steps a second": own,
        "one network": bare,
        "ours ÷ that": own / bare,
    }


def host_share(task: Task, lanes: int, updates: int) -> float:
    """Of a run's time, what is spent outside the calls of the device."""
    inside: list[float] = []
    build = DeviceLoop.__init__

    def timed(call: Callable[..., Any], *arguments: Any) -> Any:
        start = time.perf_counter()
        found = jax.block_until_ready(call(*arguments))
        inside.append(time.perf_counter() - start if found.updates else 0)
        return found

    def watching(loop: DeviceLoop, *arguments: Any) -> None:
        build(loop, *arguments)
        loop.call = functools.partial(timed, loop.call)

    with mock.patch.object(DeviceLoop, "__init__", watching):
        method = az.Auto(population=lanes)
        result = az.learn(task.problem, method=method, stop=az.Stop(max_updates=updates))
    return 1 - sum(inside) / result.seconds


def compiling(environment: Any, cached: bool) -> dict[str, Any]:
    """To a first update, for both. With JAX's cache on disk, most of that is tracing."""
    compilation_cache.reset_cache()
    jax.config.update("jax_enable_compilation_cache", cached)
    rows = []
    for _ in range(3):
        jax.clear_caches()
        task = Task(environment, (32, 32))
        first: list[float] = []
        start = time.perf_counter()
        az.learn(
            task.problem, callback=lambda _, first=first: not first.append(time.perf_counter())
        )
        own = first[0] - start
        jax.clear_caches()
        setting = next(peer.settings(task))
        rows.append((own, timing.timed(functools.partial(peer.learn, task, setting, 0, 1e-4))))
    own, theirs = np.median(rows, axis=0)
    return {
        "cached": cached,
        "our seconds": own,
        "evosax's": theirs,
        "ours ÷ evosax's": own / theirs,
    }


def memory(environment: Any, hidden: tuple[int, ...], population: int) -> dict[str, Any]:
    """All that XLA allocates for the loop."""
    problem = Task(environment, hidden).problem
    with mock.patch.object(DeviceLoop, "run", autospec=True, side_effect=DeviceLoop.run) as run:
        az.learn(problem, method=az.Auto(population=population), stop=az.Stop(max_updates=1))
    loop, ask, _ = run.call_args.args
    with jax.default_matmul_precision("highest"):
        used = loop.lowered(ask).compile().memory_analysis()
    total = used.temp_size_in_bytes + used.argument_size_in_bytes + used.output_size_in_bytes
    return {"weights": problem.initial_gain.size, "population": population, "MB": total / 1e6}
