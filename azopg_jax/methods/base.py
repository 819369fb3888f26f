"""What a method is: it asks for rollouts, and is told their results. It never touches the plant.

It sees the parameters as one flat vector. Its steps are generators, so each reads from top to
bottom: `costs = yield Trials(...)`.
"""

from __future__ import annotations

import abc
import dataclasses
import functools
import math
from collections.abc import Callable, Generator, Mapping, Sequence
from typing import (
    TYPE_CHECKING,
    Any,
    ClassVar,
    Generic,
    NamedTuple,
    NoReturn,
    Protocol,
    TypeVar,
    runtime_checkable,
)

import numpy as np
from jaxtyping import Bool, Float, Int, Integer

from azopg_jax.status import Ending, Work
from azopg_jax.traits import MethodTrait, Need, PlantTrait

if TYPE_CHECKING:
    from azopg_jax.methods.paper.optimizers import Optimizer
    from azopg_jax.methods.shared.initial_states import InitialStates
    from azopg_jax.methods.shared.objective import Objective
    from azopg_jax.rollouts.base import Numbers, Rollouts
    from azopg_jax.rollouts.calls.caller import Arguments
    from azopg_jax.rollouts.calls.results import CallResult
    from azopg_jax.rollouts.policies.base import Parametrisation
else:
    Numbers = Any  # The real type would import JAX.

Parameters = Float[np.ndarray, " size"]
Vector = Float[np.ndarray, " d"]
"""In a method's own coordinates, with an entry for each parameter that is free."""
Points = Float[np.ndarray, "_points d"]
Indices = Int[np.ndarray, " _"]
Gain = Float[np.ndarray, "m p"]
"""The parameters of a `LinearGain`, as a matrix."""
Rows = Float[Numbers, "count width"]
"""A row for each estimate or trial. Its first entry is a cost."""
Tree = Any
"""Arrays and numbers, in tuples or NamedTuples."""
Task = Callable[..., Rows]
"""What a worker does: from the plant's `Rollouts`, what is shared, and `Draws` or trial inputs.

It is a `@pytree`, and is compiled where the plant's rollouts are. If it has no dense product,
`fusable = True` lets it be one piece of machine code with the kernel.
"""


def empty_array(dtype: type = float) -> Any:
    """A field of a method's state, whose array grows."""
    return dataclasses.field(default_factory=lambda: np.zeros(0, dtype))


def with_entries(
    parameters: Parameters, free: Int[np.ndarray, " d"], entries: Float[np.ndarray, "count d"]
) -> Float[np.ndarray, "count size"]:
    """Copies of the parameters, with those values in the free entries."""
    rows = np.tile(parameters, (len(entries), 1))
    rows[:, free] = entries
    return rows


def bounds_or_infinite(
    bounds: Float[np.ndarray, "2 ..."] | None, size: int
) -> Float[np.ndarray, "2 size"]:
    return np.full((2, size), np.inf) * [[-1], [1]] if bounds is None else bounds.reshape(2, size)


class DefaultValue(float):
    """A default that means something else than the same number would from the user.

    Hydra and a checkpoint have null for it. It is no None here, as programs read it as a number.
    """


class Draws(NamedTuple):
    """The randomness of some estimates, which depends on the seed and their identities alone."""

    directions: Float[Numbers, "count size"]
    states: Float[Numbers, "count n"]
    seeds: Integer[Numbers, " count"]


class Estimates(NamedTuple):
    """Asks for any `batch_size` finite estimates, from random draws. It is told a `Batch`."""

    task: str
    shared: Tree
    rollouts_each: int
    fewer: int | None = None
    """A number that will do in place of `batch_size`."""
    chunk: int | None = None
    """The estimates in a job, if not the engine's choice."""
    keeps_failures: bool = False
    """Whether those that are not finite count too. Each row then begins with two costs."""


class Batch(NamedTuple):
    rows: Rows
    weights: Float[Numbers, " count"] | None
    """For staleness. None if all are 1."""


