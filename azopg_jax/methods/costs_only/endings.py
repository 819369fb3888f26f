"""How a search can end. A checkpoint keeps the key."""

import math

from azopg_jax.methods.costs_only.search import Search
from azopg_jax.status import RUNAWAY, Ending, Status

_HORIZON = "Set method.horizon to the time that matters to you."
_ENDINGS: dict[str, tuple[Status, str]] = {
    "smooth": ("converged", "Its own test puts the cost within {bound:.1e} of a local minimum."),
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


def ending(search: Search) -> Ending | None:
    if not search.outcome:
        return None
    status, message = _ENDINGS[search.outcome]
    message = message.format(**vars(search))
    if status == "converged" and search.frozen and not math.isnan(search.tail):
        message += f" The cost depends on the horizon, and is that up to t = {search.horizon:.3g}."
    return Ending(status, message)
