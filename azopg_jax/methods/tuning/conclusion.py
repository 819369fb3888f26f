"""When a tuning ends, and what its result says of its parameters."""

import math
from typing import NamedTuple

import numpy as np

from azopg_jax.methods.base import Conclusion, Vector
from azopg_jax.methods.shared import endings, statistics
from azopg_jax.methods.tuning import constants, fallback_stage, idle, ranges, repeats
from azopg_jax.methods.tuning.config import Config
from azopg_jax.methods.tuning.signal_regression import SignalRegression
from azopg_jax.methods.tuning.state import FEW_SEEDS, NO_SAFE_STEP, Noise, Stage, TunerState
from azopg_jax.rollouts.calls import resampling
from azopg_jax.status import RUNAWAY, Ending

_NOTHING_FINITE = Ending(
    "diverged",
    "No cost was finite. Give a start that works, or charge a finite cost for a failure, which is "
    "less the later it comes.",
)

_NO_SAFE_STEP = Ending(
    "stopped",
    "No step that is predicted to be safe makes it any better. A safe tuning shows no minimum, as "
    "that takes trials on every side.",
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
    trials = np.flatnonzero(log.at(parameters) & ~log.pending & log.complete)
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
        return (
            _NOTHING_FINITE
            if (np.isinf(costs) & state.log.complete).sum() >= constants.MAX_INFINITE_TRIALS
            else None
        )
    if state.stage != Stage.ENDED:
        return None
    if state.verdict == FEW_SEEDS:
        return _on_few_seeds(state.sample.size)
    if state.verdict == NO_SAFE_STEP:
        return _NO_SAFE_STEP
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


@np.errstate(all="ignore")
def conclude(config: Config, state: TunerState, ending: Ending) -> Conclusion:
    log = state.log
    parameters = state.parameters
    if log.values.shape[1] != config.objective.n_outputs:  # The new cost could not be applied.
        return Conclusion(ending, parameters)
    is_regressed = state.noise == Noise.RANDOM and not state.progress.all_noise
    is_regressed &= not state.progress.fallbacks and not state.fault and _is_centre(state)
    without_effect = state.idle
    if not state.verdict and len(log):
        parameters, without_effect = idle.shown(config, state)
    found = estimate(config, state, parameters)
    at_guess = estimate(config, state, config.initial_guess)
    guess_is_better = False
    if state.noise == Noise.RANDOM and found and at_guess and not is_regressed:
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
        regressed = _without_the_noise(config, state) if is_regressed else ""
        is_missed = bool((found.constraints > 0).any())
        ending = endings.with_violations(ending, constraints, bool(ever_feasible or regressed))
        if regressed and is_missed:
            ending = ending.adding(regressed)
        # Round-off may meet an equality by chance, long before the final check could tell.
        at_best_zero = np.fmin.reduce(log.values[:, 1:], axis=0) == 0
        if ending.status == "stopped" and at_best_zero.any() and not state.verdict:
            ending = ending.adding(_NEVER_INSIDE)
    if config.seeded:
        ending = endings.from_fresh_seeds(ending, found.cost, found.error, found.n_fresh)
    elif state.noise == Noise.RANDOM and math.isfinite(found.cost) and math.isnan(found.error):
        trials = "1 trial" if found.n_fresh <= 1 else f"{found.n_fresh} trials"
        noisy = "is measured, and" if config.is_study else "is noisy, and"
        ending = ending.adding(f"Its cost {noisy} from only {trials}, so may be far off.")
    if remark := _on_the_logs(state):
        ending = ending.adding(remark)
    named = tuple(without_effect.tolist())
    conclusion = Conclusion(ending, parameters, found.cost, found.error, constraints, named)
    is_sound = math.isfinite(found.cost) and ending.status in ("converged", "stopped")
    if is_sound and (estimated := ranges.estimate(config, state, parameters)):
        undetermined = sorted({*np.flatnonzero(estimated.undetermined).tolist(), *named})
        return conclusion._replace(ranges=estimated.ends, undetermined=tuple(undetermined))
    return conclusion


def _is_centre(state: TunerState) -> bool:
    """Whether the result is the trial that a surrogate of the signals is centred on."""
    log = state.log
    centre = state.region.centre
    is_result = centre < len(log) and bool(log.at(state.parameters)[centre])
    return is_result and log.has_signals(centre) and math.isfinite(log.costs[centre])


def _without_the_noise(config: Config, state: TunerState) -> str:
    """Empty unless the regression finds all the constraints met."""
    objective = config.objective
    if not objective.constraints:
        return ""
    regression = SignalRegression(
        objective, state.log, state.ranking(config), state.region.unfitted()
    )
    here = np.zeros((1, config.d))
    values = regression.predict(here)[0, 1:]
    if (values > 0).any():
        return ""
    named = zip(objective.constraints, values, regression.errors(here)[0, 1:], strict=True)
    listed = ", and ".join(f"{name} is {value:.2g} ± {error:.1g}" for name, value, error in named)
    return f"That may be noise: on the signals as regressed over the trials, {listed}."


def _on_the_logs(state: TunerState) -> str:
    log = state.log
    short = 0
    long = 0
    for call, row in log.signals.items():
        grid = log.case_of(call).form
        if grid and grid.details.along and log.counted[call]:
            duration = grid.details.duration
            short += log.has_tripped(call)
            long += resampling.FULL_LENGTH * resampling.duration_of(grid, row) > duration
    if not (short or long):
        return ""
    return (
        f"A whole log is taken to last {duration:g}, so {short} counted as tripped, and {long} "
        "were cut. To change that, give a duration."
    )
