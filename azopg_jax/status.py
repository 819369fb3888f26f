"""How a run can end."""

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
