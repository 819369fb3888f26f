"""What every kind of plant says of itself."""

from __future__ import annotations

import abc
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, ClassVar, TypeVar

import numpy as np
from jaxtyping import Bool, Float

from azopg_jax.errors import InputError, check_choice, check_number
from azopg_jax.methods.base import CostWeights
from azopg_jax.problems.matrices import Matrix, as_array, as_matrix, as_weight, check_weights, show
from azopg_jax.problems.policies import ChosenPolicy
from azopg_jax.problems.reports import Reports
from azopg_jax.problems.structure import as_covariance, as_outputs, as_pattern
from azopg_jax.rollouts.episodes.actions import Actions
from azopg_jax.rollouts.policies.base import Parametrisation
from azopg_jax.rollouts.policies.linear import LinearGain
from azopg_jax.traits import PlantTrait

if TYPE_CHECKING:
    from azopg_jax.jax_support.runtime import Runtime
    from azopg_jax.methods.shared.objective import Objective
    from azopg_jax.problems.lqr import LQR
    from azopg_jax.rollouts.base import Kernel
    from azopg_jax.rollouts.calls.caller import Call
    from azopg_jax.rollouts.choices import Diffrax, Exact

Returned = TypeVar("Returned")

DISTRIBUTIONS = ("normal", "uniform")


class Problem(abc.ABC):
    traits: frozenset[PlantTrait] = frozenset({PlantTrait.TIMED})
    method: ClassVar[str] = "auto"
    """The one that it gets by default."""
    stored: ClassVar[tuple[str, ...]] = ("initial_gain", "initial_states", "pattern", "bounds")
    """The attributes that a checkpoint keeps, to tell it from another problem."""

    seeded: bool = False
    """Whether its rollouts depend on their seeds."""
    n: int
    """The entries of an initial state."""
    m: int
    initial_gain: Matrix
    initial_states: Matrix | str
    pattern: Bool[np.ndarray, "m p"] | None = None
    """True where the gain may change."""
    bounds: Float[np.ndarray, "2 m p"] | None = None
    outputs: Float[np.ndarray, "p n"] | None = None
    covariance: Float[np.ndarray, "n n"] | None = None
    noise: Float[np.ndarray, "n n"] | None = None
    """The intensity of the process noise, or in discrete time its covariance."""
    dt: float | None = None
    """The sample time, if it is in discrete time."""
    origin: Float[np.ndarray, " n"] | float = 0.0
    """The state that the gain aims at. Rollouts are given the deviations from it."""
    chosen_policy: ChosenPolicy | None = None
    """In place of a linear gain. The run's gains are then its weights, in one row."""
    observation_keys: tuple[str, ...] = ()
    """Of an observation that is a dict, if they are not flattened in sorted order."""
    has_offset: bool = False
    """If so, a run's gains have one more column than the user's, which is minus the offset."""

    n_plants: int = 1
    by_worker: bool = False
    """Whether each worker has only one of the plants."""

    def may_differ(self, stored: Mapping[str, Any]) -> tuple[str, ...]:
        """The attributes in which it need not be the stored problem, for a run to go on."""
        return ()

    @property
    def policy(self) -> Parametrisation:
        """How the parameters act on the plant. A `Tuning` leaves that to its simulator."""
        return self.chosen_policy.parametrisation() if self.chosen_policy else self.linear_gain

    @property
    def actions(self) -> Actions:
        return Actions.unlimited(self.m)

    @property
    def action_sizes(self) -> Float[np.ndarray, " m"]:
        """A change of each that would matter. It is infinite where nothing tells."""
        return self.actions.sizes

    @property
    def at_rest(self) -> tuple[Float[np.ndarray, " p"] | float, Float[np.ndarray, " m"] | float]:
        """The observation and the action that the policy takes its own as deviations from."""
        return 0.0, 0.0

    @property
    def linear_gain(self) -> LinearGain:
        columns = self.initial_gain.shape[1]
        return LinearGain(self.m, columns - 1 if self.has_offset else columns, self.has_offset)

    @property
    def structured(self) -> bool:
        """Whether the gain is any less than full state feedback."""
        C = self.outputs
        pattern = self.pattern
        sees_all = C is None or np.array_equal(C, np.eye(self.n))
        return not (sees_all and (pattern is None or pattern.all()))

    @property
    def integrated(self) -> bool:
        """Whether it is this package that steps the plant through time."""
        return {PlantTrait.COMPILED, PlantTrait.TIMED} <= self.traits

    @property
    def starts(self) -> Matrix | str:
        """The initial states, as deviations from the origin."""
        states = self.initial_states
        return states if isinstance(states, str) else states - self.origin

    @property
    def models(self) -> tuple[LQR, ...]:
        """What its gains can be judged by, without rollouts: one for each plant, or none."""
        return ()

    @property
    def model(self) -> LQR | None:
        """The one of those, if it has just one. Only users' programs read it."""
        return self.models[0] if len(self.models) == 1 else None

    @property
    def noise_free(self) -> Problem:
        """If there is one, a problem without noise in which every gain costs the same as here."""
        return self

    @property
    def remark(self) -> str:
        """A sentence that a result needs, to be read rightly."""
        return ""

    @property
    def weights(self) -> CostWeights | None:
        return None

    @property
    def state_sizes(self) -> Float[np.ndarray, " n"] | None:
        """Typical ones, if they are so far apart that unit states would excite just a few."""
        return None

    @property
    def terms(self) -> Objective | None:
        """What the user has said of the parameters and the cost, if this is a `Tuning`."""
        return None

    @property
    def reports(self) -> Reports:
        return Reports()

    def as_gains(
        self, parameters: Float[np.ndarray, "*count size"]
    ) -> Float[np.ndarray, "*count m p"]:
        """A method's flat vectors in the shape of `initial_gain`."""
        return parameters.reshape(*parameters.shape[:-1], *self.initial_gain.shape)

    def split(
        self, gains: Float[np.ndarray, "*count m p"]
    ) -> tuple[Float[np.ndarray, "*count m _"], Float[np.ndarray, "*count m"] | None]:
        """A run's gains as the user has them: a copy of K, and the offset if there is one."""
        if not self.has_offset:
            return gains.copy(), None
        return gains[..., :-1].copy(), 0 - gains[..., -1]

    def entry_name(self, row: int, column: int) -> str:
        return f"K[{row}, {column}]"

    def as_given(self, gain: Float[np.ndarray, "m p"]) -> Any:
        """For `result.parameters`."""
        return self.policy.as_given(gain.ravel())

    @abc.abstractmethod
    def rollouts(self, choice: Diffrax | Exact | None, runtime: Runtime) -> Kernel | Call:
        """A kernel if it is `COMPILED`, and otherwise a call that can be sent to a worker."""

    def __repr__(self) -> str:
        return f"{type(self).__name__}(n={self.n}, m={self.m})"


