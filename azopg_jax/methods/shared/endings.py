"""Endings that more than one method can have. A checkpoint keeps the key of one."""

import math

from azopg_jax.methods.base import ProblemInfo
from azopg_jax.status import RUNAWAY, Ending

BY_REASON = {
    "minimum": Ending(
        "converged",
        "Calls on both sides of the result, and the steps that they suggest, put the cost within "
        "{bound:.1e} of a local minimum.",
    ),
    "rough minimum": Ending(
        "converged",
        "The cost is not smooth here. Calls on both sides of the result, and a search round it, "
        "have found nothing better.",
    ),
    "unproven": Ending(
        "stopped",
        "The cost is too rough, or still falls too slowly, for calls to show a minimum. Tighten "
        "the simulator's solver, or bound a parameter that keeps growing.",
    ),
    "no room": Ending(
        "stopped",
        "The constraints leave no room to move, as an equality does, so no minimum can be shown. "
        "Allow a band, as in abs(x − 1) − 0.01, or solve the equality for one parameter.",
    ),
    "failing": Ending(
        "stopped",
        "Rollouts keep failing near the best gain, so no minimum can be shown. Charge a finite "
        "cost that grows as a failure nears, or leave out initial states that no gain can recover.",
    ),
    "constant": Ending(
        "stopped", "No change of the gain changes the cost. Check that the simulator uses it."
    ),
    "infinite": Ending(
        "diverged",
        "The cost is infinite at every gain that was tried. Give an initial gain that works, "
        "or charge a finite cost for a failure, which is less the later it comes.",
    ),
    "runaway": RUNAWAY,
    "broken": Ending("failed", "The rollouts keep failing."),
}


def for_reason(reason: str, bound: float) -> Ending:
    ending = BY_REASON[reason]
    return ending._replace(message=ending.message.format(bound=bound))


def from_fresh_seeds(ending: Ending, cost: float, error: float, count: int) -> Ending:
    """Equal costs prove nothing about a rare event, so the message says how many there were."""
    if not math.isfinite(cost):
        return ending
    if not count:
        return ending.adding("No fresh seed was left to measure its cost, so that may be far off.")
    seeds = "1 fresh seed" if count == 1 else f"{count:,} fresh seeds"
    caveat = " These are so few that it may be far off." if math.isnan(error) else ""
    return ending.adding(f"Its cost is the mean over {seeds}.{caveat}")


def limited_by_round_off(bound: float, info: ProblemInfo) -> Ending:
    remedy = "Use precision=float64" if info.timed else "Set JAX's jax_enable_x64"
    return Ending(
        "stopped",
        f"The cost is within {bound:.1e} of a local minimum. It is float32 that leaves no way to "
        f"show method.tolerance. {remedy}, or raise the tolerance.",
    )


def with_violations(ending: Ending, constraints: dict[str, float], ever_feasible: bool) -> Ending:
    """No run has converged that violates a constraint."""
    listed = [f"{name} by {value:.3g}" for name, value in constraints.items() if value > 0]
    if not listed:
        return ending
    if ever_feasible:
        lead = "In their worst call, the parameters miss"
    else:
        lead = "No parameters that were tried meet all the constraints. The nearest ones miss"
    reason = f"{lead} {', and '.join(listed)}."
    if not ever_feasible:
        reason += " An equality cannot be met exactly, so allow one a band."
    return not_converged(ending, reason)


def not_converged(ending: Ending, reason: str) -> Ending:
    return Ending("stopped", reason) if ending.status == "converged" else ending.adding(reason)
