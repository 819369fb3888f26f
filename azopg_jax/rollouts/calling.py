"""One call of a Python simulator. This is all that its worker needs, so JAX stays out."""

import dataclasses
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from azopg_jax.errors import describe
from azopg_jax.status import Failures

if TYPE_CHECKING:  # It would add a quarter to the time that replacing a worker takes.
    from jaxtyping import Float


class Loss(NamedTuple):
    """A rollout that gave no cost."""

    cause: str
    failures: Failures = Failures(errors=1)


Call = Callable[[np.ndarray, np.ndarray, float, int], float | Loss]
"""As a `Caller` is called."""


@dataclasses.dataclass(frozen=True)
class Caller:
    function: Callable[..., object]
    takes_seed: bool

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
            cost = (
                self.function(*arguments, seed=seed)
                if self.takes_seed
                else self.function(*arguments)
            )
            if not isinstance(cost, float):
                array = np.asarray(cost)
                if array.size != 1 or array.dtype.kind not in "iuf":
                    return Loss(f"the simulator must return one real number, but gave {cost!r:.80}")
                cost = array.item()
        except OverflowError:
            return math.inf
        except (Exception, SystemExit) as error:
            return Loss(f"the simulator raised {describe(error)}")
        return Loss("the simulator returned NaN") if math.isnan(cost) else float(cost)
