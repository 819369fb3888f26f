"""Workers as processes of this machine, which may die or be killed, and are then replaced."""

from dataclasses import dataclass

from azopg_jax.engines.base import Engine, Team, usable_cores
from azopg_jax.errors import check_number


@dataclass(frozen=True, kw_only=True)
class Processes(Engine):
    """Workers as processes, for a simulator that holds the GIL, keeps state, or may crash or hang.

    >>> import azopg_jax as az
    >>> engine = az.Processes(workers=8, timeout=30)  # For az.learn(problem, engine=engine).

    Args:
        timeout: The seconds after which a rollout is killed, and counted as failed.
    """

    timeout: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("engine.timeout", self.timeout, above=0, optional=True)

    def team(self) -> Team:
        from azopg_jax.engines.processes.team import ProcessTeam

        return ProcessTeam(self.workers or usable_cores(), self.timeout)
