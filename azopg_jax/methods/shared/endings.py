"""Endings that more than one method can have. A checkpoint keeps the key of one."""

from azopg_jax.methods.base import ProblemInfo
from azopg_jax.status import RUNAWAY, Ending

BY_REASON = {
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
    return not_converged(ending, f"{lead} {', and '.join(listed)}.")


def not_converged(ending: Ending, reason: str) -> Ending:
    return Ending("stopped", reason) if ending.status == "converged" else ending.adding(reason)
