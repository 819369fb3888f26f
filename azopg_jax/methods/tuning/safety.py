"""What `safe=True` adds: a guess that must meet the constraints, and a trust region kept small.

The margins that each trial keeps from the constraints are the surrogate's.
"""

import numpy as np

from azopg_jax.methods.tuning import constants, denoising
from azopg_jax.methods.tuning.config import Config
from azopg_jax.methods.tuning.ranking import Ranking
from azopg_jax.methods.tuning.state import Stage, TunerState
from azopg_jax.methods.tuning.trial_log import CallStatus, Purpose


def restart_radius(config: Config) -> float:
    return constants.SAFE_INITIAL_RADIUS if config.objective.safe else constants.RESTART_RADIUS


def has_a_safe_trial(config: Config, state: TunerState) -> bool:
    """Noise alone may put a signal over its limit, so a trial that misses is smoothed first."""
    log = state.log
    trials = np.flatnonzero(np.isfinite(log.costs) & ~config.outside(log)).tolist()
    if (log.values[trials, 1:] <= 0).all(axis=1).any():
        return True
    return any(_is_safe_once_smoothed(config, state, trial) for trial in trials)


def fault(config: Config, state: TunerState) -> str:
    """Why a safe tuning cannot begin, if it cannot."""
    log = state.log
    if not config.objective.safe or len(log.calls_with(CallStatus.UNFINISHED)):
        return ""
    at_guess = log.at(config.initial_guess) | (log.purposes == Purpose.START)
    at_guess |= (log.purposes != Purpose.EARLIER) & log.at(state.parameters)
    tried = np.flatnonzero(at_guess & log.complete & ~config.outside(log))
    if not len(tried) or has_a_safe_trial(config, state):
        return ""
    values = log.values[tried[-1]]
    named = zip(config.objective.constraints, values[1:].tolist(), strict=True)
    misses = ", and ".join(f"{name} by {value:.3g}" for name, value in named if value > 0)
    what = f"misses {misses}" if np.isfinite(values[0]) else "has tripped or failed"
    return (
        f"safe=True needs a guess that meets the constraints, and this one {what}. Add an "
        "experiment that meets them, relax them, or start anew from a gentler guess."
    )


def limited(state: TunerState, ranking: Ranking, trial: int) -> TunerState:
    """After that trial. One that trips or misses shows what the surrogate did not foresee."""
    radius = min(state.region.radius, constants.SAFE_MAX_RADIUS)
    violation = ranking.constraint_violation(ranking.values[trial])
    has_missed = not ranking.finite[trial] or violation > constants.SAFE_MISS
    if has_missed and state.stage != Stage.INITIAL_DESIGN:
        step = ranking.points[trial] - ranking.points[state.log.origins[trial]]
        radius = min(radius, constants.SHRINKAGE * state.region.norm(step))
    return state._replace(region=state.region.with_radius(radius))


def _is_safe_once_smoothed(config: Config, state: TunerState, trial: int) -> bool:
    log = state.log
    if not log.has_signals(trial):
        return False
    row = log.signals_of(trial)
    series = denoising.series_of(config.objective, log, trial)
    if not denoising.is_rough(row, series):
        return False
    smoothed = denoising.denoised(row[None], series, np.ones((1, 1)))
    return bool((config.objective.evaluate_rows(log.forms_of(trial), smoothed)[0, 1:] <= 0).all())
