"""What the search does next. `_NEXT` says what follows each thing that a part can report."""

import math
from collections.abc import Callable

import numpy as np

from azopg_jax.errors import log
from azopg_jax.methods.base import Steps
from azopg_jax.methods.costs_only import checks, gap, opening
from azopg_jax.methods.costs_only.continuation import Continuation
from azopg_jax.methods.costs_only.descent import SLOW, Descent
from azopg_jax.methods.costs_only.diagnosis import LEAST_NOISE, SURE, Diagnosis
from azopg_jax.methods.costs_only.endings import Verdict
from azopg_jax.methods.costs_only.events import Event, Finding
from azopg_jax.methods.costs_only.evolution import Evolution
from azopg_jax.methods.costs_only.objective import Measured
from azopg_jax.methods.costs_only.oracle import Oracle
from azopg_jax.methods.costs_only.space import Vector
from azopg_jax.methods.costs_only.state import Search
from azopg_jax.methods.costs_only.walk import FAR
from azopg_jax.status import WITHOUT_BOUND

_PATIENCE = 6
"""The stalls after which a stepper has given what it can."""
_MOST_FORCED = 24
_LONGEST_IDLE, _IDLE_GENERATIONS = 4096.0, 40
"""A cost that no gain changes in this time, and so many generations, is taken to be constant."""
_LASTING = 0.05
"""A tail above this is that of a state that never dies out, however rough the cost."""
_DRAWS_TO_A_LOOK = 8
_NOTHING, _NEXT_TO_NOTHING, _NO_ROOM = 1e-24, 1e-18, 1e-8
"""Shares of the first cost, now and much later; and of the gain, to which an axis then shrinks."""


def begin(oracle: Oracle, search: Search) -> Steps[None]:
    search.here = yield from opening.open_search(oracle, search.continuation.horizon, search.here)
    if math.isnan(search.here.cost):
        search.verdict = Verdict("broken")


def aim_again(oracle: Oracle, search: Search) -> Steps[None]:
    """The run was resumed with another tolerance or horizon."""
    search.verdict, search.stalls, search.continuation.horizon.forced = Verdict(), 0, 0
    search.here = yield from search.continuation.extend(oracle, search.here, search.here.horizon)


def step(oracle: Oracle, search: Search) -> Steps[None]:
    known, horizon = oracle.known, search.continuation.horizon
    search.here = here = opening.with_offset(oracle, search.here)
    if search.evolving:
        finding = yield from _evolve(oracle, search)
    elif here.sound:
        finding = yield from search.descent.step(oracle, here, horizon.excess, search.stalls > 0)
        search.moved |= finding.here.level < here.level and finding.here.point is not here.point
    else:
        finding = Finding(Event.ROUGH, here, "some rollouts fail")
    while finding.event:
        log.debug("%s at level %.6g: %s", finding.event.name, finding.here.level, finding.reason)
        finding = yield from _NEXT[finding.event](oracle, search, finding)
    search.here = finding.here
    if search.moved and not (search.diagnosis.confirmed or search.evolving):
        yield from search.diagnosis.confirm(oracle, search.here)
    cost = search.evolution.typical if search.evolving else search.here.cost
    if cost < -WITHOUT_BOUND * (abs(known.first_cost) or 1):
        search.verdict = Verdict("runaway")
    elif horizon.forced > _MOST_FORCED and not search.verdict.outcome:
        search.verdict = Verdict("unstable")


def _advance(oracle: Oracle, search: Search, finding: Finding) -> Steps[Finding]:
    if _is_nothing(oracle, search, finding.here):
        return (yield from _check_nothing(oracle, search, finding.here))
    here, real = yield from _continue(oracle, search, finding, search.descent.scales)
    back = np.array_equal(here.point, search.continuation.start)
    if back and here.objective.size > finding.here.objective.size and not oracle.known.linear:
        search.descent = Descent.fresh(oracle.space, here.point)
    at_rest = real and here is finding.here and search.descent.at_rest(oracle, here)
    return Finding(Event.AT_REST if at_rest else None, here, "the descent has come to rest")


def _continue(
    oracle: Oracle, search: Search, finding: Finding, scales: Vector
) -> Steps[tuple[Measured, bool]]:
    rewinds = search.continuation.horizon.rewinds
    here, real = yield from search.continuation.advance(oracle, finding.here, finding.fall, scales)
    if here.objective != finding.here.objective:
        log.debug("The objective is now %s.", here.objective)
    jumped = here.point is not finding.here.point
    search.moved |= jumped
    search.stalls *= not (jumped or search.continuation.horizon.rewinds > rewinds)
    return here, real


