"""When a tuning ends, and what its result says of its parameters."""

import math
from typing import NamedTuple

import numpy as np

from azopg_jax.methods.base import Conclusion, Vector
from azopg_jax.methods.shared import endings, statistics
from azopg_jax.methods.tuning import constants, fallback_stage
from azopg_jax.methods.tuning.config import Config
from azopg_jax.methods.tuning.state import Noise, Stage, TunerState
from azopg_jax.methods.tuning.trial_log import Purpose
from azopg_jax.status import RUNAWAY, WITHOUT_BOUND, Ending

_NOTHING_FINITE = Ending(
    "diverged",
    "No cost was finite. Give a start that works, or charge a finite cost for a failure, which is "
    "less the later it comes.",
)


class CostEstimate(NamedTuple):
    cost: float
    error: float
    constraints: np.ndarray
    """The worst that each has been."""
    n_trials: int


def estimate(state: TunerState, parameters: Vector) -> CostEstimate | None:
    """From the trials of those parameters, if there are any."""
    log = state.log
    trials = np.flatnonzero(log.at(parameters) & ~log.pending & ~log.outdated)
    if not len(trials):
        return None
    worst = log.values[trials, 1:].max(axis=0)
    if state.noise <= Noise.NONE:
        error = 0.0 if state.noise == Noise.NONE else math.nan
        return CostEstimate(float(log.costs[trials[0]]), error, worst, 1)
    # The trials that the parameters were chosen on were lucky.
    fresh = trials[log.purposes[trials] == Purpose.REPEAT]
    costs = log.costs[fresh if len(fresh) else trials]
    cost, error = statistics.mean_and_error(costs)
    if len(fresh) < constants.MIN_REPEATS_FOR_AN_ERROR or math.isinf(cost):
        return CostEstimate(cost, math.nan, worst, len(costs))
    error *= statistics.error_inflation(costs, len(costs) - 1)
    return CostEstimate(cost, error, worst, len(costs))


def ending(config: Config, state: TunerState) -> Ending | None:
    """The tuning's own reason to end, if it has one."""
    if state.fault:
        return Ending("failed", state.fault)
    costs = state.log.costs
    finite = costs[np.isfinite(costs)]
    if not len(finite):
        return _NOTHING_FINITE if np.isinf(costs).sum() >= constants.MAX_INFINITE_TRIALS else None
    if finite.min() < -WITHOUT_BOUND * (np.abs(finite[: config.d + 1]).max() or 1):
        return RUNAWAY
    if state.stage != Stage.ENDED:
        return None
    ranking = state.ranking(config)
    if ranking.is_zero and state.noise == Noise.NONE:
        return Ending("converged", "The cost is zero, beside that of any parameters nearby.")
    if not state.progress.costs_only:
        return Ending(
            "converged",
            "A model of the signals, checked round these parameters, puts the cost within "
            f"{config.tolerance:.1e} of a local minimum.",
        )
    if fallback_stage.is_superseded(config, state, ranking):
        return Ending("stopped", "No minimum could be shown that meets the constraints.")
    return config.search.ending(state.fallback)


def conclude(config: Config, state: TunerState, ending: Ending) -> Conclusion:
    log = state.log
    parameters = state.parameters
    found = estimate(state, parameters)
    at_guess = estimate(state, config.initial_guess)
    guess_is_better = False
    if state.noise == Noise.RANDOM and found and at_guess:
        guess_is_better = at_guess.cost < found.cost and bool((at_guess.constraints <= 0).all())
    if ending.message == RUNAWAY.message or guess_is_better:
        parameters = config.initial_guess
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
    if state.noise > Noise.NONE and math.isfinite(found.cost) and math.isnan(found.error):
        trials = "1 trial" if found.n_trials == 1 else f"{found.n_trials} trials"
        ending = ending.adding(f"Its cost is noisy, and from only {trials}, so may be far off.")
    return Conclusion(ending, parameters, found.cost, found.error, constraints)
