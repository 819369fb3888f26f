"""When a run ends."""

from dataclasses import dataclass

from azopg_jax.errors import check_number

DEFAULT = "default"
PAPER_GAP = 1e-3


@dataclass(frozen=True, kw_only=True)
class Stop:
    """Targets and budgets. None turns one off. Budgets count from the very start of a run."""

    gap: float | str | None = DEFAULT
    """A target for (f − f*)/(f(K₀) − f*). By default 10⁻³ for the paper's method, else off."""
    plateau: float | None = 0.05
    """For the paper's method with no model: end once the last quarter of the run has added at most
    this share to the fall in measured cost, with confidence."""
    max_updates: int | None = 100_000
    max_seconds: float | None = None
    """On the run's own clock, which leaves out compilation, and is virtual when simulated."""

    def __post_init__(self) -> None:
        if self.gap != DEFAULT:
            check_number("stop.gap", self.gap, above=0, optional=True)
        check_number("stop.plateau", self.plateau, above=0, most=0.2, optional=True)
        check_number("stop.max_updates", self.max_updates, least=0, whole=True, optional=True)
        check_number("stop.max_seconds", self.max_seconds, above=0, optional=True)
