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
    Conclusion,
    Draws,
    Estimates,
    Gain,
    Method,
    Parameters,
    Past,
    ProblemInfo,
    Report,
    Rows,
    Steps,
    Trials,
)
from azopg_jax.methods.linear import constants, line_search
from azopg_jax.methods.linear.probing import (
    FIRST_PROBE_FAILED,
    Homotopy,
    Probe,
    Prober,
    ProbeTask,
    reconsider,
    whitener,
)
from azopg_jax.rollouts.base import in_tiles
from azopg_jax.rollouts.gramians import FanRollouts, GramianRollouts, Outcome, Span
from azopg_jax.status import Ending, Work
from azopg_jax.traits import PlantTrait
from azopg_jax.units import input_whitener

_INEXACT = Ending(
    "stopped",
    "The gain is stabilising, but the rollouts are too inexact to improve it or to show that it is "
    "optimal. Tighten rollout.rtol, or rescale the states.",
)


class NewtonState(NamedTuple):
    gain: Gain
    homotopy: Homotopy
    probe: Probe
    """Of that gain, with that homotopy."""
    steepness: float
    """The size of the whitened gradient over √cost, at least 1. It is large near instability."""
    gap_bound: float
    stalls: int
    """Updates in a row that got nowhere."""
    curvature: Float[np.ndarray, "m m"] | None = None
    """In discrete time, H as it was last fitted."""


class Linearisation(NamedTuple):
    """What the estimates of one step share: the gain, its whitening, and the radius."""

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

    def __call__(self, kernel: GramianRollouts, point: Linearisation, draws: Draws) -> Rows:
        gain, S, L, radius, span = point

        def rows(U: Array, outcome: Outcome) -> Array:
            features = 2 * U @ L @ outcome.gramian @ L.T
            return jnp.column_stack([outcome.cost, outcome.slope, features.reshape(len(U), -1)])

        def fan(kernel: FanRollouts, U: Array, states: Array) -> Array:
            outcome = kernel.fan(jnp.asarray(gain), S @ U[0] @ L, states, radius, span)
            return rows(jnp.broadcast_to(U[0], U.shape), outcome)

        U = jnp.asarray(draws.directions).reshape(-1, *gain.shape)
        states = jnp.asarray(draws.states * self.sizes)
        if isinstance(kernel, FanRollouts) and len(U) > 2:
            # Gramians differ enough from state to state for a few directions to determine E.
            return in_tiles(
                functools.partial(fan, kernel), constants.MAX_SHARED_DIRECTION, U, states
            )
        gains = jnp.broadcast_to(gain, U.shape)
        columns = states[..., None]
        return rows(U, kernel.simulate(gains, S @ U @ L, columns, radius, span, precise=True))


@pytree
class SampledEstimator:
    """The row is (cost, slope, features of E, features of H), from the pair K + 2rV and K."""

    sizes: Float[np.ndarray, " n"]

    def __call__(self, kernel: GramianRollouts, point: Linearisation, draws: Draws) -> Rows:
        gain, S, L, radius, span = point
        U = jnp.asarray(draws.directions).reshape(-1, *gain.shape)
        V = S @ U @ L
        columns = jnp.asarray(draws.states * self.sizes)[..., None]
        outcome = kernel.simulate(gain + radius * V, V, columns, radius, span, precise=True)
        assert outcome.upper_gramian is not None
        features = U @ L @ outcome.upper_gramian @ L.T
        i, j = np.triu_indices(len(S))
        quadratic = (features @ U.mT)[:, i, j] * np.where(i == j, 1, 2) / math.sqrt(U.shape[2])
        return jnp.column_stack(
            [outcome.cost, outcome.slope, 2 * features.reshape(len(U), -1), quadratic]
        )


