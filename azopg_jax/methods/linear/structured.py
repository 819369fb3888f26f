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
    Ask,
    Conclusion,
    Gain,
    Past,
    ProblemInfo,
    Report,
    Rows,
    Steps,
    Trials,
)
from azopg_jax.methods.linear import curvature
from azopg_jax.methods.linear.curvature import HUGE, Axes, Memory, Vector
from azopg_jax.methods.linear.probing import (
    FIRST_PROBE_FAILED,
    Aid,
    Probe,
    Prober,
    Probing,
    reconsider,
)
from azopg_jax.methods.shared.restarts import LocalMethod
from azopg_jax.rollouts.base import Scalar
from azopg_jax.rollouts.gramians import GramianRollouts, Span
from azopg_jax.status import Ending, Work

_RADIUS, _REACH = 1e-7, 1e-5
_SAFETY = 8.0
"""The gap is taken to be at most this many times the fall that a Newton step promises."""
_SLOW = 0.02
"""A stage has given what it can once a step saves less than this share of the cost."""
_EASY = 0.3
"""A gain is near a minimum if a step promises less than this share of the cost."""
_PATIENCE = 12
_MOST_STAGES = 150
_MOST_PROBES = 24
_FEW = 50
"""Up to this many free entries, the whole Hessian is measured, and there are several starts."""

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
    aid: Aid
    nudge: float
    """The variance that every state is given, as a share of the covariance's largest."""
    probe: Probe
    """Of that gain, with that aid and nudge."""
    cost: float
    """With neither. NaN until the gain is stabilising."""
    memory: Memory
    steepness: float = 1.0
    gap_bound: float = math.inf
    stalls: int = 0
    stages: int = 0
    other_way: bool = False
    """Unless this is set, an unstable gain is eased by a large discount, and a stable one not."""


@pytree
class AxisSlopes:
    """A trial is the row (cost, slope) along one axis, summed over all the initial states."""

    free: Int[np.ndarray, " d"]

    def __call__(
        self,
        kernel: GramianRollouts,
        shared: tuple[Float[Array, "m p"], Float[Array, "n n"], Scalar, Span],
        inputs: tuple[Float[Array, "count d"]],
    ) -> Rows:
        (gain, states, radius, span), (axes,) = shared, inputs
        count = len(axes)
        U = jnp.zeros((count, gain.size)).at[:, self.free].set(axes).reshape(count, *gain.shape)
        gains, states = (jnp.broadcast_to(x, (count, *x.shape)) for x in (gain, states))
        outcome = kernel.simulate(gains, U, states, radius, span, precise=True)
        return jnp.column_stack([outcome.cost, outcome.slope])


