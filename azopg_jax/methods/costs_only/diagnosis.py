"""What probes have shown of the plant: its noise, and what it takes no notice of."""

import dataclasses
import math

import jax
import numpy as np

from azopg_jax.methods.base import ProblemInfo, Steps, Vector
from azopg_jax.methods.costs_only import constants
from azopg_jax.methods.costs_only.measurement import Costs, Measurement
from azopg_jax.methods.costs_only.oracle import Oracle


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Diagnosis:
    noise: float = constants.MIN_NOISE
    """The relative error of one cost."""
    noise_floor: float = constants.MIN_NOISE
    """That of the kernel's precision, and of its solver."""
    nondeterministic: bool = False
    """Whether a repeated call gives another cost."""
    stochastic: bool = True
    """Whether another initial state or seed does."""
    confirmed: bool = False
    """Whether those two have been tried at a second gain. A zero gain can hide a noisy sensor."""
    uses_horizon: bool = True
    linear: bool = True
    """Until the cost is seen not to go with the square of the states."""
    driven: bool = False
    """Whether it fails to, however small they are, as with a set point or a disturbance."""
    first_cost: float = math.nan

    @property
    def nonlinear_or_driven(self) -> bool:
        return self.driven or not self.linear

    def note_precision(self, info: ProblemInfo) -> None:
        """A solver's jumps are too rare for a few probes to find, but a large sample has some."""
        self.noise_floor = max(
            constants.ROUNDINGS * info.round_off, info.solver_error, constants.MIN_NOISE
        )
        self.note_noise(self.noise)

    def try_repeating(self, oracle: Oracle, incumbent: Measurement) -> Steps[None]:
        if oracle.compiled or self.nondeterministic:
            return
        single = incumbent.fidelity._replace(n_samples=1)
        cost = incumbent.costs[0]
        if (yield from oracle.at(incumbent.point, single, repeat=True)).cost == cost:
            return
        self.nondeterministic = True
        costs = yield from oracle.costs(np.tile(incumbent.point, (constants.REPEATS, 1)), single)
        logs = single.log_costs(np.vstack([costs, [cost]]))
        if (finite := logs[np.isfinite(logs)]).size > 1:
            self.noise = max(self.noise, float(finite.std(ddof=1)))

    def try_another_state(self, oracle: Oracle, incumbent: Measurement) -> Steps[Measurement]:
        both = yield from oracle.again(incumbent, n_samples=2)
        first, second = both.costs
        states = oracle.samples.first(0, 2)[0]
        # The cost of −ζ may be that of ζ, and a cost of zero shows nothing.
        self.stochastic = bool(first != second or np.array_equal(*np.abs(states)) or not second)
        self.stochastic |= oracle.info.seeded  # Equal costs prove nothing about a rare event.
        return both

    def confirm(self, oracle: Oracle, incumbent: Measurement) -> Steps[None]:
        self.confirmed = True
        if not self.stochastic:
            yield from self.try_another_state(oracle, incumbent)
            if self.stochastic:
                yield from self.try_repeating(oracle, incumbent)

    def note_sample(self, costs: Costs) -> bool:
        """True if these costs of one gain show, only now, that the initial state matters."""
        news = not self.stochastic and bool(np.ptp(costs))
        self.stochastic |= news
        return news

    def note_repeat(self, incumbent: Measurement, costs: Costs) -> None:
        noise = math.sqrt(np.mean(((costs - incumbent.costs) / incumbent.unit) ** 2) / 2)
        weight = len(costs) / (len(costs) + constants.NOISE_MEMORY)
        self.noise = math.sqrt((1 - weight) * self.noise**2 + weight * noise**2)

    def note_noise(self, noise: float) -> None:
        """Roughness goes with the gain and the horizon. Random noise is measured by repeats."""
        if not self.nondeterministic:
            self.noise = max(noise, self.noise_floor)

    def roughness(self, oracle: Oracle, incumbent: Measurement, basis: np.ndarray) -> Steps[float]:
        """The relative error of a cost that repeats, as from a solver's tolerance."""
        point = incumbent.point
        signs = (-1.0) ** np.arange(len(basis))
        step = oracle.space.relative_lengths(point, constants.RELATIVE_LINE_SPACING) * np.sign(
            point
        )
        step = step + constants.LINE_SPACING * basis @ signs / math.sqrt(len(signs))
        noise = yield from _noise_on_a_line(oracle, incumbent, step, 1)
        if (
            max(constants.NOISE_RISE * self.noise, constants.FORWARD_DIFFERENCE_NOISE)
            < noise
            < constants.HESSIAN_NOISE
        ):
            closer = yield from _noise_on_a_line(oracle, incumbent, step, -1 / 3)
            return min(noise, constants.CURVATURE_DECAY * closer)
        return noise


def _noise_on_a_line(
    oracle: Oracle, incumbent: Measurement, step: Vector, length: float
) -> Steps[float]:
    """An adaptive solver's cost is smooth but for rare jumps, which takes several states to see."""
    own = incumbent.costs[: min(max(incumbent.n_samples // 2, 2), constants.MAX_LINE_SAMPLES)]
    points = incumbent.point + length * np.arange(1, constants.LINE_POINTS + 1)[:, None] * step
    costs = yield from oracle.costs(points, incumbent.fidelity._replace(n_samples=len(own)))
    costs = np.vstack([own, costs])
    if not np.isfinite(costs).all():
        return 0.0
    costs = costs / (math.hypot(costs.mean(), incumbent.fidelity.asinh_scale) or 1)
    noise = noise_of(costs)
    climbs = np.ptp(costs.mean(axis=1)) > max(
        constants.MAX_LINE_RISE, constants.CURVATURE_DECAY * noise
    )
    if noise > constants.HESSIAN_NOISE and climbs and abs(length) > constants.MIN_LINE_LENGTH:
        return (
            yield from _noise_on_a_line(oracle, incumbent, step, length / constants.LINE_POINTS)
        )
    return noise


def noise_of(values: np.ndarray) -> float:
    """From high-order differences down each column (Moré and Wild's ECnoise)."""

    def variance(order: int) -> np.ndarray:
        return np.mean(np.diff(values, order, axis=0) ** 2, axis=0) / math.comb(2 * order, order)

    # Differences of a smooth function keep shrinking, or near a pole keep their sign.
    signs = np.sign(np.diff(values, 4, axis=0))
    alternating = (signs.min(axis=0) < 0) & (signs.max(axis=0) > 0)
    rough = alternating & (variance(4) < constants.SMOOTH_DECAY * variance(6))
    return math.sqrt(np.mean(np.where(rough, variance(6), 0)))
