"""The parts of `make tuning` for a rig: noise, safe trials, earlier runs, uneven logs."""

import math
import tempfile
import time
from collections.abc import Callable
from typing import Any

import numpy as np

import azopg_jax as az
from experiments.tuning import peers
from experiments.tuning.races import WITHIN
from experiments.tuning.rigs import Rig, Signals
from experiments.tuning.tasks import Vector

Row = dict[str, Any]

PEERS = {name: peers.PEERS[name] for name in ("Optuna", "COBYQA")}
_TRIALS_EACH = 10
_SAFE_TRIALS = 50
_JUMP = 0.02
"""A second difference of that share of a signal's range."""
_EARLIER = 15
_EARLIER_SPREAD = 0.7
"""Of the earlier runs round the guess, in the tuner's coordinates: about a factor of two."""


def by_hand(rig: Rig, run: Callable[[Vector], Signals], calls: int, **options: Any) -> Vector:
    with tempfile.TemporaryDirectory() as folder:
        study = az.Study(folder, **rig.options(**options))
        for _ in range(calls):
            trial = study.ask()
            study.tell(trial.number, run(trial.parameters))
        return study.result(plots=False).parameters


def tuned(
    rig: Rig, run: Callable[[Vector], Signals], calls: int, seed: int, **options: Any
) -> Vector:
    problem = az.Tuning(run, **rig.options(**options))
    return az.learn(problem, stop=az.Stop(max_rollouts=calls), seed=seed).parameters


def under_noise(rig: Rig, seed: int) -> dict[str, tuple[float, float]]:
    """For each contender, the true cost ÷ the best, and the worst true constraint."""
    calls = _TRIALS_EACH * rig.d
    found = {
        "Study": by_hand(rig, rig.noisy(seed), calls, seed=seed),
        "Tuning": tuned(rig, rig.noisy(seed), calls, seed),
    }
    for name, peer in PEERS.items():
        found[name] = _best_measured(rig.against(peer, rig.noisy(seed), calls, seed))
    return {name: rig.judged(x) for name, x in found.items()}


def safely(rig: Rig, seed: int) -> dict[str, tuple[float, float, float]]:
    """The trials that miss a limit by over a tenth, the worst miss, and the cost ÷ the best."""

    def summary(tried: list[Vector], result: Vector) -> tuple[float, float, float]:
        misses = np.array([rig.judged(x)[1] for x in tried])
        return (misses > 0.1).sum(), misses.max(), rig.judged(result)[0]

    found = {}
    contenders = {
        "Study": lambda run: by_hand(rig, run, _SAFE_TRIALS, safe=True, seed=seed),
        "Tuning": lambda run: tuned(rig, run, _SAFE_TRIALS, seed, safe=True),
        "without safe": lambda run: tuned(rig, run, _SAFE_TRIALS, seed),
    }
    for name, contender in contenders.items():
        tried: list[Vector] = []
        result = contender(lambda x, tried=tried: (tried.append(x), rig.simulate(x))[1])
        found[name] = summary(tried, result)
    for name, peer in PEERS.items():
        theirs = rig.against(peer, rig.simulate, _SAFE_TRIALS, seed)
        found[name] = summary([x for x, _ in theirs], _best_measured(theirs))
    return found


def after_earlier_runs(rig: Rig, seed: int, round_the_best: bool) -> tuple[float, float]:
    """The new calls to within 5%: with all of them, and with the best of them for a guess.

    They lie round the timid guess, or round the best design, as a person's attempts would.
    """
    scales = peers.Box(az.Tuning(rig.simulate, **rig.options()), rig.simulate).scales
    points = _EARLIER_SPREAD * np.random.default_rng([seed, 8]).normal(size=(_EARLIER, rig.d))
    points += round_the_best * scales.points(rig.best)
    runs = scales.parameters(points.clip(scales.low, scales.high))
    runs = np.where(rig.parameter.integer, np.round(runs), runs)
    best = min(runs, key=lambda x: (max(rig.judged(x)[1], 0), rig.judged(x)[0]))
    if _is_near(rig, best):
        return math.nan, math.nan
    start = az.Parameter(**vars(rig.parameter) | {"start": best})
    earlier = [(x, rig.simulate(x)) for x in runs]
    with_all = calls_to_arrive(rig, rig.simulate, seed, parameters=start, earlier=earlier)
    return with_all, calls_to_arrive(rig, rig.simulate, seed, parameters=start)