class Trials(NamedTuple):
    """Asks for a result for each row of `inputs`. It is told them in order, finite or not."""

    task: str
    shared: Tree
    inputs: tuple[np.ndarray, ...]
    rollouts_each: int = 1
    chunk: int | None = None
    """The rows in a job, if not the engine's choice."""
    recorded: bool = False
    """Whether these count as the run's estimates, and not as its probes."""
    n_plants: int = 1
    """The rows are so many equal blocks, one for each plant. No job has rows of two."""

    @property
    def rollouts(self) -> int:
        return len(self.inputs[0]) * self.rollouts_each

    def jobs(self, size: int) -> list[list[tuple[int, int]]]:
        """For each plant: the first row of each job, and its rows, which are at most `size`."""
        block = len(self.inputs[0]) // self.n_plants
        return [
            [(plant * block + at, min(size, block - at)) for at in range(0, block, size)]
            for plant in range(self.n_plants)
        ]


class Calls(NamedTuple):
    """Asks for a simulator's calls, and is told the `Arrivals` as soon as any is back.

    It lists every call that is still wanted. One whose ticket was listed before is under way.
    """

    by_ticket: dict[int, Arguments]
    rollouts_each: int = 1


class Repeat(NamedTuple):
    """Asks for a simulator's call to be made again, off the record, and gets its result."""

    arguments: Arguments
    rollouts_each: int = 1


class Arrivals(NamedTuple):
    results: list[tuple[int, CallResult]]
    """Each with its ticket."""
    parallelism: int | None = None
    """How many calls can be made at once, if that is now fewer than the method was told."""


class Updating(Protocol):
    """A master's whole update, as a pure `@pytree` function. Its state has a `measured_cost`."""

    def offer(self, state: Tree) -> Tree:
        """What the estimator is given."""

    def is_over(self, state: Tree) -> Any: ...

    def __call__(self, state: Tree, batch: Batch) -> Tree: ...


class Scan(NamedTuple):
    """Up to so many updates in one call of the device. Their estimates draw nothing but seeds."""

    estimator: Task
    updater: Updating
    state: Tree
    batch_size: int
    rollouts_each: int
    is_fused: bool = False
    """Whether the estimator's policies can be part of one kernel."""
    updates: int = 0
    devices: int = 1
    """Each makes its share of every batch."""


Ask = Estimates | Trials | Calls | Scan | Repeat
Example = Estimates | Trials | Scan
Answer = TypeVar("Answer")
State = TypeVar("State")
Steps = Generator[Ask, Any, Answer]


@runtime_checkable
class Estimating(Protocol):
    """The task of a method that takes one batch of estimates for each update."""

    @property
    def rollouts(self) -> int:
        """For each estimate."""

    @property
    def draws_directions(self) -> bool: ...

    def __call__(self, rollouts: Rollouts, parameters: Numbers, draws: Draws) -> Rows: ...


class Stream(NamedTuple):
    """A whole step as two pure `@pytree` functions. The task is given the state's `parameters`."""

    estimator: Estimating
    updater: Callable[[Tree, Batch], Tree]


class Report(NamedTuple):
    parameters: Parameters
    measured_cost: float
    """Undiscounted, and NaN where the method has measured none."""
    best: tuple[Parameters, float] | None = None
    """Parameters to fall back on, with their cost, to be kept for a resumed run."""


class Conclusion(NamedTuple):
    ending: Ending
    parameters: Parameters
    cost: float = math.nan
    error: float = math.nan
    """The standard error of the cost."""
    constraints: dict[str, float] | None = None
    idle: tuple[int, ...] = ()
    """The parameters that were seen to have no effect, and are at their initial values."""
    horizon: float = math.nan
    """Of the cost, where the method has chosen it."""
    plant_costs: Float[np.ndarray, " plants"] | None = None
    ranges: Float[np.ndarray, "2 size"] | None = None
    """How far each parameter is estimated to move, at little cost."""
    undetermined: tuple[int, ...] = ()


class Past(NamedTuple):
    """What a resumed run had measured."""

    costs: Float[np.ndarray, " updates"] = np.zeros(0)
    best: tuple[Parameters, float] | None = None


class Accuracy(NamedTuple):
    """What the user asks of a method that has only costs to go by."""

    tolerance: float
    strict: bool
    """Whether the tolerance is the user's own, so that no noise can excuse more."""
    samples: int


