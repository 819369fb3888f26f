"""What the search does next. `_NEXT` says what follows each thing that a part can report."""

import math
from collections.abc import Callable

import numpy as np

from azopg_jax.errors import log
from azopg_jax.methods.base import Steps, Vector
from azopg_jax.methods.costs_only import checks, constants, gap, initialisation, verification
from azopg_jax.methods.costs_only.continuation import Continuation
from azopg_jax.methods.costs_only.descent import Descent
from azopg_jax.methods.costs_only.diagnosis import Diagnosis
from azopg_jax.methods.costs_only.events import Event, Finding
from azopg_jax.methods.costs_only.evolution import Evolution
from azopg_jax.methods.costs_only.measurement import Measurement
from azopg_jax.methods.costs_only.oracle import Oracle
from azopg_jax.methods.costs_only.state import Search
from azopg_jax.methods.costs_only.termination import Termination
from azopg_jax.status import PLUNGE


def begin(oracle: Oracle, search: Search) -> Steps[None]:
    horizon = search.continuation.horizon
    search.incumbent = yield from initialisation.first_measurement(
        oracle, horizon, search.incumbent
    )
    if math.isnan(search.incumbent.cost):
        search.termination = Termination("broken")


def retarget(oracle: Oracle, search: Search) -> Steps[None]:
    """The run was resumed with another tolerance or horizon."""
    search.termination = Termination()
    search.stalls = 0
    search.continuation.horizon.forced_extensions = 0
    incumbent = search.incumbent
    search.incumbent = yield from search.continuation.extend_to(
        oracle, incumbent, incumbent.horizon
    )


def step(oracle: Oracle, search: Search) -> Steps[None]:
    horizon = search.continuation.horizon
    start = initialisation.with_asinh_scale(oracle, search.incumbent)
    search.incumbent = start
    if search.evolving:
        finding = yield from _evolve(oracle, search)
    elif start.finite:
        tail = horizon.significant_tail
        finding = yield from search.descent.step(oracle, start, tail, search.stalls > 0)
        end = finding.incumbent
        search.improved |= end.log_cost < start.log_cost and end.point is not start.point
    else:
        finding = Finding(Event.ROUGH, start, "some rollouts fail")
    while finding.event:
        log_cost = finding.incumbent.log_cost
        log.debug("%s at a log cost of %.6g: %s", finding.event.name, log_cost, finding.note)
        finding = yield from _NEXT[finding.event](oracle, search, finding)
    search.incumbent = finding.incumbent
    if search.improved and not (search.diagnosis.confirmed or search.evolving):
        yield from search.diagnosis.confirm(oracle, search.incumbent)
    cost = search.evolution.strategy.median_cost if search.evolving else search.incumbent.cost
    if cost < -PLUNGE * (abs(search.diagnosis.first_cost) or 1):
        reached = search.incumbent
        if search.evolving:
            reached = reached._replace(point=search.evolution.strategy.mean)
        if (yield from verification.runs_away(oracle, reached)):
            search.termination = Termination("runaway")
        search.diagnosis.first_cost = cost
    elif (
        horizon.forced_extensions > constants.MAX_FORCED_EXTENSIONS
        and not search.termination.reason
    ):
        search.termination = Termination("unstable")


def _advance(oracle: Oracle, search: Search, finding: Finding) -> Steps[Finding]:
    before = finding.incumbent
    if _is_zero(oracle, search, before):
        return (yield from _check_zero(oracle, search, before))
    after, full_fidelity = yield from _continue(oracle, search, finding)
    went_back = np.array_equal(after.point, search.continuation.initial_point)
    enlarged = after.fidelity.state_scale > before.fidelity.state_scale
    if went_back and enlarged and not oracle.diagnosis.linear:
        search.descent = Descent.at(oracle.space, after.point)
    at_rest = full_fidelity and after is before and search.descent.at_rest(oracle, after)
    return Finding(Event.AT_REST if at_rest else None, after, "the descent has come to rest")


