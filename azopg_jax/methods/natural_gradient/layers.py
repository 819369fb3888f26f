"""The geometry of a network, or of a linear gain, which is one layer.

Each layer is perturbed by a·bᵀ (Sarkar and others, 2025). Then Wx is one product for all lanes, and
each adds a(b·x). b is whitened by the second moment of the layer's inputs, so that the radius is a
change of the action. In a hidden layer, a is drawn mostly where the action is sensitive: the rest
would tell nothing, and only make the weights wander.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from azopg_jax.jax_support.rows import split_row
from azopg_jax.jax_support.runtime import as_one_kernel, computes_on_cpu, pytree, static
from azopg_jax.methods.base import Parameters, ProblemInfo
from azopg_jax.methods.natural_gradient import constants
from azopg_jax.methods.natural_gradient.geometry import Noise, Samples
from azopg_jax.methods.natural_gradient.observations import Standardisation
from azopg_jax.rollouts.base import Actors, Scalar
from azopg_jax.rollouts.policies.linear import LinearGain
from azopg_jax.rollouts.policies.network import Network

Layers = list[Float[Any, "_ _"]]
Factors = list[tuple[Array, Array]]
"""For each layer, a and b, with a column for each direction."""


class LayerMetric(NamedTuple):
    given: Float[Any, " size"]
    """The parameters that the search began from, to which its own weights are added."""
    inputs: Standardisation
    moments: Layers
    whiteners: Layers
    """Each is F, with FFᵀ the inverse of the damped moment. For a very wide layer, a number."""
    sensitivities: Layers
    """The second moment of the action's derivative by each hidden layer's sums."""
    colourings: Layers
    """Each is F, with FFᵀ the covariance of a. For a very wide layer, both are numbers."""


@pytree
class LayerGeometry:
    """A network's weights act on standardised observations, so that no unit stays saturated as the
    observations spread. A linear gain's are in the user's units, and only its steps are scaled."""

    action_sizes: Float[Any, " m"]
    untrained: Float[Any, " size"]
    """Hidden layers to begin with, for a network whose own have no effect yet."""
    shapes: tuple[tuple[int, int], ...] = static()
    has_bias: bool = static()
    sign: int = static()
    """A linear gain's action is minus its product."""
    fusable: bool = static()

    @classmethod
    def of(cls, info: ProblemInfo) -> "LayerGeometry":
        policy = info.policy
        assert info.action_sizes is not None
        sizes = np.where(np.isfinite(info.action_sizes), info.action_sizes, 1)
        widths = policy.widths if isinstance(policy, Network) else (len(sizes), info.n_observations)
        fusable = computes_on_cpu() and not info.timed and max(widths) <= constants.MAX_FUSED_WIDTH
        if isinstance(policy, LinearGain):
            return cls(sizes, np.zeros(info.size), (policy.shape,), policy.offset, -1, fusable)
        assert isinstance(policy, Network)
        untrained = policy.untrained(info.seed, np.zeros(len(sizes)))
        return cls(sizes, untrained, tuple(policy.shapes), True, 1, fusable)

    @property
    def width(self) -> int:
        return sum(map(sum, self.shapes))

    def first(self, parameters: Parameters) -> tuple[Layers, LayerMetric]:
        given = self._split(parameters.copy())
        weights = self._split(np.zeros(len(parameters)))
        if self._is_deep and not given[-1][:, :-1].any():
            given[:-1] = weights[:-1]
            weights = self._split(np.asarray(self.untrained))
        sizes = np.where(np.array(self.shapes) <= constants.MAX_WHITENED, self.shapes, 1)
        metric = LayerMetric(
            given=np.concatenate([layer.ravel() for layer in given]),
            inputs=Standardisation.unknown(self.shapes[0][1] - self.has_bias),
            moments=[np.zeros((n, n)) for _, n in sizes],
            whiteners=[np.zeros((n, n)) for _, n in sizes],
            sensitivities=[np.zeros((m, m)) for m, _ in sizes[:-1]],
            colourings=[np.eye(m) for m, _ in sizes[:-1]],
        )
        return weights, metric

    def flat(self, weights: Layers, metric: LayerMetric) -> Float[Array, " size"]:
        return jnp.concatenate([layer.ravel() for layer in self._layers(weights, metric)])

    def observe(
        self,
        weights: Layers,
        metric: LayerMetric,
        samples: Samples,
        radius: Scalar,
        age: Scalar,
        is_late: Scalar,
    ) -> LayerMetric:
        rate = 1 / (age + 1)
        if self._is_deep:
            inputs = metric.inputs.including(samples, jnp.where(is_late, 0, rate))
        else:
            inputs = metric.inputs.including(
                samples, jnp.maximum(rate, constants.LINEAR_STATISTICS_RATE)
            )
        metric = metric._replace(inputs=inputs)
        layers = self._layers(weights, metric)
        shares = samples.shares
        rate = jnp.maximum(rate, constants.MOMENT_RATE)

        x = inputs.clipped(samples.inputs)
        hidden = map(jnp.tanh, self._forward(layers, x)[:-1])
        activations = list(map(self._extended, (inputs.standardised(x, self.has_bias), *hidden)))

        def including(moment: Array, x: Array) -> Array:
            new = (x * shares) @ x.T if len(moment) == len(x) else (x**2 * shares).sum()
            return moment + rate * (new - moment)

        moments = list(map(including, metric.moments, activations))
        dampings = [constants.DAMPING, *[constants.HIDDEN_DAMPING] * (len(moments) - 1)]
        derivatives = self._derivatives(layers, activations)
        sensitivities = list(map(including, metric.sensitivities, derivatives))
        return metric._replace(
            moments=moments,
            whiteners=list(map(self._whitener, moments, dampings)),
            sensitivities=sensitivities,
            colourings=list(map(_colouring, sensitivities)),
        )

    def perturbed(
        self, weights: Layers, metric: LayerMetric, radius: Scalar, noise: Noise, signs: Any
    ) -> Actors:
        own = []
        scalings = self._scalings(metric, radius)
        for index, noises in enumerate(self._noises(noise)):
            a, b = map(_times, scalings[index], noises)
            a = a * self._output_sizes(index)
            b = b if index else metric.inputs.folded(b.T, self.has_bias).T
            own.append(((a * signs).T, b.T))
        return self._actors(self._layers(weights, metric), own)

    def unperturbed(self, parameters: Float[Any, " size"], count: int) -> Actors:
        return self._actors(self._split(parameters), [None] * len(self.shapes))

    def change(
        self, metric: LayerMetric, radius: Scalar, noise: Noise, factors: Float[Array, " count"]
    ) -> Layers:
        layers = [
            _times(right, _times(left, (a * factors) @ b.T).T).T
            for (a, b), (left, right) in zip(
                self._noises(noise), self._scalings(metric, radius), strict=True
            )
        ]
        return layers if self._is_deep else self._folded(layers, metric)

    def distance(
        self, one: Layers, other: Layers, metric: LayerMetric, samples: Samples
    ) -> Float[Array, ""]:
        inputs = metric.inputs.clipped(samples.inputs)
        actions = [self._forward(self._layers(each, metric), inputs)[-1] for each in (one, other)]
        return samples.root_mean_square((actions[0] - actions[1]) / self.action_sizes[:, None])

    def regularised(self, weights: Layers, decay: Scalar) -> Layers:
        return [*weights[:-1], (1 - decay) * weights[-1]] if self._is_deep else weights

    @property
    def _is_deep(self) -> bool:
        return len(self.shapes) > 1

    def _split(self, parameters: Float[Any, " size"]) -> Layers:
        return split_row(parameters, self.shapes)

    def _extended(self, x: Float[Array, "n samples"]) -> Float[Array, "_ samples"]:
        return jnp.pad(x, ((0, int(self.has_bias)), (0, 0)), constant_values=1)

    def _forward(self, layers: Layers, x: Float[Array, "n samples"]) -> list[Array]:
        """Each layer's sums."""
        sums: list[Array] = []
        for layer in layers:
            sums.append(layer @ self._extended(jnp.tanh(sums[-1]) if sums else x))
        return sums

    def _output_sizes(self, index: int) -> Any:
        return self.action_sizes[:, None] if index == len(self.shapes) - 1 else 1

    def _folded(self, layers: Layers, metric: LayerMetric) -> Layers:
        """From standardised observations and actions to the user's."""
        layers = [metric.inputs.folded(layers[0], self.has_bias), *layers[1:]]
        return [layer * self._output_sizes(index) for index, layer in enumerate(layers)]

    def _layers(self, weights: Layers, metric: LayerMetric) -> Layers:
        learned = self._folded(weights, metric) if self._is_deep else weights
        return jax.tree.map(jnp.add, self._split(metric.given), learned)

    def _noises(self, noise: Noise) -> Factors:
        parts = jnp.split(noise, np.cumsum(self.shapes)[:-1])
        # Otherwise, with few actions, many pairs would hardly be perturbed.
        parts[-2] /= jnp.sqrt((parts[-2] ** 2).mean(0))
        return list(zip(parts[::2], parts[1::2], strict=True))

    def _scalings(self, metric: LayerMetric, radius: Scalar) -> Factors:
        """For each layer, the matrices that make a and b of white noise."""
        tiny = jnp.finfo(metric.given.dtype).tiny
        wanted = constants.HIDDEN_SHARE * radius
        outputs = []
        for moment, colouring in zip(metric.sensitivities, metric.colourings, strict=True):
            square = _mean_square(moment, colouring) + (wanted / constants.HIDDEN_RADIUS) ** 2
            outputs.append(colouring * wanted / jnp.sqrt(square + tiny))
        outputs.append(jnp.reshape(radius, (1, 1)))
        return list(zip(outputs, metric.whiteners, strict=True))

    def _derivatives(self, layers: Layers, activations: list[Array]) -> list[Array]:
        """Of an action by each hidden layer's sums. The samples take the actions in turn."""
        rows = np.arange(activations[0].shape[1]) % len(self.action_sizes)
        slopes = (layers[-1][:, :-1] / self.action_sizes[:, None])[rows].T
        found = []
        for index in range(len(layers) - 1, 0, -1):
            slopes = slopes * (1 - activations[index][:-1] ** 2)
            found.append(slopes)
            slopes = layers[index - 1][:, :-1].T @ slopes
        return found[::-1]

    def _whitener(self, moment: Float[Array, "n n"], damping: float) -> Float[Array, "n n"]:
        """Scaled so that a whitened direction changes the layer's sums by one."""
        identity = jnp.eye(len(moment))
        # Means that cannot be subtracted may be far larger than the spreads, which are one.
        typical = jnp.trace(moment) / len(moment) if self.has_bias else 1
        factor = jnp.linalg.cholesky(moment + damping * typical * identity)
        whitener = jax.scipy.linalg.solve_triangular(factor, identity, lower=True).T
        square = _mean_square(moment, whitener)
        return jnp.where(square > 0, whitener / jnp.sqrt(square), 0)

    def _actors(self, layers: Layers, own: list[Any]) -> Actors:
        n = [columns - self.has_bias for _, columns in self.shapes]
        shared = [(layer[:, :k], layer[:, k:].sum(1)) for layer, k in zip(layers, n, strict=True)]
        return Actors(own, functools.partial(self._act, shared), self.fusable)

    def _act(self, shared: Factors, own: list[Any], inputs: Array) -> Array:
        x = inputs.reshape(len(inputs), -1)
        stored = as_one_kernel(lambda y: y) if self.fusable else lambda y: y
        for index, ((matrix, bias), factors) in enumerate(zip(shared, own, strict=True)):
            # Fused with its sums, tanh would wait for each in turn.
            x = stored(jnp.tanh(stored(x))) if index else x
            sums = _sum_of_products(matrix.T[..., None], x) if self.fusable else matrix @ x
            sums += bias[:, None]
            if factors is not None:
                a, b = (part.reshape(len(part), -1) for part in factors)
                sums += a * _projection(b, x)
            x = sums
        return self.sign * x.reshape(-1, *inputs.shape[1:])


