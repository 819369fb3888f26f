"""From an easy fidelity to the full one: a longer horizon, larger states, and more of them.

Nothing else changes the fidelity, once the search has begun.
"""

import dataclasses
import math

import jax
import numpy as np

from azopg_jax.methods.base import Steps, Vector
from azopg_jax.methods.costs_only import constants, far_probes
from azopg_jax.methods.costs_only.horizon import Horizon
from azopg_jax.methods.costs_only.measurement import Measurement
from azopg_jax.methods.costs_only.oracle import Oracle


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Continuation:
    initial_point: Vector
    horizon: Horizon = dataclasses.field(default_factory=Horizon)
    initial_cost: float = -math.inf
    """The least that that point can cost now, from unscaled states. Longer rollouts add to it."""
    steps: int = 0

    @property
    def settled(self) -> bool:
        return self.horizon.significant_tail <= constants.SETTLED_TAIL

    def advance(
        self, oracle: Oracle, incumbent: Measurement, reduction: float, scales: Vector
    ) -> Steps[tuple[Measurement, bool]]:
        """Raise the fidelity, once progress is slow. True if it is the full one."""
        horizon = self.horizon
        diagnosis = oracle.diagnosis
        n_samples = incumbent.n_samples
        fewest = min(oracle.samples.fewest, oracle.max_samples)
        self.steps += 1
        horizon.note_reduction(reduction)
        held = reduction < constants.SLOW_WHILE_GROWING and diagnosis.nonlinear_or_driven
        if held and (shorter := (yield from horizon.rewind(oracle, incumbent))) is not incumbent:
            return shorter, False
        if not self.settled:
            # Behind a dead zone no slope shows the way, however long the horizon grows.
            expected = (
                constants.STUCK_REDUCTION
                if horizon.tail > constants.FEEDBACK_REDUCTION
                else constants.IDLE_REDUCTION
            )
            if held and horizon.reduction < expected:
                better = yield from self.sweep(oracle, incumbent, scales, constants.SLOW_REDUCTION)
                if better:
                    return better, False
            too_easy = horizon.reduction > constants.TOO_EASY
            if reduction < constants.SLOW_WHILE_GROWING or too_easy:
                force = reduction < constants.STUCK_REDUCTION or too_easy
                incumbent = yield from self._extend(
                    oracle, incumbent, scales, constants.SETTLED_TAIL, force
                )
                # A gain can hide an unstable mode from a few initial states, but not from all.
                if horizon.tail > constants.STEEP_TAIL:
                    incumbent = yield from self.resample(
                        oracle, incumbent, min(2 * n_samples, fewest)
                    )
            return incumbent, False
        quick = reduction >= constants.SLOW_REDUCTION
        if (
            quick
            and self.steps % constants.SHORTENING_INTERVAL == 0
            and not diagnosis.nondeterministic
        ):
            incumbent = yield from horizon.shorten(oracle, incumbent, constants.SETTLED_TAIL)
        if incumbent.fidelity.state_scale < 1 and diagnosis.linear:
            incumbent = yield from self.enlarge(oracle, incumbent)
        if quick:
            return incumbent, False
        # On a wide device this probe would be one call in three, and the last checks make it too.
        negligible_tail = horizon.significant_tail < oracle.tolerance / 2
        enough = negligible_tail and incumbent.horizon >= oracle.info.least_horizon
        if not (oracle.on_a_wide_device and enough and not horizon.frozen):
            longer = yield from self._extend(oracle, incumbent, scales, oracle.tolerance / 2, True)
            if longer is not incumbent:
                return longer, False
        small_states = incumbent.fidelity.state_scale < 1
        if n_samples < fewest:
            if reduction < constants.SLOW_ON_A_SAMPLE or small_states:
                if abs(horizon.tail) < constants.DIED_OUT_TAIL:
                    incumbent = yield from horizon.shorten(oracle, incumbent)
                incumbent = yield from self.resample(oracle, incumbent, min(2 * n_samples, fewest))
            return incumbent, False
        if small_states:
            return (yield from self.enlarge(oracle, incumbent)), False
        return incumbent, self.settled

    def resample(
        self, oracle: Oracle, incumbent: Measurement, n_samples: int
    ) -> Steps[Measurement]:
        n_samples = min(n_samples, oracle.max_samples)
        if n_samples <= incumbent.n_samples:
            return incumbent
        return (yield from oracle.again(incumbent, n_samples=n_samples))

    def extend_to(
        self, oracle: Oracle, incumbent: Measurement, horizon: float
    ) -> Steps[Measurement]:
        """A horizon that a check has found to matter, or that the user now asks for."""
        oracle.diagnosis.uses_horizon = oracle.info.timed
        self.horizon.forget_tail()
        return (yield from oracle.again(incumbent, horizon=min(horizon, oracle.max_horizon)))

    def enlarge(self, oracle: Oracle, incumbent: Measurement) -> Steps[Measurement]:
        """Grow the states as far as the gain still copes, and at least a little."""
        diagnosis = oracle.diagnosis
        small = incumbent.fidelity.state_scale
        scale = 1.0
        if not diagnosis.linear:
            incumbent = yield from self.resample(oracle, incumbent, constants.NONLINEAR_SAMPLES)
        while True:
            larger = yield from oracle.again(incumbent, state_scale=scale)
            excess = larger.excess_over(incumbent)
            margin = constants.LINEAR_EXCESS + constants.SIGNIFICANCE * oracle.noise(incumbent)
            if diagnosis.linear and abs(excess) > margin:
                diagnosis.linear = False  # It pays to finish with the small states first.
                return incumbent
            if excess < constants.BEARABLE_EXCESS or scale < constants.MIN_STATE_GROWTH * small:
                return larger
            scale = max(math.sqrt(scale * small), scale / 2)

    def sweep(
        self, oracle: Oracle, incumbent: Measurement, scales: Vector, least: float
    ) -> Steps[Measurement | None]:
        better = yield from far_probes.sweep(oracle, self.horizon, incumbent, scales, least)
        if better:
            self.horizon.reduction_since_rewind += incumbent.log_cost - better.log_cost
        return better

    def _extend(
        self, oracle: Oracle, incumbent: Measurement, scales: Vector, share: float, force: bool
    ) -> Steps[Measurement]:
        horizon = self.horizon
        longer = yield from horizon.extend(oracle, incumbent, share, force)
        if longer is incumbent:
            return incumbent
        incumbent = yield from self._check_small_states(oracle, longer, scales)
        if oracle.diagnosis.driven and horizon.reached_time_scale and horizon.tail < math.inf:
            incumbent = yield from self._off_an_edge(oracle, incumbent, scales)
        misled = incumbent.fidelity.state_scale > longer.fidelity.state_scale
        kept = yield from self._or_the_initial_point(oracle, incumbent, misled)
        if kept is incumbent or not oracle.diagnosis.nonlinear_or_driven:
            return kept
        # The same gradients would lead from the initial point to the same gain.
        return (yield from self.sweep(oracle, kept, scales, constants.FEEDBACK_REDUCTION)) or kept

    def _off_an_edge(
        self, oracle: Oracle, incumbent: Measurement, scales: Vector
    ) -> Steps[Measurement]:
        """The descent would only tune the gain until its one state does not excite the mode."""
        factors = 1 + constants.EDGE_STEP * np.cos(np.arange(len(incumbent.point)))
        point = oracle.space.scaled(incumbent.point, factors)
        perturbed = yield from oracle.at(point, incumbent.fidelity)
        if perturbed.log_cost - incumbent.log_cost > constants.EDGE_RISE:
            longer = min(constants.EDGE_HORIZON * incumbent.horizon, oracle.max_horizon)
            start = yield from oracle.again(perturbed, horizon=longer)
            self.horizon.forget_tail()
        elif self.horizon.tail > constants.STEEP_TAIL:
            start = incumbent
        else:
            return incumbent
        return (yield from self.sweep(oracle, start, scales, constants.SLOW_REDUCTION)) or incumbent

    def _or_the_initial_point(
        self, oracle: Oracle, incumbent: Measurement, misled: bool
    ) -> Steps[Measurement]:
        """What an easy fidelity taught may be worth nothing, and may be an absurd gain."""
        horizon = self.horizon
        early = oracle.diagnosis.nonlinear_or_driven and not (
            horizon.forced_extensions or self.settled
        )
        margin = 0.0
        if misled:
            margin = math.log(2)
        elif early:
            margin = (
                constants.SLOW_REDUCTION
                if horizon.reached_time_scale
                else constants.FEEDBACK_REDUCTION
            )
        squared_scale = incumbent.fidelity.state_scale**2
        clearly_worse = self.initial_cost * squared_scale > incumbent.cost * math.exp(margin) > 0
        if np.array_equal(incumbent.point, self.initial_point):
            return incumbent
        if clearly_worse and not (early or misled):
            return incumbent
        initial = yield from oracle.at(self.initial_point, incumbent.fidelity)
        self.initial_cost = initial.cost / squared_scale
        if not initial.log_cost < incumbent.log_cost + margin - oracle.random_margin(incumbent):
            return incumbent
        if early or misled or incumbent.log_cost - initial.log_cost > constants.TOO_EASY:
            return initial
        # An unstable guess has less to offer at this horizon than a gain that is nearly stable.
        half = yield from oracle.again(initial, horizon=initial.horizon / 2)
        return (
            initial
            if initial.log_cost - half.log_cost < constants.FEEDBACK_REDUCTION
            else incumbent
        )

    def _check_small_states(
        self, oracle: Oracle, incumbent: Measurement, scales: Vector
    ) -> Steps[Measurement]:
        """After the horizon has grown. If only the real states can teach, it goes on with those."""
        horizon = self.horizon
        steady = horizon.steady_doublings
        idle = horizon.previous_reduction < constants.IDLE_REDUCTION
        # Small states that never move, or never die out, would drive the horizon up without end.
        endless = not horizon.reached_time_scale or steady >= 1 or (steady > 0 and idle)
        scaled_down = incumbent.fidelity.state_scale < 1 and oracle.diagnosis.linear
        if not (scaled_down and (endless or idle)):
            return incumbent
        small = yield from self.resample(oracle, incumbent, constants.FRICTION_SAMPLES)
        real = yield from oracle.again(small, state_scale=1.0)
        margin = constants.NONLINEAR_EXCESS + constants.SIGNIFICANCE * oracle.noise(incumbent)
        nonlinear = endless and abs(real.excess_over(small)) > margin
        if not nonlinear and horizon.previous_reduction <= 10 * constants.IDLE_REDUCTION:
            nonlinear = yield from _has_a_dead_zone(oracle, small, real, scales, self.steps)
        if not nonlinear:
            return incumbent
        # The last doublings served only the small states, and the real ones may fall in that time.
        factor = constants.WASTED_HORIZON if steady >= 1 else 1
        for _ in range(constants.MAX_SHORTENINGS):
            small = yield from oracle.again(small, horizon=small.horizon / factor)
            real = yield from oracle.again(small, state_scale=1.0)
            if not real.excess_over(small) > constants.STEEP_TAIL:
                break
            factor = 2
        oracle.diagnosis.linear = False
        horizon.forget_tail()
        horizon.reached_time_scale = False
        return real


def _has_a_dead_zone(
    oracle: Oracle, small: Measurement, real: Measurement, scales: Vector, step: int
) -> Steps[bool]:
    """Without a gain, it does not show. So wide pairs are tried, on two entries at a time."""
    directions = np.roll(np.diag(scales), 2 * step, axis=0)[:2]
    offsets = np.multiply.outer(constants.DEAD_ZONE_RADII, directions).reshape(-1, len(scales))
    largest = int(real.costs.argmax())
    responses = []
    for each in (small, real):
        points = each.point + np.vstack([offsets, -offsets])
        fidelity = each.fidelity._replace(n_samples=largest + 1)
        costs = yield from oracle.costs(points, fidelity, first=largest)
        with np.errstate(all="ignore"):
            responses.append(np.abs(np.log(np.divide(*costs.reshape(2, -1)))))
    least = constants.DEAD_ZONE_RESPONSE + 1.5 * constants.SIGNIFICANCE * oracle.diagnosis.noise
    return bool((responses[1] > constants.DEAD_ZONE_RATIO * responses[0] + least).any())