def _continue(oracle: Oracle, search: Search, finding: Finding) -> Steps[tuple[Measurement, bool]]:
    continuation = search.continuation
    rewinds = continuation.horizon.rewinds
    before = finding.incumbent
    after, full_fidelity = yield from continuation.advance(
        oracle, before, finding.reduction, search.step_scales
    )
    if after.fidelity != before.fidelity:
        log.debug("The fidelity is now %s.", after.fidelity)
    jumped = after.point is not before.point
    search.improved |= jumped
    if jumped or continuation.horizon.rewinds > rewinds:
        search.stalls = 0
    return after, full_fidelity


def _measure_gap(oracle: Oracle, search: Search, finding: Finding) -> Steps[Finding]:
    return (yield from gap.measure(oracle, search.descent, finding.incumbent, search.stalls))


def _check(oracle: Oracle, search: Search, claim: Finding) -> Steps[Finding]:
    for check in checks.CHECKS:
        claim = yield from check(oracle, search, claim)
        if claim.event is not Event.MINIMUM:
            return claim
    return claim._replace(event=Event.ENDED, note="it has passed every check")


def _stall(oracle: Oracle, search: Search, finding: Finding) -> Steps[Finding]:
    incumbent = finding.incumbent
    horizon = search.continuation.horizon
    search.stalls += 1
    if search.evolving and incumbent.point is not search.evolution.strategy.mean:
        search.evolution.move_to(incumbent)
    if search.stalls <= constants.PATIENCE:
        return Finding(None, incumbent)
    if not (search.evolving or oracle.diagnosis.nondeterministic):
        return Finding(Event.ROUGH, incumbent, "it is at a kink or a cliff")
    strategy = search.evolution.strategy
    lasting = horizon.frozen and horizon.tail > constants.LASTING_TAIL + horizon.tail_error
    if search.evolving and not (incumbent.finite and strategy.median_cost < math.inf):
        ever_finite = strategy.informative or np.isfinite(incumbent.costs).any()
        reason = "failing" if ever_finite else "infinite"
    elif lasting and not incumbent.fidelity.asinh_scale:
        reason = "lasting"
    elif oracle.max_samples == 1 and search.stalls == constants.PATIENCE + 1:
        return Finding(Event.MINIMUM, incumbent, "it is for the checks to say", reason="flat")
    else:
        reason = "noisy"
    return Finding(Event.ENDED, incumbent, "it keeps stalling", reason=reason)
    yield


def _refine(oracle: Oracle, search: Search, finding: Finding) -> Steps[Finding]:
    incumbent = finding.incumbent
    if finding.horizon:
        incumbent = yield from search.continuation.extend_to(oracle, incumbent, finding.horizon)
    incumbent = yield from search.continuation.resample(oracle, incumbent, finding.n_samples)
    if search.evolving:
        search.evolution.move_to(incumbent)
        if finding.failed_check:
            search.evolution.double_samples(oracle)
    if finding.failed_check or finding.horizon:
        return Finding(Event.STALL, incumbent, "a check has failed")
    search.stalls = 0
    return Finding(None, incumbent)


def _switch_to_evolution(oracle: Oracle, search: Search, finding: Finding) -> Steps[Finding]:
    incumbent = finding.incumbent
    driven = oracle.diagnosis.driven and oracle.diagnosis.uses_horizon
    if driven and incumbent.horizon < 1 and not search.improved:  # It may show nothing yet.
        incumbent = yield from search.continuation.extend_to(oracle, incumbent, 1.0)
    search.incumbent = incumbent
    _start_evolving(oracle, search, scaled=search.improved and finding.event is Event.ROUGH)
    return Finding(None, incumbent)


def _too_noisy(oracle: Oracle, search: Search, finding: Finding) -> Steps[Finding]:
    if finding.incumbent.fidelity.state_scale == 1 or not search.continuation.settled:
        return (yield from _switch_to_evolution(oracle, search, finding))
    oracle.diagnosis.linear = False  # Small states may be lost in a solver's own tolerance.
    oracle.diagnosis.note_noise(constants.MIN_NOISE)
    return Finding(None, (yield from search.continuation.enlarge(oracle, finding.incumbent)))


