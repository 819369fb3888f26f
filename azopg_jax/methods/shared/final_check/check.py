"""Whether calls show a point to be a minimum. Where they find a better one, it goes on from there.

A round measures a quadratic along some directions, and calls the steps which that suggests. If none
is better, the cost must still be seen to rise, or a bound or constraint to block, on both sides.
"""

import enum
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from azopg_jax.methods.base import Points, Vector, serve
from azopg_jax.methods.shared import subproblem
from azopg_jax.methods.shared.final_check import constants, evolution, lines, quadratic, steps
from azopg_jax.methods.shared.final_check.claim import (
    CallCache,
    Checking,
    Claim,
    Evaluate,
    Measure,
    Measured,
)
from azopg_jax.methods.shared.final_check.lines import Direction, Line


class Outcome(enum.StrEnum):
    """Each is a key of `endings.BY_REASON`, and a checkpoint may hold it."""

    SMOOTH = "minimum"
    ROUGH = "rough minimum"
    UNPROVEN = "unproven"
    CONSTANT = "constant"
    RUNAWAY = "runaway"
    NO_ROOM = "no room"


class CheckResult(NamedTuple):
    outcome: Outcome
    found: Measured
    """The point that the outcome holds for. It is no worse than the one that was claimed."""
    idle: Bool[np.ndarray, " d"]
    """The parameters that have no effect, and are back at their guess."""
    sampling_loss: float = 0.0
    """What fitting to these seeds alone is expected to cost, where there are several."""

    @property
    def is_minimum(self) -> bool:
        return self.outcome in (Outcome.SMOOTH, Outcome.ROUGH)


class _Method(NamedTuple):
    """A way to model the cost."""

    evaluate: Evaluate | None
    rise: float
    """The target, in tolerances."""


def check(claim: Claim, measure: Measure) -> Checking[CheckResult]:
    calls = CallCache(claim, measure)
    checker = _Checker(calls, (yield from calls.one(claim.parameters)))
    outcome = Outcome.UNPROVEN
    if checker.centre.feasible:
        outcome = yield from _ignoring_overflow(checker.run())
    return CheckResult(outcome, checker.centre, checker.idle, checker.sampling_loss)


def runs_away(claim: Claim, measure: Measure) -> Checking[bool]:
    """Whether the cost falls without bound, on the line from the guess through the point."""
    calls = CallCache(claim, measure)
    centre = yield from calls.one(claim.parameters)
    return (yield from _ignoring_overflow(lines.follow(calls, claim.guess, centre)))


def without_idle(calls: CallCache, centre: Measured) -> Checking[tuple[Measured, np.ndarray]]:
    """With every parameter at its guess that changes nothing, either nearby or by going there."""
    guess = calls.claim.guess
    first_steps = np.array([axis.step for axis in lines.axes(calls, centre)])
    idle = np.ones(len(guess), bool)
    # On a few seeds, the edge of a plateau costs what its middle does, and on others it costs more.
    far = (constants.FAR_STEPS, -constants.FAR_STEPS) if len(centre.samples) > 1 else ()
    for length in (1, -1, *far):
        found = yield from calls.at(centre.parameters + length * first_steps[idle])
        idle[idle] = [calls.alike(centre, each) for each in found]
    reset = centre
    for entry in np.flatnonzero(idle).tolist():
        parameters = np.where(np.arange(len(guess)) == entry, guess, reset.parameters)
        trial = yield from calls.one(parameters)
        idle[entry] = calls.alike(centre, trial) and trial.feasible == centre.feasible
        reset = trial if idle[entry] else reset
    return reset, idle