class NewtonMethod(Method[NewtonState]):
    fresh = True  # After a Newton step the gradient has nothing in common with the one before.
    safeguarded = True
    unit_states = True  # The optimal gain is the same from any initial states.

    def __init__(self, info: ProblemInfo, tolerance: float) -> None:
        self._info = info
        self._prober = Prober(info)
        self._initial_states = info.initial_states
        self._sampled = PlantTrait.CONTINUOUS not in info.traits
        self._radius = constants.DISCRETE_RADIUS if self._sampled else constants.RADIUS
        m = len(info.initial_gain)
        unknowns = info.size + m * (m + 1) // 2 if self._sampled else info.size
        self._unknowns = unknowns
        self.batch_size = unknowns + 1 + unknowns // 8  # The spare rows measure the fit's error.
        # Among many slow workers, they are not worth a further round, until the end is near.
        rounds = -(-unknowns // info.parallelism)
        self._small_batch = self.batch_size
        if info.parallelism > 2 and rounds <= 4:
            self._small_batch = min(rounds * info.parallelism, self.batch_size)
        estimator = (SampledEstimator if self._sampled else WhitenedEstimator)(self._prober.sizes)
        self.tasks = {"estimate": estimator, "probe": ProbeTask()}
        assert info.weights is not None
        self._R = info.weights.R
        self._tolerance = tolerance
        self._inputs = input_whitener(self._R)

    def init(self, parameters: Parameters) -> NewtonState:
        gain = parameters.reshape(self._info.initial_gain.shape)
        curvature = self._R if self._sampled else None
        return NewtonState(gain, Homotopy(), Probe.none(len(gain.T)), 1.0, math.inf, 0, curvature)

    def warm_up(self, state: NewtonState) -> list[Estimates | Trials]:
        return [
            Estimates("estimate", self._linearisation(state), 2),
            self._prober.ask(state.gain, Homotopy(), 0),
        ]

    def prepare(self, state: NewtonState, past: Past) -> Steps[NewtonState]:
        if state.probe.stable:
            return state._replace(stalls=0)
        homotopy, probe = yield from self._prober.first_discount(state.gain)
        state = state._replace(homotopy=homotopy, probe=probe)
        return (yield from self._fit_radius(state)) if probe.stable else state

    def step(self, state: NewtonState) -> Steps[NewtonState]:
        point = self._linearisation(state)
        small = self._small_batch > self._unknowns or state.gap_bound > constants.NEAR_THE_END
        batch = yield Estimates("estimate", point, 2, self._small_batch if small else None)
        with np.errstate(over="ignore", invalid="ignore"):  # A probe refuses a step that overflows.
            gradient, error = _fit(np.asarray(batch.rows, float))
            inputs = point.inputs
            curvature = None
            if self._sampled:
                gradient, error, inputs = self._rewhiten(point, gradient, error)
                curvature = np.linalg.inv(inputs).T @ np.linalg.inv(inputs)
            step = -inputs @ gradient.reshape(state.gain.shape) @ point.states
            predicted = float(np.sum(gradient**2))

        gain, probe = yield from self._line_search(state, step, predicted)
        reduction = state.probe.cost - probe.cost
        size = max(abs(probe.cost), 1e-300)
        homotopy = state.homotopy
        gap_bound = math.inf
        if homotopy.discount > 0:
            homotopy, probe = yield from self._prober.relax(gain, homotopy, probe, reduction)
            advanced = (
                homotopy.discount < (1 - 1e-4) * state.homotopy.discount or reduction > 1e-2 * size
            )
        else:
            gradient_norm = math.sqrt(predicted) + (error or 0)
            gap_bound = (
                constants.SAFETY_FACTOR * max(gradient_norm * gradient_norm, reduction) / size
            )
            gap_bound *= yield from self._leverage(gain, probe)
            if gap_bound <= self._tolerance and (self._prober.sizes != 1).any():
                own = yield from self._own_gap(gain, probe, point, gradient, error or 0.0)
                gap_bound = max(gap_bound, own)
            if error is None:  # A fit that has not been checked cannot end the run.
                gap_bound = max(gap_bound, 2 * self._tolerance)
            advanced = reduction > 1e-3 * self._tolerance * size
        stalls = 0 if advanced else state.stalls + 1
        steepness = max(1.0, math.sqrt(predicted / size)) if probe.cost else 1.0
        return NewtonState(gain, homotopy, probe, steepness, gap_bound, stalls, curvature)

    def review(self, state: NewtonState, work: Work) -> Steps[Ending | None]:
        if math.isnan(state.probe.cost):
            return FIRST_PROBE_FAILED
        if state.gap_bound <= self._tolerance:
            bound = f"{state.gap_bound:.1e}"
            return Ending("converged", f"Its own test puts (f − f*)/f* below {bound}.")
        if state.probe.stable and state.stalls < constants.NEWTON_PATIENCE:
            return None
        if state.probe.stable and state.homotopy.discount == 0:
            return self._info.blaming_float32(_INEXACT)
        message = (
            f"No stabilising gain was found: the discount stalled at "
            f"{state.homotopy.discount:.3g}. Check that the inputs can reach every unstable mode, "
            "or give an initial gain."
        )
        return self._info.blaming_float32(Ending("diverged", message))
        yield

    def conclude(
        self, state: NewtonState, ending: Ending, work: Work, allowance: float
    ) -> Steps[Conclusion]:
        ending = reconsider(ending, self.report(state).measured_cost)
        return (yield from super().conclude(state, ending, work, allowance))

    def report(self, state: NewtonState) -> Report:
        verified = state.probe.stable and state.homotopy.discount == 0
        return Report(state.gain.ravel(), float(state.probe.cost) if verified else math.nan)

    def _leverage(self, gain: Gain, probe: Probe) -> Steps[float]:
        """The most by which the problem's covariance can magnify a relative gap."""
        if self._initial_states.covariance is None:
            return 1.0
        prober = self._prober.starting_from(self._initial_states.factor)
        sizes = self._prober.sizes
        cost = (
            yield from prober(gain, Homotopy(), constants.SAME_GAIN_HORIZON * probe.duration)
        ).cost
        largest = np.linalg.norm(self._initial_states.factor / sizes[:, None], 2) ** 2
        return largest * abs(probe.cost / cost) if cost else 1.0

    def _own_gap(
        self, gain: Gain, probe: Probe, point: Linearisation, gradient: np.ndarray, error: float
    ) -> Steps[float]:
        """From the problem's own initial states, which may weigh what resized ones do not."""
        own = yield from self._prober.starting_from(self._initial_states.factor)(
            gain, Homotopy(), constants.SAME_GAIN_HORIZON * probe.duration
        )
        weights = point.states @ own.gramian @ point.states.T
        E = gradient.reshape(gain.shape)
        gradient_norm = math.sqrt(abs(np.vdot(E @ weights, E))) + error * math.sqrt(
            abs(weights.trace()) / len(weights)
        )
        return constants.SAFETY_FACTOR * gradient_norm**2 / own.size

    def _rewhiten(
        self, point: Linearisation, fitted: np.ndarray, error: float | None
    ) -> tuple[np.ndarray, float | None, Float[np.ndarray, "m m"]]:
        """The gradient and its error, whitened by the H that was fitted with them; and its S."""
        m, n = point.gain.shape
        S = point.inputs
        H = np.zeros((m, m))
        H[np.triu_indices(m)] = fitted[m * n :] / (2 * point.radius * math.sqrt(n))
        # H is at least R, but for an indefinite Q or an error in the fit.
        least = S.T @ self._R @ S / 2
        excess, eigenvectors = np.linalg.eigh(np.nan_to_num(H + np.triu(H, 1).T - least))
        H = least + eigenvectors * np.abs(excess) @ eigenvectors.T
        eigenvalues, eigenvectors = np.linalg.eigh(H)
        change = eigenvectors / np.sqrt(eigenvalues.clip(1e-12 * eigenvalues[-1]))
        gradient = change.T @ fitted[: m * n].reshape(m, n)
        return gradient.ravel(), error and error * float(np.linalg.norm(change, 2)), S @ change

    def _linearisation(self, state: NewtonState) -> Linearisation:
        size = state.probe.size
        radius = np.float64(self._radius * math.sqrt(size / state.gain.size) / state.steepness)
        span = self._prober.span(
            state.homotopy, constants.PAIR_HORIZON * state.probe.duration, math.inf
        )
        inputs = self._inputs if state.curvature is None else whitener(state.curvature).T
        return Linearisation(state.gain, inputs, whitener(state.probe.gramian), radius, span)

    def _fit_radius(self, state: NewtonState) -> Steps[NewtonState]:
        """Shrink the first perturbations until they barely change the cost."""
        U = np.random.default_rng(0).standard_normal(state.gain.shape)
        for _ in range(constants.MAX_BACKTRACKS):
            gain, S, L, radius, span = self._linearisation(state)
            probe = yield from self._prober(
                gain + radius * S @ U @ L, state.homotopy, float(span.horizon)
            )
            change = abs(probe.cost - state.probe.cost) / (abs(state.probe.cost) or math.inf)
            if probe.stable and change < 1e-2:
                return state._replace(steepness=state.steepness * max(1, change / self._radius))
            state = state._replace(steepness=state.steepness / self._radius)
        return state

    def _line_search(
        self, state: NewtonState, step: Gain, predicted: float
    ) -> Steps[tuple[Gain, Probe]]:
        """A better gain along the step, or else the old one."""

        def probe_at(length: float) -> Steps[Probe]:
            horizon = constants.NEW_GAIN_HORIZON * state.probe.duration
            return self._prober(state.gain + length * step, state.homotopy, horizon)

        if not np.isfinite(step).all():
            return state.gain, state.probe
        length, probe = yield from line_search.backtrack(probe_at, state.probe, predicted)
        return state.gain + length * step, probe


def _fit(estimates: Float[np.ndarray, "count width"]) -> tuple[np.ndarray, float | None]:
    """The whitened natural gradient, and from any spare rows a generous estimate of its error."""
    sizes = np.linalg.norm(estimates[:, 2:], axis=1, keepdims=True)
    rows = estimates[:, 1:] / np.where(sizes > 0, sizes, 1)
    slopes = rows[:, 0]
    features = rows[:, 1:]
    # Random right-hand sides show how much the fit magnifies an error in the slopes.
    noise = np.random.default_rng(0).standard_normal((len(rows), 4))
    solutions = scipy.linalg.lstsq(
        features, np.column_stack([slopes, noise]), cond=1e-12, lapack_driver="gelsy"
    )[0]
    gradient = solutions[:, 0]
    magnification = np.linalg.norm(solutions[:, 1:]) / 2
    if len(rows) == len(gradient):
        return gradient, None
    residual = np.linalg.norm(features @ gradient - slopes) / math.sqrt(len(rows) - len(gradient))
    return gradient, float(residual * magnification)
