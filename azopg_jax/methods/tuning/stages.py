"""Which trial comes next. Each stage adds one, waits for a result, or hands on to another stage."""

from collections.abc import Callable

import numpy as np

from azopg_jax.methods.tuning import opening, repeats, ring, searching, wide
from azopg_jax.methods.tuning.history import Purpose
from azopg_jax.methods.tuning.region import RENEWED_RADIUS, Proposal, Region
from azopg_jax.methods.tuning.situation import Situation
from azopg_jax.methods.tuning.state import Noise, Stage

_PATIENCE = {Stage.SIGNALS: (8, 2), Stage.COSTS: (10, 4)}
"""The trials without progress that end a stage: so many, and so many for each parameter."""
_FIRST_PATIENCE = (3, 2)
"""Before the first wide look, which a short budget should not spend on polishing."""
_LOOKS, _MOST_TO_LOOK_AT = (4, 18), 8
"""The trials of the first wide look and of the second, for each parameter and two more."""
_TURNS_OF_PATIENCE = 2
"""Trials that were proposed side by side could not learn from each other."""
_LEAST_RADIUS = 1e-7
_MOST_CHECKS = 4


def fill(now: Situation) -> None:
    """Add trials until every worker has a call, or the tuning has ended."""
    while now.progress.stage != Stage.ENDED and len(now.history.open_calls) < now.tuner.width:
        before = len(now.history), now.progress.stage
        (repeats.add if repeats.is_due(now) else _STAGES[Stage(now.progress.stage)])(now)
        if (len(now.history), now.progress.stage) == before:
            return


def step_locally(now: Situation) -> None:
    """Enter the stage whose model suits."""
    signals = not now.progress.rough and now.history.signals_of(now.tuner.region.centre)
    now.enter(Stage.SIGNALS if signals else Stage.COSTS)


def _open(now: Situation) -> None:
    tuner = now.tuner
    if not len(now.history):
        now.add(tuner.gain[0], Purpose.START)
        return
    tuner.knees = opening.better_knees(now)
    now.refresh()
    if opening.is_over(now):
        step_locally(now)
    else:
        now.propose(opening.propose(now.standings, now.random()))


def _step_by_signals(now: Situation) -> None:
    tuner, progress, pending = now.tuner, now.progress, now.standings.pending
    if _has_stalled(now):
        return _move_on(now)
    steps = now.standings.points[now.pending(Purpose.STEP)]
    found = now.signal_model.propose(steps, pending, tuner.width, progress.poor_step, now.random())
    progress.poor_step = False
    if found.purpose == Purpose.STEP and found.promise < ring.SHARE * tuner.tolerance:
        if progress.idle > now.d + tuner.width:
            return _move_on(now)
        found = now.signal_model.probe(now.centre, pending, now.random())
    return now.propose(found)


def _step_by_costs(now: Situation) -> None:
    if _has_stalled(now):
        return _move_on(now)
    return now.propose(now.cost_model.propose(now.standings.pending, now.random()))


def _look_wide(now: Situation) -> None:
    if not _has_stalled(now):
        return now.propose(wide.propose(now.standings, now.random()))
    now.progress.looks += 1
    return step_locally(now) if now.progress.looks == 1 else _move_on(now)


def _check(now: Situation) -> None:
    tuner, progress, history = now.tuner, now.progress, now.history
    made = progress.began + np.flatnonzero(history.purposes[progress.began :] == Purpose.CHECK)
    points = ring.points(now.standings, progress.landmark)
    if len(made) >= len(points) and not history.pending[far := made[: now.d]].any():
        rungs = ring.ladders(now.standings, progress.landmark, far, tuner.tolerance)
        points = np.vstack([points, rungs])
    if len(made) < len(points):
        return now.propose(Proposal(points[len(made)], Purpose.CHECK))
    if history.pending[made].any():
        return None
    progress.checks += 1
    if ring.is_smooth(history, now.standings, progress.landmark, made[: 3 * now.d]):
        step = now.signal_model.step(ring.RADIUS, now.random(), thorough=True)
        if step.promise < ring.SHARE * tuner.tolerance:
            return now.enter(Stage.ENDED)
        if progress.checks < _MOST_CHECKS:
            tuner.region.radius = ring.RADIUS
            now.enter(Stage.SIGNALS)
            return now.propose(step)
    return _give_up_signals(now)


def _search(now: Situation) -> None:
    """The search asks in rounds, so the workers that it leaves idle go on with the models."""
    count = len(now.history)
    searching.advance(now)
    idle = len(now.history) == count and now.progress.stage == Stage.SEARCH
    if idle and now.tuner.noise == Noise.NONE and count % 2:
        now.propose(wide.propose(now.standings, now.random()))
    elif idle and now.tuner.noise == Noise.NONE:
        now.propose(now.cost_model.propose(now.standings.pending, now.random()))


def _has_stalled(now: Situation) -> bool:
    progress = now.progress
    if progress.stage == Stage.WIDE:
        patience = _LOOKS[progress.looks] * min(2 + now.d, _MOST_TO_LOOK_AT)
    elif now.tuner.region.radius < _LEAST_RADIUS or now.standings.is_zero:
        return True
    else:
        least, each = _PATIENCE[Stage(progress.stage)] if progress.looks else _FIRST_PATIENCE
        patience = least + each * now.d
    return progress.idle > patience + _TURNS_OF_PATIENCE * (now.tuner.width - 1)


def _move_on(now: Situation) -> None:
    """From a model that has given what it can. The noise must be known before the last stages."""
    progress, noise, zero = now.progress, now.tuner.noise, now.standings.is_zero
    if progress.looks < (len(_LOOKS) if progress.rough and not zero else 1):
        now.enter(Stage.WIDE)
    elif noise == Noise.UNKNOWN:
        return
    elif zero and noise == Noise.NONE:
        now.enter(Stage.ENDED)
    elif progress.rough:
        searching.begin(now)
    elif noise == Noise.NONE and progress.stage == Stage.SIGNALS:
        now.enter(Stage.CHECK)
    else:
        _give_up_signals(now)


def _give_up_signals(now: Situation) -> None:
    now.progress.rough = True
    now.tuner.region = Region.first(now.d, now.tuner.region.centre, RENEWED_RADIUS)
    now.enter(Stage.COSTS)


_STAGES: dict[Stage, Callable[[Situation], None]] = {
    Stage.OPENING: _open,
    Stage.SIGNALS: _step_by_signals,
    Stage.COSTS: _step_by_costs,
    Stage.WIDE: _look_wide,
    Stage.CHECK: _check,
    Stage.SEARCH: _search,
    Stage.MEASURE: repeats.finish,
}
