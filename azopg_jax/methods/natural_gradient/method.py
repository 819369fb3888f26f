"""The natural gradient as a method. Its state is kept in NumPy, and its steps are compiled."""

import math
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from azopg_jax.jax_support.runtime import FOR_MANY_OPERATIONS, bind
from azopg_jax.methods.base import (
    Batch,
    Conclusion,
    Estimates,
    Example,
    Expert,
    Method,
    Parameters,
    Past,
    ProblemInfo,
    Report,
    Scan,
    Steps,
    Tree,
    Trials,
)
from azopg_jax.methods.natural_gradient import conclusion, constants
from azopg_jax.methods.natural_gradient.dense import PolicyGeometry, TuningGeometry
from azopg_jax.methods.natural_gradient.estimator import Estimator, Evaluator, Plant, fresh_seeds
from azopg_jax.methods.natural_gradient.geometry import Geometry
from azopg_jax.methods.natural_gradient.layers import LayerGeometry
from azopg_jax.methods.natural_gradient.observations import Length
from azopg_jax.methods.natural_gradient.state import GradientState, Plateau
from azopg_jax.methods.natural_gradient.updater import Updater
from azopg_jax.methods.shared import endings
from azopg_jax.methods.shared.constants import MAX_FULL_COVARIANCE
from azopg_jax.methods.shared.sampling import Sampler
from azopg_jax.rollouts.calls.results import SAMPLES
from azopg_jax.rollouts.policies.linear import LinearGain
from azopg_jax.rollouts.policies.network import Network
from azopg_jax.status import Ending, Work
from azopg_jax.system.memory import check_fits
from azopg_jax.traits import PlantTrait

_FIRST_CALLS = 3
_COPIES = 6
"""Of each lane's numbers that a kernel may hold at once."""


