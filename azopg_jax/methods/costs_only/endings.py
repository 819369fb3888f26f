"""How a search can end. A checkpoint keeps the key."""

import math
from typing import NamedTuple

from azopg_jax.methods.base import ProblemInfo
from azopg_jax.status import RUNAWAY, Ending, Status

_HORIZON = "Set method.horizon to the time that matters to you."
_ENDINGS: dict[str, tuple[Status, str]] = {
    "smooth": ("converged", "Its own test puts the cost within {bound:.1e} of a local minimum."),
    "wide": (
        "stopped",
        "Its own test puts the cost within {bound:.1e} of a local minimum. Noise, or the variety "
        "of the initial states, leaves no way to show method.tolerance. Take a `seed` in the "
        "simulator, or raise method.samples.",
    ),
    "flat": (
        "converged",
        "The gains around this one cost the same or more, at every radius tried.",
    ),
    "lasting": (
        "stopped",
        "The state never dies out, as with friction, a dead zone, a limit cycle or a second "
        "equilibrium, so the cost of all time is infinite. The gain is the best found up to "
        "t = {horizon:.3g}. " + _HORIZON,
    ),
    "noisy": (
        "stopped",
        "The cost is too noisy or too rough to show any more progress, or that the gain is "
        "optimal. Take a `seed` in the simulator, tighten its solver, or raise method.samples.",
    ),
    "failing": (
        "stopped",
        "Rollouts keep failing near the best gain, so no minimum can be shown. Charge a finite "
        "cost that grows as a failure nears, or leave out initial states that no gain can recover.",
    ),
    "constant": (
        "stopped",
        "No change of the gain changes the cost. Check that the simulator uses it.",
    ),
    "unstable": (
        "diverged",
        "No stabilising gain was found: the cost still grows steeply after t = {horizon:.3g}. "
        "Check that the inputs can reach every unstable mode, from states this large, or give "
        "an initial gain. If only a finite time matters, set method.horizon.",
    ),
    "infinite": (
        "diverged",
        "The cost is infinite at every gain that was tried. Give an initial gain that works, "
        "or charge a finite cost for a failure, which is less the later it comes.",
    ),
    "runaway": RUNAWAY[:2],
    "broken": ("failed", "The rollouts keep failing."),
}


def limited_by_round_off(bound: float, info: ProblemInfo) -> Ending:
    remedy = "Use precision=float64" if info.timed else "Set JAX's jax_enable_x64"
    return Ending(
        "stopped",
        f"The cost is within {bound:.1e} of a local minimum. It is float32 that leaves no way to "
        f"show method.tolerance. {remedy}, or raise the tolerance.",
    )


class Verdict(NamedTuple):
    outcome: str = ""
    """Once the search has ended, the key of its message."""
    bound: float = math.inf
    cost: float = math.nan
    """As the checks found it, with its error."""
    error: float = math.nan

    def ending(self, info: ProblemInfo, horizon: float, tolerance: float | None) -> Ending | None:
        """`tolerance` is the user's own, if they gave one."""
        if not self.outcome:
            return None
        bound = max(self.bound, info.resolution)
        wide = self.outcome == "smooth" and tolerance is not None and bound > tolerance
        if wide and info.in_float32:
            return limited_by_round_off(bound, info)
        status, message = _ENDINGS["wide" if wide else self.outcome]
        ending = Ending(status, message.format(bound=bound, horizon=horizon))
        return info.blaming_float32(ending) if self.outcome == "noisy" else ending
