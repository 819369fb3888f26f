"""The self-tuning method for a linear plant whose gain sees outputs, or has a pattern.

No Riccati equation gives that gain, and R ⊗ CXCᵀ is only part of the Hessian. So it whitens the
free entries, two-point estimates along those axes give the gradient, and L-BFGS learns the rest
of the curvature. `docs/methods.md` has the whole method.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from azopg_jax.jax_support.runtime import pytree
from azopg_jax.methods.base import (
    Conclusion,
    Estimates,
    Gain,
    Parameters,
    Past,
    ProblemInfo,
    Report,
    Rows,
    Steps,
    Trials,
    Vector,
)
from azopg_jax.methods.linear import constants, curvature, line_search
from azopg_jax.methods.linear.curvature import Memory, Whitening
from azopg_jax.methods.linear.probing import (
    FIRST_PROBE_FAILED,
    Homotopy,
    Probe,
    Prober,
    ProbeTask,
    reconsider,
)
from azopg_jax.methods.shared.restarts import LocalMethod
from azopg_jax.rollouts.base import Scalar
from azopg_jax.rollouts.gramians import GramianRollouts, Span
from azopg_jax.status import Ending, Work

_NONE_MAY_EXIST = Ending(
    "diverged",
    "No stabilising gain was found, and none may exist with these outputs and this pattern. Add a "
    "sensor or a link, raise method.starts, or give an initial gain.",
)
_NO_MINIMUM = Ending(
    "stopped",
    "The gain is stabilising, but no minimum can be shown. The least cost may lie at the edge of "
    "stability, or at an infinite gain. Give every state a weight and a variance.",
)


class StructuredState(NamedTuple):
    gain: Gain
    homotopy: Homotopy
    regularisation: float
    """The variance that every state is given, as a share of the covariance's largest."""
    probe: Probe
    """Of that gain, with that homotopy and regularisation."""
    cost: float
    """With neither. NaN until the gain is stabilising."""
    memory: Memory
    steepness: float = 1.0
    gap_bound: float = math.inf
    stalls: int = 0
    stages: int = 0
    opposite_start: bool = False
    """Unless this is set, an unstable gain is given a large discount, and a stable one none."""


@pytree
class SlopeTask:
    """A trial is the row (cost, slope) along one direction, summed over all the initial states."""

    free: Int[np.ndarray, " d"]

    def __call__(
        self,
        kernel: GramianRollouts,
        shared: tuple[Float[Array, "m p"], Float[Array, "n n"], Scalar, Span],
        inputs: tuple[Float[Array, "count d"]],
    ) -> Rows:
        gain, states, radius, span = shared
        (directions,) = inputs
        count = len(directions)
        U = (
            jnp.zeros((count, gain.size))
            .at[:, self.free]
            .set(directions)
            .reshape(count, *gain.shape)
        )
        gains, states = (jnp.broadcast_to(x, (count, *x.shape)) for x in (gain, states))
        outcome = kernel.simulate(gains, U, states, radius, span, precise=True)
        return jnp.column_stack([outcome.cost, outcome.slope])


