"""Many simulated runs at once."""

import dataclasses
import itertools
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from azopg_jax.assembly import Assembly, Rig, settings_for, size_team
from azopg_jax.engines.base import usable_cores
from azopg_jax.engines.master.channel import Channel
from azopg_jax.engines.simulated import Simulated
from azopg_jax.engines.simulated.scan import VirtualRun, advance_many
from azopg_jax.errors import InputError, check_number
from azopg_jax.methods.choices import Paper
from azopg_jax.methods.paper.optimizers import Optimizer
from azopg_jax.problems.base import Problem
from azopg_jax.problems.given import as_problem
from azopg_jax.rollouts.choices import Diffrax, Exact
from azopg_jax.runs.result import Result
from azopg_jax.settings import Settings
from azopg_jax.stop import Stop
from azopg_jax.system.interrupts import exit_if_terminated

_GPU_TILE_NUMBERS = 2**22


def sweep(
    problem: Problem,
    *,
    seeds: Iterable[int] = (Settings.seed,),
    step_sizes: Iterable[float] | None = None,
    method: Paper | str = "paper",
    rollout: Diffrax | Exact | str | None = None,
    optimizer: Optimizer | str | None = None,
    engine: Simulated | str = "simulated",
    stop: Stop | None = None,
    precision: str = Settings.precision,
    device: str | None = None,
    tile: int | None = None,
    progress: bool = False,
) -> list[list[Result]]:
    """Run the paper's method on the simulated engine, for every step size and seed.

    `results[i][j]` is what `learn` gives for `step_sizes[i]` and `seeds[j]`, without its record.
    Runs are vmapped, and sharded over all devices. One that ends makes room for the next.

    >>> import azopg_jax as az
    >>> grid = az.sweep(az.mass_spring_damper(1), step_sizes=[0.01, 1000], rollout="exact")
    >>> [row[0].status for row in grid]
    ['converged', 'diverged']

    Args:
        problem: One whose rollouts are compiled, such as an `LQR` or a `Dynamics`.
        seeds: One run for each.
        step_sizes: None is the method's own.
        method: A `Paper`.
        rollout: `Diffrax()`, the default, or `Exact()`.
        optimizer: As for `learn`.
        engine: A `Simulated`.
        stop: For each run.
        precision: `float64` or `float32`.
        device: `cpu` or `gpu`. None is JAX's default.
        tile: The runs side by side on each device, which bounds the memory.
        progress: Whether to show a bar on standard error.
    """
    exit_if_terminated()
    problem = as_problem(problem)
    choices = {"optimizer": optimizer, "engine": engine, "stop": stop, "device": device}
    settings = settings_for(problem, method, rollout, precision=precision, **choices)
    paper = settings.method
    if not (isinstance(paper, Paper) and isinstance(settings.engine, Simulated)):
        raise InputError("A sweep runs method=paper on engine=simulated. For others, call learn.")
    check_number("tile", tile, least=1, whole=True, optional=True)
    seeds = _listed("seeds", seeds)
    steps = _listed("step_sizes", step_sizes, paper.step_size)
    grid = [
        dataclasses.replace(settings, seed=seed, method=dataclasses.replace(paper, step_size=step))
        for step, seed in itertools.product(steps, seeds)
    ]

    rig = Rig(problem, settings)
    team = settings.engine.team()
    size_team(team, problem, settings.engine)
    workers = team.size
    runtime = rig.runtime
    devices = rig.runtime.devices
    on_cpu = rig.runtime.on_cpu
    with runtime.active():
        base = Assembly(rig, grid[-1], workers)
        _ = base.new_journal(), base.assignment  # Bad input is refused before any work.
    fits = 1 if on_cpu else max(1, _GPU_TILE_NUMBERS // (base.method.batch_size * problem.n**2))
    width = len(devices) * min(tile or fits, -(-len(grid) // len(devices)))
    queue = iter(list(enumerate(grid)))
    results: dict[int, Result] = {}

    def work() -> None:
        active: list[_Member] = []
        with runtime.active():
            while True:
                for index, own in itertools.islice(queue, width - len(active)):
                    active.append(_Member(index, Assembly(rig, own, workers)))
                if not active or abandoned:
                    return
                if running := [member.run for member in active if not member.run.channel.ending]:
                    advance_many(running, width, devices)
                for member in active[:]:
                    if result := member.observe():
                        results[member.index] = result
                        active.remove(member)
                        bar.update()

    from tqdm import tqdm

    # On a CPU a tile keeps one core busy. One more thread prepares the next block meanwhile.
    computing = max(1, usable_cores() // len(devices)) if on_cpu else 1
    threads = min(computing + 1, -(-len(grid) // width))
    abandoned = False
    with (
        tqdm(total=len(grid), unit="run", disable=not progress) as bar,
        ThreadPoolExecutor(threads) as pool,
    ):
        try:
            for future in [pool.submit(work) for _ in range(threads)]:
                future.result()
        finally:
            abandoned = True
    return [[results[i * len(seeds) + j] for j in range(len(seeds))] for i in range(len(steps))]


class _Member:
    """One run of a sweep."""

    def __init__(self, index: int, assembly: Assembly) -> None:
        engine = assembly.settings.engine
        journal = assembly.new_journal()
        assert isinstance(engine, Simulated)
        journal.replayable = False
        self.index = index
        self._monitor = assembly.monitor(journal)
        self.run = VirtualRun(engine, assembly.assignment, Channel(journal.last))

    def observe(self) -> Result | None:
        channel = self.run.channel
        self._monitor.observe(list(channel.updates))
        channel.updates.clear()
        del self._monitor.journal.pieces[:]  # The record would outweigh all else.
        return self._monitor.result(channel) if self._monitor.ending or channel.ending else None


def _listed(name: str, values: Any, default: Any = None) -> list[Any]:
    if values is None and default is not None:
        return [default]
    values = values.tolist() if hasattr(values, "tolist") else values
    if not isinstance(values, Iterable) or not (values := list(values)):
        raise InputError(f"{name} is {values!r}. Give a list with at least one value.")
    return values
