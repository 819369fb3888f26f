"""Whole runs on JAX environments, beside a bare scan and beside evosax. Compiling is left out."""

import functools
import itertools
import math
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from evosax.algorithms import ARS, CMA_ES, Open_ES

import azopg_jax as az
from experiments import timing
from experiments.common import say
from experiments.episodes.environments import Task

Curve = list[tuple[float, np.ndarray]]
"""The gain, as the seconds pass."""

_BATCHES = (64, 512, 4096)
_JUDGED, _LOOKS = 256, 24
_SHARE = 0.95
"""Of the way from the zero gain's return to the lesser of the two contenders' last."""
_POPULATIONS, _RADII = (16, 64, 512), (0.1, 1.0, 10.0)
_FINALISTS = 4


def throughput(task: Task, seeds: tuple[int, ...], seconds: float) -> dict[str, Any]:
    """An episode counts for its full length, since a scan spends that long on it."""
    problem, ours, bare = az.Environment(task.environment), [], []
    for seed in seeds:
        result = az.learn(problem, seed=seed, stop=az.Stop(max_seconds=seconds))
        ours.append(result.history.rollouts[-1] / result.seconds)
        bare.append(max(size / _scan_seconds(task, result.gain, size) for size in _BATCHES))
    steps = {"ours": np.median(ours) * task.steps, "bare scan": np.median(bare) * task.steps}
    row = {f"{name}, million steps a second": rate / 1e6 for name, rate in steps.items()}
    return row | {"ours ÷ bare scan": np.median(np.divide(ours, bare))}


def _scan_seconds(task: Task, gain: np.ndarray, size: int) -> float:
    gains, keys = jnp.tile(gain, (size, 1, 1)), jax.random.split(jax.random.key(0), size)
    first = timing.timed(call := lambda: task.costs(gains, keys).block_until_ready())
    return min(timing.timed(call) for _ in range(1 if first > 1 else 5))


def against_evosax(
    tasks: dict[str, tuple[Task, float]], seeds: tuple[int, ...]
) -> list[dict[str, Any]]:
    """Each task has the seconds of a run. Choosing evosax's settings does not count as its time."""
    races = {name: _Race(task, seeds, seconds) for name, (task, seconds) in tasks.items()}

    def quickest(*among: _Race) -> str:
        """Every setting gets one seed, and the quickest few get all."""

        def score(setting: str, count: int = 1) -> float:
            times = (min(race.theirs(setting, count), 3 * race.seconds) for race in among)
            return sum(map(math.log, times))

        finalists = sorted(among[0].peers, key=score)[:_FINALISTS]
        return min(finalists, key=lambda setting: score(setting, len(seeds)))

    common = quickest(*races.values())
    say(f"evosax's quickest setting for all the tasks together: {common}")
    return [
        {
            "environment": name,
            "return to reach": race.target,
            "our seconds": race.ours,
            "evosax ÷ ours, one setting for all": race.theirs(common, len(seeds)) / race.ours,
            "its quickest setting here": (own := quickest(race)),
            "evosax ÷ ours, with that": race.theirs(own, len(seeds)) / race.ours,
        }
        for name, race in races.items()
    ]


class _Race:
    """Median seconds until the target is reached, which are infinite if it is not."""

    def __init__(self, task: Task, seeds: tuple[int, ...], seconds: float) -> None:
        problem, judge = az.Environment(task.environment), functools.partial(_returns, task)
        self.peers, self.seconds = dict(_peers(task, problem.initial_gain)), seconds
        self._run = functools.cache(lambda name, at: judge(self.peers[name](seeds[at], seconds)))
        curves = [judge(_ours(problem, seed, seconds)) for seed in seeds]
        last = np.median([curve[-1, 1] for curve in curves])
        best = max(self._run(name, 0)[-1, 1] for name in self.peers)
        start = judge([(0.0, problem.initial_gain)])[0, 1]
        self.target = start + _SHARE * (min(last, best) - start)
        self.ours = self._arrival(curves)

    def theirs(self, setting: str, seeds: int) -> float:
        return self._arrival([self._run(setting, at) for at in range(seeds)])

    def _arrival(self, curves: list[np.ndarray]) -> float:
        return np.median([c[c[:, 1] >= self.target, 0].min(initial=math.inf) for c in curves])


def _returns(task: Task, curve: Curve) -> np.ndarray:
    """Rows of the seconds and the mean return on fresh episodes, at times that grow by factors."""
    keys = jax.random.split(jax.random.key(10**6), _JUDGED)
    looks = np.unique(np.geomspace(1, len(curve), _LOOKS).round().astype(int)) - 1
    costs = [task.costs(jnp.tile(curve[i][1], (_JUDGED, 1, 1)), keys).mean() for i in looks]
    return np.column_stack([[curve[i][0] for i in looks], np.nan_to_num(costs, nan=np.inf) * -1])


def _ours(problem: az.Environment, seed: int, seconds: float) -> Curve:
    result = az.learn(problem, seed=seed, stop=az.Stop(max_seconds=seconds))
    return list(zip(result.history.seconds, az.replay(problem, result), strict=True))[1:]


def _peers(task: Task, zero: np.ndarray) -> Iterator[tuple[str, Callable[[int, float], Curve]]]:
    """Adam's step is a third of the radius. All the gains of a generation share one key."""
    for kind, size in itertools.product((CMA_ES, Open_ES, ARS), _POPULATIONS):
        generation = jax.jit(functools.partial(_generation, kind, size, zero))
        for radius in _RADII:
            run = functools.partial(_evosax, task, kind, size, zero, generation, radius)
            yield f"{kind.__name__}, population {size}, radius {radius:g}", run


def _strategy(kind: type, size: int, zero: np.ndarray, radius: Any) -> tuple[Any, Any]:
    options = {"optimizer": optax.adam(radius / 3), "std_schedule": lambda _: jnp.float32(radius)}
    strategy = kind(size, jnp.asarray(zero), **({} if kind is CMA_ES else options))
    parameters = strategy.default_params
    return strategy, parameters.replace(std_init=radius) if kind is CMA_ES else parameters


def _generation(
    kind: type, size: int, zero: np.ndarray, radius: Any, key: Any, state: Any, told: Any
) -> tuple[Any, ...]:
    """The last generation is told, and the next is asked for, in one call."""
    with jax.ensure_compile_time_eval():
        strategy, parameters = _strategy(kind, size, zero, radius)
    key, tell, ask, episode = jax.random.split(key, 4)
    if told is not None:
        state = strategy.tell(tell, *told, state, parameters)[0]
    gains, state = strategy.ask(ask, state, parameters)
    return key, state, gains, jnp.broadcast_to(episode, size)


def _evosax(
    task: Task,
    kind: type,
    size: int,
    zero: np.ndarray,
    generation: Callable[..., Any],
    radius: float,
    seed: int,
    seconds: float,
) -> Curve:
    strategy, parameters = _strategy(kind, size, zero, radius)
    first = strategy.init(jax.random.key(seed), jnp.asarray(zero), parameters)
    for generations in (3, 10**9):  # The first few are for compiling.
        curve, start = [], time.perf_counter()
        key, state, gains, keys = generation(radius, jax.random.key(seed), first, None)
        while len(curve) < generations and time.perf_counter() - start < seconds:
            told = gains, task.costs(gains, keys)
            key, state, gains, keys = generation(radius, key, state, told)
            mean = np.reshape(np.asarray(state.mean), zero.shape)
            curve.append((time.perf_counter() - start, mean))
            start = start if generations > 3 else time.perf_counter()
    return curve