def on_uneven_logs(rig: Rig, seed: int, keeps_events: bool) -> tuple[float, float]:
    """The calls to within 5%: from logs, and from the even signals.

    A log begins at any time, has a text column, lacks a tenth of its rows, and has a tenth more at
    random times, of which some repeat. If it `keeps_events`, as a solver of variable step does, it
    lacks none at which a signal jumps.
    """
    random = np.random.default_rng([seed, 7])
    count = max(map(len, rig.simulate(rig.best).values()))
    even = np.arange(count, dtype=float)

    def logged(x: Vector) -> Signals:
        signals = rig.simulate(x)
        kept = (random.random(count) > 0.1) | (even % (count - 1) == 0)
        for signal in signals.values():
            if keeps_events and len(signal) == count:
                bends = np.abs(np.diff(signal, 2, axis=0)) > _JUMP * np.ptp(signal, axis=0)
                kept[1:-1] |= bends.reshape(count - 2, -1).any(axis=1)
        times = np.sort(np.append(even[kept], random.uniform(0, count - 1, count // 10).round(1)))
        log: Signals = {"time": times + random.uniform(0, 1e4), "mode": ["auto"] * len(times)}
        for name, signal in signals.items():
            sampled = len(signal) == count
            log[name] = _at(times, even, signal) if sampled else signal
        return log

    def on_even_times(judge: Callable[[Signals], float]) -> Callable[[Signals], float]:
        """The task's own, which counts samples, on a grid of any spacing."""

        def judged(log: Signals) -> float:
            times = log.pop("time")
            return judge(
                {k: _at(even, times, v) if len(v) == len(times) else v for k, v in log.items()}
            )

        return judged

    limits = {name: on_even_times(limit) for name, limit in rig.constraints.items()}
    options = {"time": "time", "cost": on_even_times(rig.cost), "constraints": limits}
    return calls_to_arrive(rig, logged, seed, **options), calls_to_arrive(rig, rig.simulate, seed)


def calls_to_arrive(rig: Rig, run: Callable[[Vector], Signals], seed: int, **options: Any) -> float:
    near: list[bool] = []

    def watched(x: Vector) -> Signals:
        near.append(_is_near(rig, x))
        return run(x)

    problem = az.Tuning(watched, **rig.options(**options))
    stop = az.Stop(max_rollouts=50 + 15 * rig.d)
    az.learn(problem, stop=stop, seed=seed, callback=lambda _: any(near))
    return near.index(True) + 1 if any(near) else math.inf


def opening(trials: int = 200, samples: int = 10_000) -> Row:
    """The seconds to open a study of noisy logs and ask, and to tell, as medians of five."""
    random = np.random.default_rng(0)
    times = np.linspace(0, 10, samples)
    options: Row = {
        "parameters": {"gain": 1.0, "rate": 1.0, "lag": 0.5},
        "cost": lambda log: np.abs(log["y"] - 2 * np.tanh(log["t"])).mean(),
        "constraints": {"peak": lambda log: log["y"].max() - 2.2},
        "time": "t",
    }

    def run(gain: float, rate: float, lag: float) -> Signals:
        y = gain * (1 - np.exp(-abs(rate) * times)) * times / (times + abs(lag) + 1e-9)
        return {"t": times, "y": y + 0.02 * random.normal(size=samples)}

    seconds = []
    with tempfile.TemporaryDirectory() as folder:
        for _ in range(trials + 5):
            start = time.perf_counter()
            study = az.Study(folder, **options)
            trial = study.ask()
            asked = time.perf_counter()
            study.tell(trial.number, run(**trial.parameters))
            seconds.append((asked - start, time.perf_counter() - asked))
    return dict(zip(("open and ask, s", "tell, s"), np.median(seconds[-5:], axis=0), strict=True))


def _at(wanted: Vector, times: Vector, signal: np.ndarray) -> np.ndarray:
    columns = [np.interp(wanted, times, each) for each in signal.reshape(len(times), -1).T]
    return np.column_stack(columns).reshape(len(wanted), *signal.shape[1:])


def _is_near(rig: Rig, x: Vector) -> bool:
    ratio, miss = rig.judged(x)
    return ratio <= WITHIN and miss <= 0


def _best_measured(tried: list[tuple[Vector, Vector]]) -> Vector:
    return min(tried, key=lambda trial: (trial[1][1:].clip(0).sum(), trial[1][0]))[0]
