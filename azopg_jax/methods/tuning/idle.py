"""Parameters with no effect, in a run whose budget ends before the final check finds them."""

import numpy as np
from jaxtyping import Bool

from azopg_jax.methods.base import Vector
from azopg_jax.methods.tuning import initial_design, repeats
from azopg_jax.methods.tuning.config import Config
from azopg_jax.methods.tuning.ranking import Ranking
from azopg_jax.methods.tuning.state import TunerState
from azopg_jax.methods.tuning.trial_log import Purpose


def reset_is_due(config: Config, state: TunerState, ranking: Ranking) -> bool:
    """The budget's last trial shows whether they can go back to their guess."""
    if config.budget is None or config.objective.safe or repeats.is_random(config, state):
        return False
    is_last = (config.budget - state.log.n_spent) // config.objective.cases == 1
    return is_last and not state.log.at(_reset(config, state, ranking)).any()


def with_reset(config: Config, state: TunerState, ranking: Ranking) -> TunerState:
    return state.with_trial(config, _reset(config, state, ranking), Purpose.CHECK)


def shown(config: Config, state: TunerState) -> tuple[Vector, np.ndarray]:
    """The best parameters, with those at their guess that were seen to change nothing by it."""
    ranking = state.ranking(config)
    reset = _reset(config, state, ranking)
    before, after = (
        ranking.values[state.log.at(x) & ranking.done] for x in (state.parameters, reset)
    )
    if len(before) and len(after) and np.array_equal(before[0], after[0]):
        return reset, np.flatnonzero(reset != state.parameters)
    return state.parameters, np.zeros(0, int)


def _reset(config: Config, state: TunerState, ranking: Ranking) -> Vector:
    return np.where(_suspects(state, ranking), config.initial_guess, state.parameters)


def _suspects(state: TunerState, ranking: Ranking) -> Bool[np.ndarray, " d"]:
    """Those that a probe has moved to no effect."""
    suspects = np.zeros(ranking.d, bool)
    for trial, origin, axis in initial_design.axis_probes(state.log, ranking):
        suspects[axis] |= np.array_equal(ranking.values[trial], ranking.values[origin])
    return suspects
