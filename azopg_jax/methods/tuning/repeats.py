"""Trials of the best parameters again. Only they show noise, and give a cost without its luck."""

import math

import numpy as np

from azopg_jax.methods.shared.initial_states import SEEDS
from azopg_jax.methods.tuning.history import Outcome, Purpose
from azopg_jax.methods.tuning.situation import Situation
from azopg_jax.methods.tuning.state import Noise, Stage

_DOUBTS = 6
"""Trials without progress, beyond one for each parameter, which could be the noise's doing."""
_SHARE, _MOST = 0.1, 32
"""Of the budget, to measure a noisy cost at the end."""
_ROUND_OFF = 1e-9


def is_due(now: Situation) -> bool:
    tuner, progress, budget, cases = now.tuner, now.progress, now.info.budget, now.terms.cases
    if tuner.noise == Noise.NONE or not now.standings.sound.any():
        return False
    left = math.inf if budget is None else (budget - len(now.history.calls)) // cases
    at_the_end = 0 < left <= min(max(int(_SHARE * (budget or 0) / cases), 1), _MOST)
    if tuner.noise != Noise.UNKNOWN:
        return at_the_end
    # One worker puts it off, since a call at the start is worth more than one at the end.
    free = tuner.width > cases and progress.stage != Stage.OPENING
    late = progress.looks or progress.stage == Stage.WIDE or progress.idle >= _DOUBTS + now.d
    return bool(at_the_end or free or late) and not now.pending(Purpose.REPEAT).any()


def add(now: Situation) -> None:
    now.add(now.tuner.gain[0], Purpose.REPEAT, int(now.random().integers(SEEDS)))


def finish(now: Situation) -> None:
    """The search has ended, on a noisy cost."""
    history = now.history
    made = history.at(now.tuner.gain[0]) & (history.purposes == Purpose.REPEAT)
    if made.sum() < _MOST:
        add(now)
    elif not history.pending[made].any():
        now.enter(Stage.ENDED)


def note(now: Situation, trial: int) -> None:
    history = now.history
    earlier = history.at(history.parameters[trial]) & now.standings.done
    crashed = (history.calls[history.calls_of(trial), 2] == Outcome.FAILED).any()
    if now.tuner.noise != Noise.UNKNOWN or not earlier.any() or (crashed and not now.info.seeded):
        return
    if np.allclose(history.values[earlier][0], history.values[trial], rtol=_ROUND_OFF, atol=0):
        now.tuner.noise = Noise.NONE
    else:
        now.tuner.noise = Noise.SEEDED if now.info.seeded else Noise.RANDOM
