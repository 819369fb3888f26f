"""Workers as processes of this machine, which may die or be killed, and are then replaced."""

from dataclasses import dataclass

from azopg_jax.engines.base import Engine, Team, usable_cores
from azopg_jax.errors import check_number


@dataclass(frozen=True, kw_only=True)
class Processes(Engine):
    """For a Python simulator that holds the GIL, is not thread-safe, or may crash or hang."""

    timeout: float | None = None
    """The seconds after which a rollout is killed, and counted as failed."""

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("engine.timeout", self.timeout, above=0, optional=True)

    def team(self) -> Team:
        from azopg_jax.engines.processes.team import ProcessTeam

        return ProcessTeam(self.workers or usable_cores(), self.timeout)