def _measure_gap(oracle: Oracle, search: Search, finding: Finding) -> Steps[Finding]:
    return (yield from gap.measure(oracle, search.descent, finding.here, search.stalls))


def _check(oracle: Oracle, search: Search, claim: Finding) -> Steps[Finding]:
    for check in checks.CHECKS:
        claim = yield from check(oracle, search, claim)
        if claim.event is not Event.MINIMUM:
            return claim
    return claim._replace(event=Event.ENDED, reason="it has passed every check")


def _stall(oracle: Oracle, search: Search, finding: Finding) -> Steps[Finding]:
    here, evolution, horizon = finding.here, search.evolution, search.continuation.horizon
    search.stalls += 1
    if search.evolving and here.point is not evolution.centre:
        evolution.move_to(here)
    if search.stalls <= _PATIENCE:
        return Finding(None, here)
    if not (search.evolving or oracle.known.random):
        return Finding(Event.ROUGH, here, "it is at a kink or a cliff")
    outcome = "noisy"
    if search.evolving and not (here.sound and evolution.typical < math.inf):
        outcome = "failing" if evolution.moved or np.isfinite(here.costs).any() else "infinite"
    elif horizon.frozen and horizon.tail > _LASTING + horizon.doubt and not here.objective.offset:
        outcome = "lasting"
    return Finding(Event.ENDED, here, "it keeps stalling", outcome=outcome)
    yield


def _harden(oracle: Oracle, search: Search, finding: Finding) -> Steps[Finding]:
    here, continuation = finding.here, search.continuation
    if finding.horizon:
        here = yield from continuation.extend(oracle, here, finding.horizon)
    here = yield from continuation.resample(oracle, here, finding.count)
    if search.evolving:
        search.evolution.move_to(here)
        if finding.fails:
            search.evolution.draw_more(oracle)
    if finding.fails or finding.horizon:
        return Finding(Event.STALL, here, "a check has failed")
    search.stalls = 0
    return Finding(None, here)


def _roughen(oracle: Oracle, search: Search, finding: Finding) -> Steps[Finding]:
    here, known = finding.here, oracle.known
    if known.driven and known.timed and here.horizon < 1 and not search.moved:
        here = yield from search.continuation.extend(oracle, here, 1.0)  # It may show nothing yet.
    search.here = here
    _start_evolving(oracle, search, scaled=search.moved and finding.event is Event.ROUGH)
    return Finding(None, here)


def _too_noisy(oracle: Oracle, search: Search, finding: Finding) -> Steps[Finding]:
    if finding.here.objective.size == 1 or not search.continuation.settled:
        return (yield from _roughen(oracle, search, finding))
    oracle.known.linear = False  # Small states may be lost in a solver's own tolerance.
    oracle.known.note_noise(LEAST_NOISE)
    return Finding(None, (yield from search.continuation.enlarge(oracle, finding.here)))


def _start_evolving(oracle: Oracle, search: Search, scaled: bool) -> None:
    fresh = Evolution.at(oracle.space, search.here.point, search.descent.axes if scaled else None)
    search.evolution = fresh.after(search.evolution, search.moved)
    search.evolving, search.stalls = True, 0


def _evolve(oracle: Oracle, search: Search) -> Steps[Finding]:
    evolution, continuation, here = search.evolution, search.continuation, search.here
    point, cost = yield from evolution.step(oracle, here)
    if not search.moved and oracle.info.timed and cost < here.cost and evolution.moved:
        return (yield from _begin_again(oracle, search, point))
    search.moved |= evolution.moved and not oracle.info.timed
    if not evolution.due:
        return Finding(None, here)
    count = max(len(here.costs), min(_DRAWS_TO_A_LOOK * evolution.draws, oracle.samples.usual))
    objective = here.objective._replace(count=min(count, max(oracle.most_starts, len(here.costs))))
    here = yield from oracle.at(evolution.centre, objective)
    if oracle.info.timed:
        here = yield from evolution.leave_plateau(oracle, here)
    if evolution.has_progressed(oracle, here):
        if here.level < search.here.level - SLOW and continuation.horizon.forced:
            here = yield from continuation.horizon.shorten(oracle, here)
        return Finding(None, here)
    if not here.sound:
        evolution.draw_more(oracle)
        return Finding(Event.STALL, here, "some rollouts keep failing")
    if not evolution.moved:
        return (yield from _nothing_changes(oracle, search, here))
    here = opening.with_offset(oracle, here)
    scales = np.linalg.norm(evolution.axes, axis=1)
    here, real = yield from _continue(oracle, search, Finding(None, here), scales)
    evolution.move_to(here)
    if not real:
        return Finding(None, here)
    if evolution.level:
        return Finding(Event.LEVEL, here, "the gains around it are alike")
    evolution.draw_more(oracle)
    return Finding(Event.STALL, here, "evolution makes no progress")


