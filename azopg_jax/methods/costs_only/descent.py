"""The quasi-Newton stepper: gradients along its basis, BFGS to turn it, and a line search."""

import dataclasses
import math

import jax
import numpy as np
from jaxtyping import Float

from azopg_jax.methods.base import Steps, Vector, empty_array
from azopg_jax.methods.costs_only import constants, gradients, line_search
from azopg_jax.methods.costs_only.events import Event, Finding
from azopg_jax.methods.costs_only.gradients import Basis, GradientEstimate
from azopg_jax.methods.costs_only.measurement import Measurement
from azopg_jax.methods.costs_only.oracle import Oracle
from azopg_jax.methods.costs_only.space import Space


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Descent:
    basis: Basis
    """A factor of the inverse Hessian."""
    last: Measurement
    """Where it left off. What it remembers holds for that point, at that fidelity."""
    gradient: Vector = empty_array()
    """Before its last step. Both are in units of the basis."""
    last_step: Vector = empty_array()
    well_scaled: bool = False
    """Whether the basis is good enough for forward differences."""
    reductions: Float[np.ndarray, " steps"] = empty_array()
    """On this sample, since the gap was last measured."""
    reduction_at_horizon: float = 0.0
    steps: int = 0
    radius_factor: float = 1.0

    @classmethod
    def at(cls, space: Space, point: Vector) -> "Descent":
        return cls(np.diag(space.lengths(point, 1.0)), Measurement(point))

    @property
    def scales(self) -> Vector:
        return np.linalg.norm(self.basis, axis=1)

    def radius(self, oracle: Oracle, incumbent: Measurement) -> float:
        return self.radius_factor * gradients.radius_for(oracle.noise(incumbent))

    def follow(self, oracle: Oracle, incumbent: Measurement) -> None:
        """Forget what no longer holds, if another part has changed the point or the fidelity."""
        last = self.last
        self.last = incumbent
        if last is incumbent or not last.n_samples:
            return
        new = incumbent.fidelity
        old = last.fidelity
        excess = incumbent.excess_over(last)
        jump = incumbent.point - last.point
        rescaled = new.state_scale != old.state_scale
        same_terms = new.n_samples == old.n_samples and new.asinh_scale == old.asinh_scale
        same_cost = same_terms and abs(excess) <= constants.GRADIENT_EXPIRY
        if jump.any() or not same_cost or (rescaled and not oracle.diagnosis.linear):
            self.gradient = np.zeros(0)
        if new.n_samples != old.n_samples:
            self.reductions = np.zeros(0)
        default = oracle.space.relative_lengths(incumbent.point, constants.DEFAULT_BASIS_SCALE)
        if jump.any():
            self.well_scaled = False
            if np.linalg.norm(np.linalg.lstsq(self.basis, jump)[0]) > constants.GRADIENT_EXPIRY:
                self.basis = np.diag(np.max([self.scales, np.abs(jump), default], axis=0))
        elif (
            rescaled and excess < -constants.SCALE_EXPIRY
        ):  # A dead zone ruled the small states, say.
            self.well_scaled = False
            self.basis = np.diag(default + oracle.space.lengths(incumbent.point, 1e-3))
        elif new.horizon != old.horizon and abs(excess) > constants.ROTATION_EXPIRY:
            self.well_scaled = False
            if excess > 0 and self.reduction_at_horizon < constants.HELD_UP_REDUCTION:
                self.basis = np.diag(self.scales)
        if new.horizon != old.horizon:
            self.reduction_at_horizon = 0.0

    def step(
        self, oracle: Oracle, incumbent: Measurement, tail: float, stalled: bool
    ) -> Steps[Finding]:
        """`tail` is what a longer horizon would add to the log cost, beyond its error."""
        diagnosis = oracle.diagnosis
        self.follow(oracle, incumbent)
        self.steps += 1
        rough = diagnosis.noise > max(constants.ROUND_OFF_NOISE, diagnosis.noise_floor)
        if rough and not (
            diagnosis.nondeterministic or stalled or self.steps % constants.NOISE_INTERVAL
        ):
            noise = yield from diagnosis.roughness(oracle, incumbent, self.basis)
            lowest = diagnosis.noise / constants.MAX_NOISE_FALL
            diagnosis.note_noise(min(diagnosis.noise, max(2 * noise, lowest)))
        # Once BFGS has had as many steps as the whole Hessian costs, that is the better buy.
        period = max(len(self.basis), constants.MIN_STEPS_BEFORE_NEWTON)
        crawling = len(self.reductions) > 0 and len(self.reductions) % period == 0
        if (
            crawling
            and diagnosis.noise < constants.HESSIAN_NOISE
            and tail <= constants.SLOW_REDUCTION
        ):
            return (yield from self._newton_step(oracle, incumbent))
        estimate = None
        if self.well_scaled and diagnosis.noise <= constants.FORWARD_DIFFERENCE_NOISE:
            estimate = yield from gradients.forward(oracle, incumbent, self.basis)
        central = estimate is None
        estimate = estimate or (yield from self.estimate(oracle, incumbent))
        if estimate.discontinuous:
            return Finding(Event.ROUGH, estimate.incumbent, "the cost moves in steps")
        gradient = self._bfgs_update(estimate)
        incumbent, reduction = yield from self.descend(oracle, estimate.incumbent, gradient)
        descent = float(gradient @ gradient)
        promising = descent > constants.NEGLIGIBLE * oracle.tolerance
        if promising and not (reduction or central):
            return Finding(None, incumbent)
        # A gradient that predicts a reduction which is not there may be noise. So may a stall
        # before the gain is even stable, which would drive the horizon up for nothing.
        poor = promising and reduction < min(
            constants.MIN_REDUCTION_RATIO * descent, constants.SLOW_REDUCTION
        )
        stuck = reduction < constants.STUCK_REDUCTION and tail > 1
        early_stall = stuck and diagnosis.noise < constants.FORWARD_DIFFERENCE_NOISE
        if (poor or early_stall) and not diagnosis.nondeterministic:
            noise = yield from diagnosis.roughness(oracle, incumbent, self.basis)
            if (
                noise > constants.HESSIAN_NOISE and not central
            ):  # A basis that is too long can fake it.
                self.well_scaled = False
                return Finding(None, incumbent)
            if noise > max(constants.NOISE_RISE * diagnosis.noise, constants.ROUND_OFF_NOISE):
                diagnosis.note_noise(noise)
                self.well_scaled = False
                self.gradient = np.zeros(0)
                event = Event.NOISY if noise > constants.MAX_GRADIENT_NOISE else None
                return Finding(event, incumbent, "it is rough")
        all_noise = descent < len(gradient) * estimate.standard_error**2
        if diagnosis.noise > constants.FORWARD_DIFFERENCE_NOISE and all_noise:
            reduction = 0.0
            self.reductions[-1] = 0.0
        return Finding(Event.PROGRESS, incumbent, reduction=reduction)

    def at_rest(self, oracle: Oracle, incumbent: Measurement) -> bool:
        """BFGS crawls along a curved valley, so one reduction proves nothing unless it is tiny."""
        reductions = self.reductions
        tolerance = oracle.tolerance
        if oracle.samples.fixed and incumbent.n_samples < oracle.max_samples:
            return bool(reductions[-1] < tolerance / 2)  # A larger sample is sure to follow.
        # It waits for about as long as measuring the gap would take.
        share = min(oracle.hessian_samples / incumbent.n_samples, 1)
        span = int(share * len(self.basis)) // 2 + 2
        steady = (
            len(reductions) >= span and reductions[-span:].sum() < constants.AT_REST * tolerance
        )
        still = reductions[-1] < max(constants.STILL * tolerance, 2 * oracle.noise(incumbent))
        return bool(steady or still)

    def estimate(self, oracle: Oracle, incumbent: Measurement) -> Steps[GradientEstimate]:
        radius = self.radius(oracle, incumbent)
        estimate = yield from gradients.central(oracle, incumbent, self.basis, radius)
        self.basis = self.basis * estimate.scaling
        return estimate

    def whiten(self, oracle: Oracle, estimate: GradientEstimate) -> Steps[tuple[Vector, bool]]:
        """The gradient in the Hessian's own basis, and whether the old one was much like it."""
        part = estimate.incumbent
        gradient = estimate.gradient
        few = oracle.hessian_samples
        if len(gradient) > constants.MAX_HESSIAN_SIZE:
            return gradient, True
        if oracle.diagnosis.noise <= constants.HESSIAN_NOISE and part.n_samples > few:
            fidelity = part.fidelity._replace(n_samples=few)
            part = Measurement.of(part.point, fidelity, part.costs[:few])
            gradient = (
                estimate.by_sample[:, :few].mean(axis=1) * estimate.incumbent.unit / part.unit
            )
        radius = self.radius(oracle, part)
        change = yield from gradients.whitening(oracle, part, self.basis, gradient, radius)
        if change is None:
            return estimate.gradient, False
        self.basis = self.basis @ change
        gradient = estimate.gradient @ change
        if oracle.diagnosis.noise > constants.FORWARD_DIFFERENCE_NOISE:
            limit = constants.MAX_WHITENING_IF_NOISY
        elif gradient @ gradient < constants.ZERO_GRADIENT:
            limit = constants.MAX_WHITENING_AT_ZERO_GRADIENT
        else:
            limit = constants.MAX_WHITENING
        return gradient, bool(np.linalg.norm(change, axis=0).max() < limit)

    def descend(
        self, oracle: Oracle, start: Measurement, gradient: Vector
    ) -> Steps[tuple[Measurement, float]]:
        """To the best point found downhill, with the reduction."""
        descent = float(gradient @ gradient)
        end = start
        length = 0.0
        reduction = 0.0
        if 0 < descent < math.inf:
            direction = -self.basis @ gradient
            end, length, reduction = yield from line_search.search(
                oracle, start, direction, descent
            )
            modest = yield from self._without_leaps(oracle, start, end)
            if modest is not end:
                end = modest
                length = 0.0
                reduction = start.log_cost - end.log_cost
            self.well_scaled = 1 / constants.WELL_SCALED_STEP < length < constants.WELL_SCALED_STEP
        self.gradient = gradient if length else np.zeros(0)
        self.last_step = -length * gradient
        self.last = end
        self.reductions = np.append(self.reductions, reduction)
        self.reduction_at_horizon += reduction
        return end, reduction

    def take_reductions(self) -> float:
        total = float(self.reductions.sum())
        self.reductions = np.zeros(0)
        return total

    def shrink_radius(self) -> None:
        self.radius_factor = max(
            self.radius_factor / constants.RADIUS_SHRINKAGE, constants.MIN_RADIUS_FACTOR
        )

    def _newton_step(self, oracle: Oracle, incumbent: Measurement) -> Steps[Finding]:
        estimate = yield from self.estimate(oracle, incumbent)
        gradient, _ = yield from self.whiten(oracle, estimate)
        incumbent, _ = yield from self.descend(oracle, estimate.incumbent, gradient)
        return Finding(None, incumbent)

    def _without_leaps(
        self, oracle: Oracle, start: Measurement, end: Measurement
    ) -> Steps[Measurement]:
        """In a rough cost, an entry that does little gets a long direction, and a chance slope."""
        diagnosis = oracle.diagnosis
        space = oracle.space
        if diagnosis.nondeterministic or diagnosis.noise <= constants.FORWARD_DIFFERENCE_NOISE:
            return end
        usual = np.maximum(space.relative_lengths(start.point, 1), space.lengths(start.point, 1))
        for entry in np.flatnonzero(np.abs(end.point - start.point) > constants.LEAP * usual):
            point = np.where(np.arange(len(usual)) == entry, start.point, end.point)
            without = yield from oracle.at(point, end.fidelity)
            if without.log_cost - end.log_cost < constants.LEAP_SHARE * (
                start.log_cost - end.log_cost
            ):
                self.basis = np.diag(np.where(point == end.point, self.scales, usual))
                end = without
        return end

    def _bfgs_update(self, estimate: GradientEstimate) -> Vector:
        """In product form. Returns the gradient in the new basis."""
        gradient = estimate.gradient
        if not len(self.gradient):
            return gradient
        step = self.last_step / estimate.scaling
        change = gradient - self.gradient * estimate.scaling
        length = float(np.linalg.norm(step))
        curvature = float(step @ change)
        visible = length > constants.MIN_STEP_OVER_NOISE * estimate.standard_error * math.sqrt(
            len(step)
        )
        if not (
            visible and curvature > constants.MIN_CURVATURE_COSINE * length * np.linalg.norm(change)
        ):
            return gradient
        if constants.SELF_SCALING_THRESHOLD * curvature < length**2:
            # BFGS is slow to lengthen a short basis, so all of it grows (Oren and Luenberger).
            growth = min(length / math.sqrt(curvature), constants.MAX_SELF_SCALING)
            self.basis = self.basis * growth
            gradient = gradient * growth
            change = change * growth
            step = step / growth
            length = length / growth
        correction = step / (length * math.sqrt(curvature)) - change / curvature
        self.basis = self.basis + np.outer(self.basis @ step, correction)
        return gradient + correction * (step @ gradient)