def _sum_of_products(left: Array, right: Array) -> Array:
    """Over the first axis. XLA vectorises it far better when it is written out as a tree."""
    terms = [left[row] * right[row] for row in range(len(right))]
    while len(terms) > 1:
        terms = [sum(terms[at + 1 : at + 2], terms[at]) for at in range(0, len(terms), 2)]
    return terms[0]


def _projection(b: Float[Array, "_ lanes"], x: Float[Array, "n lanes"]) -> Float[Array, " lanes"]:
    """b·x, and b's last entry if that is for a bias."""
    if not computes_on_cpu() or len(x) > 4 * constants.MAX_FUSED_WIDTH:
        return (b[: len(x)] * x).sum(0) + b[len(x) :].sum(0)
    return as_one_kernel(lambda b, x: sum(b[len(x) :], _sum_of_products(b, x)))(b, x)


def _colouring(sensitivity: Float[Array, "m m"]) -> Float[Array, "m m"]:
    """Scaled so that the variance of a is one on average."""
    identity = jnp.eye(len(sensitivity))
    typical = jnp.trace(sensitivity) / len(sensitivity)
    mixed = sensitivity / typical + constants.ISOTROPIC_SHARE * (identity - sensitivity / typical)
    factor = jnp.linalg.cholesky(mixed)
    # The derivatives are zero at first.
    return jnp.where(jnp.isfinite(factor).all(), factor, identity)


def _mean_square(moment: Float[Array, "n n"], factor: Float[Array, "n n"]) -> Float[Array, ""]:
    """Of x·Fz, where x has that second moment, and z is white."""
    return ((moment @ factor) * factor).sum()


def _times(factor: Array, noise: Array) -> Array:
    """A factor of one entry stands for that multiple of the identity."""
    return factor @ noise if len(factor) > 1 else factor * noise
