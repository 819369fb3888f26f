"""What a run returns."""

import dataclasses
import math
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from azopg_jax.engines.master.dispatch import Tally
from azopg_jax.status import Failures, Status

Column = Float[np.ndarray, " rows"]


@dataclasses.dataclass(frozen=True, eq=False)
class History:
    """A row for the initial gain, and one for each update. NaN marks what is unknown."""

    update: Int[np.ndarray, " rows"]
    seconds: Column
    rollouts: Int[np.ndarray, " rows"]
    cost: Column
    """f(K), infinite if K is unstable. With no model, the measured cost."""
    gap: Column
    """(f − f*)/(f(K₀) − f*), or (f − f*)/f* if K₀ is unstable."""
    measured_cost: Column
    """What the rollouts behind the update cost."""
    staleness: Column
    """The mean over the update's estimates."""
    max_staleness: Int[np.ndarray, " rows"]

    @classmethod
    def from_table(cls, table: Float[np.ndarray, "rows columns"]) -> "History":
        columns = zip(COLUMNS, table.T, strict=True)
        return cls(*(v.astype(np.int64 if name in _COUNTS else float) for name, v in columns))

    def __len__(self) -> int:
        return len(self.update)

    def __getitem__(self, column: str) -> np.ndarray:
        return vars(self)[column]

    def __repr__(self) -> str:
        return f"History({len(self)} rows of {', '.join(COLUMNS)})"


COLUMNS = tuple(field.name for field in dataclasses.fields(History))
_COUNTS = ("update", "rollouts", "max_staleness")
RECORD_WIDTH = 7


@dataclasses.dataclass(frozen=True, eq=False)
class Record:
    """Which estimate, from which worker and version, went into which update.

    Each property has a row for each update, and a column for each of its estimates. Where an
    update had fewer than another, its row ends in −1.
    """

    _pieces: Int[np.ndarray, "pieces 7"]
    """Rows of update; the order's worker, version, first identity and size; offset; size."""

    @property
    def worker(self) -> Int[np.ndarray, "updates batch"]:
        return self._spread(self._pieces[:, 1])

    @property
    def staleness(self) -> Int[np.ndarray, "updates batch"]:
        return self._spread(self._pieces[:, 0] - 1 - self._pieces[:, 2])

    @property
    def identity(self) -> Int[np.ndarray, "updates batch"]:
        """With the seed, this fixes an estimate's direction and initial state."""
        _, _, _, first, _, offset, size = self._pieces.T
        return self._spread(first + offset - (size.cumsum() - size), np.arange(size.sum()))

    def _spread(self, values: np.ndarray, added: np.ndarray | int = 0) -> np.ndarray:
        sizes = self._pieces[:, 6]
        counts = np.bincount(np.repeat(self._pieces[:, 0] - 1, sizes))
        table = np.full((len(counts), counts.max(initial=0)), -1)
        table[np.arange(table.shape[1]) < counts[:, None]] = np.repeat(values, sizes) + added
        return table

    def __repr__(self) -> str:
        return f"Record({self._pieces[:, 6].sum()} estimates)"


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Result:
    """The outcome of a run. `docs/files.md` describes every field."""

    status: Status
    message: str
    gain: Float[np.ndarray, "m p"]
    cost: float | None
    optimal_cost: float | None
    gap: float | None
    updates: int
    rollouts: int
    seconds: float
    clock: str
    max_staleness: int
    estimates: Tally = dataclasses.field(repr=False)
    overrun_rollouts: int = dataclasses.field(repr=False)
    exit_code: int = dataclasses.field(repr=False)
    replayable: bool = dataclasses.field(repr=False)
    settings: dict[str, Any] = dataclasses.field(repr=False)
    versions: dict[str, str] = dataclasses.field(repr=False)
    history: History = dataclasses.field(repr=False)
    record: Record = dataclasses.field(repr=False)
    cost_error: float | None = None
    lower_bound: float | None = None
    parameters: Any = None
    """A `Tuning`'s, in the form that they were given in."""
    constraints: dict[str, float] | None = None
    offset: Float[np.ndarray, " m"] | None = None
    """With `Environment(offset=True)`, the action is this less `gain` times the observation."""
    failures: Failures = dataclasses.field(default=Failures(), repr=False)
    output_error: str | None = dataclasses.field(default=None, repr=False)

    @property
    def price_of_structure(self) -> float | None:
        """The percentage by which the cost exceeds `lower_bound`, that of full state feedback."""
        if self.cost is None or not self.lower_bound or not math.isfinite(self.cost):
            return None
        return 100 * (self.cost - self.lower_bound) / abs(self.lower_bound)
