"""What a kind of problem adds to a run's progress line and to its folder."""

from pathlib import Path
from typing import NamedTuple

from azopg_jax.methods.base import Parameters, Tree


class Ranges(NamedTuple):
    ends: dict[str, tuple[float, float]] | None
    undetermined: tuple[str, ...]


class Reports:
    """Each is given the method's state. By default there is nothing to add."""

    counts_calls = False
    """Whether progress is shown in calls, with `best_so_far`, and not in updates."""

    def best_so_far(self, state: Tree) -> str:
        return ""

    def write_tables(self, folder: Path, state: Tree) -> None:
        pass

    def draw(self, folder: Path, state: Tree, parameters: Parameters, ranges: Ranges) -> None:
        """The last two are the result's."""
