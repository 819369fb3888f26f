"""The shared final check, run on a tuning's trials.

Its state cannot be stored, but it asks for the same points whenever it is given the same answers.
So it is run again from its start, and answered from the log for as far as that goes.
"""

from collections.abc import Callable, Generator, Hashable
from typing import NamedTuple

from azopg_jax.methods.base import Points
from azopg_jax.methods.shared.final_check.check import CheckResult, check
from azopg_jax.methods.shared.final_check.claim import Claim, Measured
from azopg_jax.methods.tuning import integers
from azopg_jax.methods.tuning.integers import Mask

Lookup = Callable[[Points], list[Measured] | None]
"""None unless all of those points have been called."""


class _Suspended(NamedTuple):
    key: Hashable
    n_finished: int
    steps: Generator[Points, list[Measured], CheckResult]
    wanted: Points


class FinalCheck:
    """It keeps the run that it last left, which only saves running that again."""

    def __init__(self) -> None:
        self._suspended: _Suspended | None = None

    def advance(
        self, claim: Claim, integer: Mask, lookup: Lookup, key: Hashable, n_finished: int
    ) -> CheckResult | Points:
        """Its result, or the points that it waits for. `key` tells one claim from another."""
        kept = self._suspended
        self._suspended = None
        # With fewer calls back, this is an earlier state, which has yet to get that far.
        if kept and kept.key == key and kept.n_finished <= n_finished:
            steps = kept.steps
            wanted = kept.wanted
        else:
            steps = integers.check(claim, integer, _ask) if integer.any() else check(claim, _ask)
            wanted = next(steps)
        while (found := lookup(wanted)) is not None:
            try:
                wanted = steps.send(found)
            except StopIteration as end:
                return end.value
        self._suspended = _Suspended(key, n_finished, steps, wanted)
        return wanted


def _ask(points: Points) -> Generator[Points, list[Measured], list[Measured]]:
    return (yield points)
