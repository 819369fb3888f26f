"""The geometries of a user's own pytree, of unknown structure. Each lane has its own weights."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from azopg_jax.jax_support.runtime import pytree, static
from azopg_jax.methods.base import Parameters, ProblemInfo
from azopg_jax.methods.natural_gradient import constants
from azopg_jax.methods.natural_gradient.geometry import Noise, Samples, noise_of
from azopg_jax.methods.shared.scales import weight_sizes
from azopg_jax.rollouts.base import Actors, Scalar
from azopg_jax.rollouts.policies.base import Parametrisation

Row = Float[Any, " size"]


@pytree
class TuningGeometry:
    """A parameter is perturbed by a share of its size. One on a log scale is held as its log."""

    sizes: Row
    limits: Float[Any, "2 size"]
    ends: Float[Any, "2 size"]
    """The limits, or their logs."""
    logarithmic: Bool[Any, " size"]
    signs: Row

    @classmethod
    def of(cls, info: ProblemInfo) -> "TuningGeometry":
        assert info.objective
        guess = info.initial_parameters
        logarithmic = info.objective.logarithmic
        signs = np.sign(guess)
        ends = _warped(info.limits, signs, logarithmic)
        sizes = np.where(logarithmic, 1, weight_sizes(guess, info.objective.form.shapes))
        return cls(np.minimum(sizes, np.ptp(ends, axis=0)), info.limits, ends, logarithmic, signs)

    @property
    def width(self) -> int:
        return len(self.sizes)

    def first(self, parameters: Parameters) -> tuple[Row, tuple[()]]:
        weights = _warped(parameters, self.signs, self.logarithmic)
        for end, inwards in zip(self.ends, (self._margins, -self._margins), strict=True):
            depths = (weights - end) / inwards
            weights = np.where(
                depths < 1, end + inwards * (2 * depths.clip(0, 1) ** 0.5 - 1), weights
            )
        return weights, ()

    def flat(self, weights: Float[Any, "*count size"], metric: object) -> Array:
        warped = weights
        for end, inwards in zip(self.ends, (self._margins, -self._margins), strict=True):
            depths = (weights - end) / inwards
            warped = jnp.where(depths < 1, end + inwards * (depths + 1) ** 2 / 4, warped)
        by_factors = self.signs * jnp.exp(self.signs * warped)
        return jnp.where(self.logarithmic, by_factors, warped).clip(*self.limits)

    def observe(
        self,
        weights: Row,
        metric: Any,
        samples: Samples,
        radius: Scalar,
        age: Scalar,
        is_late: Scalar,
    ) -> Any:
        return metric

    def perturbed(
        self, weights: Row, metric: Any, radius: Scalar, noise: Noise, signs: Any
    ) -> Actors:
        return Actors(self.flat(weights + radius * self.sizes * (noise * signs).T, metric))

    def unperturbed(self, parameters: Row, count: int) -> Actors:
        return Actors(jnp.broadcast_to(parameters, (count, len(parameters))))

    def change(
        self, metric: object, radius: Scalar, noise: Noise, factors: Float[Array, " count"]
    ) -> Row:
        return radius * self.sizes * (noise @ factors)

    def distance(self, one: Row, other: Row, metric: object, samples: Samples) -> Float[Array, ""]:
        return jnp.sqrt((((one - other) / self.sizes) ** 2).mean())

    def regularised(self, weights: Row, decay: Scalar) -> Row:
        return jnp.clip(weights, self.ends[0] - self._margins, self.ends[1] + self._margins)

    @property
    def _margins(self) -> Row:
        return constants.BOUND_MARGIN * self.sizes


def _warped(parameters: np.ndarray, signs: Row, logarithmic: np.ndarray) -> np.ndarray:
    """It keeps their order. A bound on the far side of zero is none for a log."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(logarithmic, signs * np.log((signs * parameters).clip(0)), parameters)


class PolicyMetric(NamedTuple):
    sensitivities: Row
    """The mean square of the outputs' derivative by each weight: a diagonal Gauss–Newton matrix."""
    trust: Float[Any, " arrays"]
    """The share of the step which that suggests, for which the policy is still nearly linear."""


