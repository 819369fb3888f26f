"""Which gain a run returns, and what its cost is said to be, in the rollouts that are left."""

import math

import numpy as np

from azopg_jax.methods.base import Conclusion, Points, Steps, Vector
from azopg_jax.methods.costs_only import checks, constants
from azopg_jax.methods.costs_only.measurement import Fidelity, Measurement
from azopg_jax.methods.costs_only.oracle import Oracle
from azopg_jax.methods.costs_only.state import Search
from azopg_jax.methods.shared import endings, statistics
from azopg_jax.status import Ending


def rollouts_wanted(oracle: Oracle, search: Search, usual: int) -> int:
    """To compare the gain with the initial one."""
    extra = constants.FAR_COMPARISON_CALLS * oracle.chooses_horizon
    if _have_drifted(oracle, search, search.incumbent.point).any():
        extra += 2
    if oracle.is_exact(constants.COMPARISON_SAMPLES):
        return 3 * oracle.max_samples + extra
    return max(2 * max(oracle.samples.source.group, constants.COMPARISON_SAMPLES) + extra, usual)


def conclude(oracle: Oracle, search: Search, ending: Ending, allowance: float) -> Steps[Conclusion]:
    termination = search.termination
    space = oracle.space
    initial = space.point(oracle.info.initial_parameters)
    fidelity = _final_fidelity(oracle, search)
    points = np.vstack([*_candidates(oracle, search, ending), initial])
    idle = tuple(termination.idle.tolist())
    made_before = len(oracle.evaluations.made)
    checked = not math.isnan(termination.cost)
    if not checked and allowance >= rollouts_wanted(oracle, search, 0):
        points[0], idle = yield from _without_idle(oracle, search, points[0], fidelity)
    left = allowance - _spent(oracle, made_before)
    compares_later = oracle.chooses_horizon and not checked
    kept = constants.FAR_COMPARISON_CALLS if compares_later else 0
    if left < kept + 2:  # The comparison at the usual horizon comes first.
        kept = 0
    chosen = yield from _choose(oracle, points, fidelity, left - kept, checked)
    if chosen and kept and (yield from _loses_later(oracle, chosen, initial)):
        left = allowance - _spent(oracle, made_before)
        affordable = _affordable(oracle, initial[None], chosen.fidelity, left)
        if not affordable.n_samples:
            return Conclusion(ending, oracle.info.initial_parameters)
        chosen = yield from oracle.at(initial, affordable)
    if chosen is None:
        ending = yield from _stable_or_not(oracle, search, ending, 0)
        cost = termination.cost
        if oracle.info.seeded:
            ending = endings.from_fresh_seeds(
                ending, cost, termination.error, termination.n_samples
            )
        return Conclusion(ending, space.parameters(points[0]), cost, termination.error, idle=idle)
    cost, error = oracle.estimate(chosen)
    n_samples = chosen.n_samples
    if not np.array_equal(chosen.point, points[0]):
        idle = ()
    if np.array_equal(chosen.point, search.incumbent.point) and checked:
        cost = termination.cost
        error = termination.error
        n_samples = termination.n_samples
    elif ending.status == "converged" and np.array_equal(chosen.point, initial):
        by_chance = 3 * np.nan_to_num(math.hypot(error, termination.error))
        if not cost >= termination.cost - oracle.tolerance * abs(cost) - by_chance:
            message = "It found a local minimum that is worse than the initial gain, which is kept."
            ending = Ending("stopped", message)
    left = allowance - _spent(oracle, made_before)
    ending = yield from _stable_or_not(oracle, search, ending, left)
    if math.isinf(cost) and ending.status == "stopped":
        ending = ending.adding("The gain fails from some initial states.")
    elif oracle.info.seeded:
        ending = endings.from_fresh_seeds(ending, cost, error, n_samples)
    elif math.isfinite(cost) and math.isnan(error):
        ending = ending.adding(f"Its cost is from only {n_samples} rollouts, so may be far off.")
    for_all_time = ending.status == "converged" and not search.continuation.horizon.frozen
    if oracle.chooses_horizon and not for_all_time and "up to t" not in ending.message:
        depends = "depends on the horizon, and is" if ending.status == "converged" else "is"
        ending = ending.adding(f"The cost {depends} that up to t = {fidelity.horizon:.6g}.")
    return Conclusion(ending, space.parameters(chosen.point), cost, error, idle=idle)


