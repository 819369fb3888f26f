"""What a run returns."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from azopg_jax.engines.master.dispatch import Tally
from azopg_jax.errors import import_extra
from azopg_jax.status import Failures, Status

Column = Float[np.ndarray, " rows"]


@dataclasses.dataclass(frozen=True, eq=False)
class History:
    """A row for the initial gain, and one for each update. NaN marks what is unknown.

    >>> import azopg_jax as az
    >>> history = az.learn(az.mass_spring_damper(1)).history
    >>> bool(history.cost[-1] < history["cost"][0])
    True

    Attributes:
        update: 0, 1, 2 and so on.
        seconds: On the run's own clock.
        rollouts: All that had come back by then.
        cost: f(K), which is infinite if K is unstable. With no model, the measured cost.
        gap: (f − f*)/(f(K₀) − f*), or (f − f*)/f* if K₀ is unstable.
        measured_cost: What the rollouts behind the update cost.
        staleness: The mean over the update's estimates, in updates.
        max_staleness: The largest.
    """

    update: Int[np.ndarray, " rows"]
    seconds: Column
    rollouts: Int[np.ndarray, " rows"]
    cost: Column
    gap: Column
    measured_cost: Column
    staleness: Column
    max_staleness: Int[np.ndarray, " rows"]

    @classmethod
    def from_table(cls, table: Float[np.ndarray, "rows columns"]) -> "History":
        columns = zip(COLUMNS, table.T, strict=True)
        return cls(*(v.astype(np.int64 if name in _COUNTS else float) for name, v in columns))

    def __len__(self) -> int:
        return len(self.update)

    def __getitem__(self, column: str) -> np.ndarray:
        return vars(self)[column]

    def to_pandas(self) -> Any:
        """A DataFrame, with a column for each attribute."""
        return import_extra("pandas", "pandas", "History.to_pandas").DataFrame(vars(self))

    def __repr__(self) -> str:
        return f"History({len(self)} rows of {', '.join(COLUMNS)})"


COLUMNS = tuple(field.name for field in dataclasses.fields(History))
_COUNTS = ("update", "rollouts", "max_staleness")
RECORD_WIDTH = 7


@dataclasses.dataclass(frozen=True, eq=False)
class Record:
    """Which estimate, from which worker and version, went into which update.

    `worker`, `staleness` and `identity` each have a row for each update, and a column for each of
    its estimates. Where an update had fewer than another, its row ends in −1. The worker of an
    update that d devices made by themselves is −1 − d.

    >>> import azopg_jax as az
    >>> result = az.learn(az.mass_spring_damper(1))
    >>> len(result.record.worker) == result.updates
    True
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


class Functions(dict[str, Callable[..., Any]]):
    """The user's own among a run's settings, by key. They stay in this process."""

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Functions, ()


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Result:
    """The outcome of a run. None stands for what is unknown, or does not apply.

    >>> import azopg_jax as az
    >>> result = az.learn(az.mass_spring_damper(1))
    >>> result.status, result.gain.shape
    ('converged', (1, 2))

    Attributes:
        status: `converged`, `stopped`, `diverged`, `failed` or `interrupted`.
        message: Why the run ended, and what to do about it.
        gain: K, for u = −Kx. Of a `Tuning` or a policy, all its parameters in one row.
        parameters: A `Tuning`'s or a `Policy`'s, in the form that they were given in. An `MLP`'s
            are a dict of W0, b0, W1 and so on.
        policy: Pure JAX, from an observation to an action. With state, from both to both.
        constraints: A `Tuning`'s, by name. One is met if it is at most zero.
        ranges: A `Tuning`'s, by name: how far each parameter can move alone, before the cost is 5%
            more or a constraint is missed. It is a surrogate's estimate.
        undetermined: The names of those that the trials do not fix.
        offset: With `Environment(offset=True)`, the action is offset − K·observation.
        cost: Of that gain: by the model, or else as measured.
        cost_error: The standard error of a measured cost.
        optimal_cost: From the Riccati equation.
        gap: (f − f*)/(f(K₀) − f*), or (f − f*)/f* if K₀ is unstable.
        lower_bound: For a structured gain, the cost of full state feedback. For an `Ensemble` of
            `LQR`s, the mean cost if each had a gain of its own.
        plant_costs: Of an `Ensemble`, the cost on each plant. It is infinite on an unstable one.
        updates: How many there were.
        rollouts: All of them, or all the calls of a simulator.
        overrun_rollouts: Those made after the update that met the target, and discarded.
        failures: The rollouts with no finite cost: `infinite`, `errors`, `crashes`, `timeouts`.
        estimates: Those `received`, which were `used`, `rejected`, `dropped` or `left_over`.
        max_staleness: The most updates between an estimate's pull and its use.
        seconds: Of learning, without compiling.
        clock: `real`, `virtual` or `mixed`.
        exit_code: What the command exits with.
        replayable: Whether `replay` can compute the run again.
        settings: As they were used.
        versions: Of the packages.
        history: A `History`.
        record: A `Record`.
        output_error: Why a file could not be written.
    """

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
    plant_costs: Float[np.ndarray, " plants"] | None = None
    parameters: Any = None
    policy: Callable[..., Any] | None = dataclasses.field(default=None, repr=False)
    constraints: dict[str, float] | None = None
    ranges: dict[str, tuple[float, float]] | None = dataclasses.field(default=None, repr=False)
    undetermined: tuple[str, ...] = dataclasses.field(default=(), repr=False)
    offset: Float[np.ndarray, " m"] | None = None
    failures: Failures = dataclasses.field(default=Failures(), repr=False)
    output_error: str | None = dataclasses.field(default=None, repr=False)
    _functions: Functions = dataclasses.field(default_factory=Functions, repr=False)

    @property
    def price_of_structure(self) -> float | None:
        """The percentage by which the cost exceeds `lower_bound`, that of full state feedback."""
        if self.cost is None or not self.lower_bound or not math.isfinite(self.cost):
            return None
        return 100 * (self.cost - self.lower_bound) / abs(self.lower_bound)


def lower_bound_name(result: Result) -> str:
    return "state feedback" if result.plant_costs is None else "a gain for each plant"