class NaturalGradientMethod(Method[GradientState]):
    batch_size = 0
    safeguarded = True
    examines = True
    draws_directions = False

    def __init__(
        self,
        info: ProblemInfo,
        tolerance: float,
        expert: Expert,
        horizon: float | None,
        hands_over: bool,
    ) -> None:
        self._info = info
        self._compiled = PlantTrait.COMPILED in info.traits
        self._each = info.objective.cases if info.objective else 1
        self._pairs = expert.population // 2 if expert.population else self._usual_pairs()
        radius = constants.LINEAR_RADIUS if hands_over else constants.POLICY_RADIUS
        self._radius = expert.radius or (constants.TUNING_RADIUS if info.objective else radius)
        self._geometry = geometry = _geometry(info)
        self._check_memory()
        n_inputs = info.n_observations + (len(info.policy.initial_state) if info.policy else 0)
        sampler = Sampler.of(info, directions=False) if info.timed else None
        plant = Plant(geometry, sampler, horizon or math.inf, n_inputs)
        self._estimator = Estimator(plant)
        self.tasks = {"pairs": self._estimator, "values": Evaluator(plant)}

        is_linear = hands_over and not info.objective
        is_policy = not (hands_over or info.objective)
        step_factor = constants.POLICY_STEP_FACTOR if is_policy else 1.0
        limited = (
            not info.timed
            and info.action_sizes is not None
            and np.isfinite(info.action_sizes).all()
        )
        widest = constants.SATURATING_RADIUS if limited else constants.MAX_RADIUS
        rollouts = math.inf
        if hands_over and info.budget is not None and info.size <= MAX_FULL_COVARIANCE:
            rollouts = constants.SHARE_BEFORE_CMA * info.budget
        self._updater = Updater(
            geometry,
            max_radius=widest,
            radius_rate=constants.LINEAR_RADIUS_RATE if is_linear else constants.RADIUS_RATE,
            step_factor=constants.TUNING_STEP_FACTOR if info.objective else step_factor,
            settles=float(is_policy),
            tolerance=tolerance,
            window=float(constants.LINEAR_WINDOW if is_linear else constants.WINDOW),
            max_stalls=float(constants.STALLS_BEFORE_CMA if hands_over else constants.STALLS),
            max_updates=float(np.floor(rollouts / (2 * self._pairs * self._each))),
            n_inputs=n_inputs,
        )
        self._update = bind(_update, self._updater, FOR_MANY_OPERATIONS)

    def init(self, parameters: Parameters) -> GradientState:
        weights, metric = self._geometry.first(parameters)
        zero = np.zeros(())
        state = GradientState(
            parameters=parameters,
            weights=weights,
            velocity=jax.tree.map(np.zeros_like, weights),
            average=weights,
            metric=metric,
            best=parameters,
            radius=zero + self._radius,
            direction=zero,
            turns=zero,
            length=Length(zero + math.inf, zero),
            plateau=Plateau.new(),
            update=zero,
            age=zero,
            since=zero,
            is_broken=zero,
            is_informative=zero,
            measured_cost=zero + math.nan,
        )
        return self._typed(state)

    def warm_up(self, state: GradientState) -> list[Example]:
        evaluation = self._evaluation(state.parameters, np.zeros(1, np.int32))
        if self._info.scans:
            return [self.scan(state), evaluation]
        samples = 0 if self._info.objective else 1 if self._compiled else SAMPLES
        width = 9 + 2 * samples * (self._updater.n_inputs + 1)
        self._update(state, np.zeros((self._pairs, width), state.radius.dtype))
        if not self._compiled:
            self._estimator.flat_pair(state.offer, np.int32(0), np.zeros(2, int))
        return [self._estimates(state), evaluation]

    def prepare(self, state: GradientState, past: Past) -> Steps[GradientState]:
        state = self._typed(state)
        if self._compiled or state.update:
            return state
        values = yield from self._measure(state, state.parameters, conclusion.FIRST, _FIRST_CALLS)
        return self._typed(state._replace(is_broken=np.isnan(values).all()))

    def scan(self, state: GradientState) -> Scan:
        is_fused = isinstance(self._geometry, LayerGeometry) and self._geometry.fusable
        return Scan(self._estimator, self._updater, state, self._pairs, 2 * self._each, is_fused)

    def step(self, state: GradientState) -> Steps[GradientState]:
        batch = yield self._estimates(state)
        return jax.device_get(self._update(state, batch.rows))

    def review(self, state: GradientState, work: Work) -> Steps[Ending | None]:
        if state.is_broken:
            return endings.BY_REASON["broken"]
        if self._updater.is_over(state):
            return conclusion.LEVEL if state.is_informative else conclusion.CONSTANT
        return None
        yield

    def reserve(self, state: GradientState, usual: int) -> int:
        return max(usual, constants.MIN_FINAL_ROLLOUTS * self._each)

    def conclude(
        self, state: GradientState, ending: Ending, work: Work, allowance: float
    ) -> Steps[Conclusion]:
        initial = self._info.initial_parameters
        candidates = [initial]
        if state.is_informative:
            own = self.report(state).parameters
            candidates = [own, self._exact(state.best), initial]
        wanted = constants.FINAL_ROLLOUTS if self._compiled else work.rollouts // 10
        wanted = min(max(wanted, constants.MIN_FINAL_ROLLOUTS), constants.FINAL_ROLLOUTS)
        trials = int(min(allowance / self._each, wanted))

        def measure(parameters: Parameters, stream: int, count: int) -> Steps[conclusion.Values]:
            return self._measure(state, parameters, stream, count)

        return conclusion.conclude(self._info, measure, candidates, ending, trials)

    def report(self, state: GradientState) -> Report:
        return Report(self._exact(state.parameters), float(state.measured_cost))

    def as_used(self) -> dict[str, object]:
        return {"population": 2 * self._pairs}

    def _exact(self, parameters: Float[Any, " size"]) -> Parameters:
        """What is only rounded from the initial parameters or a bound is exactly that."""
        exact = np.asarray(parameters, float)
        for known in (self._info.initial_parameters, *self._info.limits):
            with np.errstate(over="ignore"):
                exact = np.where(known.astype(parameters.dtype) == parameters, known, exact)
        return exact

    def _typed(self, state: GradientState) -> GradientState:
        """A checkpoint gives Python's numbers, for which JAX would compile again."""
        dtype = np.float32 if self._info.in_float32 else np.float64
        return jax.tree.map(lambda leaf: np.asarray(leaf, dtype), state)

    def _estimates(self, state: GradientState) -> Estimates:
        info = self._info
        chunk = min(max(info.call_size // 2, 1), -(-self._pairs // info.workers))
        return Estimates(
            "pairs", state.offer, 2 * self._each, self._pairs, chunk, keeps_failures=True
        )

    def _evaluation(self, parameters: Parameters, seeds: np.ndarray) -> Trials:
        chunk = min(self._info.call_size, 2 * self._pairs)
        shared = parameters.astype(np.float32 if self._info.in_float32 else np.float64)
        return Trials("values", shared, (seeds,), self._each, chunk)

    def _measure(
        self, state: GradientState, parameters: Parameters, stream: int, count: int
    ) -> Steps[conclusion.Values]:
        seeds = fresh_seeds(self._info.seed, (stream, int(state.update)), count)
        return np.asarray((yield self._evaluation(parameters, seeds)), float)

    def _usual_pairs(self) -> int:
        info = self._info
        filling = info.call_size // 2 if info.is_wide else 0
        affordable = (info.budget or math.inf) / (2 * self._each * constants.FEWEST_UPDATES)
        usual = constants.PAIRS
        has_long_episodes = info.episodic and info.call_size <= constants.COSTLY_CALL_SIZE
        if info.scans and has_long_episodes and isinstance(info.policy, Network):
            usual //= 2
        pairs = min(max(usual, filling), max(affordable, constants.MIN_PAIRS))
        return 2 ** int(math.log2(pairs))

    def _check_memory(self) -> None:
        population = 2 * self._pairs
        needed = _COPIES * population * self._geometry.width * (4 if self._info.in_float32 else 8)
        (device,) = jax.device_put(np.zeros(())).devices()
        statistics = device.memory_stats() or {}
        check_fits(
            needed,
            f"A population of {population:,} with {self._info.size:,} weights",
            "Lower method.population, or use a smaller policy.",
            statistics.get("bytes_limit"),
        )


def _update(updater: Updater, state: GradientState, rows: Tree) -> GradientState:
    return updater(state, Batch(rows, None))


def _geometry(info: ProblemInfo) -> Geometry:
    if info.policy is None:
        return TuningGeometry.of(info)
    if isinstance(info.policy, LinearGain | Network):
        return LayerGeometry.of(info)
    return PolicyGeometry.of(info)
