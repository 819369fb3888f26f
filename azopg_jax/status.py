"""How a run can end, and the work that it took."""

import dataclasses
import operator
from collections.abc import Iterable
from typing import Literal, NamedTuple

from azopg_jax.errors import listed

Status = Literal["converged", "stopped", "diverged", "failed", "interrupted"]


class Ending(NamedTuple):
    status: Status
    message: str
    signal: int = 0

    def adding(self, sentence: str) -> "Ending":
        return self._replace(message=f"{self.message.rstrip('.')}. {sentence}")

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


PLUNGE = 1e9
"""A cost that falls to minus this many times the first is followed, to see if it has a bound."""
RUNAWAY = Ending(
    "diverged",
    "The cost falls without bound, so the initial gain is kept. If the simulator returns a "
    "reward, change its sign: the cost is minimised.",
)


EDITED = (
    "The plant is no longer the one that the checkpoint's costs came from, so they are dropped, "
    "and the run goes on from its gain."
)
RECOMPILED = (
    "The plant's compiled code is no longer the one that the checkpoint's costs came from. The "
    "plant has been edited, or this version of JAX compiles it otherwise. So those costs are "
    "dropped, and the run goes on from its gain."
)
DISTURBED = (
    "The simulator's calls disturb each other: one that repeats its cost alone gives another "
    "beside a second call. So the run begins again, one call at a time. To use more "
    "workers, give each call its own objects, random generator and files. For objects and "
    "generators, engine=processes does that."
)
IN_TURN = (
    "The simulator's calls disturbed each other, or its workers differ, so the run went on with "
    "one call at a time."
)


TRIES = 16
"""A simulator that fails every other call would fail this many in a row once in 65,000 times."""


def broken(tries: int, fault: str | None) -> Ending:
    return Ending(
        "failed",
        f"The simulator has stopped working. A call that worked before has failed {tries} times in "
        f"a row: {fault or 'its cost is infinite'}. Mend the simulator, and resume the run.",
    )


def no_estimates(fault: str | None) -> Ending:
    if fault:
        return Ending("failed", f"The rollouts keep failing: {fault}.")
    return Ending(
        "diverged",
        "The cost of every rollout is infinite. Start from a stabilising gain, and with "
        "method=paper, lower method.step_size or method.radius.",
    )


def plants_named(chosen: Iterable[object]) -> str:
    """Those of an ensemble for which it is true, counted from zero."""
    numbers = [str(index) for index, is_chosen in enumerate(chosen) if is_chosen]
    return f"{'plants' if len(numbers) > 1 else 'plant'} {listed(numbers)}"
