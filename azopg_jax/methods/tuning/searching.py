"""The last stage of a tuning whose models cannot show that it has converged."""

import math

import numpy as np

from azopg_jax.methods.shared.scales import Row
from azopg_jax.methods.tuning.history import Purpose
from azopg_jax.methods.tuning.region import NOTABLE, RENEWED_RADIUS
from azopg_jax.methods.tuning.situation import Situation
from azopg_jax.methods.tuning.state import Noise, Stage

_MOST_SEARCHES = 8
_A_HAIR = 1e-6
"""A share of the tolerance."""


def begin(now: Situation) -> None:
    tuner, standings = now.tuner, now.standings
    offsets = RENEWED_RADIUS * tuner.region.aspect * np.array([[-1], [1]])
    sizes = np.ptp(standings.scales.parameters(now.centre + offsets), axis=0)
    start, seeded = now.history.parameters[tuner.region.centre], tuner.noise == Noise.SEEDED
    tuner.fallback = now.searcher.fresh(start, sizes, standings.penalty, seeded)
    now.progress.searches += 1
    now.enter(Stage.SEARCH)


def advance(now: Situation) -> None:
    """As far as the trials that are back allow."""

    def trial_for(parameters: Row, seed: int) -> int:
        same = now.history.at(parameters) & now.standings.comparable
        if now.tuner.noise == Noise.NONE and same.any():
            return int(same.argmax())
        return now.add(parameters, Purpose.SEARCH, seed)

    while True:
        if is_outdated(now) and now.progress.searches < _MOST_SEARCHES:
            begin(now)
        elif now.tuner.fallback.search.verdict.outcome:
            return _end(now)
        merits = now.standings.merit(now.history.values, now.tuner.fallback.penalty)
        merits[now.history.pending] = math.nan
        now.searcher.advance(now.tuner.fallback, merits, trial_for)
        if not now.tuner.fallback.search.verdict.outcome:
            return None


def _end(now: Situation) -> None:
    tuner, found = now.tuner, now.searcher.gain(now.tuner.fallback)
    if tuner.noise != Noise.NONE:
        tuner.gain = found[None]
        return now.enter(Stage.MEASURE)
    # Its own result lies on the bounds that hold it, where the best trial may be a hair off.
    for trial in np.flatnonzero(now.history.at(found) & now.standings.sound).tolist():
        if now.standings.fall(trial, tuner.region.centre) < _A_HAIR * tuner.tolerance:
            tuner.region.centre, tuner.gain = trial, found[None]
    return now.enter(Stage.ENDED)


def is_outdated(now: Situation) -> bool:
    """Whether its penalty has proved too light, or a model has found a better point meanwhile."""
    fallback, standings = now.tuner.fallback, now.standings
    here, ended = fallback.search.here, bool(fallback.search.verdict.outcome)
    if fallback.penalty == math.inf and standings.feasible:
        return True
    if now.tuner.noise != Noise.NONE or not here.sound:
        return False
    lead = (standings.merits[standings.best] - here.cost) / standings.unit
    by_model = now.history.purposes[standings.best] != Purpose.SEARCH
    least = now.tuner.tolerance if ended else max(NOTABLE, now.tuner.tolerance)
    return bool(lead > least or (by_model and lead < -least))