def _have_drifted(oracle: Oracle, search: Search, point: Vector) -> np.ndarray:
    """The entries whose steps have grown as they do where nothing changes the cost."""
    guess = oracle.info.initial_parameters[oracle.info.free]
    far = constants.DRIFT * np.maximum(np.abs(guess), 1)
    moved = oracle.space.entries(point) != guess
    return np.asarray(moved & (oracle.space.changes(point, search.step_scales) > far))


def _without_idle(
    oracle: Oracle, search: Search, point: Vector, fidelity: Fidelity
) -> Steps[tuple[Vector, tuple[int, ...]]]:
    """For a run whose budget has ended before the final check could find them."""
    drifted = _have_drifted(oracle, search, point)
    if drifted.any():
        reset = np.where(drifted, oracle.space.point(oracle.info.initial_parameters), point)
        before, after = yield from oracle.costs(
            np.array([point, reset]), fidelity._replace(n_samples=1)
        )
        if before[0] == after[0] < math.inf:
            return reset, tuple(oracle.info.free[drifted].tolist())
    return point, ()


def _spent(oracle: Oracle, made_before: int) -> int:
    return sum(len(made.costs) for made in oracle.evaluations.made[made_before:])


def _final_fidelity(oracle: Oracle, search: Search) -> Fidelity:
    horizon = search.incumbent.horizon
    if oracle.max_horizon < math.inf:
        horizon = oracle.max_horizon
    elif not (search.termination.reason or search.continuation.settled):
        horizon *= constants.COMPARISON_HORIZON
    fidelity = checks.validation_fidelity(oracle, search, search.incumbent)
    fidelity = fidelity._replace(horizon=horizon, state_scale=1.0)
    return fidelity._replace(n_samples=1, stream=0) if oracle.max_samples == 1 else fidelity


def _candidates(oracle: Oracle, search: Search, ending: Ending) -> list[np.ndarray]:
    """In order of preference."""
    incumbent = search.incumbent
    evolution = search.evolution
    initial = oracle.space.point(oracle.info.initial_parameters)
    if search.termination.reason == "runaway":
        return [initial]
    points = [incumbent.point]
    if search.evolving and ending.status != "converged":
        mean = evolution.strategy.mean
        safer = [initial + share * (mean - initial) for share in constants.BACK_FROM_A_CLIFF]
        points = [mean, evolution.mean_at_last_progress, evolution.first_mean, *safer]
    best = oracle.evaluations.best(incumbent.fidelity)
    if best and best.log_cost < incumbent.log_cost and not oracle.diagnosis.nondeterministic:
        exact = oracle.is_exact(incumbent.n_samples)
        if not search.termination.reason and (exact or not search.evolving):
            points.insert(0, best.point)
        elif exact and not (oracle.chooses_horizon or len(search.termination.idle)):
            # Otherwise only the checked gain is known to last, or has its idle entries reset.
            points.append(best.point)
    return list({point.tobytes(): point for point in points}.values())


