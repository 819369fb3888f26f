"""The self-tuning method: Newton steps fitted to whitened two-point estimates.

For a linear plant, the slope of the cost along V from the initial state ζ is 2⟨E, V X_ζ⟩. Here
X_ζ is that rollout's state Gramian, and E the natural gradient (Fazel, Ge, Kakade and Mesbahi).
So a few more than mn estimates determine E by least squares, where an average of them would only
approach it, and K − R⁻¹E is Kleinman's iteration. `docs/auto.md` has the whole method.
"""

import math
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Array, Float

from azopg_jax.methods.base import Estimates, Keys, Report
from azopg_jax.methods.probing import Aid, Probe, Prober, whitener
from azopg_jax.methods.sampling import Sampler
from azopg_jax.rollouts.base import Kernel, Span
from azopg_jax.runtime import pytree, static
from azopg_jax.status import Ending

Gain = Float[np.ndarray, "m n"]

_RADIUS = 1e-6
"""About the share by which a perturbation changes the cost."""
_FIRST_ESCAPE = 1e3
"""The growth at which the initial gain is taken to need a discount."""
_MARGIN_KEPT = 0.15
"""The share of the measured decay rate that is left when the discount is lowered."""
_SAFETY = 8.0
"""The gap is taken to be at most this many times the fall that a full step predicts."""
_TRIES = 6
_PATIENCE = 10


class AutoState(NamedTuple):
    gain: Gain
    aid: Aid
    probe: Probe
    """Of that gain, with that aid."""
    steepness: float
    """The size of the whitened gradient over √cost, at least 1. It is large near instability."""
    gap_bound: float
    stalls: int
    """Updates in a row that got nowhere."""
    probes: int


class Snapshot(NamedTuple):
    gain: Gain
    whitener: Float[np.ndarray, "n n"]
    radius: float
    span: Span


@pytree
class AutoMethod:
    """An estimate is the row (cost, slope, features), with slope = ⟨whitened E, features⟩."""

    # After a Newton step the gradient has nothing in common with the one before.
    max_staleness: ClassVar[int | None] = 0
    traceable_update: ClassVar[bool] = False
    traceable_estimate: ClassVar[bool] = True

    kernel: Kernel
    sampler: Sampler
    input_whitener: Float[Array, "m m"]
    """An S with SᵀRS = I."""
    states: Float[Array, "n s"]
    """Where probes start: orthonormal for a linear plant, and otherwise a fixed sample."""
    tolerance: float
    linear: bool = static()

    @property
    def batch_size(self) -> int:
        unknowns = self.sampler.m * self.sampler.n
        return unknowns + 1 + unknowns // 8  # The spare rows measure the error of the fit.

    @property
    def width(self) -> int:
        return 2 + self.sampler.m * self.sampler.n

    @property
    def rollouts_per_estimate(self) -> int:
        return 2 if self.linear else 2 * self.states.shape[1]

    def init(self, gain: Gain) -> AutoState:
        unprobed = Probe(math.nan, np.eye(self.sampler.n), math.nan, 1.0)
        return AutoState(gain, Aid(), unprobed, 1.0, gap_bound=math.inf, stalls=0, probes=0)

    def warm_up(self, state: AutoState) -> None:
        self._prober()(state.gain, Aid(), 0.0)

    def prepare(self, state: AutoState) -> AutoState:
        """Find a discount under which the initial gain has a finite cost."""
        if state.probe.stable:
            return state._replace(stalls=0)
        probe = self._prober()
        discount, found = 0.0, probe(state.gain, Aid(), math.inf, _FIRST_ESCAPE)
        for _ in range(4 * _TRIES):
            if found.stable or not found.duration > 0:
                break
            # A probe that failed or overflowed shows no rate, but it does show a time too long.
            growth = -found.decay_rate if math.isfinite(found.decay_rate) else 50 / found.duration
            discount = 2 * (discount + max(growth, 1 / found.duration))
            found = probe(state.gain, Aid(discount), 100 / discount)
        aid = Aid(discount)
        if found.stable and (1 - _MARGIN_KEPT) * found.decay_rate > discount > 0:
            # The gain is stabilising after all, and was merely slow to show it.
            aid, found = _lower_discount(probe, state.gain, aid, found) or (aid, found)
        state = state._replace(aid=aid, probe=found)
        if found.stable:
            state = self._fit_radius(probe, state)
        return state._replace(probes=state.probes + probe.rollouts)

    def _fit_radius(self, probe: Prober, state: AutoState) -> AutoState:
        """Shrink the first perturbations until they barely change the cost."""
        U = np.random.default_rng(0).standard_normal(state.gain.shape)
        for _ in range(_TRIES):
            _, L, radius, span = self.snapshot(state)
            offset = radius * np.asarray(self.input_whitener) @ U @ L
            found = probe(state.gain + offset, state.aid, float(span.horizon))
            change = abs(found.cost - state.probe.cost) / (abs(state.probe.cost) or math.inf)
            if found.stable and change < 1e-2:
                return state._replace(steepness=state.steepness * max(1, change / _RADIUS))
            state = state._replace(steepness=state.steepness / _RADIUS)
        return state

    def snapshot(self, state: AutoState) -> Snapshot:
        # With no cost at all, any radius will do.
        size = abs(state.probe.cost) if abs(state.probe.cost) > 0 else 1.0
        radius = _RADIUS * math.sqrt(size / state.gain.size) / state.steepness
        span = Span(*np.array([2 * state.probe.duration, *state.aid, math.inf]))
        return Snapshot(state.gain, whitener(state.probe.gramian), np.float64(radius), span)

    def estimate(self, snapshot: Snapshot, keys: Keys) -> Estimates:
        gain, L, radius, span = snapshot
        U, states = self.sampler.draw(keys)
        if self.linear:
            states = states[..., None]
        else:
            # The slope varies with ζ in ways that no Gramian shows, so ζ is not left to chance.
            states = jnp.broadcast_to(self.states, (len(keys), *self.states.shape))
        gains, directions = jnp.broadcast_to(gain, U.shape), self.input_whitener @ U @ L
        outcome = self.kernel.simulate(gains, directions, states, radius, span, precise=True)
        features = 2 * U @ (L @ outcome.gramian @ L.T)
        return jnp.column_stack([outcome.cost, outcome.slope, features.reshape(len(keys), -1)])

    @np.errstate(over="ignore", invalid="ignore")  # A probe refuses any step that overflows.
    def update(self, state: AutoState, estimates: Estimates, weights: Any) -> AutoState:
        gradient, error = _fit(np.asarray(estimates))
        gradient = gradient.reshape(state.gain.shape)
        step = -np.asarray(self.input_whitener) @ gradient @ whitener(state.probe.gramian)
        promised = float(np.sum(gradient**2))

        probe = self._prober()
        gain, found = _search(probe, state, step, promised)
        fall, size = state.probe.cost - found.cost, max(abs(found.cost), 1e-300)
        aid, gap_bound = state.aid, math.inf
        if aid.discount > 0:
            stuck = fall < 1e-2 * size and found.decay_rate < 1e-2 * aid.discount
            if stuck and not aid.penalty:
                # The slowest mode dominates the Gramian, so this lets it rival all the rest.
                aid = aid._replace(penalty=(abs(found.cost) or 1.0) / np.trace(found.gramian))
            aid, found = _lower_discount(probe, gain, aid, found) or (state.aid, found)
            advanced = aid.discount < (1 - 1e-4) * state.aid.discount or fall > 1e-2 * size
        else:
            gap_bound = _SAFETY * max((math.sqrt(promised) + error) ** 2, fall) / size
            advanced = fall > 1e-3 * self.tolerance * size
        stalls = 0 if advanced else state.stalls + 1
        steepness = max(1.0, math.sqrt(promised / size)) if found.cost else 1.0
        probes = state.probes + probe.rollouts
        return AutoState(gain, aid, found, steepness, gap_bound, stalls, probes)

    def verdict(self, state: AutoState) -> Ending | None:
        if math.isnan(state.probe.cost):
            return Ending("failed", f"The first probe failed: {self.explain_failure()}.")
        if state.gap_bound <= self.tolerance:
            bound = f"{state.gap_bound:.1e}"
            return Ending("converged", f"Its own test puts (f − f*)/f* below {bound}.")
        if state.probe.stable and state.stalls < _PATIENCE:
            return None
        if state.probe.stable and state.aid.discount == 0:
            return Ending(
                "stopped",
                "The gain is stabilising, but the rollouts are too inexact to improve it or to "
                "show that it is optimal. Tighten rollout.rtol, or rescale the states.",
            )
        return Ending(
            "diverged",
            f"No stabilising gain was found: the discount stalled at {state.aid.discount:.3g}. "
            "Check that the inputs can reach every unstable mode, or give an initial gain.",
        )

    def report(self, state: AutoState) -> Report:
        verified = state.probe.stable and state.aid.discount == 0
        return Report(state.gain, float(state.probe.cost) if verified else math.nan, state.probes)

    def explain_failure(self) -> str:
        return self.kernel.explain_failure()

    def _prober(self) -> Prober:
        return Prober(self.kernel, self.states, 1.0 if self.linear else 1 / self.states.shape[1])


