"""A problem as a user would hand it over, with what it takes to judge the result."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

import azopg_jax as az


@dataclasses.dataclass(frozen=True)
class Posed:
    problem: Any
    budget: int
    gap: Callable[[np.ndarray], float]
    """From `result.gain` to (f − f*)/f* without the disguise. A missed constraint makes it ∞."""
    values: Callable[[np.ndarray], np.ndarray]
    """To the true mean cost as it was posed, and then each constraint."""
    is_random: bool
    accuracy: float = 1e-9
    """The share by which a fresh call's cost may differ."""

    def learn(self, seed: int) -> az.Result:
        stop = az.Stop(max_rollouts=self.budget)
        engine = az.Threads(workers=1)
        return az.learn(self.problem, method="auto", engine=engine, stop=stop, seed=seed)
