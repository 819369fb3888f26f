"""Many simulated runs at once."""

import dataclasses
import itertools
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from azopg_jax.assembly import Assembly, as_problem, settings_for, usable_cores
from azopg_jax.engines.feed import out_of_updates
from azopg_jax.engines.simulated import VirtualRun, advance_many
from azopg_jax.errors import InputError, check_number
from azopg_jax.problems.unmodelled import Problem
from azopg_jax.runs.result import Result
from azopg_jax.settings import Diffrax, Exact, Paper, Settings, Simulated, Stop

_GPU_TILE_NUMBERS = 2**22


def sweep(
    problem: Problem,
    *,
    seeds: Iterable[int] = (Settings.seed,),
    step_sizes: Iterable[float] | None = None,
    method: Paper | str = "paper",
    rollout: Diffrax | Exact | str | None = None,
    optimizer: Any = None,
    engine: Simulated | str = "simulated",
    stop: Stop | None = None,
    precision: str = Settings.precision,
    device: str | None = None,
    tile: int | None = None,
    progress: bool = False,
) -> list[list[Result]]:
    """Run the paper's method on the simulated engine, for every step size and seed.

    `results[i][j]` is what `learn` gives for `step_sizes[i]` and `seeds[j]`, without its record.
    Runs are vmapped, `tile` of them on each device, and sharded over all devices. One that ends,
    or diverges, makes room for the next. The other keywords are `learn`'s.
    """
    problem = as_problem(problem)
    choices = {"optimizer": optimizer, "engine": engine, "stop": stop, "device": device}
    settings = settings_for(problem, method, rollout, precision=precision, **choices)
    paper = settings.method
    if not (isinstance(paper, Paper) and isinstance(settings.engine, Simulated)):
        raise InputError("A sweep runs method=paper on engine=simulated. For others, call learn.")
    check_number("tile", tile, least=1, whole=True, optional=True)
    seeds, steps = _listed("seeds", seeds), _listed("step_sizes", step_sizes, paper.step_size)
    grid = [
        dataclasses.replace(settings, seed=seed, method=dataclasses.replace(paper, step_size=step))
        for step, seed in itertools.product(steps, seeds)
    ]

    base = Assembly(problem, settings)
    runtime, devices = base.runtime, base.runtime.devices
    on_cpu = runtime.home.platform == "cpu"
    with runtime.active():
        base.new_journal()  # Bad input is refused before any work.
        fits = 1 if on_cpu else max(1, _GPU_TILE_NUMBERS // (base.method.batch_size * problem.n**2))
    width = len(devices) * min(tile or fits, -(-len(grid) // len(devices)))
    queue = iter(list(enumerate(grid)))
    results: dict[int, Result] = {}

    def work() -> None:
        active: list[_Member] = []
        with runtime.active():
            while True:
                active += [
                    _Member(base, *job) for job in itertools.islice(queue, width - len(active))
                ]
                if not active or abandoned:
                    return
                runs, sizes = [m.run for m in active], [m.step_size for m in active]
                blocks = advance_many(base.method, runs, sizes, width, devices)
                for member, updates in zip(active[:], blocks, strict=True):
                    if result := member.observe(updates):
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

    def __init__(self, base: Assembly, index: int, settings: Any) -> None:
        assembly = Assembly(base.problem, settings)
        # These are alike for every run, and slow to build.
        vars(assembly).update(method=base.method, optimum=base.optimum, runtime=base.runtime)
        self.index, self.step_size = index, settings.method.step_size
        self._monitor = assembly.monitor(journal := assembly.new_journal())
        self._monitor.observe([journal.last])
        journal.replayable = False
        if settings.stop.max_updates == 0:
            self._monitor.ending = self._monitor.ending or out_of_updates(0)
        self.run = VirtualRun(base.method, settings.engine, assembly.plan, journal.last)

    def observe(self, updates: list[Any]) -> Result | None:
        self._monitor.observe(updates)
        del self._monitor.journal.pieces[:]  # The record would outweigh all else.
        ending = self._monitor.ending or self.run.ending
        return self._monitor.result(ending) if ending else None


def _listed(name: str, values: Any, default: Any = None) -> list[Any]:
    if values is None and default is not None:
        return [default]
    values = values.tolist() if hasattr(values, "tolist") else values
    if not isinstance(values, Iterable) or not (values := list(values)):
        raise InputError(f"{name} is {values!r}. Give a list with at least one value.")
    return values
