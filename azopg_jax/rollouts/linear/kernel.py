"""The closed loop of a linear plant, and the Taylor step that both of its kernels take."""

import abc
import functools
import math
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Integer

from azopg_jax.jax_support.runtime import Runtime, pytree, static
from azopg_jax.rollouts.base import Kernel, Scalar, in_tiles
from azopg_jax.rollouts.gramians import Outcome, Span
from azopg_jax.rollouts.linear.pairs import LARGEST_FUSED, Pair, matmul, total
from azopg_jax.rollouts.noise import Noise
from azopg_jax.rollouts.policies.linear import LinearGain
from azopg_jax.units import state_scales

Matrices = tuple[np.ndarray, np.ndarray, np.ndarray | None, np.ndarray, np.ndarray, np.ndarray]
"""A, B, C, Q, R and N."""


class ClosedLoop(NamedTuple):
    """ẋ = Mx, with running cost xᵀWx."""

    M: Pair
    W: Pair
    start: Pair
    radius: Scalar
    seeds: Integer[Array, " lanes"] | None = None
    """Of the noise, if there is any."""

    def shrinkage(self, states: Float[Array, "n s lanes"]) -> Float[Array, " lanes"]:
        """Each column is judged by its own start, or a large one would hide the others."""
        initial = (self.start.plus**2).sum(axis=0)
        return jnp.sqrt(((states**2).sum(axis=0) / jnp.where(initial > 0, initial, 1)).mean(axis=0))

    def outcome(self, gramian: Pair, shrinkage: Array, duration: Array) -> Outcome:
        plus = total(self.W.plus * gramian.plus)
        slope = jnp.zeros_like(plus)
        if gramian.slope is not None:
            slope = total(self.W.slope * gramian.plus + self.W.minus(self.radius) * gramian.slope)
        cost = Pair(plus, slope)
        return Outcome(
            cost=cost.mean(self.radius),
            slope=cost.slope,
            gramian=jnp.moveaxis(gramian.mean(self.radius), 2, 0),
            shrinkage=shrinkage,
            duration=jnp.broadcast_to(duration, shrinkage.shape),
        )


