"""Rollouts of a user's own dynamics. Every pair takes its own steps."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from azopg_jax.jax_support import snapshots
from azopg_jax.jax_support.frozen import Frozen
from azopg_jax.jax_support.fusing import JUMPS, MOST_STATES_FUSED, PLAIN, WAVES
from azopg_jax.jax_support.runtime import Runtime, pytree, static
from azopg_jax.rollouts.base import OUT_OF_STEPS, Kernel, Scalar, in_tiles
from azopg_jax.rollouts.choices import Diffrax
from azopg_jax.rollouts.nonlinear.adaptive import Integrator
from azopg_jax.rollouts.nonlinear.field import freeze
from azopg_jax.rollouts.nonlinear.iteration import Iteration
from azopg_jax.rollouts.nonlinear.runge_kutta import Costs, Lanes, Loop, States
from azopg_jax.rollouts.nonlinear.survey import survey
from azopg_jax.rollouts.policy import Policy

_MOST_KEPT = 16

_kept: dict[bytes, tuple[snapshots.Snapshot, "NonlinearKernel"]] = {}


@pytree
class NonlinearKernel(Kernel):
    Q: Float[Array, "n n"]
    R: Float[Array, "m m"]
    N: Float[Array, "n m"]
    scales: Float[Array, " n"]
    C: Float[Array, "p n"] | None
    integrator: Integrator | Iteration
    field: Frozen = static()
    policy: Policy = static()
    diagonal: bool = static()
    """Whether Q and R are, and N is zero."""
    skips_nan = True

    @classmethod
    def of(
        cls,
        function: Callable[..., object],
        policy: Policy,
        weights: tuple[np.ndarray, np.ndarray, np.ndarray],
        C: Float[np.ndarray, "p n"] | None,
        states: Float[np.ndarray, "count n"],
        choice: Diffrax,
        runtime: Runtime,
        dt: float | None = None,
    ) -> "NonlinearKernel":
        """Tracing takes far longer than a rollout, so it is skipped if nothing has changed."""
        given = function, policy, weights, C, states, choice, runtime, dt
        if (seen := snapshots.take((given, repr(jax.config.values)))) is None:
            return cls._traced(*given)
        if not (kept := _kept.pop(seen.digest, None)):
            kept = seen, cls._traced(*given)
        _kept[seen.digest] = kept
        for digest in list(_kept)[:-_MOST_KEPT]:
            _kept.pop(digest, None)
        return kept[1]

    @classmethod
    def _traced(
        cls,
        function: Callable[..., object],
        policy: Policy,
        weights: tuple[np.ndarray, np.ndarray, np.ndarray],
        C: Float[np.ndarray, "p n"] | None,
        states: Float[np.ndarray, "count n"],
        choice: Diffrax,
        runtime: Runtime,
        dt: float | None,
    ) -> "NonlinearKernel":
        Q, R, N = weights
        put = runtime.put
        field = freeze(function, len(Q), len(R))
        scales, rate, stiff, drift = survey(field, Q, R, states, discrete=bool(dt))
        solver = choice.solver or ("kvaerno5" if stiff and not dt else "tsit5")
        integrator: Integrator | Iteration
        if dt:
            integrator = Iteration(put(dt), choice.max_steps, field.reads[0])
        else:
            integrator = Integrator(
                rtol=put(runtime.reachable(choice.rtol)),
                atol=put(runtime.reachable(choice.atol)),
                max_step=put(choice.max_step or 0),
                rate=put(rate),
                solver=solver,
                max_steps=choice.max_steps,
                uses_time=field.reads[0],
                jumps=bool(field.operations & JUMPS),
            )
        parts = {"Q": Q, "R": R, "N": N, "scales": scales}
        arrays: dict[str, Any] = {name: put(value) for name, value in parts.items()}
        arrays["C"] = None if C is None else put(C)
        plain = field.operations <= PLAIN and solver != "kvaerno5"
        fused = runtime.on_cpu and plain and len(Q) <= MOST_STATES_FUSED
        if fused and field.operations & {"sine", "cosine"}:
            field = freeze(field, len(Q), len(R), WAVES)
        tile = 16 if fused else 32 if runtime.on_cpu else 8192
        diagonal = not (N.any() or np.triu(Q, 1).any() or np.triu(R, 1).any())
        traits: dict[str, Any] = {"diagonal": diagonal, "tile": tile, "fused": fused}
        return cls(
            **arrays, **traits, integrator=integrator, field=field, policy=policy, drift=drift
        )

    def costs(
        self,
        parameters: Float[Array, "batch size"],
        states: Float[Array, "batch n"],
        horizon: Scalar,
        seeds: object = None,
        ceiling: Scalar = math.inf,
    ) -> Float[Array, " batch"]:
        return self._simulate(parameters[:, None], states, horizon, ceiling)[:, 0]

    def pairs(
        self,
        parameters: Float[Array, "*batch size"],
        directions: Float[Array, "batch size"],
        states: Float[Array, "batch n"],
        radius: Scalar,
        horizon: Scalar,
        seeds: object = None,
    ) -> tuple[Float[Array, " batch"], Float[Array, " batch"]]:
        both = jnp.stack(
            [parameters + radius * directions, parameters - radius * directions], axis=1
        )
        plus, minus = self._simulate(both, states, horizon, math.inf).T
        return (plus + minus) / 2, (plus - minus) / (2 * radius)

    @property
    def uses_time(self) -> bool:
        return self.integrator.uses_time

    @property
    def solver_error(self) -> float:
        return 0.0 if isinstance(self.integrator, Iteration) else float(self.integrator.rtol) / 10

    @property
    def digest(self) -> str:
        return self.field.digest.hex()

    def explain_failure(self) -> str:
        if isinstance(self.integrator, Iteration):
            return "the dynamics returned NaN, or the horizon has more steps than rollout.max_steps"
        return f"the dynamics returned NaN, or {OUT_OF_STEPS}"

    def _simulate(
        self,
        parameters: Float[Array, "batch sides size"],
        states: Float[Array, "batch n"],
        horizon: Scalar,
        ceiling: Scalar,
    ) -> Float[Array, "batch sides"]:
        def whole(kernel: NonlinearKernel, horizon: Scalar, ceiling: Scalar, *batch: Any) -> Array:
            return in_tiles(functools.partial(kernel._tile, horizon, ceiling), kernel.tile, *batch)

        weights = self.policy.on_states(self.policy.unflatten(parameters), self.C)
        return self.in_one_piece(whole)(self, horizon, ceiling, states, weights)

    def _tile(self, horizon: Scalar, ceiling: Scalar, states: Array, weights: Any) -> Array:
        sides = jax.tree.leaves(weights)[0].shape[1]
        weights = jax.tree.map(lambda part: jnp.moveaxis(part, (0, 1), (-1, -2)), weights)
        field = jax.vmap(jax.vmap(self.field, (0, 1, 1), 1), (None, 1, 1), 1)

        def inputs(x: States) -> Float[Array, "m sides lanes"]:
            return self.policy.act(weights, x)

        def velocity(t: Lanes, x: States) -> States:
            return field(t, x, inputs(x)).astype(x.dtype)

        def running_cost(x: States) -> Costs:
            u = inputs(x)
            if self.diagonal:
                return _squares(x, self.Q) + _squares(u, self.R)
            return _form(x, self.Q, x) + _form(u, self.R, u) + 2 * _form(x, self.N, u)

        start = jnp.broadcast_to(states.T[:, None], (states.shape[1], sides, len(states)))
        return self.integrator.costs(
            Loop(velocity, running_cost, self.scales, jnp.diag(self.Q)), start, horizon, ceiling
        ).T


def _form(left: Array, matrix: Array, right: Array) -> Costs:
    return (left[:, None] * matrix[..., None, None] * right).sum((0, 1))


def _squares(vector: Array, matrix: Array) -> Costs:
    return (matrix.diagonal()[:, None, None] * vector * vector).sum(0)
