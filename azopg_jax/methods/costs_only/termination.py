"""How a search can end. A checkpoint keeps the key."""

import math
from typing import NamedTuple

import numpy as np

from azopg_jax.methods.base import Accuracy, Indices, ProblemInfo
from azopg_jax.methods.shared import endings
from azopg_jax.status import Ending

_BY_REASON = endings.BY_REASON | {
    "smooth": Ending(
        "converged", "Its own test puts the cost within {bound:.1e} of a local minimum."
    ),
    "loose": Ending(
        "stopped",
        "Its own test puts the cost within {bound:.1e} of a local minimum. Noise, or the variety "
        "of the initial states, leaves no way to show method.tolerance. Take a `seed` in the "
        "simulator, or raise method.samples.",
    ),
    "flat": endings.BY_REASON["rough minimum"],
    "lasting": Ending(
        "stopped",
        "The state never dies out, as with friction, a dead zone, a limit cycle or a second "
        "equilibrium, so the cost of all time is infinite. The gain is the best found up to "
        "t = {horizon:.3g}. Set method.horizon to the time that matters to you.",
    ),
    "noisy": Ending(
        "stopped",
        "The cost is too noisy or too rough to show any more progress, or that the gain is "
        "optimal. Take a `seed` in the simulator, tighten its solver, or raise method.samples.",
    ),
    "unstable": Ending(
        "diverged",
        "No stabilising gain was found: the cost still grows steeply after t = {horizon:.3g}. "
        "Check that the inputs can reach every unstable mode, from states this large, or give "
        "an initial gain. If only a finite time matters, set method.horizon.",
    ),
}


class Termination(NamedTuple):
    reason: str = ""
    """Once the search has ended, the key of its message."""
    bound: float = math.inf
    cost: float = math.nan
    """As the checks found it, with its standard error."""
    error: float = math.nan
    n_samples: int = 0
    idle: Indices = np.zeros(0, int)

    def ending(self, info: ProblemInfo, horizon: float, accuracy: Accuracy) -> Ending | None:
        if not self.reason:
            return None
        bound = max(self.bound, info.resolution)
        loose = self.reason == "smooth" and accuracy.strict and bound > accuracy.tolerance
        if loose and info.in_float32:
            return endings.limited_by_round_off(bound, info)
        template = _BY_REASON["loose" if loose else self.reason]
        ending = template._replace(message=template.message.format(bound=bound, horizon=horizon))
        return info.blaming_float32(ending) if self.reason == "noisy" else ending
