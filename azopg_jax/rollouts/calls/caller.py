"""One call of a Python simulator. This is all that its worker needs, so JAX stays out."""

import dataclasses
import math
import re
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from azopg_jax.errors import describe
from azopg_jax.status import Failures

if TYPE_CHECKING:  # It would add a quarter to the time that replacing a worker takes.
    from jaxtyping import Float

SIGNATURE = "f(gain, initial_state, horizon)"
_TAKEN_FOR_FLAT = re.compile(
    r"values to unpack \(expected \d+, got 1\)|out of bounds for axis 0 with size 1$"
)
_ABOUT_SHAPES = re.compile(r"shape|dimension|unpack|scalar|axis|argument|sequence")


class Loss(NamedTuple):
    """A rollout that gave no cost."""

    cause: str
    failures: Failures = Failures(errors=1)
    misread: bool = False
    """Whether the simulator seems to misread its arguments, so that no call can work."""


Call = Callable[[np.ndarray, np.ndarray, float, int], float | Loss]
"""As a `Caller` is called."""


def read_cost(cost: Any, source: str = "the simulator") -> float | Loss:
    if not isinstance(cost, float):
        if np.ma.is_masked(cost):  # NumPy would read it as zero.
            return Loss(f"{source} returned a masked value")
        array = np.asarray(cost)
        if array.size != 1 or array.dtype.kind not in "iuf":
            return Loss(f"{source} must return one real number, but gave {cost!r:.80}")
        cost = array.item()
    return Loss(f"{source} returned NaN") if math.isnan(cost) else float(cost)


@dataclasses.dataclass(frozen=True)
class Caller:
    function: Callable[..., object]
    takes_seed: bool
    users_own: bool = False
    """Whether the user wrote the function, and so should hear how it is called."""
    close: Callable[[], None] | None = None
    """Frees what the calls have opened. Each process that made any calls it after the run."""
    read: Callable[[Any], float | Loss] = read_cost

    def __call__(
        self,
        gain: 'Float[np.ndarray, "m p"]',
        state: 'Float[np.ndarray, " n"]',
        horizon: float,
        seed: int,
    ) -> float | Loss:
        # Copies, since a simulator may well integrate its state in place.
        arguments = gain.copy(), state.copy(), horizon
        try:
            return self.read(
                self.function(*arguments, seed=seed)
                if self.takes_seed
                else self.function(*arguments)
            )
        except OverflowError:
            return math.inf
        except (Exception, SystemExit) as error:
            return self._raised(error, gain.shape, state.shape)

    def _raised(self, error: BaseException, gain: tuple[int, ...], state: tuple[int, ...]) -> Loss:
        cause = f"the simulator raised {describe(error)}"
        if not (self.users_own and _ABOUT_SHAPES.search(str(error))):
            return Loss(cause)
        cause = (
            f"{cause.rstrip('. ')}. It is called as {SIGNATURE}, with a gain of shape {gain} and a "
            f"state of shape {state}. For a flat gain, use gain.ravel()"
        )
        return Loss(cause, misread=gain[0] == 1 and bool(_TAKEN_FOR_FLAT.search(str(error))))
