"""Calls along one direction from the centre: how far it takes to see a change, and which."""

import math
from collections.abc import Generator
from typing import NamedTuple, TypeVar

import numpy as np
from jaxtyping import Float

from azopg_jax.methods.base import Points, Vector
from azopg_jax.methods.shared.final_check import constants
from azopg_jax.methods.shared.final_check.claim import CallCache, Checking, Measured

Answer = TypeVar("Answer")
Search = Generator[Points, list[Measured], Answer]


class Direction(NamedTuple):
    step: Vector
    shortest: float
    longest: float
    """The multiples of the step between which it may be called."""

    def scaled(self, factor: float) -> "Direction":
        return Direction(self.step * factor, self.shortest / factor, self.longest / factor)


class Line(NamedTuple):
    """Two calls, which with the centre's give a parabola."""

    direction: Direction
    offsets: Float[np.ndarray, "2"]
    """In steps. They are 1 and −1, unless a bound is in the way."""
    ends: list[Measured]
    flat: bool = False
    """Whether nothing has changed, at any length."""

    @property
    def meets_a_bound(self) -> bool:
        return self.offsets.tolist() != [1, -1]

    def parabola(self, changes: Float[np.ndarray, "2 k"]) -> Float[np.ndarray, "2 k"]:
        """The coefficients of t and of t², from the changes at its two ends."""
        first, second = changes / self.offsets[:, None]
        curvature = (first - second) / (self.offsets[0] - self.offsets[1])
        return np.array([first - curvature * self.offsets[0], curvature])


def axes(calls: CallCache, centre: Measured) -> list[Direction]:
    claim = calls.claim
    least = max(constants.MIN_STEP, 4 * 64 * claim.round_off)
    directions = []
    for axis, size in zip(np.eye(claim.d), claim.sizes(centre.parameters).tolist(), strict=True):
        shortest = least * size or constants.MIN_STEP_FROM_ZERO
        whole = Direction(axis, shortest, constants.MAX_STEP * max(size, 1))
        directions.append(whole.scaled(constants.FIRST_STEP * (size or 1)))
    return directions


def bracket(
    calls: CallCache, centre: Measured, direction: Direction, rise: float, weights: np.ndarray
) -> Search[Line]:
    """At the length whose curvature gives about that rise. `weights` turn each output into cost."""
    ahead, behind = (_room(calls, centre, sign * direction.step) for sign in (1, -1))
    longest = min(direction.longest, max(ahead, behind))
    if not longest:
        return Line(direction, np.array([1.0, 0.5]), [centre, centre], flat=True)

    def line_at(length: float) -> Search[Line]:
        offsets = _offsets(ahead / length, behind / length)
        scaled = direction.scaled(length)
        return Line(scaled, offsets, (yield centre.parameters + offsets[:, None] * scaled.step))

    too_short = 0.0
    too_long = math.inf
    length = min(1.0, longest)
    widenings = 0
    while True:
        line = yield from line_at(length)
        ends = line.ends
        ratio = _response(centre, line, weights) / max(rise, math.ulp(0))
        unchanged = all(calls.alike(centre, end) for end in ends)
        if ratio > constants.BAND and not unchanged:
            too_long = length
            wanted = length * max(ratio**-0.5, 1 / constants.LEAP)
        elif unchanged or (ratio < 1 / constants.BAND and not _shows_enough(centre, ends)):
            too_short = length
            modelled = max(ratio, constants.LEAP**-2) ** -0.5
            wanted = length * (_widening(widenings) if unchanged else modelled)
            widenings += 1
        else:
            return line
        if too_short and too_long < math.inf:
            wanted = math.sqrt(too_short * too_long)
        if too_long < constants.MIN_BRACKET * too_short:
            return (yield from line_at(too_long))
        wanted = min(max(wanted, direction.shortest), longest)
        if wanted == length:
            return line._replace(flat=unchanged)
        length = wanted