class Expert(NamedTuple):
    """What the user has set, of the things that a population otherwise finds for itself."""

    population: int | None = None
    radius: float | None = None


class CostWeights(NamedTuple):
    Q: Float[np.ndarray, "n n"]
    R: Float[np.ndarray, "m m"]
    N: Float[np.ndarray, "n m"]


@dataclasses.dataclass(frozen=True, kw_only=True)
class ProblemInfo:
    """All that a method may know of the plant and of the run."""

    traits: frozenset[PlantTrait]
    initial_parameters: Parameters
    policy: Parametrisation | None
    """None for a `Tuning`."""
    pattern: Bool[np.ndarray, " size"] | None = None
    """True for the parameters that may change."""
    bounds: Float[np.ndarray, "2 size"] | None = None
    outputs: Float[np.ndarray, "p n"] | None = None
    initial_states: InitialStates
    weights: CostWeights | None
    """Of a quadratic cost. They are the user's wishes, and say nothing of the plant."""
    state_sizes: Float[np.ndarray, " n"] | None
    seed: int
    optimizer: Optimizer
    plateau: float | None
    seeded: bool
    least_horizon: float
    """Before this time a quiet state proves nothing."""
    parallelism: int
    """How many rollouts take no longer than one does: on slow workers, or on a wide device."""
    initial_parallelism: int = 0
    """A smaller round may still be quicker, down to this one."""
    workers: int = 1
    call_size: int = 1
    """The rollouts in one call of a worker."""
    is_wide: bool = False
    """Whether such a call takes no longer than a small one, as on a GPU."""
    scans: bool = False
    """Whether the engine takes a `Scan`."""
    round_off: float = float(np.finfo(float).eps)
    """The precision of the rollouts."""
    solver_error: float = 0.0
    """By about this share, a cost jumps where an adaptive solver takes another step."""
    action_sizes: Float[np.ndarray, " m"] | None = None
    """Half of each action's range, or another change that would matter, or infinity."""
    objective: Objective | None = None
    budget: int | None = None
    """Of rollouts."""
    origin: Float[np.ndarray, " n"] | float = 0.0
    """Rollouts are given the deviations from this state."""
    noise_horizon: float | None = None
    """With process noise, a time that is long enough to average over."""
    n_plants: int = 1
    by_worker: bool = False
    """Whether each worker has only one of the plants."""
    is_judged: bool = False
    """Whether a model gives the result's costs, so that no rollouts need to."""

    @property
    def in_float32(self) -> bool:
        return self.round_off > float(np.finfo(float).eps)

    @property
    def resolution(self) -> float:
        """The least relative difference between two sums over many steps that is real."""
        return 64 * self.round_off

    def blaming_float32(self, ending: Ending) -> Ending:
        """For a run that has come to a halt with no clear cause."""
        remedy = "Round-off in float32 may be the cause, so try precision=float64."
        return ending.adding(remedy) if self.in_float32 else ending

    @property
    def timed(self) -> bool:
        """Whether the plant heeds the horizon and the initial state. An episode sets its own."""
        return PlantTrait.TIMED in self.traits

    @property
    def episodic(self) -> bool:
        """An episode ends when it fails, so its cost has steps."""
        return not self.timed and PlantTrait.TUNED not in self.traits

    @property
    def n_observations(self) -> int:
        return self.initial_states.n if self.outputs is None else len(self.outputs)

    @property
    def size(self) -> int:
        return len(self.initial_parameters)

    @property
    def free(self) -> Int[np.ndarray, " d"]:
        """The indices of the parameters that may change."""
        return np.arange(self.size) if self.pattern is None else np.flatnonzero(self.pattern)

    @functools.cached_property
    def limits(self) -> Float[np.ndarray, "2 size"]:
        """The bounds, which are infinite where there are none."""
        return bounds_or_infinite(self.bounds, self.size)

    @property
    def initial_gain(self) -> Gain:
        """For a method that only a linear gain can have."""
        assert self.policy is not None
        return self.policy.unflatten(self.initial_parameters)


