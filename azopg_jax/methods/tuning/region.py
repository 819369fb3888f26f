"""The trust region: how far from the best trial a model is believed, and what it last learned."""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from azopg_jax.methods.tuning.history import Purpose
from azopg_jax.methods.tuning.kriging import Point, Shape
from azopg_jax.methods.tuning.standings import Standings

FIRST_RADIUS, RENEWED_RADIUS, MOST_RADIUS = 1.0, 0.3, 3.0
"""At the start; round a point that something else has found; and at most."""
NOTABLE = 0.01
"""A fall in the cost that is worth beginning again for."""
_MOST_ASPECT = 3.0
"""The region is at most this many times longer or shorter in one direction than on average."""


class Proposal(NamedTuple):
    point: Point
    purpose: Purpose
    promise: float = 0.0
    """The share by which the model expects it to be better."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Region:
    shape: Shape
    centre: int = 0
    radius: float = FIRST_RADIUS
    failures: float = 0.0
    """Steps that were no better, since the radius last changed."""

    @classmethod
    def first(cls, d: int, centre: int = 0, radius: float = FIRST_RADIUS) -> "Region":
        return cls(Shape.plain(d, 3 * radius), centre, radius)

    @property
    def aspect(self) -> Point:
        logs = np.log(self.shape.lengths)
        return np.exp(logs - logs.mean()).clip(1 / _MOST_ASPECT, _MOST_ASPECT)

    def box(self, standings: Standings, radius: float) -> Float[np.ndarray, "2 d"]:
        """As offsets from the centre."""
        scales, reach = standings.scales, radius * self.aspect
        room = np.array([scales.low, scales.high]) - standings.points[self.centre]
        return np.array([room[0].clip(-reach, 0), room[1].clip(0, reach)])

    def reach(self, offset: Point) -> float:
        """The radius that such a step needs."""
        return float(np.abs(offset / self.aspect).max())
