"""Whether a simulator can be trusted, found out by making one of its calls again, alone.

It may have been edited since the checkpoint, have broken, or share some state between its calls.
Each check is a generator, which yields the call to make and is told its fingerprint.
"""

import enum
import math
import statistics
from collections.abc import Generator
from typing import TypeVar

from azopg_jax.engines.calls import CallLog, Finished
from azopg_jax.rollouts.calls.caller import Arguments
from azopg_jax.status import TRIES

_ROUND_OFF = 1e-9
_SUSPICIOUS_ERRORS = 3
"""A method takes this many errors in a row to say something about the gain."""
_SUSPICIOUS_FAILURES = 32
"""Infinite costs are usual far from a good gain, so it takes more of those."""
_NOISY_REPEATS = 4
_NOISY_SPREADS = 7.0
"""Noise alone puts a cost this many deviations from the mean of so few once in a hundred times."""
_FIRST_OVERLAP = 1
_SPACING = 8
"""Each check of overlapping calls idles the other workers, so they get ever rarer."""
_FOLLOW_UPS = 3
"""One odd cost may be chance, so it counts only if one of this many more is odd as well."""


class AuditResult(enum.Enum):
    EDITED = enum.auto()
    UNSURE = enum.auto()
    """It is too noisy to show that it is the same."""
    BROKEN = enum.auto()
    DISTURBED = enum.auto()


Found = TypeVar("Found")
Check = Generator[Arguments, float, Found]


class Audit:
    """It chooses the checks, and takes one at a time through its calls."""

    def __init__(self, log: CallLog) -> None:
        self._log = log
        self._check = _same_plant(log.samples(), log.converged)
        self.wanted: Arguments | None = next(self._check, None)
        """The call to make now. Until there is none, the run waits."""
        self.verified = self.wanted is None
        """Whether the stored costs are known to be this simulator's."""
        self._next_overlap: float = _FIRST_OVERLAP
        self._suspicion = 0
        self.aside: Finished | None = None
        """A call to make again beside the others. If it repeats, none need be made alone."""

    def begin_check(self, round_over: bool, aside: bool = False) -> None:
        """Begin a check, if one is due. `aside` says that a call can be fitted in at any time."""
        log = self._log
        if self.wanted is not None:
            return
        many_errors = round_over and log.errors_in_a_row >= _SUSPICIOUS_ERRORS
        if log.newest and (many_errors or log.failures_in_a_row >= _SUSPICIOUS_FAILURES):
            self._check = _still_works(log.newest)
        elif log.learning and log.overlapped and log.overlaps >= self._next_overlap:
            if aside and not self._suspicion:
                self.aside = log.overlapped
                self._next_overlap = math.inf
                return
            self._check = self._undisturbed(log.overlapped)
        else:
            return
        self.wanted = next(self._check)

    def tell_aside(self, call: Finished, cost: float) -> None:
        if self.wanted is not None or _alike(cost, call.fingerprint):
            self._next_overlap = _SPACING * self._log.overlaps
        else:
            self._check = self._undisturbed(call)
            self.wanted = next(self._check)

    def tell(self, cost: float) -> AuditResult | None:
        try:
            self.wanted = self._check.send(cost)
        except StopIteration as end:
            self.drop()
            self.verified |= end.value is not AuditResult.BROKEN
            return end.value
        return None

    def drop(self) -> None:
        self.wanted = None
        self._log.errors_in_a_row = 0
        self._log.failures_in_a_row = 0

    def misread(self) -> bool:
        """Whether every call so far has stumbled over the shape of its arguments."""
        log = self._log
        return log.newest is None and log.count == log.misread >= _SUSPICIOUS_ERRORS

    def _undisturbed(self, call: Finished) -> Check[AuditResult | None]:
        overlaps = self._log.overlaps
        suspected = self._suspicion > 0
        self._suspicion = max(self._suspicion - 1, 0)
        self._next_overlap = overlaps + 1 if self._suspicion else _SPACING * overlaps
        alone = yield call.arguments
        if not math.isfinite(alone) or _alike(alone, call.fingerprint):
            return None
        for _ in range(2):
            if not _alike(alone, (yield call.arguments)):
                self._next_overlap = math.inf  # Noise would hide any disturbance.
                return None
        self._suspicion = _FOLLOW_UPS
        self._next_overlap = self._log.overlaps + 1
        return AuditResult.DISTURBED if suspected else None


def _same_plant(samples: list[Finished], converged: bool) -> Check[AuditResult | None]:
    """A run that goes on soon measures all else again, but a verdict rests on stored costs."""
    for call in samples[::-1] if converged else samples[-1:]:
        costs: list[float] = []
        while len(costs) < _NOISY_REPEATS:
            if math.isnan(cost := (yield from _patiently(call.arguments))):
                return AuditResult.BROKEN
            if _alike(cost, call.fingerprint):
                break
            if math.isinf(cost) or (costs and _alike(cost, costs[0])):
                return AuditResult.EDITED
            if costs and converged:
                return AuditResult.UNSURE
            costs.append(cost)
        else:
            if abs(call.fingerprint - statistics.mean(costs)) > _NOISY_SPREADS * statistics.stdev(
                costs
            ):
                return AuditResult.EDITED
    return None


def _patiently(arguments: Arguments) -> Check[float]:
    for _ in range(TRIES):
        if not math.isnan(cost := (yield arguments)):
            break
    return cost


def _still_works(call: Finished) -> Check[AuditResult | None]:
    for _ in range(TRIES):
        if math.isfinite((yield call.arguments)):
            return None
    return AuditResult.BROKEN


def _alike(first: float, second: float) -> bool:
    return math.isclose(first, second, rel_tol=_ROUND_OFF)