class Method(abc.ABC, Generic[State]):
    """One run's method. Its state is a pytree of arrays, which a checkpoint can hold."""

    tasks: Mapping[str, Task]
    batch_size: int
    fresh: bool = False
    """Whether an estimate is of no use once it is stale, so none should be made ahead."""
    safeguarded: bool = False
    """Whether it checks each step, so that an unstable gain on the way is no divergence."""
    compares_costs: bool = True
    """Whether it compares new costs with those in its state, which must then be this plant's."""
    audits: bool = False
    """Whether it finds out by itself if a resumed run's simulator has been edited."""
    examines: bool = False
    """Whether `conclude` needs rollouts."""
    unit_states: bool = False
    """Whether its estimates start from states of unit covariance, whatever the problem's."""
    draws_directions: bool = True
    """Otherwise its `Draws` have none, and it makes its own from their seeds."""
    stream: Stream | None = None
    """With this, the simulated engine can compile many updates as one scan."""

    @abc.abstractmethod
    def init(self, parameters: Parameters) -> State:
        """The first state, without any rollout."""

    @abc.abstractmethod
    def warm_up(self, state: State) -> Sequence[Example]:
        """Compile the master's part, and give an example of each ask, for the workers' part."""

    def prepare(self, state: State, past: Past) -> Steps[State]:
        """Whatever must precede the first step, of a new run or a resumed one."""
        return state
        yield

    @abc.abstractmethod
    def step(self, state: State) -> Steps[State]:
        """One update."""

    def reopened(self, state: State) -> State:
        """A stored state, made fit for the problem as it is now."""
        return state

    def begun_again(self, trusted: State, latest: State) -> State:
        """From the first's parameters, as no cost that it has been told holds any longer."""
        return self.init(self.report(trusted).parameters)

    def scan(self, state: State) -> Scan | None:
        """The same as its next steps, if the device can take those alone."""
        return None

    def scanned(self, state: State, part: Tree) -> State:
        """From the state that the `Scan` has ended with."""
        return part

    def as_used(self) -> dict[str, object]:
        """The user's keys that it has worked out."""
        return {}

    def review(self, state: State, work: Work) -> Steps[Ending | None]:
        """After `prepare` and each step: the method's own reason to end, if it has one."""
        return None
        yield

    def reserve(self, state: State, usual: int) -> int:
        """The rollouts to keep for `conclude`, if it `examines`. They are at most half of all."""
        return usual

    def conclude(
        self, state: State, ending: Ending, work: Work, allowance: float
    ) -> Steps[Conclusion]:
        """The last word, in at most `allowance` more rollouts."""
        return Conclusion(ending, *self.report(state)[:2])
        yield

    @abc.abstractmethod
    def report(self, state: State) -> Report: ...


@dataclasses.dataclass(frozen=True, kw_only=True)
class MethodChoice(abc.ABC):
    """A method as the user chooses it. Its fields are its Hydra keys."""

    traits: ClassVar[frozenset[MethodTrait]] = frozenset()
    rollout: ClassVar[str] = "diffrax"
    """Its default on a linear plant."""
    gap: ClassVar[float | None] = None
    """Its default for `stop.gap`."""
    fixed: ClassVar[tuple[str, ...]] = ()
    """The keys that a resumed run cannot change."""

    @property
    def over_all_time(self) -> bool:
        """Whether it is the cost of all time that it is after, which a model can judge."""
        return True

    @property
    def follows_to_rest(self) -> bool:
        """Whether it runs a rollout until that has died out, which no noisy one does."""
        return False

    def remark(self, info: ProblemInfo) -> str:
        """A sentence that its result needs, to be read rightly."""
        return ""

    def needs(self) -> list[Need]:
        return []

    @abc.abstractmethod
    def build(self, info: ProblemInfo) -> Method[Tree]: ...

    def as_used(self, method: Method[Tree]) -> dict[str, object]:
        """The keys that were left to the program, worked out."""
        return {}


def _no_rollouts(ask: object) -> NoReturn:
    raise AssertionError("A method asked for rollouts where it may have none.")


def serve(steps: Steps[Answer], answer: Callable[[Any], object] = _no_rollouts) -> Answer:
    """Take a method through its steps, with no engine."""
    try:
        ask = next(steps)
        while True:
            ask = steps.send(answer(ask))
    except StopIteration as end:
        return end.value