@pytree
class LinearKernel(Kernel):
    """The linear gain's fast path: it forms the closed loop's matrix, and never calls `act`.

    It works on the states x / `scales`, so that no norm depends on the user's units.
    """

    A: Float[Array, "n n"]
    B: Float[Array, "n m"]
    Q: Float[Array, "n n"]
    R: Float[Array, "m m"]
    N: Float[Array, "n m"]
    scales: Float[Array, " n"]
    C: Float[Array, "p n"] | None
    """In the user's units."""
    policy: LinearGain = static()
    noise: Noise | None
    """On the scaled states. Only the kernels in `noisy` have it."""

    @classmethod
    def of(cls, matrices: Matrices, runtime: Runtime, fusable: bool = True, **fields: Any) -> Self:
        A, B, C, Q, R, N = matrices
        d = state_scales(A, B, Q, R)
        n, m = B.shape
        rows = d[:, None]
        scaled = A * d / rows, B / rows, Q * d * rows, R, N * rows, d
        # Small plants are vectorised across a tile that fits the cache. Large ones go one by one.
        tile = 16 if n <= 12 else 8 if n <= LARGEST_FUSED else 1
        if not runtime.on_cpu:
            tile = max(1, min(8192, 2**24 // n**2))
        fused = fusable and runtime.on_cpu and max(n, m) <= LARGEST_FUSED
        fields["C"] = None if C is None else runtime.put(C)
        fields["noise"] = None
        fields["policy"] = LinearGain(m, n if C is None else len(C))
        return cls(*map(runtime.put, scaled), **fields, tile=tile, fused=fused)  # type: ignore[arg-type]

    @abc.abstractmethod
    def solve(self, loop: ClosedLoop, span: Span, precise: bool) -> Outcome:
        """One tile."""

    def simulate(
        self,
        gains: Float[Array, "batch m p"],
        directions: Float[Array, "batch m p"] | None,
        states: Float[Array, "batch n s"],
        radius: Scalar,
        span: Span,
        precise: bool = False,
        seeds: Integer[Any, " batch"] | None = None,
    ) -> Outcome:
        """With no directions, each row is one rollout and no pair."""

        def whole(kernel: LinearKernel, radius: Scalar, span: Span, *batch: Any) -> Outcome:
            def tile(states: Array, weights: tuple[Any, Any], seeds: Array | None) -> Outcome:
                close_loop = kernel.in_one_piece(type(kernel).close_loop)
                loop = close_loop(kernel, radius, span, *weights, states)
                return kernel.solve(loop._replace(seeds=seeds), span, precise)

            return in_tiles(tile, kernel.tile, *batch)

        d = self.scales
        weights = jax.tree.map(lambda K: self.policy.on_states(K, self.C) * d, (gains, directions))
        seeds = seeds if self.noise else None
        outcome = self.in_one_piece(whole)(self, radius, span, states / d[:, None], weights, seeds)
        upper = None if outcome.upper_gramian is None else outcome.upper_gramian * d * d[:, None]
        return outcome._replace(gramian=outcome.gramian * d * d[:, None], upper_gramian=upper)

    def pairs(
        self,
        parameters: Float[Array, "*batch size"],
        directions: Float[Array, "batch size"],
        states: Float[Array, "batch n"],
        radius: Scalar,
        horizon: Scalar,
        seeds: Integer[Any, " batch"] | None = None,
    ) -> tuple[Float[Array, " batch"], Float[Array, " batch"]]:
        gains = self.policy.unflatten(jnp.broadcast_to(parameters, directions.shape))
        U = self.policy.unflatten(directions)
        outcome = self.simulate(gains, U, states[..., None], radius, Span(horizon), seeds=seeds)
        return outcome.cost, outcome.slope

    def costs(
        self,
        parameters: Float[Array, "batch size"],
        states: Float[Array, "batch n"],
        horizon: Scalar,
        seeds: Integer[Any, " batch"] | None = None,
        ceiling: Scalar = math.inf,
    ) -> Float[Array, " batch"]:
        return self.gramians(parameters, states, horizon, seeds)[0]

    def gramians(
        self,
        parameters: Float[Array, "batch size"],
        states: Float[Array, "batch n"],
        horizon: Scalar,
        seeds: Integer[Any, " batch"] | None,
    ) -> tuple[Float[Array, " batch"], Float[Array, "batch n n"]]:
        """With the costs."""
        gains = self.policy.unflatten(parameters)
        outcome = self.simulate(gains, None, states[..., None], 0.0, Span(horizon), seeds=seeds)
        is_finite = jnp.isfinite(outcome.cost)[:, None, None]
        return outcome.cost, jnp.where(is_finite, outcome.gramian, jnp.nan)

    @property
    def noise_horizon(self) -> float | None:
        return float(self.noise.horizon) if self.noise else None

    def close_loop(
        self,
        radius: Scalar,
        span: Span,
        gains: Float[Array, "batch m n"],
        directions: Float[Array, "batch m n"] | None,
        states: Float[Array, "batch n s"],
    ) -> ClosedLoop:
        @self.in_one_piece
        def lanes_last(array: Array) -> Array:
            return jnp.moveaxis(array, 0, 2)

        def constant(matrix: Array) -> Pair:
            return K.constant(matrix[..., None])

        def times_gain(matrix: Array) -> Pair:
            return K.map(lambda part: matmul(matrix[..., None], part))

        plus = gains if directions is None else gains + radius * directions
        K = Pair(plus, directions).map(lanes_last)
        M = constant(self.A).add(times_gain(-self.B)).shift(-span.discount)
        # W need not be symmetric, since it only ever meets a symmetric Gramian.
        weighted = times_gain(self.R).add(constant(-2 * self.N.T))
        W = constant(self.Q).add(K.transpose().times(weighted, radius))
        W = W.shift((span.penalty * self.scales**2)[:, None, None])
        return ClosedLoop(M, W, K.constant(lanes_last(states)), radius)


@functools.cache
def gauss_rule(degree: int, nodes: int) -> Float[np.ndarray, "rows terms"]:
    """Rows that evaluate a polynomial at Gauss nodes in [0, 1], times √weight, and then at 1."""
    points, weights = np.polynomial.legendre.leggauss(nodes)
    powers = np.vander(np.append((points + 1) / 2, 1), degree + 1, increasing=True)
    return np.sqrt(np.append(weights / 2, 1))[:, None] * powers


def taylor_step(
    M: Pair, state: Pair, step: Scalar, radius: Scalar, degree: int, nodes: int
) -> tuple[Pair, Pair, Pair]:
    """Advance ẋ = Mx by its Taylor series: the new state, its last term, and ∫ x xᵀ dt."""

    def next_term(term: Pair, factor: Array) -> tuple[Pair, Pair]:
        return M.times(term, radius).scale(factor), term

    dtype = state.plus.dtype
    last, terms = jax.lax.scan(next_term, state, step / np.arange(1, degree + 2, dtype=dtype))
    values = terms.combine(gauss_rule(degree, nodes))
    n, _, lanes = state.plus.shape
    samples = values.map(lambda part: part[:-1].swapaxes(0, 1).reshape(n, -1, lanes))
    gramian = samples.times(samples.transpose(), radius).scale(step)
    return values.map(lambda part: part[-1]).add(last), last, gramian
