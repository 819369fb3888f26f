"""What an engine needs from a method."""

from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np
from jaxtyping import Array, Float, UInt32

from azopg_jax.status import Ending

Keys = UInt32[Array | np.ndarray, "count 2"]
Estimates = Float[Array | np.ndarray, "count width"]
"""One row for each estimate. Its first entry is the cost that was measured."""


class Report(NamedTuple):
    gain: Float[np.ndarray, "m n"]
    measured_cost: float
    """Undiscounted, and NaN where the method has measured none."""
    probes: int = 0
    """Rollouts that the master has run itself."""


class Method(Protocol):
    """A pytree of constants, with pure functions. A state is a NamedTuple of arrays."""

    max_staleness: ClassVar[int | None]
    """Staler estimates are of no use to the method."""
    traceable_update: ClassVar[bool]

    @property
    def traceable_estimate(self) -> bool: ...

    @property
    def batch_size(self) -> int: ...

    @property
    def rollouts_per_estimate(self) -> int: ...

    @property
    def width(self) -> int:
        """The numbers in an estimate."""

    def init(self, gain: Float[np.ndarray, "m n"]) -> Any:
        """The first state, without any rollout."""

    def warm_up(self, state: Any) -> None:
        """Compile whatever the master will call, before the clock starts."""

    def prepare(self, state: Any) -> Any:
        """Run the rollouts that must precede the first snapshot."""

    def snapshot(self, state: Any) -> Any:
        """What a worker needs, as a pytree of arrays."""

    def estimate(self, snapshot: Any, keys: Keys) -> Estimates:
        """One estimate for each key. One that is not finite is rejected."""

    def update(self, state: Any, estimates: Estimates, weights: Any) -> Any:
        """The next state, from `batch_size` estimates. `weights` is None if all are 1."""

    def verdict(self, state: Any) -> Ending | None:
        """The method's own reason to end, if it has one."""

    def report(self, state: Any) -> Report: ...

    def explain_failure(self) -> str:
        """Why estimates come back as NaN."""
