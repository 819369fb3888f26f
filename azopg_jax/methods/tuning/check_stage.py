"""The stage in which calls show the best trial to be a minimum, and what follows from that."""

import math

import numpy as np

from azopg_jax.methods.base import Points
from azopg_jax.methods.shared.constants import RARE_EVENT_SAMPLES, SAMPLING_LOSS_FACTOR
from azopg_jax.methods.shared.final_check.check import CheckResult, Outcome
from azopg_jax.methods.shared.final_check.claim import Claim, Measured
from azopg_jax.methods.tuning import constants, fallback_stage, repeats, sampling
from azopg_jax.methods.tuning.config import Config
from azopg_jax.methods.tuning.ranking import Ranking
from azopg_jax.methods.tuning.state import FEW_SEEDS, Noise, Stage, TunerState
from azopg_jax.methods.tuning.trial_log import Purpose


def advance(config: Config, state: TunerState, ranking: Ranking) -> TunerState:
    """It adds one trial, waits for a result, or hands on."""
    log = state.log

    def trials_at(points: Points) -> list[int | None]:
        matches = (log.at(point) & ranking.comparable for point in points)
        return [int(match.argmax()) if match.any() else None for match in matches]

    def lookup(points: Points) -> list[Measured] | None:
        trials = [t for t in trials_at(points) if t is not None and ranking.done[t]]
        if len(trials) < len(points):
            return None
        return [_measured(config, state, ranking, trial) for trial in trials]

    claim = _claim(config, state, ranking)
    key = state.progress.first_trial, claim.parameters.tobytes(), claim.cost_at_guess
    integer = config.objective.integer
    found = config.check.advance(claim, integer, lookup, key, int(ranking.done.sum()))
    if isinstance(found, CheckResult):
        (trial,) = trials_at(found.found.parameters[None])
        assert trial is not None
        return _after(config, state, ranking, found, trial)
    for point, trial in zip(found, trials_at(found), strict=True):
        if trial is None:
            return state.with_trial(config, point, Purpose.CHECK)
    return state


def has_tried_everything(config: Config, state: TunerState, ranking: Ranking) -> bool:
    """Whole numbers within bounds have only so many values."""
    if not config.objective.integer.all() or state.stage >= Stage.CHECK or not ranking.feasible:
        return False
    tried = len(np.unique(state.log.parameters[ranking.done & ~config.outside(state.log)], axis=0))
    is_all = tried >= np.prod(np.ptp(config.bounds, axis=0) + 1)
    return bool(is_all) and state.noise != Noise.RANDOM and not config.objective.safe


def begin(config: Config, state: TunerState, ranking: Ranking) -> TunerState:
    if state.noise == Noise.UNKNOWN:
        return repeats.finding_the_noise(config, state, ranking)
    return state.entering(Stage.CHECK)


def _claim(config: Config, state: TunerState, ranking: Ranking) -> Claim:
    log = state.log
    centre = state.progress.best_at_last_progress
    forms = log.forms_of(centre) if config.objective.cost and log.has_signals(centre) else None

    def evaluate(rows: np.ndarray) -> np.ndarray:
        return config.objective.evaluate_rows(forms or (), rows) + ranking.margins

    feasible = ranking.finite & (ranking.constraint_violation(ranking.values) == 0)
    at_guess = log.costs[
        feasible & (log.at(config.initial_guess) | (log.purposes == Purpose.START))
    ]
    return Claim(
        parameters=log.parameters[centre],
        guess=config.initial_guess,
        bounds=config.bounds,
        logarithmic=config.objective.logarithmic,
        tolerance=config.allowed,
        cost_at_guess=float(at_guess[0]) if len(at_guess) else math.inf,
        evaluate=evaluate if forms else None,
        parallelism=state.parallelism // (config.objective.cases * state.sample.size),
        seed=config.seed,
    )


def _measured(config: Config, state: TunerState, ranking: Ranking, trial: int) -> Measured:
    log = state.log
    samples = config.objective.by_seed(log.call_values[log.calls_of(trial)])[:, 0]
    signals = log.signals_of(trial) if log.has_signals(trial) and ranking.finite[trial] else None
    return Measured(log.parameters[trial], ranking.values[trial], samples, signals)


def _after(
    config: Config, state: TunerState, ranking: Ranking, found: CheckResult, trial: int
) -> TunerState:
    state = state.with_progress(checks=state.progress.checks + 1)
    if found.outcome != Outcome.RUNAWAY and ranking.reduction(trial, ranking.best) > config.allowed:
        return state.entering_local_stage()  # A late result of an earlier stage is better.
    state = state._replace(parameters=found.found.parameters, region=state.region.centred_on(trial))
    verdict: str = found.outcome
    if found.outcome in (Outcome.UNPROVEN, Outcome.CONSTANT) and not config.seeded:
        if state.progress.checks < constants.MAX_CHECKS:
            return fallback_stage.begin(config, state, ranking)
    elif config.seeded and found.is_minimum:
        uncertain = SAMPLING_LOSS_FACTOR * found.sampling_loss > config.allowed * ranking.unit
        if uncertain or state.sample.size < RARE_EVENT_SAMPLES:
            if size := sampling.larger_size(config, state):
                return sampling.with_larger_sample(config, state, size)
            verdict = FEW_SEEDS
    state = state._replace(verdict=verdict, idle=np.flatnonzero(found.idle))
    measures = config.seeded and found.outcome != Outcome.RUNAWAY
    return state.entering(Stage.FINAL_REPEATS if measures else Stage.ENDED)
