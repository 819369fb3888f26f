"""Workers as MPI ranks."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass

from azopg_jax.engines.base import Engine, Team


@dataclass(frozen=True, kw_only=True)
class MPI(Engine):
    """Rank 0 is the master, and every other rank a worker. Start the program with `mpiexec`.

    >>> import azopg_jax as az
    >>> engine = az.MPI()  # Every rank calls az.learn(problem, engine=engine), and gets the result.
    """

    def team(self) -> Team:
        from azopg_jax.engines.mpi.team import RankTeam

        return RankTeam(self.workers)

    @contextlib.contextmanager
    def setting_up(self) -> Iterator[None]:
        with contextlib.closing(self.team()) as team, team.together():
            yield