class _Checker:
    def __init__(self, calls: CallCache, centre: Measured) -> None:
        claim = calls.claim
        self._calls = calls
        self.centre = centre
        self.idle = np.zeros(claim.d, bool)
        self.sampling_loss = 0.0
        self._methods = [_Method(None, rise) for rise in constants.COST_RISES]
        if claim.evaluate:
            of_signals = [_Method(claim.evaluate, rise) for rise in constants.SIGNAL_RISES]
            self._methods = [*of_signals, self._methods[0]]
        self._weights = np.eye(len(centre.values))[0]
        self._directions: list[Direction] = []
        """Empty stands for the axes."""
        self._axes: list[Line] = []
        """As they were last measured, without those that are flat."""
        self._rotations = 0
        self._evolutions = 0
        self._zero = 0.0
        """The cost's change over the shortest step. It stands in for a cost that is less."""

    def run(self) -> Checking[Outcome]:
        calls = self._calls
        self.centre, idle = yield from without_idle(calls, self.centre)
        self.idle = yield from self._stay_flat(idle)
        for _ in range(calls.claim.max_rounds):
            on_bounds = self.centre.parameters == calls.limits
            outcome = yield from self._round()
            if outcome is None or outcome in (Outcome.SMOOTH, Outcome.ROUGH):
                share = constants.MARGIN if self._methods else constants.ROUGH_MARGIN
                if outcome and not calls.better_than(self.centre, self._margin(share)):
                    outcome = yield from self._confirmed(outcome, self._margin(share))
                if not (better := calls.better_than(self.centre, self._margin(share))):
                    if outcome:
                        return outcome
                    continue
                if (yield from lines.follow(calls, self.centre.parameters, better)):
                    return Outcome.RUNAWAY
                self.centre = calls.best or better
                self.idle &= self.centre.parameters == calls.claim.guess
                self._rotations = 0
                if (on_bounds != (self.centre.parameters == calls.limits)).any():
                    self._directions = []
            else:
                self.centre = calls.better_than(self.centre, 0) or self.centre
                return outcome
        return Outcome.UNPROVEN

    def _margin(self, share: float) -> float:
        claim = self._calls.claim
        return max(claim.margin(self.centre.cost, share), claim.tolerance * self._zero)

    def _round(self) -> Checking[Outcome | None]:
        """What holds unless it has found a better point. None if another round is needed."""
        calls = self._calls
        if not self._methods:
            return (yield from self._evolve())
        evaluate, share = self._methods[0]
        calls.keeps_signals = evaluate is not None
        measured, rise = yield from self._lines(share)
        if not measured:
            return Outcome.CONSTANT
        model = yield from quadratic.fit(calls, self.centre, measured, evaluate)
        is_true = model is not None and (yield from quadratic.is_true(calls, model, rise))
        mixing = None
        if model:
            margin = self._margin(constants.MARGIN)
            yield from steps.call_suggested(calls, model, rise, margin, self._polish)
            self.sampling_loss = quadratic.sampling_loss(model)
            if not evaluate:
                self._weights = model.weights()
                mixing = quadratic.whitening(model, rise) if model.has_cross_terms else None
        if not is_true or (mixing is not None and self._rotations >= constants.MAX_ROTATIONS):
            del self._methods[0]
            self._directions = []
            self._rotations = 0
            return None
        if model and mixing is not None:
            self._directions = [self._oblique(step) for step in mixing @ model.basis]
            self._rotations += 1
            return None
        return Outcome.SMOOTH

    def _lines(self, share: float) -> Checking[tuple[list[Line], float]]:
        """Those along which something changes, and the rise that they were sized to."""
        calls = self._calls
        claim = calls.claim
        centre = self.centre
        tolerance = min(claim.tolerance, constants.MAX_TOLERANCE)
        least = constants.RISE_OVER_NOISE * claim.resolution(centre.cost)
        rise = max(share * tolerance * abs(centre.cost), least)
        along_axes = not self._directions
        directions = self._directions or lines.axes(calls, centre)
        for _ in range(2):
            rise = max(rise, self._zero)
            found = yield from calls.together(
                [lines.bracket(calls, centre, each, rise, self._weights) for each in directions]
            )
            found = [line for line in found if not line.flat]
            directions = [line.direction for line in found]
            if not (along_axes and found):
                break
            # A wall or a penalty lies to one side, so it is the side that changes less that counts.
            changes = [
                min(abs(end.cost - centre.cost) for end in line.ends)
                for line in found
                if line.direction.shortest >= 1 - 1e-9
            ]
            self._zero = min(changes) if len(changes) == len(found) else 0.0
            self._zero = self._zero if np.isfinite(self._zero) else 0.0
            if self._zero <= rise:
                break
        if along_axes:
            self._axes = found
        self._directions = directions
        return found, max(rise, np.finfo(float).tiny)

    def _oblique(self, step: Vector) -> Direction:
        extents = sum(np.abs(line.direction.step) for line in self._axes)
        shortest = sum(line.direction.shortest * np.abs(line.direction.step) for line in self._axes)
        moving = step != 0
        stretch = (np.abs(step / extents)[moving]).max()
        least = (np.abs(shortest / step)[moving]).min()
        return Direction(step, float(least), float(constants.MAX_STRETCH / stretch))

    def _evolve(self) -> Checking[Outcome]:
        calls = self._calls
        if not calls.claim.may_evolve:
            return Outcome.ROUGH
        if self._evolutions >= constants.MAX_EVOLUTIONS:
            return Outcome.UNPROVEN
        self._evolutions += 1
        steps = np.array([line.direction.step for line in self._axes])
        sizes = calls.claim.sizes(self.centre.parameters)
        least = constants.RELATIVE_SIGMA * np.where(sizes > 0, sizes, 1) * (steps > 0)
        sigmas = np.maximum(constants.SIGMA_IN_LENGTHS * steps, least)
        sigmas = np.minimum(sigmas, np.ptp(calls.limits, axis=0) / 2)
        margin = self._margin(constants.MARGIN)
        is_level = yield from evolution.evolve(calls, self.centre, sigmas, margin)
        improved = calls.better_than(self.centre, self._margin(constants.ROUGH_MARGIN))
        return Outcome.ROUGH if is_level or improved else Outcome.UNPROVEN

    def _confirmed(self, outcome: Outcome, margin: float) -> Checking[Outcome]:
        """The cost must rise on both sides. The caller looks whether a better point was found."""
        calls = self._calls
        centre, idle = yield from without_idle(calls, self.centre)
        axes = lines.axes(calls, centre)
        sided = [side for axis in axes for side in (axis, axis._replace(step=-axis.step))]
        # An oblique direction may be flat for good, as where only a sum of parameters counts.
        for each in self._directions:
            sided += [each, each._replace(step=-each.step)]
        seen = yield from calls.together([lines.rises(calls, centre, s, margin) for s in sided])
        if calls.better_than(self.centre, margin):
            self._directions = []
            return outcome
        self.centre = centre
        self.idle = idle
        if all(idle) and not any(seen):
            return Outcome.CONSTANT
        self.idle = yield from self._stay_flat(idle)
        return outcome if (yield from self._has_room()) else Outcome.NO_ROOM

    def _stay_flat(self, idle: np.ndarray) -> Checking[np.ndarray]:
        """A parameter on one stair of a staircase is flat nearby too, but not for long."""
        axes = lines.axes(self._calls, self.centre)
        flat = np.zeros(len(idle), bool)
        for entry in np.flatnonzero(idle).tolist():
            steps = constants.FAR_STEPS * np.outer([1, -1], axes[entry].step)
            found = yield from self._calls.at(self.centre.parameters + steps)
            finite = [end for end in found if np.isfinite(end.cost)]
            flat[entry] = bool(finite) and all(self._calls.alike(self.centre, x) for x in finite)
        return flat

    def _has_room(self) -> Checking[bool]:
        """Constraints that only this point meets, as an equality does, block every call."""
        calls = self._calls
        centre = self.centre
        if not (centre.values[1:] == 0).any():
            return True
        steps = np.array([line.direction.step for line in self._axes])
        count = constants.ROOM_SAMPLES[0] + constants.ROOM_SAMPLES[1] * len(steps)
        for _ in range(count):
            offset = calls.random.standard_normal(len(steps)) @ steps
            inside = (centre.parameters + offset).clip(*calls.limits) != centre.parameters
            found = yield from calls.one(centre.parameters + np.where(inside, offset, -offset))
            if found.feasible:
                return True
        return False

    def _polish(self, model: subproblem.Surrogate, start: Vector, box: steps.Box) -> Vector:
        """This same check, on a model that is free to call, deals with its conditioning."""

        def measure(points: Points) -> Checking[list[Measured]]:
            values = np.nan_to_num(model(points), nan=np.inf, posinf=np.inf, neginf=-np.inf)
            return list(map(Measured, points, values))
            yield

        claim = self._calls.claim
        on_the_model = Claim(
            parameters=start,
            guess=start - 1,  # So that each has a size of about one step.
            bounds=box,
            tolerance=claim.tolerance,
            cost_at_guess=claim.cost_at_guess,
            may_evolve=False,
            max_rounds=constants.MAX_ROUNDS_ON_A_MODEL,
        )
        return serve(check(on_the_model, measure)).found.parameters


def _ignoring_overflow(checking: Checking[lines.Answer]) -> Checking[lines.Answer]:
    """NumPy's error state is the thread's, and must not stay set while the check is suspended."""
    answer = None
    while True:
        try:
            with np.errstate(all="ignore"):
                ask = checking.send(answer)
        except StopIteration as end:
            return end.value
        answer = yield ask