@pytree
class PolicyGeometry:
    """Every weight is perturbed by what changes the action as much as any other's does."""

    output_sizes: Float[Any, " outputs"]
    sizes: Row
    array_of: Int[Any, " size"]
    """For each weight, the array that it is in."""
    policy: Parametrisation = static()
    n_arrays: int = static()

    @classmethod
    def of(cls, info: ProblemInfo) -> "PolicyGeometry":
        policy = info.policy
        assert policy
        assert info.action_sizes is not None
        guess = info.initial_parameters
        shapes = [part.shape for part in policy.unflatten(guess)]
        outputs = np.append(info.action_sizes, np.ones(len(policy.initial_state)))
        array_of = np.repeat(np.arange(len(shapes), dtype=np.int32), list(map(math.prod, shapes)))
        sizes = weight_sizes(guess, shapes)
        return cls(np.where(np.isfinite(outputs), outputs, 1), sizes, array_of, policy, len(shapes))

    @property
    def width(self) -> int:
        return len(self.sizes)

    def first(self, parameters: Parameters) -> tuple[Row, PolicyMetric]:
        return parameters, PolicyMetric(np.zeros(len(parameters)), np.ones(self.n_arrays))

    def flat(self, weights: Row, metric: PolicyMetric) -> Row:
        return weights

    def observe(
        self,
        weights: Row,
        metric: PolicyMetric,
        samples: Samples,
        radius: Scalar,
        age: Scalar,
        is_late: Scalar,
    ) -> PolicyMetric:
        chosen = jnp.argsort(-samples.of_better_sides)
        stride = max(len(chosen) // (2 * constants.SENSITIVITY_SAMPLES), 1)
        chosen = chosen[::stride][: constants.SENSITIVITY_SAMPLES]
        inputs = samples.inputs.T[chosen]
        shares = samples.weights[chosen] / jnp.maximum(samples.weights[chosen].sum(), 1)
        seeds = jnp.arange(len(chosen)) + len(chosen) * jnp.int32(age)
        mixtures = noise_of(seeds, len(self.output_sizes)).T

        def slopes(x: Array, mixture: Array) -> Array:
            return jax.grad(lambda row: self._outputs(row, x) @ mixture)(weights)

        try:
            squares = shares @ jnp.nan_to_num(jax.vmap(slopes)(inputs, mixtures) ** 2, posinf=0)
        except (TypeError, ValueError, NotImplementedError):  # As for a loop that runs on its data.
            squares = jnp.zeros_like(weights)
        # A layer behind one of zeros has no effect at first, so its past is no guide.
        rate = jnp.maximum(1 / (age + 1), constants.SENSITIVITY_RATE)
        rate = jnp.where(metric.sensitivities > 0, rate, 1)
        sensitivities = metric.sensitivities + rate * (squares - metric.sensitivities)
        direction = noise_of(seeds[:1], self.width)[:, 0]

        def adapt(_: Array, trust: Array) -> Array:
            steps = self._steps(PolicyMetric(sensitivities, trust), radius) * direction
            curvatures = self._curvatures(weights, steps, inputs, shares)
            factors = jnp.clip(constants.CURVATURE_TARGET / curvatures, 0.1, 1.2)
            return jnp.clip(trust * jnp.nan_to_num(factors, nan=1), constants.MIN_TRUST, 1)

        trust = jax.lax.fori_loop(0, constants.CURVATURE_ROUNDS, adapt, jnp.asarray(metric.trust))
        return PolicyMetric(sensitivities, trust)

    def perturbed(
        self, weights: Row, metric: PolicyMetric, radius: Scalar, noise: Noise, signs: Any
    ) -> Actors:
        return Actors.of(self.policy, weights + self._steps(metric, radius) * (noise * signs).T)

    def unperturbed(self, parameters: Row, count: int) -> Actors:
        return Actors.of(self.policy, jnp.broadcast_to(parameters, (count, len(parameters))))

    def change(
        self, metric: PolicyMetric, radius: Scalar, noise: Noise, factors: Float[Array, " count"]
    ) -> Row:
        return self._steps(metric, radius) * (noise @ factors)

    def distance(self, one: Row, other: Row, metric: object, samples: Samples) -> Float[Array, ""]:
        outputs = jax.vmap(self._outputs, (None, 1), 1)
        return samples.root_mean_square(
            outputs(one, samples.inputs) - outputs(other, samples.inputs)
        )

    def regularised(self, weights: Row, decay: Scalar) -> Row:
        return weights

    def _outputs(self, weights: Row, inputs: Float[Array, " n"]) -> Float[Array, " outputs"]:
        return self.policy.act(self.policy.unflatten(weights), inputs) / self.output_sizes

    def _steps(self, metric: PolicyMetric, radius: Scalar) -> Row:
        """Each array has an equal share of the action's change."""
        counts = jnp.bincount(self.array_of, length=self.n_arrays)
        shares = (metric.trust / jnp.sqrt(counts * self.n_arrays))[self.array_of]
        scaled = radius * shares / jnp.sqrt(metric.sensitivities)
        blind = constants.BLIND_RADIUS * jnp.minimum(radius, 1) * self.sizes
        return jnp.where(metric.sensitivities > 0, scaled, blind)

    def _curvatures(
        self, weights: Row, steps: Row, inputs: Array, shares: Array
    ) -> Float[Array, " arrays"]:
        """For a step in each array alone: the even part of the outputs' change, over the odd."""
        outputs = jax.vmap(self._outputs, (None, 0))
        centre = outputs(weights, inputs)

        def ratio(array: Array) -> Array:
            step = jnp.where(self.array_of == array, steps, 0)
            plus = outputs(weights + step, inputs)
            minus = outputs(weights - step, inputs)
            even = shares @ ((plus + minus - 2 * centre) ** 2).sum(1)
            odd = shares @ ((plus - minus) ** 2).sum(1)
            return jnp.sqrt(even / odd)

        return jax.lax.map(ratio, jnp.arange(self.n_arrays))
