"""Rollouts of a user's own dynamics. Every pair takes its own steps."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Integer

from azopg_jax.jax_support import snapshots
from azopg_jax.jax_support.frozen import Frozen
from azopg_jax.jax_support.fusing import JUMPS, MOST_STATES_FUSED, PLAIN, WAVES
from azopg_jax.jax_support.runtime import Function, Runtime, pytree, static
from azopg_jax.rollouts.base import (
    OUT_OF_STEPS,
    Actors,
    Kernel,
    Sampled,
    Scalar,
    hashed_uniform,
    in_tiles,
    mean_and_slope,
)
from azopg_jax.rollouts.choices import Diffrax
from azopg_jax.rollouts.noise import Noise
from azopg_jax.rollouts.nonlinear.adaptive import Integrator
from azopg_jax.rollouts.nonlinear.field import freeze
from azopg_jax.rollouts.nonlinear.iteration import Iteration
from azopg_jax.rollouts.nonlinear.runge_kutta import Costs, Lanes, Loop, States
from azopg_jax.rollouts.nonlinear.splitting import USUAL_RTOL, Splitting
from azopg_jax.rollouts.nonlinear.survey import Survey, noisy_rates, survey
from azopg_jax.rollouts.policies.base import Parametrisation, product
from azopg_jax.rollouts.policies.linear import LinearGain

_MOST_KEPT = 16
_SLOWEST_STEP = 0.01
"""A rate for each step. It keeps the horizon for noise within the usual `max_steps`."""

_kept: dict[bytes, tuple[snapshots.Snapshot, "NonlinearKernel"]] = {}


def _kept_while_unchanged(build: Function) -> Function:
    """Tracing takes far longer than a rollout, so it is skipped if nothing has changed."""

    @functools.wraps(build)
    def recalled(cls: type, function: object, policy: Parametrisation, *others: object) -> Any:
        described = function, repr(policy), *others
        if (seen := snapshots.take((described, repr(jax.config.values)))) is None:
            return build(cls, function, policy, *others)
        if not (kept := _kept.pop(seen.digest, None)):
            kept = seen, build(cls, function, policy, *others)
        _kept[seen.digest] = kept
        for digest in list(_kept)[:-_MOST_KEPT]:
            _kept.pop(digest, None)
        return kept[1]

    return cast(Function, recalled)


@pytree
class NonlinearKernel(Kernel):
    Q: Float[Array, "n n"]
    R: Float[Array, "m m"]
    N: Float[Array, "n m"]
    scales: Float[Array, " n"]
    C: Float[Array, "p n"] | None
    integrator: Integrator | Iteration | Splitting
    noise: Noise | None
    field: Frozen = static()
    policy: Parametrisation = static()
    diagonal: bool = static()
    """Whether Q and R are, and N is zero."""
    skips_nan = True

    @classmethod
    @_kept_while_unchanged
    def of(
        cls,
        function: Callable[..., object],
        policy: Parametrisation,
        weights: tuple[np.ndarray, np.ndarray, np.ndarray],
        C: Float[np.ndarray, "p n"] | None,
        states: Float[np.ndarray, "count n"],
        choice: Diffrax,
        runtime: Runtime,
        dt: float | None,
        W: Float[np.ndarray, "n n"] | None,
        /,
    ) -> "NonlinearKernel":
        Q, R, N = weights
        put = runtime.put
        field = freeze(function, len(Q), len(R))
        found = survey(field, Q, R, states, discrete=bool(dt))
        solver = choice.solver or ("kvaerno5" if found.stiff and not dt else "tsit5")
        parts = {"Q": Q, "R": R, "N": N, "scales": found.scales}
        arrays: dict[str, Any] = {name: put(value) for name, value in parts.items()}
        arrays["integrator"] = _integrator(field, found, solver, choice, runtime, dt, W is not None)
        arrays["noise"] = None
        if W is not None:
            rates = (
                (max(found.slowest_rate, _SLOWEST_STEP) / dt, found.rate / dt)
                if dt
                else noisy_rates(field, Q, R, W, found)
            )
            # No noise drives the policy's own state.
            padded = np.pad(W, (0, len(policy.initial_state)))
            arrays["noise"] = Noise.of(padded, rates, runtime, choice.max_step)
        arrays["C"] = None if C is None else put(C)
        plain = (
            field.operations <= PLAIN and solver != "kvaerno5" and isinstance(policy, LinearGain)
        )
        fused = runtime.on_cpu and plain and len(Q) <= MOST_STATES_FUSED
        if fused and field.operations & {"sine", "cosine"}:
            field = freeze(field, len(Q), len(R), WAVES)
        tile = 16 if fused else 32 if runtime.on_cpu else 8192
        diagonal = not (N.any() or np.triu(Q, 1).any() or np.triu(R, 1).any())
        traits: dict[str, Any] = {"diagonal": diagonal, "tile": tile, "fused": fused}
        traits["is_heavy"] = not fused
        return cls(**arrays, **traits, field=field, policy=policy, drift=found.drift)

    def costs(
        self,
        parameters: Float[Array, "batch size"],
        states: Float[Array, "batch n"],
        horizon: Scalar,
        seeds: Integer[Any, " batch"] | None = None,
        ceiling: Scalar = math.inf,
    ) -> Float[Array, " batch"]:
        return self._simulate(parameters[:, None], states, seeds, horizon, ceiling)[:, 0]

    def pairs(
        self,
        parameters: Float[Array, "*batch size"],
        directions: Float[Array, "batch size"],
        states: Float[Array, "batch n"],
        radius: Scalar,
        horizon: Scalar,
        seeds: Integer[Any, " batch"] | None = None,
    ) -> tuple[Float[Array, " batch"], Float[Array, " batch"]]:
        both = jnp.stack(
            [parameters + radius * directions, parameters - radius * directions], axis=1
        )
        plus, minus = self._simulate(both, states, seeds, horizon, math.inf).T
        return mean_and_slope(plus, minus, radius)

    def sampled(
        self,
        actors: Actors,
        seeds: Integer[Array, " batch"],
        states: Float[Array, "batch n"],
        longest: Scalar,
    ) -> Sampled:
        assert actors.act
        # Most of the cost comes early, before the state has settled.
        times = (
            longest * hashed_uniform(2 * seeds + jnp.arange(len(seeds), dtype=seeds.dtype) % 2) ** 2
        )
        weights = jax.tree.map(lambda part: part[:, None], actors.own)
        tile = functools.partial(self._tile, actors.act, longest, math.inf)
        costs, samples = in_tiles(tile, self.tile, states, weights, seeds, times)
        assert samples is not None
        samples = jnp.concatenate([samples, times[:, None, None]], axis=2)
        return Sampled(costs, jnp.full(len(seeds), longest), samples)

    @property
    def uses_time(self) -> bool:
        return self.integrator.uses_time

    @property
    def noise_horizon(self) -> float | None:
        return float(self.noise.horizon) if self.noise else None

    @property
    def solver_error(self) -> float:
        return 0.0 if isinstance(self.integrator, Iteration) else float(self.integrator.rtol) / 10

    @property
    def digest(self) -> str:
        return self.field.digest.hex() + self.policy.digest

    def explain_failure(self) -> str:
        if isinstance(self.integrator, Iteration):
            return "the dynamics returned NaN, or the horizon has more steps than rollout.max_steps"
        return f"the dynamics returned NaN, or {OUT_OF_STEPS}"

    def _simulate(
        self,
        parameters: Float[Array, "batch sides size"],
        states: Float[Array, "batch n"],
        seeds: Integer[Any, " batch"] | None,
        horizon: Scalar,
        ceiling: Scalar,
    ) -> Float[Array, "batch sides"]:
        def whole(kernel: NonlinearKernel, horizon: Scalar, ceiling: Scalar, *batch: Any) -> Array:
            tile = functools.partial(kernel._tile, kernel.policy.act, horizon, ceiling)
            return in_tiles(tile, kernel.tile, *batch, None)[0]

        kernel = self
        weights = self.policy.unflatten(parameters)
        if isinstance(self.policy, LinearGain):
            weights = self.policy.on_states(weights, self.C)
            kernel = dataclasses.replace(self, C=None)
        seeds = seeds if self.noise else None
        return self.in_one_piece(whole)(kernel, horizon, ceiling, states, weights, seeds)

    def _tile(
        self,
        act: Callable[[Any, Array], Array],
        horizon: Scalar,
        ceiling: Scalar,
        states: Array,
        weights: Any,
        seeds: Array | None,
        sample_at: Array | None,
    ) -> tuple[Array, Array | None]:
        """The policy's own state follows the plant's, as further states of the loop."""
        n = len(self.Q)
        m = len(self.R)
        sides = next((part.shape[1] for part in jax.tree.leaves(weights)), 1)
        weights = jax.tree.map(lambda part: jnp.moveaxis(part, (0, 1), (-1, -2)), weights)
        field = jax.vmap(jax.vmap(self.field, (0, 1, 1), 1), (None, 1, 1), 1)

        def inputs(x: States) -> Array:
            if self.C is None:
                return x
            return jnp.concatenate([product(self.C[..., None, None], x[:n]), x[n:]])

        def velocity(t: Lanes, x: States) -> States:
            outputs = act(weights, inputs(x))
            return jnp.concatenate([field(t, x[:n], outputs[:m]).astype(x.dtype), outputs[m:]])

        def running_cost(x: States) -> Costs:
            u = act(weights, inputs(x))[:m]
            x = x[:n]
            if self.diagonal:
                return _squares(x, self.Q) + _squares(u, self.R)
            return _form(x, self.Q, x) + _form(u, self.R, u) + 2 * _form(x, self.N, u)

        memory = jnp.tile(self.policy.initial_state.astype(states.dtype), (len(states), 1))
        start = jnp.hstack([states, memory]).T
        start = jnp.broadcast_to(start[:, None], (len(start), sides, len(states)))
        scales = jnp.pad(self.scales, (0, len(start) - n), constant_values=1)
        loop = Loop(velocity, running_cost, scales, jnp.diag(self.Q), sample_at, self.noise, seeds)
        costs, sample = self.integrator.run(loop, start, horizon, ceiling)
        return costs.T, None if sample is None else inputs(sample).T


def _integrator(
    field: Frozen,
    found: Survey,
    solver: str,
    choice: Diffrax,
    runtime: Runtime,
    dt: float | None,
    is_noisy: bool,
) -> Integrator | Iteration | Splitting:
    put = runtime.put
    uses_time = field.reads[0]
    if dt:
        return Iteration(put(dt), choice.max_steps, uses_time)
    options = solver, choice.max_steps, uses_time, bool(field.operations & JUMPS)
    if is_noisy:
        rtol = USUAL_RTOL if choice.rtol == Diffrax.rtol else choice.rtol
        return Splitting(put(runtime.reachable(rtol)), *options)
    rtol, atol = map(runtime.reachable, (choice.rtol, choice.atol))
    return Integrator(put(rtol), put(atol), put(choice.max_step or 0), put(found.rate), *options)


def _form(left: Array, matrix: Array, right: Array) -> Costs:
    return (left[:, None] * matrix[..., None, None] * right).sum((0, 1))


def _squares(vector: Array, matrix: Array) -> Costs:
    return (matrix.diagonal()[:, None, None] * vector * vector).sum(0)
