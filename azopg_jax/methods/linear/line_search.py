"""Line searches by probes. A probe of a linear plant is exact, but may find the gain unstable."""

import math
from collections.abc import Callable

from azopg_jax.methods.base import Steps
from azopg_jax.methods.linear import constants
from azopg_jax.methods.linear.probing import Probe

ProbeAt = Callable[[float], Steps[Probe]]
"""From the length of a step to the probe there."""


def backtrack(probe_at: ProbeAt, start: Probe, predicted: float) -> Steps[tuple[float, Probe]]:
    """The first length that lowers the cost, or zero. Along a Newton step, 1 is nearly ideal."""
    cost = abs(start.cost)
    # Near instability a full step overshoots without bound. For one state, this is ideal.
    length = math.sqrt(cost / predicted) if predicted > cost else 1.0
    for _ in range(constants.MAX_BACKTRACKS):
        probe = yield from probe_at(length)
        if probe.stable and probe.cost < start.cost:
            return length, probe
        if predicted < 1e-12 * cost:
            break
        length /= constants.BACKTRACKING_FACTOR
    return 0.0, start


def interpolate(probe_at: ProbeAt, start: Probe, descent: float) -> Steps[tuple[float, Probe]]:
    """The best length by quadratic interpolation, or zero. `descent` is minus the slope at zero."""
    best_length = 0.0
    best = start
    # Near instability a full step overshoots without bound.
    length = min(1.0, math.sqrt(2 * start.size / descent)) if descent > 0 else 1.0
    too_long = math.inf
    for _ in range(constants.MAX_PROBES):
        probe = yield from probe_at(length)
        reduction = start.cost - probe.cost if probe.stable else -math.inf
        shortfall = length * descent - reduction
        vertex = length**2 * descent / (2 * shortfall) if shortfall > 0 else math.inf
        if reduction > start.cost - best.cost:
            best_length = length
            best = probe
            if 0.6 < vertex / length < 1.7 or too_long < 5 * length:
                break
            length = min(vertex, 4 * length)
        elif best_length or length * descent < 1e-14 * start.size > abs(reduction):
            break
        else:
            too_long = length
            length = min(max(vertex, length / 8), length / 2)
    return best_length, best