def _start_evolving(oracle: Oracle, search: Search, scaled: bool) -> None:
    basis = search.descent.basis if scaled else None
    evolution = Evolution.at(oracle.space, search.incumbent.point, basis)
    search.evolution = evolution.after(search.evolution, search.improved)
    search.evolving = True
    search.stalls = 0


def _evolve(oracle: Oracle, search: Search) -> Steps[Finding]:
    evolution = search.evolution
    horizon = search.continuation.horizon
    before = search.incumbent
    best, cost = yield from evolution.step(oracle, before)
    if evolution.strategy.informative and not search.improved:
        if not oracle.info.timed:
            search.improved = True
        elif cost < before.cost:
            return (yield from _begin_again(oracle, search, best))
    if not evolution.check_is_due:
        return Finding(None, before)
    wanted = min(constants.CHECK_SAMPLES_FACTOR * evolution.n_samples, oracle.samples.requested)
    n_samples = max(before.n_samples, min(wanted, oracle.max_samples))
    fidelity = before.fidelity._replace(n_samples=n_samples)
    incumbent = yield from oracle.at(evolution.strategy.mean, fidelity)
    if oracle.info.timed:
        incumbent = yield from evolution.leave_plateau(oracle, incumbent)
    if evolution.has_progressed(oracle, incumbent):
        if (
            incumbent.log_cost < before.log_cost - constants.SLOW_REDUCTION
            and horizon.forced_extensions
        ):
            incumbent = yield from horizon.shorten(oracle, incumbent)
        return Finding(None, incumbent)
    if not incumbent.finite:
        evolution.double_samples(oracle)
        return Finding(Event.STALL, incumbent, "some rollouts keep failing")
    if not evolution.strategy.informative:
        return (yield from _nothing_changes(oracle, search, incumbent))
    incumbent = initialisation.with_asinh_scale(oracle, incumbent)
    incumbent, full_fidelity = yield from _continue(oracle, search, Finding(None, incumbent))
    evolution.move_to(incumbent)
    if not full_fidelity:
        return Finding(None, incumbent)
    if evolution.is_flat:
        return Finding(Event.FLAT, incumbent, "the gains around it are alike")
    evolution.double_samples(oracle)
    return Finding(Event.STALL, incumbent, "evolution makes no progress")


def _begin_again(oracle: Oracle, search: Search, point: Vector) -> Steps[Finding]:
    """The first gain lay on a plateau or failed, so nothing that was learned there can stand."""
    log.debug("The search begins again, from the first better gain.")
    better = yield from oracle.at(point, search.incumbent.fidelity)
    point = (yield from search.evolution.leave_plateau(oracle, better)).point
    vars(search.diagnosis).update(vars(Diagnosis()))  # In place, since the oracle holds it too.
    search.continuation = Continuation(point)
    search.descent = Descent.at(oracle.space, point)
    search.incumbent = Measurement(point, search.incumbent.fidelity)
    search.evolving = False
    search.improved = True
    search.stalls = 0
    yield from begin(oracle, search)
    return Finding(None, search.incumbent)


def _nothing_changes(oracle: Oracle, search: Search, incumbent: Measurement) -> Steps[Finding]:
    longer = min(constants.FAR * incumbent.horizon, constants.MAX_IDLE_HORIZON, oracle.max_horizon)
    can_extend = oracle.diagnosis.uses_horizon and longer > incumbent.horizon
    if can_extend and not search.continuation.settled:
        incumbent = yield from search.continuation.extend_to(oracle, incumbent, longer)
        search.incumbent = incumbent
        _start_evolving(oracle, search, scaled=False)
    elif search.evolution.strategy.generation > constants.MAX_IDLE_GENERATIONS:
        return Finding(Event.ENDED, incumbent, "no gain changes the cost", reason="constant")
    return Finding(None, incumbent)


