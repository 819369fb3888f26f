"""All that a run has done so far, which is also all that it takes to go on."""

import array
import dataclasses
import math

import numpy as np
from jaxtyping import Float, Int

from azopg_jax.engines.master.channel import Update
from azopg_jax.methods.base import Past
from azopg_jax.runs.result import COLUMNS, RECORD_WIDTH
from azopg_jax.runs.signal_file import Index


@dataclasses.dataclass
class Journal:
    last: Update
    best_gain: Float[np.ndarray, "m p"]
    best_cost: float = math.inf
    clock: str = "real"
    replayable: bool = True
    parallelism: int = 1
    """As the method was told it, which shapes its asks."""
    since: int = 0
    """The update from which the measured costs are those of the plant as it is now."""
    rows: array.array = dataclasses.field(default_factory=lambda: array.array("d"))
    pieces: array.array = dataclasses.field(default_factory=lambda: array.array("q"))
    stored_signals: Index = dataclasses.field(default_factory=dict)
    """Those of a tuning that are in its folder."""

    def __len__(self) -> int:
        return len(self.rows) // len(COLUMNS)

    def add(self, update: Update, cost: float, gap: float, measured: float) -> None:
        """Note an update. A resumed run's first is the one noted last, and replaces its row."""
        if update.restarted:
            update = self.restart(update)
        self.last = update
        version = update.version
        if update.scanned_costs is not None and version >= len(self):
            self._add_scanned(update, update.scanned_costs)
            return
        if version * len(COLUMNS) < len(self.rows):
            mean, worst = self.rows[-2:]
            del self.rows[-len(COLUMNS) :]
        else:
            total = 0
            count = 0
            worst = 0
            for source in update.sources:
                self.pieces.fromlist([version, *source])
                age = version - 1 - source[1]
                size = source[-1]
                total = total + age * size
                count = count + size
                worst = max(worst, age)
            mean = total / (count or 1)
        place = version, update.seconds, update.work.rollouts
        self.rows.fromlist([*place, cost, gap, measured, mean, worst])

    def _add_scanned(self, update: Update, costs: Float[np.ndarray, " updates"]) -> None:
        """Each row has the time at which the whole call was back."""
        ((worker, _, first, _, _, total),) = update.sources
        count = len(costs)
        size = total // count
        counted = np.arange(1, count + 1)
        versions = update.version - count + counted
        before = self.cell("rollouts", -1)
        rollouts = before + (update.work.rollouts - before) * counted // count
        rows = versions, update.seconds, rollouts, costs, math.nan, costs, 0, 0
        pieces = versions, worker, versions - 1, first + size * (counted - 1), size, 0, size
        for table, columns in ((self.rows, rows), (self.pieces, pieces)):
            block = np.empty((count, len(columns)), table.typecode)
            for index, column in enumerate(columns):
                block[:, index] = column
            table.frombytes(block.tobytes())

    def restart(self, update: Update) -> Update:
        """Forget what was measured before an update that begins again from its gain."""
        self.since = update.version
        self.best_cost = math.inf
        self.replayable &= update.version == 0
        self.last = update._replace(restarted=False)
        return self.last

    def cell(self, name: str, row: int) -> float:
        return self.rows[row * len(COLUMNS) + COLUMNS.index(name)]

    def past(self) -> Past:
        best = (self.best_gain.ravel(), self.best_cost) if math.isfinite(self.best_cost) else None
        return Past(self.table()[self.since + 1 :, COLUMNS.index("measured_cost")], best)

    def table(self) -> Float[np.ndarray, "rows columns"]:
        return np.array(self.rows).reshape(-1, len(COLUMNS))

    def record(self) -> Int[np.ndarray, "pieces 7"]:
        return np.array(self.pieces, np.int64).reshape(-1, RECORD_WIDTH)