def _begin_again(oracle: Oracle, search: Search, point: Vector) -> Steps[Finding]:
    """The first gain lay on a plateau or failed, so nothing that was learned there can stand."""
    log.debug("The search begins again, from the first better gain.")
    better = yield from oracle.at(point, search.here.objective)
    point = (yield from search.evolution.leave_plateau(oracle, better)).point
    vars(search.diagnosis).update(vars(Diagnosis()))
    search.continuation, search.descent = Continuation(point), Descent.fresh(oracle.space, point)
    search.here = Measured(point, search.here.objective)
    search.evolving, search.moved, search.stalls = False, True, 0
    yield from begin(oracle, search)
    return Finding(None, search.here)


def _nothing_changes(oracle: Oracle, search: Search, here: Measured) -> Steps[Finding]:
    longer = min(FAR * here.horizon, _LONGEST_IDLE, oracle.longest)
    if oracle.known.timed and longer > here.horizon and not search.continuation.settled:
        search.here = here = yield from search.continuation.extend(oracle, here, longer)
        _start_evolving(oracle, search, scaled=False)
    elif search.evolution.generation > _IDLE_GENERATIONS:
        return Finding(Event.ENDED, here, "no gain changes the cost", outcome="constant")
    return Finding(None, here)


def _hand_back(oracle: Oracle, search: Search, finding: Finding) -> Steps[Finding]:
    """A narrow valley looks level too, and slopes would show it."""
    here, known = finding.here, oracle.known
    if abs(here.level - search.evolved_to) < oracle.tolerance:
        return Finding(Event.MINIMUM, here, "it is level again", outcome="flat")
    began = yield from oracle.at(search.evolution.began, here.objective)
    if began.level < here.level - SURE * oracle.noise(here) * known.random:
        here = began
    known.note_noise(LEAST_NOISE)
    search.descent = Descent(search.evolution.axes, here)
    search.evolving, search.evolved_to, search.stalls = False, here.level, 0
    return Finding(None, here)


def _end(oracle: Oracle, search: Search, finding: Finding) -> Steps[Finding]:
    here, found, estimate = finding.here, finding.fresh, (math.nan, math.nan)
    if found and oracle.samples.fixed:  # The problem is that of its own starts, over all time.
        beyond = oracle.info.timed and not search.continuation.horizon.frozen
        far = min(here.horizon * FAR**beyond, oracle.longest)
        found = yield from oracle.again(here, horizon=far)
        found = found if found.sound else here
    if found:
        estimate = oracle.estimate(found)
    search.verdict = Verdict(finding.outcome, finding.bound, *estimate)
    search.evolution.move_to(here)
    return Finding(None, here)


def _is_nothing(oracle: Oracle, search: Search, here: Measured) -> bool:
    """Whether the cost has fallen to nothing, and not just from an unstable gain's."""
    first = abs(oracle.known.first_cost) * here.objective.size**2
    if oracle.known.varied or not abs(here.cost) < _NOTHING * first:
        return False
    size = np.abs([here.point, search.continuation.start]).max()
    return bool(not here.cost or search.descent.scales.min() < _NO_ROOM * size)


def _check_nothing(oracle: Oracle, search: Search, here: Measured) -> Steps[Finding]:
    """Over a simulator's first step or two, some gain can cancel any cost."""
    far = min(max(FAR * here.horizon, opening.USUAL_HORIZON), oracle.longest)
    later = yield from oracle.again(here, horizon=far)
    if abs(later.cost) < _NEXT_TO_NOTHING * abs(oracle.known.first_cost):
        # No share of a cost of zero can be told.
        return Finding(Event.ENDED, later, "the cost is zero", outcome="smooth", fresh=later)
    start = Measured(search.continuation.start, here.objective._replace(offset=0.0))
    search.descent = Descent.fresh(oracle.space, start.point)
    oracle.known.note_noise(LEAST_NOISE)
    longer = min(max(FAR * here.horizon, 1), far)
    return Finding(Event.HARDER, start, "the cost was zero only at first", horizon=longer)


_NEXT: dict[Event, Callable[[Oracle, Search, Finding], Steps[Finding]]] = {
    Event.PROGRESS: _advance,
    Event.AT_REST: _measure_gap,
    Event.MINIMUM: _check,
    Event.STALL: _stall,
    Event.HARDER: _harden,
    Event.ROUGH: _roughen,
    Event.NOISY: _too_noisy,
    Event.LEVEL: _hand_back,
    Event.ENDED: _end,
}
