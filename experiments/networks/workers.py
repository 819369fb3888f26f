"""Networks on Gymnasium: many workers that sleep in each step, and the walkers."""

import functools
import math
import time
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import gymnasium
import numpy as np

import azopg_jax as az
from experiments.episodes import ars
from experiments.networks.races import watched

WALKERS = {
    "HalfCheetah-v5": {},
    "Hopper-v5": {"healthy_reward": 0},
    "Walker2d-v5": {"healthy_reward": 0},
}
"""With the options that each is learned under. Standing still would otherwise pay."""

_TASK = "InvertedPendulum-v5"
_STEPS = 100
_TARGET = 95
_JUDGED = 10
_MOST_EPISODES = 1600
_MOST_UPDATES = 70


class _Sleepy(gymnasium.Wrapper):
    def __init__(self, seconds: float) -> None:
        super().__init__(gymnasium.make(_TASK, max_episode_steps=_STEPS))
        self._seconds = seconds

    def step(self, action: Any) -> Any:
        time.sleep(self._seconds)
        return super().step(action)


def speedup(workers: int, seeds: tuple[int, ...], sleep: float) -> dict[str, Any]:
    """The runs on one worker are made side by side, since they do little but sleep."""
    problem = az.Environment(functools.partial(_Sleepy, sleep), policy=az.MLP(32, 32))
    environment = _Sleepy(0).env

    def is_good(parameters: np.ndarray) -> bool:
        act = functools.partial(problem.policy.act, problem.policy.unflatten(parameters))
        return (
            np.mean([ars.episode(environment, act, seed, []) for seed in range(_JUDGED)]) >= _TARGET
        )

    def learn(count: int, seed: int) -> None:
        stop = az.Stop(max_rollouts=_MOST_EPISODES, max_updates=_MOST_UPDATES)
        az.learn(problem, engine=az.Threads(workers=count), seed=seed, stop=stop)

    arrivals = []
    for count in (1, workers):
        with watched() as curves, ThreadPoolExecutor(len(seeds) if count == 1 else 1) as pool:
            list(pool.map(functools.partial(learn, count), seeds))
        firsts = [
            next((point[:2] for point in curve if is_good(point.parameters)), (math.inf, math.inf))
            for curve in curves.values()
        ]
        arrivals.append(np.median(firsts, axis=0))
    one, many = arrivals
    return {
        "seconds on one": one[0],
        f"on {workers}": many[0],
        "episodes on one": one[1],
        f"episodes on {workers}": many[1],
        "speedup": one[0] / many[0],
    }


def walker(name: str, episodes: int, seed: int) -> float:
    make = functools.partial(gymnasium.make, name, **WALKERS[name])
    problem = az.Environment(make, policy=az.MLP(32, 32))
    stop = az.Stop(max_rollouts=episodes)
    result = az.learn(problem, engine=az.Processes(), seed=seed, stop=stop)
    weights = problem.policy.unflatten(result.gain[0])
    return ars.judge(name, functools.partial(problem.policy.act, weights))
