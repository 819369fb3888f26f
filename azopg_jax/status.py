"""How a run can end, and the work that it took."""

import dataclasses
import operator
from typing import Literal, NamedTuple

Status = Literal["converged", "stopped", "diverged", "failed", "interrupted"]


class Ending(NamedTuple):
    status: Status
    message: str
    signal: int = 0

    @property
    def exit_code(self) -> int:
        if self.status == "interrupted":
            return 128 + self.signal
        return int(self.status in ("diverged", "failed"))


@dataclasses.dataclass(frozen=True)
class Failures:
    """The rollouts that gave no finite cost."""

    infinite: int = 0
    """It overflowed, or the plant fell over, which counts against the gain."""
    errors: int = 0
    """It raised, gave NaN or no number, or defeated the solver."""
    crashes: int = 0
    """Its process died."""
    timeouts: int = 0

    def __add__(self, other: "Failures") -> "Failures":
        return Failures(*map(operator.add, vars(self).values(), vars(other).values()))

    @property
    def total(self) -> int:
        return sum(vars(self).values())


class Work(NamedTuple):
    rollouts: int = 0
    failures: Failures = Failures()

    def plus(self, rollouts: int, failures: Failures | None = None) -> "Work":
        return Work(
            self.rollouts + rollouts, self.failures + failures if failures else self.failures
        )


RUNAWAY = Ending(
    "diverged",
    "The cost falls without bound, so the initial gain is kept. If the simulator returns a "
    "reward, change its sign: the cost is minimised.",
)


def no_estimates(fault: str | None) -> Ending:
    if fault:
        return Ending("failed", f"The rollouts keep failing: {fault}.")
    return Ending(
        "diverged",
        "The cost of every rollout is infinite. Start from a stabilising gain, and with "
        "method=paper, lower method.step_size or method.radius.",
    )
