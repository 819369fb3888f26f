"""Gymnasium's walkers, against Augmented Random Search (Mania, Guy and Recht, 2018)."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import gymnasium
import numpy as np

import azopg_jax as az

Policy = Callable[[np.ndarray], np.ndarray]

_JUDGED = 20


class Constants(NamedTuple):
    step: float
    radius: float
    directions: int
    kept: int
    while_learning: dict[str, Any]


PUBLISHED = {
    "HalfCheetah-v5": Constants(0.02, 0.03, 32, 4, {}),
    "Hopper-v5": Constants(0.01, 0.025, 8, 4, {"healthy_reward": 0}),
}


def ours(name: str, episodes: int, seed: int) -> float:
    """ARS centres the observations, which gives its policy an offset too."""
    make = functools.partial(gymnasium.make, name, **PUBLISHED[name].while_learning)
    result = az.learn(
        az.Environment(make, offset=True), seed=seed, stop=az.Stop(max_rollouts=episodes)
    )
    return judge(name, lambda observation: result.offset - result.gain @ observation)


def theirs(name: str, episodes: int, seed: int) -> float:
    """The paper's V2-t. It gets the rest of its last round free."""
    step, radius, directions, kept, options = PUBLISHED[name]
    env, random = gymnasium.make(name, **options), np.random.default_rng(seed)
    weights = np.zeros((*env.action_space.shape, *env.observation_space.shape))
    count, sums, squares, mean, spread = 0, 0.0, 0.0, 0.0, 1.0

    def policy(weights: np.ndarray) -> Policy:
        return lambda observation: weights @ ((observation - mean) / spread)

    for _ in range(0, episodes, 2 * directions):
        moves, seen = random.standard_normal((directions, *weights.shape)), []
        tried = [policy(weights + sign * radius * move) for move in moves for sign in (1, -1)]
        returns = [episode(env, each, int(random.integers(2**31)), seen) for each in tried]
        pairs = np.reshape(returns, (directions, 2))
        best = np.argsort(-pairs.max(axis=1))[:kept]
        slope = np.tensordot(pairs[best, 0] - pairs[best, 1], moves[best], 1)
        weights = weights + step * slope / (kept * pairs[best].std())
        count, sums, squares = (
            count + len(seen),
            sums + np.sum(seen, axis=0),
            squares + np.sum(np.square(seen), axis=0),
        )
        mean, variance = sums / count, squares / count - (sums / count) ** 2
        spread = np.where(variance > 1e-14, np.sqrt(np.abs(variance)), np.inf)
    return judge(name, policy(weights))


def judge(name: str, policy: Policy) -> float:
    """On fresh episodes, with the environment's usual rewards."""
    env = gymnasium.make(name)
    return float(np.mean([episode(env, policy, 10**6 + seed, []) for seed in range(_JUDGED)]))


def episode(env: Any, policy: Policy, seed: int, seen: list[np.ndarray]) -> float:
    (observation, _), total, space = env.reset(seed=seed), 0.0, env.action_space
    while True:
        seen.append(observation)
        observation, reward, *ends, _ = env.step(policy(observation).clip(space.low, space.high))
        total += reward
        if any(ends):
            return total
