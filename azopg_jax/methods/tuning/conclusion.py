"""When a tuning ends, and what its result says of its parameters."""

import math
from typing import NamedTuple

import numpy as np

from azopg_jax.methods.base import Conclusion, Vector
from azopg_jax.methods.shared import endings, statistics
from azopg_jax.methods.tuning import constants, fallback_stage, idle, repeats
from azopg_jax.methods.tuning.config import Config
from azopg_jax.methods.tuning.state import FEW_SEEDS, Noise, Stage, TunerState
from azopg_jax.status import RUNAWAY, Ending

_NOTHING_FINITE = Ending(
    "diverged",
    "No cost was finite. Give a start that works, or charge a finite cost for a failure, which is "
    "less the later it comes.",
)

_NEVER_INSIDE = "A constraint has never been below zero. If it is an equality, allow it a band."


class CostEstimate(NamedTuple):
    cost: float
    error: float
    constraints: np.ndarray
    """The worst that each has been."""
    n_fresh: int = 0
    """The trials that it is from, if the parameters were not chosen on them."""


def estimate(config: Config, state: TunerState, parameters: Vector) -> CostEstimate | None:
    """From the trials of those parameters, if there are any."""
    log = state.log
    trials = np.flatnonzero(log.at(parameters) & ~log.pending & ~log.outdated)
    if not len(trials):
        return None
    worst = log.values[trials, 1:].max(axis=0)
    if not repeats.is_random(config, state):
        error = 0.0 if state.noise == Noise.NONE else math.nan
        return CostEstimate(float(log.costs[trials[0]]), error, worst)
    # The trials that the parameters were chosen on were lucky.
    fresh = trials[repeats.fresh(config, log)[trials]]
    if not len(fresh):
        return CostEstimate(float(log.costs[trials[-1]]), math.nan, worst)
    return CostEstimate(*statistics.estimate(log.costs[fresh]), worst, len(fresh))


def ending(config: Config, state: TunerState) -> Ending | None:
    """The tuning's own reason to end, if it has one."""
    if state.fault:
        return Ending("failed", state.fault)
    costs = state.log.costs
    finite = costs[np.isfinite(costs)]
    if not len(finite):
        return _NOTHING_FINITE if np.isinf(costs).sum() >= constants.MAX_INFINITE_TRIALS else None
    if state.stage != Stage.ENDED:
        return None
    if state.verdict == FEW_SEEDS:
        return _on_few_seeds(state.sample.size)
    if state.verdict:
        return endings.for_reason(state.verdict, config.allowed)
    if fallback_stage.is_superseded(config, state, state.ranking(config)):
        return Ending("stopped", "No minimum could be shown that meets the constraints.")
    return config.search.ending(state.fallback)


def _on_few_seeds(count: int) -> Ending:
    remedy = "Raise method.tolerance." if count >= constants.MAX_SAMPLE else "Give a larger budget."
    return Ending(
        "stopped",
        f"Calls show a minimum of the mean cost on {count:,} of the seeds, which are too few to "
        f"stand for all. {remedy}",
    )


def conclude(config: Config, state: TunerState, ending: Ending) -> Conclusion:
    log = state.log
    parameters = state.parameters
    without_effect = state.idle
    if not state.verdict:
        parameters, without_effect = idle.shown(config, state)
    found = estimate(config, state, parameters)
    at_guess = estimate(config, state, config.initial_guess)
    guess_is_better = False
    if state.noise == Noise.RANDOM and found and at_guess:
        guess_is_better = at_guess.cost < found.cost and bool((at_guess.constraints <= 0).all())
    if ending.message == RUNAWAY.message or guess_is_better:
        parameters = config.initial_guess
        without_effect = without_effect[:0]
        found = at_guess
        if ending.status == "converged":
            ending = Ending("stopped", "It found nothing that is better than the start.")
    if found is None:
        return Conclusion(ending, parameters)
    constraints = dict(zip(config.objective.constraints, found.constraints.tolist(), strict=True))
    if math.isinf(found.cost):
        where = "there in some calls" if np.isfinite(log.costs).any() else "at every point tried"
        reason = f"The simulator fails, or the plant falls over, {where}."
        ending = endings.not_converged(ending, reason)
    else:
        ever_feasible = (log.values[:, 1:] <= 0).all(axis=1).any()
        ending = endings.with_violations(ending, constraints, bool(ever_feasible))
        # Round-off may meet an equality by chance, long before the final check could tell.
        at_best_zero = np.fmin.reduce(log.values[:, 1:], axis=0) == 0
        if ending.status == "stopped" and at_best_zero.any() and not state.verdict:
            ending = ending.adding(_NEVER_INSIDE)
    if config.seeded:
        ending = endings.from_fresh_seeds(ending, found.cost, found.error, found.n_fresh)
    elif state.noise == Noise.RANDOM and math.isfinite(found.cost) and math.isnan(found.error):
        trials = "1 trial" if found.n_fresh <= 1 else f"{found.n_fresh} trials"
        ending = ending.adding(f"Its cost is noisy, and from only {trials}, so may be far off.")
    named = tuple(without_effect.tolist())
    return Conclusion(ending, parameters, found.cost, found.error, constraints, named)