class QuadraticProblem(Problem):
    stored: ClassVar[tuple[str, ...]] = (
        "Q",
        "R",
        "N",
        "outputs",
        "covariance",
        "noise",
        "dt",
        *Problem.stored,
    )

    Q: Matrix
    R: Matrix
    N: Matrix

    @property
    def weights(self) -> CostWeights:
        return CostWeights(self.Q, self.R, self.N)

    @property
    def state_covariance(self) -> Float[np.ndarray, "n n"]:
        return np.eye(self.n) if self.covariance is None else self.covariance

    def _set_structure(
        self,
        outputs: object,
        pattern: object,
        covariance: object,
        gain: object,
        policy: object = None,
    ) -> None:
        self.outputs = as_outputs(outputs, self.n)
        self.covariance = as_covariance(covariance, self.n)
        seen = self.n if self.outputs is None else len(self.outputs)
        if policy is not None:
            self.chosen_policy = ChosenPolicy.of(policy, seen, self.actions, pattern=pattern)
            self.initial_gain = self.chosen_policy.initial_row(gain)
            return
        self.initial_gain = as_gain(gain, seen, self.m)
        self.pattern = as_pattern(pattern, self.initial_gain.shape)

    def _set_noise(self, noise: object) -> None:
        self.noise = as_covariance(noise, self.n, "noise")
        self.seeded = self.noise is not None

    def on_states(self, gains: Float[np.ndarray, "*count m p"]) -> Float[np.ndarray, "*count m n"]:
        """KC."""
        return gains if self.outputs is None else gains @ self.outputs


def cost_weights(Q: object, R: object, N: object, n: int, m: int) -> tuple[Matrix, Matrix, Matrix]:
    Q = as_weight("Q", Q, n)
    R = as_weight("R", R, m)
    N = np.zeros((n, m)) if N is None else as_matrix("N", N, n, m)
    check_weights(Q, R, N)
    return Q, R, N


def as_gain(gain: object, p: int, m: int) -> Matrix:
    """An initial gain: zero by default, a matrix, or an earlier run's result."""
    if gain is None:
        return np.zeros((m, p))
    return as_matrix("initial_gain", getattr(gain, "gain", gain), m, p)


def as_sample_time(dt: Any) -> float | None:
    """None and zero are continuous time. python-control's True is a step of one."""
    dt = dt.item() if isinstance(dt, np.ndarray) and dt.size == 1 else dt
    dt = float(dt) if isinstance(dt, bool) else dt
    check_number("dt", dt, least=0, optional=True)
    return float(dt) if dt else None


def as_function(function: Callable[..., Returned], form: str) -> Callable[..., Returned]:
    if not callable(function):
        raise InputError(f"The plant's function is {function!r}. Give a callable {form}.")
    return function


def as_states(states: object, n: int) -> str | Matrix:
    if isinstance(states, str):
        check_choice("initial_states", states, DISTRIBUTIONS)
        return states
    return as_rows(states, n)


def as_rows(states: object, n: int) -> Float[np.ndarray, "count n"]:
    """Initial states, one in each row."""
    array = as_array("initial_states", states, limited=False)
    rows = array.reshape(-1, 1) if n == 1 and array.ndim < 2 else np.atleast_2d(array)
    if rows.ndim != 2 or rows.shape[1] != n:
        raise InputError(
            f"initial_states must have a state of {n} entries in each row, but it is "
            f"{show(array.shape)}. Check it against the sizes of the weights and the gain."
        )
    return rows