class StructuredMethod(LocalMethod[StructuredState]):
    batch_size = 0
    safeguarded = True

    def __init__(self, info: ProblemInfo, tolerance: float) -> None:
        assert info.weights is not None
        self._info, self._tolerance, self._free = info, tolerance, info.free
        self._R, self._prober = info.weights.R, Prober(info)
        self.tasks = {"slopes": AxisSlopes(self._free), "probe": Probing()}
        # Two jobs at least, for two workers. Fixed, as a kernel's round-off depends on it.
        d = len(self._free)
        self.usual_starts = 3 if d <= _FEW else 1
        self._chunk = 1 if info.width > 1 else math.ceil(d / (2 * math.ceil(d / 32)))

    def init(self, gain: Gain) -> StructuredState:
        unprobed, memory = Probe.none(self._info.starts.n), Memory.empty(len(self._free))
        return StructuredState(gain, Aid(), 1.0, unprobed, math.nan, memory)

    def warm_up(self, state: StructuredState) -> list[Ask]:
        example = self._ask(state, state.gain, np.zeros((1, len(self._free))))
        return [example, self._prober.ask(state.gain, Aid(), 0)]

    def prepare(self, state: StructuredState, past: Past) -> Steps[StructuredState]:
        if state.probe.stable:
            return state._replace(stalls=0)
        aid, found = yield from self._nudged(state.nudge).first_discount(state.gain)
        state = state._replace(aid=aid, probe=found)
        # A mode that barely decays makes the cost that much steeper than its whitening says.
        state = state._replace(steepness=1e6)
        if found.stable and (aid.discount > 0) != state.other_way:
            state = yield from self._ease(state)
        return (yield from self._with_cost(state))

    def again(self, attempt: int, scattered: Gain) -> StructuredState:
        if attempt > 1:
            return self.init(scattered)
        return self.init(self._info.initial_gain)._replace(other_way=True)

    def step(self, state: StructuredState) -> Steps[StructuredState]:
        axes, size = self._axes(state), state.probe.size
        slopes = yield from self._slopes(state, state.gain, axes)
        if not (np.abs(slopes) < HUGE).all():
            return state._replace(steepness=1e3 * state.steepness, stalls=state.stalls + 1)
        memory = state.memory.with_gradient(axes.gradient(slopes))
        step = memory.direction(axes, slopes)
        promised, gap_bound = max(-slopes @ step, slopes @ slopes) / 2 / size, math.inf
        real = state.aid.discount == 0 and self._nudged_share(state) <= self._tolerance / 10
        if real and (_SAFETY * promised < self._tolerance / 30 or state.stalls % 4 == 3):
            step, promised, memory = yield from self._newton_step(state, axes, slopes, memory)
            gap_bound = _SAFETY * promised / size

        move, found = yield from self._search(state, axes.columns @ step, float(-slopes @ step))
        fall = (state.probe.cost - found.cost) / size
        after = state._replace(
            gain=self._moved(state.gain, move),
            probe=found,
            memory=memory.with_move(move),
            steepness=max(1.0, float(np.linalg.norm(slopes)) / math.sqrt(size)),
            gap_bound=max(gap_bound, _SAFETY * fall) + self._nudged_share(state),
        )
        if real:
            after = after._replace(stalls=0 if fall > 1e-4 * self._tolerance else state.stalls + 1)
        elif fall < _SLOW:
            after = yield from self._next_stage(after, fall * size)
        return (yield from self._with_cost(after))

    def review(self, state: StructuredState, work: Work) -> Steps[Ending | None]:
        if math.isnan(state.probe.cost):
            return FIRST_PROBE_FAILED
        if state.gap_bound <= self._tolerance:
            return Ending(
                "converged",
                f"Its own test puts the cost within {state.gap_bound:.1e} of a local minimum.",
            )
        if state.probe.stable and state.stalls < _PATIENCE and state.stages < _MOST_STAGES:
            return None
        return self._info.blaming_float32(
            _NONE_MAY_EXIST if math.isnan(state.cost) else _NO_MINIMUM
        )
        yield

    def conclude(
        self, state: StructuredState, ending: Ending, work: Work, allowance: float
    ) -> Steps[Conclusion]:
        return Conclusion(reconsider(ending, state.cost), state.gain, state.cost)
        yield

    def report(self, state: StructuredState) -> Report:
        return Report(state.gain, state.cost)

    def scales(self, state: StructuredState) -> Vector:
        bends = np.diag(self._metric(state))
        with np.errstate(all="ignore"):
            return np.nan_to_num(np.sqrt(state.probe.size / bends), posinf=0)

    def _nudged(self, nudge: float) -> Prober:
        return self._prober.starting_from(self._info.starts.spanning(nudge, self._prober.sizes))

    def _metric(self, state: StructuredState) -> Float[np.ndarray, "d d"]:
        C, X = self._info.outputs, state.probe.gramian
        seen = X if C is None else C @ X @ C.T
        rows, columns = np.divmod(self._free, state.gain.shape[1])
        return 2 * self._R[np.ix_(rows, rows)] * seen[np.ix_(columns, columns)]

    def _axes(self, state: StructuredState) -> Axes:
        return Axes.whitening(self._metric(state))

    def _moved(self, gain: Gain, move: Vector) -> Gain:
        moved = gain.copy()
        moved.flat[self._free] += move
        return moved

    def _ask(self, state: StructuredState, gain: Gain, axes: np.ndarray) -> Trials:
        radius = np.float64(_RADIUS * math.sqrt(state.probe.size) / state.steepness)
        span = self._prober.span(state.aid, 2 * state.probe.duration, math.inf)
        states = self._info.starts.spanning(state.nudge, self._prober.sizes)
        shared = gain, states, radius, span
        return Trials("slopes", shared, (axes,), 2 * len(states), self._chunk, recorded=True)

    def _slopes(self, state: StructuredState, gain: Gain, axes: Axes) -> Steps[Vector]:
        rows = yield self._ask(state, gain, np.ascontiguousarray(axes.columns.T))
        return np.asarray(rows[:, 1], float)

    def _ease(self, state: StructuredState) -> Steps[StructuredState]:
        """Raise the discount until the gain is near a minimum, which can then be followed down."""
        d = len(self._free)
        few = np.linalg.qr(np.random.default_rng(0).standard_normal((d, min(d, 16))))[0].T
        for _ in range(_MOST_PROBES):
            rows = yield self._ask(state, state.gain, few @ self._axes(state).columns.T)
            slopes = np.asarray(rows[:, 1], float).clip(-HUGE, HUGE)
            if d * np.mean(slopes**2) / 2 < _EASY * state.probe.size:
                break
            aid = state.aid._replace(discount=state.aid.discount + 4 * state.probe.decay_rate)
            found = yield from self._nudged(state.nudge)(state.gain, aid, 4 * state.probe.duration)
            if not found.stable:
                break
            state = state._replace(aid=aid, probe=found)
        return state

    def _newton_step(
        self, state: StructuredState, axes: Axes, slopes: Vector, memory: Memory
    ) -> Steps[tuple[Vector, float, Memory]]:
        """From the measured Hessian, which shows a flat valley or a saddle. With its promise."""
        # The stiffest direction sets how far a difference of gradients can reach.
        d, share = len(slopes), max(_REACH, self._info.round_off ** (1 / 3))
        reach = share * math.sqrt(state.probe.size / memory.stiffness(axes))

        def product(vector: Vector) -> Steps[Vector]:
            nearby = self._moved(state.gain, reach * axes.columns @ vector)
            return ((yield from self._slopes(state, nearby, axes)) - slopes) / reach

        count = min(d, max(_FEW**2 // d, 3))
        bends, turns = yield from curvature.measure(product, slopes, axes, count)
        step, promised = curvature.newton_step(bends, turns, slopes, state.probe.size)
        return step, promised, memory.with_hessian(axes, bends, turns)

    def _search(
        self, state: StructuredState, step: Vector, descent: float
    ) -> Steps[tuple[Vector, Probe]]:
        """The best move found along a step, on which the cost starts to fall at that rate."""
        prober, cost = self._nudged(state.nudge), state.probe.cost
        best, kept = 0.0, state.probe
        # Near instability a full step overshoots without bound.
        length = min(1.0, math.sqrt(2 * state.probe.size / descent)) if descent > 0 else 1.0
        ceiling = math.inf
        for _ in range(_MOST_PROBES if np.isfinite(step).all() and step.any() else 0):
            gain = self._moved(state.gain, length * step)
            found = yield from prober(gain, state.aid, 100 * state.probe.duration)
            fall = cost - found.cost if found.stable else -math.inf
            # Where the parabola through what is known has its least.
            short = length * descent - fall
            ideal = length**2 * descent / (2 * short) if short > 0 else math.inf
            if fall > cost - kept.cost:
                best, kept = length, found
                if 0.6 < ideal / length < 1.7 or ceiling < 5 * length:
                    break
                length = min(ideal, 4 * length)
            elif best or length * descent < 1e-14 * state.probe.size > abs(fall):
                break
            else:
                ceiling, length = length, min(max(ideal, length / 8), length / 2)
        return best * step if best else np.zeros(len(step)), kept

    def _next_stage(self, state: StructuredState, fall: float) -> Steps[StructuredState]:
        """Lower the discount, or once that is gone the nudge."""
        aid, nudge, prober = state.aid, state.nudge, self._nudged(state.nudge)
        if aid.discount > 0:
            aid, found = yield from prober.relax(state.gain, aid, state.probe, fall)
            advanced = aid.discount < (1 - 1e-3) * state.aid.discount
        else:
            nudge /= 30
            found = yield from self._nudged(nudge)(state.gain, aid, 4 * state.probe.duration)
            advanced = True
            if not found.stable:
                return state._replace(stalls=state.stalls + 1)
        changed = abs(found.cost - state.probe.cost) / state.probe.size
        return state._replace(
            aid=aid,
            nudge=nudge,
            probe=found,
            memory=state.memory.for_another_cost(alike=changed < 0.5),
            steepness=state.steepness * 10,
            stalls=0 if advanced else state.stalls + 1,
            stages=state.stages + 1,
        )

    def _with_cost(self, state: StructuredState) -> Steps[StructuredState]:
        if state.aid.discount > 0 or not state.probe.stable:
            return state
        if self._info.starts.covariance is None:
            return state._replace(cost=state.probe.cost)
        found = yield from self._nudged(0)(state.gain, state.aid, 4 * state.probe.duration)
        return state._replace(cost=found.cost)

    @staticmethod
    def _nudged_share(state: StructuredState) -> float:
        return abs(state.probe.cost - state.cost) / state.probe.size if state.cost else 0.0
