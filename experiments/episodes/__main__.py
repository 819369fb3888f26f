"""`make episodes`: wide devices, and linear gains on Gymnasium beside their peer."""

import functools
import math
from unittest import mock

import gymnasium
import numpy as np

import azopg_jax as az
from azopg_jax.engines.workers.runner import KernelRunner
from experiments.common import launch, say, table
from experiments.episodes import ars
from experiments.machines import MACHINES

_WIDTH = 4096
_BALANCED, _MOST_EPISODES = 9100, 6000


def main(parts: tuple = ("calls", "units", "ars"), seeds: tuple = (2, 3, 4)) -> None:
    if "calls" in parts:
        table("calls", [_calls(name, seeds) for name in MACHINES])
    if "units" in parts:
        episodes = {
            units: np.median([_episodes_to_balance(decades, seed) for seed in seeds])
            for units, decades in (("plain", 0), ("rescaled", 3))
        }
        table("units", [episodes | {"rescaled ÷ plain": episodes["rescaled"] / episodes["plain"]}])
    if "ars" in parts:
        rows = []
        for name in ars.PUBLISHED:
            ours, theirs = (
                np.median([learn(name, 2000, seed) for seed in seeds])
                for learn in (ars.ours, ars.theirs)
            )
            rows.append({"task": name, "ours": ours, "ARS": theirs, "ours ÷ ARS": ours / theirs})
            say(f"ars: {name}")
        table("ars", rows)


def _calls(name: str, seeds: tuple) -> dict[str, object]:
    """Of the kernel, one after another, until the run has converged."""
    row: dict[str, object] = {"plant": name}
    for width in (32, _WIDTH):
        counts = []
        for seed in seeds:
            engine = az.Threads(workers=1, chunk=width)
            counted = {"autospec": True, "side_effect": KernelRunner.run}
            with mock.patch.object(KernelRunner, "run", **counted) as run:
                result = az.learn(MACHINES[name].dynamics(), engine=engine, seed=seed)
            counts.append(run.call_count if result.status == "converged" else math.inf)
        row[f"calls at a width of {width}"] = np.median(counts)
    return row


def _episodes_to_balance(decades: float, seed: int) -> float:
    """The double pendulum, with each observation in units of its own."""
    make = functools.partial(gymnasium.make, "InvertedDoublePendulum-v5")
    units = 10 ** np.random.default_rng(seed).uniform(
        -decades, decades, make().observation_space.shape
    )

    def rescaled() -> gymnasium.Env:
        plain = make()
        return gymnasium.wrappers.TransformObservation(
            plain, units.__mul__, plain.observation_space
        )

    problem, spent = az.Environment(rescaled), [math.inf]

    def balances(now: object) -> bool:
        episodes = (ars.episode(judged, lambda seen: -now.gain @ seen, i, []) for i in range(5))
        if all(total > _BALANCED for total in episodes):
            spent.append(now.rollouts)
        return len(spent) > 1

    judged, stop = rescaled(), az.Stop(max_rollouts=_MOST_EPISODES)
    az.learn(problem, seed=seed, stop=stop, engine=az.Threads(workers=1), callback=balances)
    return min(spent)


if __name__ == "__main__":
    launch(main, "episodes")