def rises(calls: CallCache, centre: Measured, direction: Direction, margin: float) -> Search[bool]:
    """Whether the cost is seen to rise that way, or a bound or a constraint to block.

    Where nothing changes the step widens by decades. A better point ends the search.
    """
    room = _room(calls, centre, direction.step)
    longest = min(direction.longest, room)
    level = 0.0
    length = min(1.0, longest)
    widenings = 0
    while length:
        (end,) = yield centre.parameters + length * direction.step[None]
        if _is_worse(calls, centre, end):
            break
        if end.cost < centre.cost - margin:
            return False
        if length == longest:
            return longest == room
        level = length if calls.alike(centre, end) else 0.0
        length = min(length * _widening(widenings), longest)
        widenings += 1
    # Where a plateau ends, the cost may dip before it rises.
    for _ in range(constants.BISECTIONS if level else 0):
        middle = math.sqrt(level * length)
        (end,) = yield centre.parameters + middle * direction.step[None]
        if _is_worse(calls, centre, end):
            length = middle
        else:
            level = middle
    return True


def follow(calls: CallCache, start: Vector, end: Measured) -> Checking[bool]:
    """Go on from `start` through `end`, while the cost falls. True if it falls without bound."""
    claim = calls.claim
    step = end.parameters - start
    farthest = constants.MAX_DISTANCE * np.maximum(np.abs(claim.guess), 1)
    overflowing = -math.sqrt(np.finfo(np.float32 if claim.round_off > 1e-10 else float).max)
    length = 1.0
    growth = constants.GROWTH
    fall = math.inf
    failures = 0
    while end.cost > overflowing:
        further = yield from calls.one(start + growth * length * step)
        if end.cost < 0 and math.isinf(further.cost) and failures < constants.BISECTIONS:
            failures += 1  # The cost itself may have overflowed.
            growth = math.sqrt(growth)
            continue
        if not (further.feasible and further.cost < end.cost - claim.margin(end.cost, 1)):
            return False
        if (np.abs(further.parameters) > farthest).any():
            return further.cost < 0 and end.cost - further.cost > fall / 2
        fall = end.cost - further.cost
        end = further
        length *= growth
        if not failures:
            growth = min(growth * constants.GROWTH, constants.LEAP)
    return True


def _room(calls: CallCache, centre: Measured, step: Vector) -> float:
    """How many steps it is to a bound."""
    moving = step != 0
    ahead = np.where(step > 0, calls.limits[1], calls.limits[0]) - centre.parameters
    return float((ahead[moving] / step[moving]).min(initial=math.inf))


def _offsets(ahead: float, behind: float) -> Float[np.ndarray, "2"]:
    if min(ahead, behind) >= constants.MIN_ROOM:
        return np.array([min(ahead, 1), -min(behind, 1)], float)
    return np.array([1, 0.5]) * (1 if ahead > behind else -1)


def _response(centre: Measured, line: Line, weights: np.ndarray) -> float:
    if not all(math.isfinite(end.cost) for end in line.ends):
        return math.inf
    changes = np.array([end.values for end in line.ends]) - centre.values
    slope, curvature = np.abs(line.parabola(changes[:, weights > 0])) * weights[weights > 0]
    response = np.maximum(curvature, slope / constants.MAX_SLOPE).max()
    return float(response) if np.isfinite(response) else math.inf


def _shows_enough(centre: Measured, ends: list[Measured]) -> bool:
    """Whether the step has reached a constraint or moved the signals, whatever the cost does."""
    for end in ends:
        if not end.feasible:
            return True
        if centre.signals is not None and end.signals is not None:
            size = np.linalg.norm(np.nan_to_num(centre.signals, posinf=0, neginf=0))
            change = np.nan_to_num(end.signals - centre.signals, posinf=0, neginf=0)
            if np.linalg.norm(change) > constants.SIGNAL_CHANGE * size:
                return True
    return False


def _is_worse(calls: CallCache, centre: Measured, end: Measured) -> bool:
    return not end.feasible or end.cost > centre.cost + calls.claim.resolution(centre.cost)


def _widening(earlier: int) -> float:
    return 10.0 if earlier < constants.DECADES_ONE_BY_ONE else constants.LEAP
