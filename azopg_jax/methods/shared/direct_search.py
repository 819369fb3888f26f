"""What a method needs of another, to hand over to it for a search that uses no surrogate."""

import abc

from azopg_jax.methods.base import Parameters, State, Steps, Vector
from azopg_jax.methods.shared.restarts import LocalMethod
from azopg_jax.status import Ending


class DirectSearch(LocalMethod[State]):
    """It asks only for `Trials` of the task "costs"."""

    @property
    @abc.abstractmethod
    def first_seed(self) -> int:
        """The seed on which it compares parameters, while the seed seems not to matter."""

    @abc.abstractmethod
    def init_near(self, parameters: Parameters, scales: Vector, stochastic: bool) -> State:
        """For parameters that are good already. `stochastic` says that the seed matters."""

    @abc.abstractmethod
    def advance(self, state: State) -> Steps[State]:
        """`prepare` for a new state, and otherwise `step`."""

    @abc.abstractmethod
    def incumbent(self, state: State) -> tuple[Parameters, float]:
        """The parameters that it last measured, with their cost, which may not be finite."""

    @abc.abstractmethod
    def ending(self, state: State) -> Ending | None: ...