def _fit(estimates: Float[np.ndarray, "count width"]) -> tuple[np.ndarray, float]:
    """The whitened natural gradient, and a generous estimate of its error."""
    sizes = np.linalg.norm(estimates[:, 2:], axis=1, keepdims=True)
    rows = estimates[:, 1:] / np.where(sizes > 0, sizes, 1)
    slopes, features = rows[:, 0], rows[:, 1:]
    # Random right-hand sides show how much the fit magnifies an error in the slopes.
    noise = np.random.default_rng(0).standard_normal((len(rows), 4))
    solutions = scipy.linalg.lstsq(
        features, np.column_stack([slopes, noise]), cond=1e-12, lapack_driver="gelsy"
    )[0]
    gradient, magnification = solutions[:, 0], np.linalg.norm(solutions[:, 1:]) / 2
    residual = np.linalg.norm(features @ gradient - slopes) / math.sqrt(len(rows) - len(gradient))
    return gradient, float(residual * magnification)


def _search(probe: Prober, state: AutoState, step: Gain, promised: float) -> tuple[Gain, Probe]:
    """The best gain found along a step that promises that fall in cost. It may be the old one."""
    cost, horizon = state.probe.cost, 100 * state.probe.duration
    # Near instability a full step overshoots without bound. For one state, this length is ideal.
    length = math.sqrt(abs(cost) / promised) if promised > abs(cost) else 1.0
    for _ in range(_TRIES):
        gain = state.gain + length * step
        found = probe(gain, state.aid, horizon)
        if found.stable and found.cost < cost:
            return gain, found
        if promised < 1e-12 * abs(cost):
            break
        length /= 4
    return state.gain, state.probe


def _lower_discount(probe: Prober, gain: Gain, aid: Aid, found: Probe) -> tuple[Aid, Probe] | None:
    """Spend most of the gain's decay rate on a lower discount, and probe it there."""
    cut = (1 - _MARGIN_KEPT) * found.decay_rate
    for _ in range(_TRIES):
        lower = Aid(aid.discount - cut, aid.penalty) if cut < aid.discount else Aid()
        trial = probe(gain, lower, 100 * found.duration)
        if trial.stable:
            return lower, trial
        cut = min(cut, aid.discount) / 2
    return None
