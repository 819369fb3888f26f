"""What a gain must pass before it is called converged.

Each check is given the claim so far. It returns that claim, perhaps amended, or another finding:
a better gain, a higher fidelity, or an ending.
"""

from collections.abc import Callable

import numpy as np

from azopg_jax.methods.base import Steps
from azopg_jax.methods.costs_only import constants, far_probes, tails, verification
from azopg_jax.methods.costs_only.events import Event, Finding
from azopg_jax.methods.costs_only.measurement import Fidelity, Measurement
from azopg_jax.methods.costs_only.oracle import Oracle
from azopg_jax.methods.costs_only.samples import UNEXCITED
from azopg_jax.methods.costs_only.state import Search
from azopg_jax.methods.shared import statistics
from azopg_jax.methods.shared.constants import RARE_EVENT_SAMPLES

Check = Callable[[Oracle, Search, Finding], Steps[Finding]]


def validation_fidelity(oracle: Oracle, search: Search, incumbent: Measurement) -> Fidelity:
    """With initial states that the gain has not been fitted to, unless there are no others."""
    n_samples = oracle.samples.for_validation(incumbent.n_samples)
    if oracle.max_samples == 1 and oracle.samples.source.table is None:
        n_samples = constants.SAMPLES_IF_ALIKE
    elif oracle.is_exact(4 * n_samples):
        return incumbent.fidelity._replace(n_samples=oracle.max_samples)
    return incumbent.fidelity._replace(n_samples=n_samples, stream=1 + search.stalls)


def no_better_gain_was_measured(oracle: Oracle, search: Search, claim: Finding) -> Steps[Finding]:
    best = oracle.evaluations.best(claim.incumbent.fidelity)
    if best is None or oracle.diagnosis.nondeterministic:
        return claim
    better = far_probes.is_better(oracle, claim.incumbent, best, oracle.tolerance)
    return Finding(Event.STALL, best, "a better gain was measured") if better else claim
    yield


def none_lies_further_off(oracle: Oracle, search: Search, claim: Finding) -> Steps[Finding]:
    """Friction or a dead zone may hide a better gain behind a ridge."""
    if claim.reason != "smooth" and oracle.max_samples > 1:  # CMA-ES has sampled there.
        return claim
    incumbent = claim.incumbent
    scales = search.descent.scales
    idle = (np.abs(oracle.space.entries(incumbent.point)) < constants.IDLE_GAIN * scales).all()
    if not (oracle.diagnosis.nonlinear_or_driven or idle):
        return claim
    better = yield from search.continuation.sweep(oracle, incumbent, scales, oracle.tolerance)
    return Finding(Event.STALL, better, "a better gain lies further off") if better else claim


def is_on_its_active_bounds(oracle: Oracle, search: Search, claim: Finding) -> Steps[Finding]:
    space = oracle.space
    incumbent = claim.incumbent
    for bounds in (space.low, space.high):
        entries = space.entries(incumbent.point)
        reach = space.changes(incumbent.point, constants.NEAR_A_BOUND * search.step_scales)
        near = np.abs(entries - bounds) <= reach
        for entry in np.flatnonzero(near & (entries != bounds)):
            point = incumbent.point.copy()
            point[entry] = space.points(np.where(near, bounds, entries))[entry]
            on_bound = yield from oracle.at(point, incumbent.fidelity)
            if on_bound.log_cost <= incumbent.log_cost + constants.SIGNIFICANCE * oracle.noise(
                incumbent
            ):
                incumbent = on_bound
    return claim._replace(incumbent=incumbent)


def has_met_rare_events(oracle: Oracle, search: Search, claim: Finding) -> Steps[Finding]:
    """However alike the costs of a few seeds are."""
    enough = min(oracle.max_samples, RARE_EVENT_SAMPLES)
    if not oracle.info.seeded or claim.incumbent.n_samples >= enough:
        return claim
    return Finding(Event.REFINE, claim.incumbent, "the seeds are too few", n_samples=enough)
    yield


def works_from_fresh_states(oracle: Oracle, search: Search, claim: Finding) -> Steps[Finding]:
    incumbent = claim.incumbent
    fresh = yield from oracle.at(incumbent.point, validation_fidelity(oracle, search, incumbent))
    if fresh.finite:
        unforeseen = oracle.diagnosis.note_sample(fresh.costs)
        rare = claim.reason == "flat" and statistics.has_outliers(fresh.costs, oracle.tolerance)
        if not (unforeseen or rare):
            return claim._replace(validation=fresh)
    note = "fresh initial states cost more"
    return Finding(
        Event.REFINE, incumbent, note, n_samples=2 * incumbent.n_samples, failed_check=True
    )


def costs_little_later_on(oracle: Oracle, search: Search, claim: Finding) -> Steps[Finding]:
    incumbent = claim.incumbent
    horizon = search.continuation.horizon
    fresh = claim.validation
    if not (fresh and oracle.info.timed and incumbent.horizon < oracle.max_horizon):
        return claim
    few = (
        fresh.n_samples
        if oracle.compiled
        else max(oracle.info.initial_states.n, constants.TAIL_SAMPLES)
    )
    costs = fresh.costs[: min(few, oracle.max_samples)]
    fresh = Measurement.of(incumbent.point, fresh.fidelity._replace(n_samples=len(costs)), costs)
    check = tails.of_a_lasting_state if horizon.frozen else tails.of_a_settled_state
    tail = yield from check(oracle, horizon, fresh)
    n_samples = incumbent.n_samples
    if n_samples < oracle.samples.requested:
        n_samples *= 2
    if tail.reason == "unstable" and incumbent.n_samples < min(n_samples, oracle.max_samples):
        return Finding(Event.REFINE, incumbent, "fresh states are unstable", n_samples=n_samples)
    if tail.horizon > incumbent.horizon:
        note = "it costs more later on"
        return Finding(Event.REFINE, incumbent, note, horizon=tail.horizon, n_samples=n_samples)
    return claim._replace(bound=claim.bound + tail.share, reason=tail.reason or claim.reason)


def hides_no_mode(oracle: Oracle, search: Search, claim: Finding) -> Steps[Finding]:
    """Some small state that a singular covariance never gives may fail to die out."""
    incumbent = claim.incumbent
    n_samples = oracle.samples.n_unexcited
    if not (n_samples and oracle.chooses_horizon) or search.continuation.horizon.frozen:
        return claim
    horizon = constants.FAR**2 * incumbent.horizon
    near = yield from oracle.again(
        incumbent, horizon=horizon, stream=UNEXCITED, n_samples=n_samples
    )
    far = yield from oracle.again(near, horizon=constants.FAR * near.horizon)
    if (
        far.finite
        and (np.abs(far.costs) <= constants.HIDDEN_MODE_GROWTH * np.abs(near.costs)).all()
    ):
        return claim
    return Finding(Event.REFINE, incumbent, "a state never dies out", horizon=4 * incumbent.horizon)


CHECKS: tuple[Check, ...] = (
    no_better_gain_was_measured,
    none_lies_further_off,
    is_on_its_active_bounds,
    verification.passes_the_final_check,
    has_met_rare_events,
    works_from_fresh_states,
    costs_little_later_on,
    hides_no_mode,
)
