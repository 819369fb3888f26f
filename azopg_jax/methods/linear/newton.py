"""The self-tuning method for linear plants: Newton steps fitted to whitened two-point estimates.

For a linear plant, the slope of the cost along V from the initial state ζ is 2⟨E, V X_ζ⟩. Here
X_ζ is that rollout's state Gramian, and E the natural gradient (Fazel, Ge, Kakade and Mesbahi).
So a few more than mn estimates determine E by least squares, where an average of them would only
approach it, and K − R⁻¹E is Kleinman's iteration. `docs/methods.md` has the whole method.

In discrete time Hewer's iteration has H = R + BᵀPB in place of R. A change W of the gain changes
the cost by exactly 2⟨E, WX⟩ + ⟨H, WXWᵀ⟩, with X the Gramian under K + W. So the same fit gives H.
"""

import functools
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Array, Float

from azopg_jax.jax_support.runtime import pytree
from azopg_jax.methods.base import (
    Ask,
    Conclusion,
    Draws,
    Estimates,
    Gain,
    Method,
    Past,
    ProblemInfo,
    Report,
    Rows,
    Steps,
)
from azopg_jax.methods.linear.probing import (
    FIRST_PROBE_FAILED,
    TRIES,
    Aid,
    Probe,
    Prober,
    Probing,
    reconsider,
    whitener,
)
from azopg_jax.rollouts.base import in_tiles
from azopg_jax.rollouts.gramians import FanRollouts, GramianRollouts, Outcome, Span
from azopg_jax.status import Ending, Work
from azopg_jax.traits import PlantTrait
from azopg_jax.units import input_whitener

_RADIUS, _SAMPLED_RADIUS = 1e-6, 1e-3
"""About the share by which a perturbation changes the cost. In discrete time any radius is exact,
and a small one would hide the curvature."""
_SAFETY = 8.0
"""The gap is taken to be at most this many times the fall that a full step predicts."""
_PATIENCE = 10
_NEAR = 1.0
_FAN = 32
"""The most estimates that share a direction."""
_INEXACT = Ending(
    "stopped",
    "The gain is stabilising, but the rollouts are too inexact to improve it or to show that it is "
    "optimal. Tighten rollout.rtol, or rescale the states.",
)


class NewtonState(NamedTuple):
    gain: Gain
    aid: Aid
    probe: Probe
    """Of that gain, with that aid."""
    steepness: float
    """The size of the whitened gradient over √cost, at least 1. It is large near instability."""
    gap_bound: float
    stalls: int
    """Updates in a row that got nowhere."""
    curvature: Float[np.ndarray, "m m"] | None = None
    """In discrete time, H as it was last fitted."""


class Snapshot(NamedTuple):
    gain: Gain
    inputs: Float[np.ndarray, "m m"]
    """An S with SᵀRS = I, or in discrete time with SᵀHS = I for the last H."""
    states: Float[np.ndarray, "n n"]
    """An L with LXLᵀ = I."""
    radius: float
    span: Span


@pytree
class WhitenedEstimator:
    """An estimate is the row (cost, slope, features), with slope = ⟨whitened E, features⟩."""

    sizes: Float[np.ndarray, " n"]

    def __call__(self, kernel: GramianRollouts, snapshot: Snapshot, draws: Draws) -> Rows:
        gain, S, L, radius, span = snapshot

        def rows(U: Array, outcome: Outcome) -> Array:
            features = 2 * U @ L @ outcome.gramian @ L.T
            return jnp.column_stack([outcome.cost, outcome.slope, features.reshape(len(U), -1)])

        def fan(kernel: FanRollouts, U: Array, states: Array) -> Array:
            outcome = kernel.fan(jnp.asarray(gain), S @ U[0] @ L, states, radius, span)
            return rows(jnp.broadcast_to(U[0], U.shape), outcome)

        U, states = jnp.asarray(draws.directions), jnp.asarray(draws.states * self.sizes)
        if isinstance(kernel, FanRollouts) and len(U) > 2:
            # Gramians differ enough from state to state for a few directions to determine E.
            return in_tiles(functools.partial(fan, kernel), _FAN, U, states)
        gains, starts = jnp.broadcast_to(gain, U.shape), states[..., None]
        return rows(U, kernel.simulate(gains, S @ U @ L, starts, radius, span, precise=True))


