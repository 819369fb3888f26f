"""How rollouts are computed."""

from dataclasses import dataclass

from azopg_jax.errors import check_choice, check_number

SOLVERS = (None, "taylor", "tsit5", "dopri5", "dopri8", "kvaerno5")


@dataclass(frozen=True, kw_only=True)
class Diffrax:
    """Integrate the closed loop with diffrax. Both rollouts of a pair share their steps."""

    solver: str | None = None
    """None is `taylor` for a linear plant, and `tsit5` otherwise. `kvaerno5` is implicit."""
    rtol: float = 1e-8
    atol: float = 1e-8
    """Relative to the size of the initial state, so that units do not matter."""
    max_steps: int = 20_000
    """A rollout that needs more steps fails, and is counted."""

    def __post_init__(self) -> None:
        check_choice("rollout.solver", self.solver, SOLVERS)
        check_number("rollout.rtol", self.rtol, above=0, below=1)
        check_number("rollout.atol", self.atol, above=0, below=1)
        check_number("rollout.max_steps", self.max_steps, least=1, below=2**31, whole=True)


@dataclass(frozen=True)
class Exact:
    """The truncated cost of a linear plant to round-off, in work that grows with log τ."""