def _switch_to_descent(oracle: Oracle, search: Search, finding: Finding) -> Steps[Finding]:
    """A narrow valley looks flat too, and gradients would show it."""
    incumbent = finding.incumbent
    if abs(incumbent.log_cost - search.evolved_log_cost) < oracle.tolerance:
        return Finding(Event.MINIMUM, incumbent, "it is flat again", reason="flat")
    first = yield from oracle.at(search.evolution.first_mean, incumbent.fidelity)
    if first.log_cost < incumbent.log_cost - oracle.random_margin(incumbent):
        incumbent = first
    oracle.diagnosis.note_noise(constants.MIN_NOISE)
    search.descent = Descent(search.evolution.strategy.covariance_factor, incumbent)
    search.evolving = False
    search.evolved_log_cost = incumbent.log_cost
    search.stalls = 0
    return Finding(None, incumbent)


def _end(oracle: Oracle, search: Search, finding: Finding) -> Steps[Finding]:
    incumbent = finding.incumbent
    final = finding.validation
    if final and oracle.samples.fixed:  # The problem is that of its own sample, over all time.
        horizon = incumbent.horizon
        if oracle.info.timed and not search.continuation.horizon.frozen:
            horizon *= constants.FAR
        later = yield from oracle.again(incumbent, horizon=min(horizon, oracle.max_horizon))
        final = later if later.finite else incumbent
    search.termination = Termination(finding.reason, finding.bound, idle=finding.idle)
    if final:
        cost, error = oracle.estimate(final)
        search.termination = search.termination._replace(
            cost=cost, error=error, n_samples=final.n_samples
        )
    search.evolution.move_to(incumbent)
    return Finding(None, incumbent)


def _is_zero(oracle: Oracle, search: Search, incumbent: Measurement) -> bool:
    """Whether the cost has fallen to nothing, and not just from an unstable gain's."""
    first = abs(oracle.diagnosis.first_cost) * incumbent.fidelity.state_scale**2
    if oracle.diagnosis.stochastic or not abs(incumbent.cost) < constants.ZERO_COST * first:
        return False
    size = np.abs([incumbent.point, search.continuation.initial_point]).max()
    return bool(
        not incumbent.cost or search.descent.scales.min() < constants.COLLAPSED_BASIS * size
    )


def _check_zero(oracle: Oracle, search: Search, incumbent: Measurement) -> Steps[Finding]:
    """Over a simulator's first step or two, some gain can cancel any cost."""
    far = min(max(constants.FAR * incumbent.horizon, constants.USUAL_HORIZON), oracle.max_horizon)
    later = yield from oracle.again(incumbent, horizon=far)
    if abs(later.cost) < constants.LATER_ZERO_COST * abs(oracle.diagnosis.first_cost):
        # No share of a cost of zero can be told, so the other checks have nothing to say.
        claim = Finding(Event.MINIMUM, later, "the cost is zero", reason="smooth")
        claim = yield from verification.passes_the_final_check(oracle, search, claim)
        if claim.event is not Event.MINIMUM:
            return claim
        return claim._replace(event=Event.ENDED, validation=claim.incumbent)
    in_logs = incumbent.fidelity._replace(asinh_scale=0.0)
    initial = Measurement(search.continuation.initial_point, in_logs)
    search.descent = Descent.at(oracle.space, initial.point)
    oracle.diagnosis.note_noise(constants.MIN_NOISE)
    longer = min(max(constants.FAR * incumbent.horizon, 1), far)
    return Finding(Event.REFINE, initial, "the cost was zero only at first", horizon=longer)


_NEXT: dict[Event, Callable[[Oracle, Search, Finding], Steps[Finding]]] = {
    Event.PROGRESS: _advance,
    Event.AT_REST: _measure_gap,
    Event.MINIMUM: _check,
    Event.STALL: _stall,
    Event.REFINE: _refine,
    Event.ROUGH: _switch_to_evolution,
    Event.NOISY: _too_noisy,
    Event.FLAT: _switch_to_descent,
    Event.ENDED: _end,
}
