"""What probes have shown of the plant: its noise, and what it takes no notice of."""

import dataclasses
import math

import jax
import numpy as np

from azopg_jax.methods.base import ProblemInfo, Steps
from azopg_jax.methods.costs_only.objective import Costs, Measured
from azopg_jax.methods.costs_only.oracle import Oracle
from azopg_jax.methods.costs_only.space import Vector

LEAST_NOISE = 1e-13
ROUND_OFF = 1e-11
"""Up to this noise, a cost is as smooth as arithmetic allows."""
QUIET = 1e-7
"""Up to this noise, one-sided differences serve."""
CLEAR = 1e-4
"""Up to this noise, a few starts show the Hessian."""
SURE = 4.0
"""A difference of this many times the noise is taken to be real."""

_ROUNDINGS = 2
"""Times the precision: the least error of a sum over many steps."""
_REPEATS = 5
_MEMORY = 8
"""The calls that the estimate of a random noise is worth, beside a new repeat."""
_LINE, _MOST_LINES = 8, 16
"""The points along a line, and the starts, from which roughness is measured."""
_SPACING, _OWN_SPACING = 0.03, 1e-3
"""Of those points: in lengths of the axes, and as a share of the gain."""
_SHRINKING = 16
"""From the fourth differences to the sixth, those of a smooth function shrink by more."""
_CLIMB = 0.2
"""A line that changes the cost by more than this share has bends that would pass for noise."""
_SHORTEST_LINE = 0.1
_CLOSER = 10
"""At a third of the spacing, a sharp bend's share of the noise falls by far more than this."""
NOISIER = 3.0
"""A reading of the noise is news if it is this many times the last."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Diagnosis:
    noise: float = LEAST_NOISE
    """The relative error of one cost."""
    least_noise: float = LEAST_NOISE
    """That of the kernel's precision, and of its solver."""
    random: bool = False
    """Whether a repeated call gives another cost."""
    varied: bool = True
    """Whether another start does."""
    confirmed: bool = False
    """Whether those two have been tried at a second gain. A zero gain can hide a noisy sensor."""
    timed: bool = True
    """Whether the plant takes any notice of the horizon."""
    linear: bool = True
    """Until the cost is seen not to go with the square of the states."""
    driven: bool = False
    """Whether it fails to, however small they are, as with a set point or a disturbance."""
    first_cost: float = math.nan

    @property
    def unlike_lqr(self) -> bool:
        """Whether the cost is known not to be that of a linear plant's initial state alone."""
        return self.driven or not self.linear

    def note_precision(self, info: ProblemInfo) -> None:
        """A solver's jumps are too rare for a few probes to find, but a large sample has some."""
        self.least_noise = max(_ROUNDINGS * info.round_off, info.solver_error, LEAST_NOISE)
        self.note_noise(self.noise)

    def try_repeating(self, oracle: Oracle, here: Measured) -> Steps[None]:
        if oracle.compiled or self.random:
            return
        one, cost = here.objective._replace(count=1), here.costs[0]
        if (yield from oracle.at(here.point, one, repeat=True)).cost == cost:
            return
        self.random = True
        costs = yield from oracle.costs(np.tile(here.point, (_REPEATS, 1)), one)
        levels = one.levels(np.vstack([costs, [cost]]))
        if (finite := levels[np.isfinite(levels)]).size > 1:
            self.noise = max(self.noise, float(finite.std(ddof=1)))

    def try_another_start(self, oracle: Oracle, here: Measured) -> Steps[Measured]:
        both = yield from oracle.again(here, count=2)
        (first, second), states = both.costs, oracle.samples.starts(0, 2)[0]
        # The cost of −ζ may be that of ζ, and a cost of zero shows nothing.
        self.varied = bool(first != second or np.array_equal(*np.abs(states)) or not second)
        return both

    def confirm(self, oracle: Oracle, here: Measured) -> Steps[None]:
        self.confirmed = True
        if not self.varied:
            yield from self.try_another_start(oracle, here)
            if self.varied:
                yield from self.try_repeating(oracle, here)

    def note_starts(self, costs: Costs) -> bool:
        """True if these costs of one gain show, only now, that the start matters."""
        news = not self.varied and bool(np.ptp(costs))
        self.varied |= news
        return news

    def note_repeat(self, here: Measured, costs: Costs) -> None:
        seen = math.sqrt(np.mean(((costs - here.costs) / here.unit) ** 2) / 2)
        weight = len(costs) / (len(costs) + _MEMORY)
        self.noise = math.sqrt((1 - weight) * self.noise**2 + weight * seen**2)

    def note_noise(self, noise: float) -> None:
        """Roughness goes with the gain and the horizon. Random noise is measured by repeats."""
        if not self.random:
            self.noise = max(noise, self.least_noise)

    def roughness(self, oracle: Oracle, here: Measured, axes: np.ndarray) -> Steps[float]:
        """The relative error of a cost that repeats, as from a solver's tolerance."""
        signs = (-1.0) ** np.arange(len(axes))
        step = oracle.space.sizes(here.point, _OWN_SPACING) * np.sign(here.point)
        step = step + _SPACING * axes @ signs / math.sqrt(len(signs))
        noise = yield from _along_a_line(oracle, here, step, 1)
        if max(NOISIER * self.noise, QUIET) < noise < CLEAR:
            return min(noise, _CLOSER * (yield from _along_a_line(oracle, here, step, -1 / 3)))
        return noise


def _along_a_line(oracle: Oracle, here: Measured, step: Vector, reach: float) -> Steps[float]:
    """An adaptive solver's cost is smooth but for rare jumps, which takes several starts to see."""
    own = here.costs[: min(max(len(here.costs) // 2, 2), _MOST_LINES)]
    points = here.point + reach * np.arange(1, _LINE + 1)[:, None] * step
    costs = yield from oracle.costs(points, here.objective._replace(count=len(own)))
    if not np.isfinite(costs := np.vstack([own, costs])).all():
        return 0.0
    costs = costs / (math.hypot(costs.mean(), here.objective.offset) or 1)
    noise = noise_of(costs)
    climbs = np.ptp(costs.mean(axis=1)) > max(_CLIMB, _CLOSER * noise)
    if noise > CLEAR and climbs and abs(reach) > _SHORTEST_LINE:
        return (yield from _along_a_line(oracle, here, step, reach / _LINE))
    return noise


def noise_of(values: np.ndarray) -> float:
    """From high-order differences down each column (Moré and Wild's ECnoise)."""
    low, high = (
        np.mean(np.diff(values, order, axis=0) ** 2, axis=0) / math.comb(2 * order, order)
        for order in (4, 6)
    )
    # Differences of a smooth function keep shrinking, or near a pole keep their sign.
    signs = np.sign(np.diff(values, 4, axis=0))
    rough = (low < _SHRINKING * high) & (signs.min(axis=0) < 0) & (signs.max(axis=0) > 0)
    return math.sqrt(np.mean(high * rough))
