"""What a finished trial changes: the best parameters, the trust region, and the progress."""

from azopg_jax.methods.shared.scales import Row
from azopg_jax.methods.tuning import cost_model, repeats, searching, signal_model, stages
from azopg_jax.methods.tuning.history import Purpose
from azopg_jax.methods.tuning.region import NOTABLE, RENEWED_RADIUS, Region
from azopg_jax.methods.tuning.situation import Situation
from azopg_jax.methods.tuning.state import Noise, Stage

_NOISY_RADIUS, _IDLE_RADIUS = 0.1, 1e-3
"""The least radius: where noise would hide a shorter step, and beside the search."""


def take(now: Situation, trial: int) -> None:
    now.refresh()
    if now.progress.stage == Stage.ENDED:
        return
    if now.history.purposes[trial] == Purpose.REPEAT:
        repeats.note(now, trial)
    elif now.standings.comparable[trial] and now.standings.sound.any():
        _rank(now, trial)
    if now.progress.stage == Stage.SEARCH:
        searching.advance(now)
    now.tuner.gain = _answer(now)[None]


def begin_again(now: Situation) -> None:
    """After the cost, a constraint or the tolerance has changed. Every call is kept."""
    tuner, progress = now.tuner, now.progress
    now.refresh()
    if not len(now.history):
        return
    tuner.region = Region.first(now.d, now.standings.best, RENEWED_RADIUS)
    progress.looks = progress.checks = progress.searches = 0
    progress.rough = now.terms.cost is None
    if progress.stage != Stage.OPENING and now.standings.sound.sum() > 1:
        stages.step_locally(now)
    else:
        now.enter(Stage.OPENING)
    tuner.gain = now.history.parameters[tuner.region.centre][None]


def _rank(now: Situation, trial: int) -> None:
    tuner, progress, region = now.tuner, now.progress, now.tuner.region
    region.centre = now.standings.best
    if tuner.noise == Noise.RANDOM and progress.stage < Stage.SEARCH:
        shape, region.centre = region.shape, now.cost_model.likeliest()
        region.shape = region.shape if progress.rough else shape
        now.refresh()
    if progress.stage == Stage.SIGNALS and not now.history.signals_of(region.centre):
        now.enter(Stage.COSTS)
    progress.poor_step, progress.idle = False, progress.idle + 1
    if now.history.purposes[trial] == Purpose.STEP:
        _resize(now, trial)
    coarse = progress.stage == Stage.WIDE or not progress.looks
    if now.standings.fall(progress.landmark, region.centre) > max(
        NOTABLE * coarse, tuner.tolerance
    ):
        if progress.stage in (Stage.WIDE, Stage.CHECK):
            region.radius = RENEWED_RADIUS
            progress.checks = max(progress.checks, int(progress.stage == Stage.CHECK))
            stages.step_locally(now)
        progress.landmark, progress.idle = region.centre, 0


def _resize(now: Situation, trial: int) -> None:
    tuner, region, standings = now.tuner, now.tuner.region, now.standings
    origin, promise = int(tuner.origins[trial]), float(tuner.promises[trial])
    reach = region.reach(standings.points[trial] - standings.points[origin])
    if now.progress.stage == Stage.SIGNALS:
        fall = max(standings.fall(origin, trial), standings.lenient_fall(origin, trial))
        others = int(now.pending(Purpose.STEP).sum())
        now.progress.poor_step = not signal_model.resize(region, reach, fall, promise, others)
    else:
        cost_model.resize(region, reach, region.centre == trial, len(standings.pending))
    if tuner.noise == Noise.RANDOM:
        region.radius = max(region.radius, _NOISY_RADIUS)
    elif now.progress.stage == Stage.SEARCH and region.radius < _IDLE_RADIUS:
        region.radius = RENEWED_RADIUS


def _answer(now: Situation) -> Row:
    tuner, history = now.tuner, now.history
    noisy, stage = tuner.noise > Noise.NONE, now.progress.stage
    if noisy and stage <= Stage.SEARCH and history.purposes[-1] == Purpose.REPEAT:
        return history.parameters[-1]  # Its cost is being measured.
    if noisy and stage >= Stage.SEARCH:
        return now.searcher.gain(tuner.fallback)
    return history.parameters[tuner.region.centre]