@pytree
class SampledEstimator:
    """The row is (cost, slope, features of E, features of H), from the pair K + 2rV and K."""

    sizes: Float[np.ndarray, " n"]

    def __call__(self, kernel: GramianRollouts, snapshot: Snapshot, draws: Draws) -> Rows:
        (gain, S, L, radius, span), U = snapshot, jnp.asarray(draws.directions)
        V, starts = S @ U @ L, jnp.asarray(draws.states * self.sizes)[..., None]
        outcome = kernel.simulate(gain + radius * V, V, starts, radius, span, precise=True)
        assert outcome.upper_gramian is not None
        seen, (i, j) = U @ L @ outcome.upper_gramian @ L.T, np.triu_indices(len(S))
        bends = (seen @ U.mT)[:, i, j] * np.where(i == j, 1, 2) / math.sqrt(U.shape[2])
        return jnp.column_stack([outcome.cost, outcome.slope, 2 * seen.reshape(len(U), -1), bends])


class NewtonMethod(Method[NewtonState]):
    fresh = True  # After a Newton step the gradient has nothing in common with the one before.
    safeguarded = True
    unit_states = True  # The optimal gain is the same from any initial states.

    def __init__(self, info: ProblemInfo, tolerance: float) -> None:
        self._sampled, m = PlantTrait.CONTINUOUS not in info.traits, len(info.initial_gain)
        self._unknowns = unknowns = info.initial_gain.size + self._sampled * m * (m + 1) // 2
        self._radius = _SAMPLED_RADIUS if self._sampled else _RADIUS
        self.batch_size = unknowns + 1 + unknowns // 8  # The spare rows measure the fit's error.
        # Among many slow workers, they are not worth a further turn, until the end is near.
        turns = -(-unknowns // info.width)
        few = info.width > 2 and turns <= 4
        self._lean = min(turns * info.width, self.batch_size) if few else self.batch_size
        self._info, self._prober, self._starts = info, Prober(info), info.starts
        estimator = (SampledEstimator if self._sampled else WhitenedEstimator)(self._prober.sizes)
        self.tasks = {"estimate": estimator, "probe": Probing()}
        assert info.weights is not None
        self._R, self._tolerance = info.weights.R, tolerance
        self._inputs = input_whitener(self._R)

    def init(self, gain: Gain) -> NewtonState:
        curvature = self._R if self._sampled else None
        return NewtonState(gain, Aid(), Probe.none(gain.shape[1]), 1.0, math.inf, 0, curvature)

    def warm_up(self, state: NewtonState) -> list[Ask]:
        return [
            Estimates("estimate", self._snapshot(state), 2),
            self._prober.ask(state.gain, Aid(), 0),
        ]

    def prepare(self, state: NewtonState, past: Past) -> Steps[NewtonState]:
        if state.probe.stable:
            return state._replace(stalls=0)
        aid, found = yield from self._prober.first_discount(state.gain)
        state = state._replace(aid=aid, probe=found)
        return (yield from self._fit_radius(state)) if found.stable else state

    def step(self, state: NewtonState) -> Steps[NewtonState]:
        snapshot = self._snapshot(state)
        lean = self._lean > self._unknowns or state.gap_bound > _NEAR
        batch = yield Estimates("estimate", snapshot, 2, self._lean if lean else None)
        with np.errstate(over="ignore", invalid="ignore"):  # A probe refuses a step that overflows.
            gradient, error = _fit(np.asarray(batch.rows, float))
            inputs, curvature = snapshot.inputs, None
            if self._sampled:
                gradient, error, inputs = self._rewhiten(snapshot, gradient, error)
                curvature = np.linalg.inv(inputs).T @ np.linalg.inv(inputs)
            step = -inputs @ gradient.reshape(state.gain.shape) @ snapshot.states
            promised = float(np.sum(gradient**2))

        gain, found = yield from self._search(state, step, promised)
        fall, size = state.probe.cost - found.cost, max(abs(found.cost), 1e-300)
        aid, gap_bound = state.aid, math.inf
        if aid.discount > 0:
            aid, found = yield from self._prober.relax(gain, aid, found, fall)
            advanced = aid.discount < (1 - 1e-4) * state.aid.discount or fall > 1e-2 * size
        else:
            reach = math.sqrt(promised) + (error or 0)
            gap_bound = _SAFETY * max(reach * reach, fall) / size
            gap_bound *= yield from self._leverage(gain, found)
            if gap_bound <= self._tolerance and (self._prober.sizes != 1).any():
                own = yield from self._own_gap(gain, found, snapshot, gradient, error or 0.0)
                gap_bound = max(gap_bound, own)
            if error is None:  # A fit that has not been checked cannot end the run.
                gap_bound = max(gap_bound, 2 * self._tolerance)
            advanced = fall > 1e-3 * self._tolerance * size
        stalls = 0 if advanced else state.stalls + 1
        steepness = max(1.0, math.sqrt(promised / size)) if found.cost else 1.0
        return NewtonState(gain, aid, found, steepness, gap_bound, stalls, curvature)

    def review(self, state: NewtonState, work: Work) -> Steps[Ending | None]:
        if math.isnan(state.probe.cost):
            return FIRST_PROBE_FAILED
        if state.gap_bound <= self._tolerance:
            bound = f"{state.gap_bound:.1e}"
            return Ending("converged", f"Its own test puts (f − f*)/f* below {bound}.")
        if state.probe.stable and state.stalls < _PATIENCE:
            return None
        if state.probe.stable and state.aid.discount == 0:
            return self._info.blaming_float32(_INEXACT)
        message = (
            f"No stabilising gain was found: the discount stalled at {state.aid.discount:.3g}. "
            "Check that the inputs can reach every unstable mode, or give an initial gain."
        )
        return self._info.blaming_float32(Ending("diverged", message))
        yield

    def conclude(
        self, state: NewtonState, ending: Ending, work: Work, allowance: float
    ) -> Steps[Conclusion]:
        ending = reconsider(ending, self.report(state).measured_cost)
        return (yield from super().conclude(state, ending, work, allowance))

    def report(self, state: NewtonState) -> Report:
        verified = state.probe.stable and state.aid.discount == 0
        return Report(state.gain, float(state.probe.cost) if verified else math.nan)

    def _leverage(self, gain: Gain, found: Probe) -> Steps[float]:
        """The most by which the problem's covariance can magnify a relative gap."""
        if self._starts.covariance is None:
            return 1.0
        prober, sizes = self._prober.starting_from(self._starts.factor), self._prober.sizes
        cost = (yield from prober(gain, Aid(), 4 * found.duration)).cost
        largest = np.linalg.norm(self._starts.factor / sizes[:, None], 2) ** 2
        return largest * abs(found.cost / cost) if cost else 1.0

    def _own_gap(
        self, gain: Gain, found: Probe, snapshot: Snapshot, gradient: np.ndarray, error: float
    ) -> Steps[float]:
        """From the problem's own initial states, which may weigh what resized ones do not."""
        own = yield from self._prober.starting_from(self._starts.factor)(
            gain, Aid(), 4 * found.duration
        )
        weights, E = snapshot.states @ own.gramian @ snapshot.states.T, gradient.reshape(gain.shape)
        reach = math.sqrt(abs(np.vdot(E @ weights, E))) + error * math.sqrt(
            abs(weights.trace()) / len(weights)
        )
        return _SAFETY * reach**2 / own.size

    def _rewhiten(
        self, snapshot: Snapshot, fitted: np.ndarray, error: float | None
    ) -> tuple[np.ndarray, float | None, Float[np.ndarray, "m m"]]:
        """The gradient and its error, whitened by the H that was fitted with them; and its S."""
        (m, n), S = snapshot.gain.shape, snapshot.inputs
        H = np.zeros((m, m))
        H[np.triu_indices(m)] = fitted[m * n :] / (2 * snapshot.radius * math.sqrt(n))
        # H is at least R, but for an indefinite Q or an error in the fit.
        least = S.T @ self._R @ S / 2
        excess, turn = np.linalg.eigh(np.nan_to_num(H + np.triu(H, 1).T - least))
        sizes, turn = np.linalg.eigh(least + turn * np.abs(excess) @ turn.T)
        change = turn / np.sqrt(sizes.clip(1e-12 * sizes[-1]))
        gradient = change.T @ fitted[: m * n].reshape(m, n)
        return gradient.ravel(), error and error * float(np.linalg.norm(change, 2)), S @ change

    def _snapshot(self, state: NewtonState) -> Snapshot:
        size = state.probe.size
        radius = np.float64(self._radius * math.sqrt(size / state.gain.size) / state.steepness)
        span = self._prober.span(state.aid, 2 * state.probe.duration, math.inf)
        inputs = self._inputs if state.curvature is None else whitener(state.curvature).T
        return Snapshot(state.gain, inputs, whitener(state.probe.gramian), radius, span)

    def _fit_radius(self, state: NewtonState) -> Steps[NewtonState]:
        """Shrink the first perturbations until they barely change the cost."""
        U = np.random.default_rng(0).standard_normal(state.gain.shape)
        for _ in range(TRIES):
            gain, S, L, radius, span = self._snapshot(state)
            found = yield from self._prober(
                gain + radius * S @ U @ L, state.aid, float(span.horizon)
            )
            change = abs(found.cost - state.probe.cost) / (abs(state.probe.cost) or math.inf)
            if found.stable and change < 1e-2:
                return state._replace(steepness=state.steepness * max(1, change / self._radius))
            state = state._replace(steepness=state.steepness / self._radius)
        return state

    def _search(self, state: NewtonState, step: Gain, promised: float) -> Steps[tuple[Gain, Probe]]:
        """The best gain found along a step that promises that fall in cost, or else the old one."""
        cost, horizon = state.probe.cost, 100 * state.probe.duration
        # Near instability a full step overshoots without bound. For one state, this is ideal.
        length = math.sqrt(abs(cost) / promised) if promised > abs(cost) else 1.0
        for _ in range(TRIES if np.isfinite(step).all() else 0):
            gain = state.gain + length * step
            found = yield from self._prober(gain, state.aid, horizon)
            if found.stable and found.cost < cost:
                return gain, found
            if promised < 1e-12 * abs(cost):
                break
            length /= 4
        return state.gain, state.probe


def _fit(estimates: Float[np.ndarray, "count width"]) -> tuple[np.ndarray, float | None]:
    """The whitened natural gradient, and from any spare rows a generous estimate of its error."""
    sizes = np.linalg.norm(estimates[:, 2:], axis=1, keepdims=True)
    rows = estimates[:, 1:] / np.where(sizes > 0, sizes, 1)
    slopes, features = rows[:, 0], rows[:, 1:]
    # Random right-hand sides show how much the fit magnifies an error in the slopes.
    noise = np.random.default_rng(0).standard_normal((len(rows), 4))
    solutions = scipy.linalg.lstsq(
        features, np.column_stack([slopes, noise]), cond=1e-12, lapack_driver="gelsy"
    )[0]
    gradient, magnification = solutions[:, 0], np.linalg.norm(solutions[:, 1:]) / 2
    if len(rows) == len(gradient):
        return gradient, None
    residual = np.linalg.norm(features @ gradient - slopes) / math.sqrt(len(rows) - len(gradient))
    return gradient, float(residual * magnification)