class StructuredMethod(LocalMethod[StructuredState]):
    batch_size = 0
    safeguarded = True

    def __init__(self, info: ProblemInfo, tolerance: float) -> None:
        assert info.weights is not None
        self._info = info
        self._tolerance = tolerance
        self._free = info.free
        self._R = info.weights.R
        self._prober = Prober(info)
        self.tasks = {"slopes": SlopeTask(self._free), "probe": ProbeTask()}
        d = len(self._free)
        self.default_runs = constants.DEFAULT_RUNS if d <= constants.FULL_HESSIAN_SIZE else 1
        # Two jobs at least, for two workers. Fixed, as a kernel's round-off depends on it.
        self._chunk = 1 if info.parallelism > 1 else math.ceil(d / (2 * math.ceil(d / 32)))

    def init(self, parameters: Parameters) -> StructuredState:
        gain = parameters.reshape(self._info.initial_gain.shape)
        unprobed = Probe.none(self._info.initial_states.n)
        memory = Memory.empty(len(self._free))
        return StructuredState(gain, Homotopy(), 1.0, unprobed, math.nan, memory)

    def warm_up(self, state: StructuredState) -> list[Estimates | Trials]:
        example = self._ask(state, state.gain, np.zeros((1, len(self._free))))
        return [example, self._prober.ask(state.gain, Homotopy(), 0)]

    def prepare(self, state: StructuredState, past: Past) -> Steps[StructuredState]:
        if state.probe.stable:
            return state._replace(stalls=0)
        homotopy, probe = yield from self._regularised(state.regularisation).first_discount(
            state.gain
        )
        state = state._replace(homotopy=homotopy, probe=probe)
        # A mode that barely decays makes the cost that much steeper than its whitening says.
        state = state._replace(steepness=1e6)
        if probe.stable and (homotopy.discount > 0) != state.opposite_start:
            state = yield from self._raise_discount(state)
        return (yield from self._with_cost(state))

    def restart(self, run: int, random_guess: Parameters) -> StructuredState:
        if run > 1:
            return self.init(random_guess)
        return self.init(self._info.initial_parameters)._replace(opposite_start=True)

    def step(self, state: StructuredState) -> Steps[StructuredState]:
        whitening = self._whitening(state)
        size = state.probe.size
        slopes = yield from self._slopes(state, state.gain, whitening)
        if not (np.abs(slopes) < constants.OVERFLOW).all():
            return state._replace(steepness=1e3 * state.steepness, stalls=state.stalls + 1)
        memory = state.memory.with_gradient(whitening.gradient(slopes))
        step = memory.direction(whitening, slopes)
        predicted = max(-slopes @ step, slopes @ slopes) / 2 / size
        gap_bound = math.inf
        final_stage = (
            state.homotopy.discount == 0
            and self._regularisation_share(state) <= self._tolerance / 10
        )
        if final_stage and (
            constants.SAFETY_FACTOR * predicted < self._tolerance / 30 or state.stalls % 4 == 3
        ):
            step, predicted, memory = yield from self._newton_step(state, whitening, slopes, memory)
            gap_bound = constants.SAFETY_FACTOR * predicted / size

        move, probe = yield from self._line_search(
            state, whitening.basis @ step, float(-slopes @ step)
        )
        reduction = (state.probe.cost - probe.cost) / size
        after = state._replace(
            gain=self._moved(state.gain, move),
            probe=probe,
            memory=memory.with_step(move),
            steepness=max(1.0, float(np.linalg.norm(slopes)) / math.sqrt(size)),
            gap_bound=max(gap_bound, constants.SAFETY_FACTOR * reduction)
            + self._regularisation_share(state),
        )
        if final_stage:
            after = after._replace(
                stalls=0 if reduction > 1e-4 * self._tolerance else state.stalls + 1
            )
        elif reduction < constants.SLOW_REDUCTION:
            after = yield from self._next_stage(after, reduction * size)
        return (yield from self._with_cost(after))

    def review(self, state: StructuredState, work: Work) -> Steps[Ending | None]:
        if math.isnan(state.probe.cost):
            return FIRST_PROBE_FAILED
        if state.gap_bound <= self._tolerance:
            return Ending(
                "converged",
                f"Its own test puts the cost within {state.gap_bound:.1e} of a local minimum.",
            )
        if (
            state.probe.stable
            and state.stalls < constants.STRUCTURED_PATIENCE
            and state.stages < constants.MAX_STAGES
        ):
            return None
        return self._info.blaming_float32(
            _NONE_MAY_EXIST if math.isnan(state.cost) else _NO_MINIMUM
        )
        yield

    def conclude(
        self, state: StructuredState, ending: Ending, work: Work, allowance: float
    ) -> Steps[Conclusion]:
        return Conclusion(reconsider(ending, state.cost), state.gain.ravel(), state.cost)
        yield

    def report(self, state: StructuredState) -> Report:
        return Report(state.gain.ravel(), state.cost)

    def scales(self, state: StructuredState) -> Vector:
        curvatures = np.diag(self._metric(state))
        with np.errstate(all="ignore"):
            return np.nan_to_num(np.sqrt(state.probe.size / curvatures), posinf=0)

    def _regularised(self, regularisation: float) -> Prober:
        return self._prober.starting_from(
            self._info.initial_states.spanning(regularisation, self._prober.sizes)
        )

    def _metric(self, state: StructuredState) -> Float[np.ndarray, "d d"]:
        C = self._info.outputs
        X = state.probe.gramian
        output_gramian = X if C is None else C @ X @ C.T
        rows, columns = np.divmod(self._free, state.gain.shape[1])
        return 2 * self._R[np.ix_(rows, rows)] * output_gramian[np.ix_(columns, columns)]

    def _whitening(self, state: StructuredState) -> Whitening:
        return Whitening.of(self._metric(state))

    def _moved(self, gain: Gain, move: Vector) -> Gain:
        moved = gain.copy()
        moved.flat[self._free] += move
        return moved

    def _ask(self, state: StructuredState, gain: Gain, directions: np.ndarray) -> Trials:
        radius = np.float64(
            constants.GRADIENT_RADIUS * math.sqrt(state.probe.size) / state.steepness
        )
        span = self._prober.span(
            state.homotopy, constants.PAIR_HORIZON * state.probe.duration, math.inf
        )
        states = self._info.initial_states.spanning(state.regularisation, self._prober.sizes)
        shared = gain, states, radius, span
        return Trials("slopes", shared, (directions,), 2 * len(states), self._chunk, recorded=True)

    def _slopes(self, state: StructuredState, gain: Gain, whitening: Whitening) -> Steps[Vector]:
        rows = yield self._ask(state, gain, np.ascontiguousarray(whitening.basis.T))
        return np.asarray(rows[:, 1], float)

    def _raise_discount(self, state: StructuredState) -> Steps[StructuredState]:
        """Raise the discount until the gain is near a minimum, which can then be followed down."""
        d = len(self._free)
        directions = np.linalg.qr(np.random.default_rng(0).standard_normal((d, min(d, 16))))[0].T
        for _ in range(constants.MAX_PROBES):
            rows = yield self._ask(state, state.gain, directions @ self._whitening(state).basis.T)
            slopes = np.asarray(rows[:, 1], float).clip(-constants.OVERFLOW, constants.OVERFLOW)
            if d * np.mean(slopes**2) / 2 < constants.NEAR_A_MINIMUM * state.probe.size:
                break
            homotopy = state.homotopy._replace(
                discount=state.homotopy.discount + 4 * state.probe.decay_rate
            )
            probe = yield from self._regularised(state.regularisation)(
                state.gain, homotopy, constants.SAME_GAIN_HORIZON * state.probe.duration
            )
            if not probe.stable:
                break
            state = state._replace(homotopy=homotopy, probe=probe)
        return state

    def _newton_step(
        self, state: StructuredState, whitening: Whitening, slopes: Vector, memory: Memory
    ) -> Steps[tuple[Vector, float, Memory]]:
        """From the measured Hessian, which shows a flat valley or a saddle. With its prediction."""
        # The stiffest direction sets how far a difference of gradients can reach.
        d = len(slopes)
        share = max(constants.HESSIAN_RADIUS, self._info.round_off ** (1 / 3))
        radius = share * math.sqrt(state.probe.size / memory.largest_curvature(whitening))

        def product(vector: Vector) -> Steps[Vector]:
            nearby = self._moved(state.gain, radius * whitening.basis @ vector)
            return ((yield from self._slopes(state, nearby, whitening)) - slopes) / radius

        count = min(d, max(constants.FULL_HESSIAN_SIZE**2 // d, 3))
        spectrum = yield from curvature.lanczos(product, slopes, whitening, count)
        step, predicted = curvature.newton_step(spectrum, slopes, state.probe.size)
        return step, predicted, memory.with_hessian(whitening, spectrum)

    def _line_search(
        self, state: StructuredState, step: Vector, descent: float
    ) -> Steps[tuple[Vector, Probe]]:
        """The best move found along a step, on which the cost starts to fall at that rate."""
        prober = self._regularised(state.regularisation)

        def probe_at(length: float) -> Steps[Probe]:
            horizon = constants.NEW_GAIN_HORIZON * state.probe.duration
            return prober(self._moved(state.gain, length * step), state.homotopy, horizon)

        if not (np.isfinite(step).all() and step.any()):
            return np.zeros(len(step)), state.probe
        length, probe = yield from line_search.interpolate(probe_at, state.probe, descent)
        return length * step if length else np.zeros(len(step)), probe

    def _next_stage(self, state: StructuredState, reduction: float) -> Steps[StructuredState]:
        """Lower the discount, or once that is gone the regularisation."""
        homotopy = state.homotopy
        regularisation = state.regularisation
        prober = self._regularised(state.regularisation)
        if homotopy.discount > 0:
            homotopy, probe = yield from prober.relax(state.gain, homotopy, state.probe, reduction)
            advanced = homotopy.discount < (1 - 1e-3) * state.homotopy.discount
        else:
            regularisation /= constants.REGULARISATION_FACTOR
            probe = yield from self._regularised(regularisation)(
                state.gain, homotopy, constants.SAME_GAIN_HORIZON * state.probe.duration
            )
            advanced = True
            if not probe.stable:
                return state._replace(stalls=state.stalls + 1)
        changed = abs(probe.cost - state.probe.cost) / state.probe.size
        return state._replace(
            homotopy=homotopy,
            regularisation=regularisation,
            probe=probe,
            memory=state.memory.for_another_cost(alike=changed < 0.5),
            steepness=state.steepness * 10,
            stalls=0 if advanced else state.stalls + 1,
            stages=state.stages + 1,
        )

    def _with_cost(self, state: StructuredState) -> Steps[StructuredState]:
        if state.homotopy.discount > 0 or not state.probe.stable:
            return state
        if self._info.initial_states.covariance is None:
            return state._replace(cost=state.probe.cost)
        probe = yield from self._regularised(0)(
            state.gain, state.homotopy, constants.SAME_GAIN_HORIZON * state.probe.duration
        )
        return state._replace(cost=probe.cost)

    @staticmethod
    def _regularisation_share(state: StructuredState) -> float:
        return abs(state.probe.cost - state.cost) / state.probe.size if state.cost else 0.0
