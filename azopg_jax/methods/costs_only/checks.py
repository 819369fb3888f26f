"""What a gain must pass before it is called converged.

Each check is given the claim so far. It returns that claim, perhaps amended, or another finding:
a better gain, a harder objective, or an ending.
"""

from collections.abc import Callable

import numpy as np

from azopg_jax.methods.base import Steps
from azopg_jax.methods.costs_only import tails, walk
from azopg_jax.methods.costs_only.diagnosis import SURE
from azopg_jax.methods.costs_only.events import Event, Finding
from azopg_jax.methods.costs_only.objective import Measured, Objective
from azopg_jax.methods.costs_only.oracle import Oracle
from azopg_jax.methods.costs_only.samples import HIDDEN
from azopg_jax.methods.costs_only.state import Search
from azopg_jax.methods.costs_only.walk import FAR
from azopg_jax.methods.shared import trials

Check = Callable[[Oracle, Search, Finding], Steps[Finding]]

_IDLE_GAIN = 0.1
"""A gain within this share of its axes from zero may be one that a dead zone hides all from."""
_KINK_RADIUS, _KINK_SHARE = 0.1, 0.1
"""At a kink, the rise at this radius is less than this share of what the curvature says."""
_NEAR_A_BOUND = 2.0
_ALIKE_STARTS, _FAR_STARTS = 4, 8
_DIES_OUT = 1.01
"""The most by which a longer horizon then multiplies the cost."""


def fresh(oracle: Oracle, search: Search, here: Measured) -> Objective:
    """With starts that the gain has not been fitted to, unless there are no others."""
    count = oracle.samples.fresh(len(here.costs))
    if oracle.most_starts == 1 and oracle.samples.source.table is None:
        count = _ALIKE_STARTS
    elif oracle.is_exact(4 * count):
        return here.objective._replace(count=oracle.most_starts)
    return here.objective._replace(count=count, stream=1 + search.stalls)


def no_better_gain_was_measured(oracle: Oracle, search: Search, claim: Finding) -> Steps[Finding]:
    best = oracle.evaluations.best(claim.here.objective)
    if best is None or oracle.known.random:
        return claim
    better = walk.is_better(oracle, claim.here, best, oracle.tolerance)
    return Finding(Event.STALL, best, "a better gain was measured") if better else claim
    yield


def none_lies_further_off(oracle: Oracle, search: Search, claim: Finding) -> Steps[Finding]:
    here, descent, continuation = claim.here, search.descent, search.continuation
    if claim.outcome != "smooth" and oracle.most_starts > 1:  # Evolution has looked there.
        return claim
    better = yield from walk.look(
        oracle, continuation.horizon, here, descent.axes, oracle.tolerance
    )
    idle = (np.abs(oracle.space.entries(here.point)) < _IDLE_GAIN * descent.scales).all()
    if not better and (oracle.known.unlike_lqr or idle):  # Friction or a dead zone may hide one.
        better = yield from continuation.walk(oracle, here, descent.scales, oracle.tolerance)
    return Finding(Event.STALL, better, "a better gain lies further off") if better else claim


def is_no_kink(oracle: Oracle, search: Search, claim: Finding) -> Steps[Finding]:
    """Many starts smooth kinks out. From one, as in a step response, they can pass for minima."""
    here, axes, tolerance = claim.here, search.descent.axes.T, oracle.tolerance
    if claim.outcome != "smooth" or oracle.most_starts > 1:
        return claim
    if abs(here.level - search.evolved_to) < tolerance:
        # Where slopes had failed, no curvature bounds the gap.
        return claim._replace(outcome="flat")
    if oracle.known.noise <= _KINK_SHARE * tolerance:
        costs = yield from oracle.near(here, here.point + _KINK_RADIUS * np.vstack([axes, -axes]))
        if here.rises(costs).reshape(2, -1).mean(axis=0).min() >= _KINK_SHARE * _KINK_RADIUS**2 / 2:
            return claim
    return Finding(Event.ROUGH, here, "it is at a kink")


def is_on_the_bounds_that_hold_it(oracle: Oracle, search: Search, claim: Finding) -> Steps[Finding]:
    space, here = oracle.space, claim.here
    scales = np.linalg.norm((search.evolution if search.evolving else search.descent).axes, axis=1)
    for bounds in (space.low, space.high):
        entries = space.entries(here.point)
        near = np.abs(entries - bounds) <= space.changes(here.point, _NEAR_A_BOUND * scales)
        for entry in np.flatnonzero(near & (entries != bounds)):
            point = here.point.copy()
            point[entry] = space.points(np.where(near, bounds, entries))[entry]
            there = yield from oracle.at(point, here.objective)
            here = there if there.level <= here.level + SURE * oracle.noise(here) else here
    return claim._replace(here=here)


def works_from_fresh_starts(oracle: Oracle, search: Search, claim: Finding) -> Steps[Finding]:
    here = claim.here
    found = yield from oracle.at(here.point, fresh(oracle, search, here))
    unforeseen = found.sound and oracle.known.note_starts(found.costs)
    rare = (
        claim.outcome == "flat"
        and found.sound
        and trials.has_outliers(found.costs, oracle.tolerance)
    )
    if unforeseen or rare or not found.sound:
        return Finding(
            Event.HARDER, here, "fresh starts cost more", count=2 * len(here.costs), fails=True
        )
    return claim._replace(fresh=found)


def costs_little_later_on(oracle: Oracle, search: Search, claim: Finding) -> Steps[Finding]:
    here, horizon, found = claim.here, search.continuation.horizon, claim.fresh
    if not (found and oracle.info.timed and here.horizon < oracle.longest):
        return claim
    few = len(found.costs) if oracle.compiled else max(oracle.info.starts.n, _FAR_STARTS)
    costs = found.costs[: min(few, oracle.most_starts)]
    found = Measured.of(here.point, found.objective._replace(count=len(costs)), costs)
    look = tails.of_a_lasting_state if horizon.frozen else tails.of_a_settled_state
    longer, share, outcome = yield from look(oracle, horizon, found)
    count = len(here.costs) * (2 if len(here.costs) < oracle.samples.usual else 1)
    if outcome == "unstable" and len(here.costs) < min(count, oracle.most_starts):
        return Finding(Event.HARDER, here, "fresh starts are unstable", count=count)
    if longer > here.horizon:
        return Finding(Event.HARDER, here, "it costs more later on", horizon=longer, count=count)
    return claim._replace(bound=claim.bound + share, outcome=outcome or claim.outcome)


def hides_no_mode(oracle: Oracle, search: Search, claim: Finding) -> Steps[Finding]:
    """Some small state that a singular covariance never gives may fail to die out."""
    here, hidden = claim.here, oracle.samples.hidden
    if not (hidden and oracle.open_ended) or search.continuation.horizon.frozen:
        return claim
    near = yield from oracle.again(here, horizon=FAR**2 * here.horizon, stream=HIDDEN, count=hidden)
    far = yield from oracle.again(near, horizon=FAR * near.horizon)
    if far.sound and (np.abs(far.costs) <= _DIES_OUT * np.abs(near.costs)).all():
        return claim
    return Finding(Event.HARDER, here, "a state never dies out", horizon=4 * here.horizon)


CHECKS: tuple[Check, ...] = (
    no_better_gain_was_measured,
    none_lies_further_off,
    is_no_kink,
    is_on_the_bounds_that_hold_it,
    works_from_fresh_starts,
    costs_little_later_on,
    hides_no_mode,
)