def _choose(
    oracle: Oracle, points: Points, fidelity: Fidelity, allowance: float, checked: bool
) -> Steps[Measurement | None]:
    """The last point is the initial gain. None if not even the first can be compared with it."""
    group = oracle.samples.source.group
    whole_frames = -(-constants.COMPARISON_SAMPLES // group) * group
    screening = fidelity._replace(n_samples=min(fidelity.n_samples, whole_frames))
    while len(points) > 2 and oracle.calls_for(points, screening) > allowance:
        points = np.delete(points, -2, axis=0)
    screening = _affordable(oracle, points, screening, allowance)
    if not screening.n_samples:
        return None
    allowance -= oracle.calls_for(points, screening)
    costs = yield from oracle.costs(points, screening)
    logs = screening.log_costs(costs)
    finalists = [i for i, each in enumerate(logs) if not i or each < logs[0] + constants.CLOSE_LEAD]
    # A gain that was fitted to one or two initial states can lead on one or two more by chance.
    enough = min(fidelity.n_samples, group if group > 1 else constants.COMPARISON_SAMPLES)
    clear_lead = logs[-1] - logs.min() > constants.CLEAR_LEAD or not logs[-1] < math.inf
    if screening.n_samples < enough and not (checked or clear_lead):
        finalists = [len(points) - 1]
    has_initial = finalists[-1] == len(points) - 1
    points = points[finalists]
    costs = costs[finalists]
    if not (checked and finalists == [0]):
        # Costs that repeat are answered from memory, and random ones must be kept.
        first = screening.n_samples if oracle.diagnosis.nondeterministic else 0
        whole = _affordable(oracle, points, fidelity, allowance + first * len(points))
        costs = np.hstack([costs[:, :first], (yield from oracle.costs(points, whole, first))])
    whole = screening._replace(n_samples=costs.shape[1])
    if oracle.is_exact(whole.n_samples) and np.isfinite(costs).all():
        best = int(whole.log_costs(costs).argmin())
    else:
        best = statistics.best_of(costs, ends_with_initial=has_initial)
    return Measurement.of(points[best], whole, costs[best])


def _loses_later(oracle: Oracle, chosen: Measurement, initial: Vector) -> Steps[bool]:
    """A gain that is slightly unstable can be the cheaper one for a long time."""
    if np.array_equal(chosen.point, initial):
        return False
    far = chosen.fidelity._replace(horizon=constants.FAR * chosen.horizon, n_samples=1)
    own, guess = yield from oracle.costs(np.array([chosen.point, initial]), far)
    return bool(own[0] > guess[0] and own[0] > constants.FAR**2 * abs(chosen.costs[0]))


def _affordable(oracle: Oracle, points: Points, fidelity: Fidelity, allowance: float) -> Fidelity:
    """With as much of its sample as that allows, in whole frames if it allows one."""
    count = fidelity.n_samples
    group = oracle.samples.source.group
    while count and oracle.calls_for(points, fidelity._replace(n_samples=count)) > allowance:
        count -= 1 if count <= group else count % group or group
    return fidelity._replace(n_samples=count)


def _stable_or_not(
    oracle: Oracle, search: Search, ending: Ending, allowance: float
) -> Steps[Ending]:
    """A run has `diverged` only if its initial gain is seen to be unstable too."""
    unfinished = not search.termination.reason and ending.status == "stopped"
    steep = constants.STEEP_TAIL / 2 < search.continuation.horizon.tail < math.inf
    if not (search.termination.reason == "unstable" or (unfinished and steep)):
        return ending
    unstable = not unfinished
    if allowance >= constants.STABILITY_PROBES:
        unstable = yield from _initial_gain_is_unstable(oracle, search.incumbent.fidelity)
    if unfinished:
        ending = ending.adding("No gain had been shown to stabilise the plant yet.")
    return ending._replace(status="diverged" if unstable else "stopped")


def _initial_gain_is_unstable(oracle: Oracle, fidelity: Fidelity) -> Steps[bool]:
    initial = oracle.space.point(oracle.info.initial_parameters)
    far = min(constants.STABILITY_HORIZON * fidelity.horizon, oracle.max_horizon)
    later = yield from oracle.at(initial, Fidelity(far, asinh_scale=fidelity.asinh_scale))
    if not later.finite:
        return True
    tails = []
    for _ in range(constants.STABILITY_PROBES - 1):
        earlier = yield from oracle.again(later, horizon=later.horizon / 2)
        tails.append(later.log_cost - earlier.log_cost)
        later = earlier
    return all(tail > constants.STEEP_TAIL for tail in tails)
