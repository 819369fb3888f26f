"""Ways to state a problem that leave its answer as it is."""

import dataclasses
import math
from collections.abc import Collection
from typing import Any

import numpy as np

NAMES = (
    "units", "constant", "zero guess", "tiny guess", "huge bounds", "far failure", "idle parameter",
    "container", "rare event",
)  # fmt: skip
IDLE_GUESS = 0.7


@dataclasses.dataclass(frozen=True)
class Disguise:
    """Its defaults change nothing."""

    parameter_units: Any = 1.0
    signal_unit: float = 1.0
    cost_unit: float = 1.0
    constant: float = 0.0
    """In least costs. At −1 the least cost is zero."""
    guess: Any = None
    """In place of the problem's own."""
    bound: float = math.inf
    failure: float | None = None
    """What a call gives, well beyond the guess."""
    idle: bool = False
    container: str = "dict"
    chance: float = 0.0
    """Of an event behind the seed. It tilts the cost, whose mean stays as it is."""

    def cost(self, plain: Any, least: float = 1.0) -> Any:
        return self.cost_unit * (plain + self.constant * least)


def draw(names: Collection[str], d: int, random: np.random.Generator, mild: bool) -> Disguise:
    """A `mild` constant is one that single precision, or a noisy cost, can still be told from."""

    def decades(low: float, high: float, size: int | None = None) -> Any:
        return 10 ** random.uniform(low, high, size)

    constant = random.choice([1, -1]) * decades(0.5, 1.5 if mild else 4)
    each = {
        "units": {
            "parameter_units": decades(-6, 6, d),
            "signal_unit": decades(-6, 6),
            "cost_unit": decades(-9, 9),
        },
        "constant": {"constant": constant if mild or random.random() < 0.7 else -1.0},
        "zero guess": {"guess": np.zeros(d)},
        "tiny guess": {"guess": decades(-15, -6, d)},
        "huge bounds": {"bound": decades(7, 20)},
        "far failure": {"failure": random.choice([1e9, 1e9, math.inf, math.nan])},
        "idle parameter": {"idle": True},
        "container": {"container": str(random.choice(["frame", "records", "array"]))},
        "rare event": {"chance": random.uniform(0.1, 0.3)},
    }
    return Disguise(**{key: value for name in names for key, value in each[name].items()})
