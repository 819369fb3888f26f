"""When a run ends."""

from dataclasses import dataclass

from azopg_jax.errors import check_number
from azopg_jax.status import Ending
from azopg_jax.traits import Need, PlantTrait

DEFAULT = "default"


@dataclass(frozen=True, kw_only=True)
class Stop:
    """Targets and budgets. None turns one off. Budgets count from the very beginning of a run.

    >>> import azopg_jax as az
    >>> az.learn(az.mass_spring_damper(1), stop=az.Stop(max_updates=1)).status
    'stopped'

    Args:
        gap: A target for (f − f*)/(f(K₀) − f*). The default is 10⁻³ for `Paper` on a linear plant,
            and otherwise none.
        plateau: For `Paper` with no model: end once the last quarter of the run has added at most
            this share to the fall in measured cost, with confidence.
        max_updates: A budget of updates.
        max_seconds: On the run's own clock, which leaves out compiling, and may be virtual.
        max_rollouts: No rollout, or call of a simulator, begins beyond this many. Checks count too.
    """

    gap: float | str | None = DEFAULT
    plateau: float | None = 0.05
    max_updates: int | None = 100_000
    max_seconds: float | None = None
    max_rollouts: int | None = None

    def __post_init__(self) -> None:
        if self.gap != DEFAULT:
            check_number("stop.gap", self.gap, above=0, optional=True)
        check_number("stop.plateau", self.plateau, above=0, most=0.2, optional=True)
        check_number("stop.max_updates", self.max_updates, least=0, whole=True, optional=True)
        check_number("stop.max_seconds", self.max_seconds, above=0, optional=True)
        check_number("stop.max_rollouts", self.max_rollouts, least=0, whole=True, optional=True)

    def needs(self) -> list[Need]:
        remedy = "Use stop.plateau, method.tolerance or a budget."
        return [] if self.gap in (DEFAULT, None) else [Need("stop.gap", PlantTrait.MODEL, remedy)]


def out_of_updates(stop: Stop) -> Ending:
    return Ending(
        "stopped", f"The budget of {stop.max_updates:,} updates ran out (stop.max_updates)."
    )


def out_of_time(stop: Stop) -> Ending:
    return Ending("stopped", f"The budget of {stop.max_seconds:g} s ran out (stop.max_seconds).")


def out_of_rollouts(stop: Stop) -> Ending:
    budget = f"{stop.max_rollouts:,} rollouts"
    return Ending("stopped", f"The budget of {budget} ran out (stop.max_rollouts).")
