"""Workers from any `concurrent.futures.Executor`, such as a Dask cluster's."""

import concurrent.futures
from dataclasses import dataclass
from typing import Any

from azopg_jax.engines.base import Engine, Team, usable_cores
from azopg_jax.errors import InputError, log
from azopg_jax.system.references import Reference


@dataclass(frozen=True)
class Executor(Engine):
    """Workers from any `concurrent.futures.Executor`, such as a Dask cluster's.

    Here `workers` is how many tasks are kept under way: by default, as many as it can run.

    >>> import azopg_jax as az
    >>> from concurrent.futures import ThreadPoolExecutor
    >>> with ThreadPoolExecutor(2) as pool:
    ...     az.learn(az.mass_spring_damper(1), engine=az.Executor(pool)).status
    'converged'

    Args:
        executor: It is left running. Or `file.py:name` of a function that makes one, which is shut
            down after the run.
    """

    executor: concurrent.futures.Executor | str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if not (isinstance(self.executor, str | None) or hasattr(self.executor, "submit")):
            raise InputError(
                f"engine.executor is {self.executor!r:.60}. Give a concurrent.futures.Executor, "
                "such as a Dask client's get_executor()."
            )

    def team(self) -> Team:
        from azopg_jax.engines.executor.team import ExecutorTeam

        given: Any = self.executor
        if given is None:
            raise InputError(
                "engine=executor has no executor, and a checkpoint holds none. Pass one, as in "
                "engine=azopg_jax.Executor(executor), or set engine.executor=file.py:function."
            )
        if isinstance(given, str):
            given = Executor(Reference("engine.executor", given)()).executor
        if hasattr(given, "get_executor"):  # A Dask client, whose own futures are of another kind.
            given = given.get_executor()
        size = self.workers or _capacity(given)
        return ExecutorTeam(given, size, owned=isinstance(self.executor, str))


def _capacity(executor: Any) -> int:
    """The tasks that it can run at once. The standard interface does not say."""
    if hasattr(client := getattr(executor, "_client", executor), "nthreads"):  # Dask's.
        size = sum(client.nthreads().values())
    else:
        size = getattr(executor, "_max_workers", None) or getattr(executor, "num_workers", None)
    if not size:
        log.warning(
            "The executor has no workers yet, or does not say how many, so %d tasks are kept under "
            "way. Set engine.workers to the number that it will have.",
            usable_cores(),
        )
    return size or usable_cores()
