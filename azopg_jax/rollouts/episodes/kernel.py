"""Episodes of a JAX environment, side by side in lanes. A lane whose episode ends takes another."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Integer

from azopg_jax.jax_support.frozen import Frozen
from azopg_jax.jax_support.runtime import Runtime, pytree, static
from azopg_jax.rollouts.base import Kernel, Scalar
from azopg_jax.rollouts.episodes import transitions
from azopg_jax.rollouts.episodes.interfaces import Interface
from azopg_jax.rollouts.policy import Policy

_ENGINE_LANES = 8
_CPU_LANES = 64
_GPU_LANES = 2**16
_PHYSICS_ENGINE = 1000
"""Operations. A step of so many is no quicker for more lanes on a CPU, and few lanes idle less."""
_STEPS_IN_A_CALL = 2**16
"""On a CPU, they take about as long as the method's own work on their results."""
_WORTH_A_REFILL = 400
"""With fewer steps in an episode, refilling the lanes takes longer than it saves."""
_IDLE_SHARE = 0.25
"""Lanes are given new episodes once this share of them is idle."""


class _Episodes(NamedTuple):
    """Each array has one more axis, for the lanes."""

    state: list[Array]
    observation: Array
    running: Array
    steps: Array
    cost: Array
    sums: Array
    squares: Array
    """Both are of the observations less the first, which keeps their digits."""


class _Lanes(NamedTuple):
    weights: Any
    first: Array
    now: _Episodes


@pytree
class EpisodeKernel(Kernel):
    limits: Float[Array, "2 m"] | None
    policy: Policy = static()
    reset: Frozen = static()
    step: Frozen = static()
    steps: int = static()
    skips_nan = True

    @classmethod
    def of(cls, interface: Interface, policy: Policy, runtime: Runtime) -> "EpisodeKernel":
        reset, step, fused = transitions.freeze(interface, runtime.on_cpu)
        actions = interface.actions
        limits = runtime.put([actions.low, actions.high]) if actions.bounded else None
        call = int(np.clip(2 ** round(math.log2(_STEPS_IN_A_CALL / interface.steps)), 64, 1024))
        if not runtime.on_cpu:
            tile = _GPU_LANES
        elif step.length > _PHYSICS_ENGINE and not fused:
            tile = _ENGINE_LANES
            call = _CPU_LANES
        else:
            tile = _CPU_LANES if interface.steps > _WORTH_A_REFILL else call
        return cls(
            limits, policy, reset, step, interface.steps, tile=tile, fused=fused, on_a_cpu=call
        )

    def outcomes(
        self,
        parameters: Float[Array, "batch size"],
        seeds: Integer[Array, " batch"],
        observations: int = 0,
        most_steps: Integer[Array, ""] | int = 2**31 - 1,
    ) -> Float[Array, "batch width"]:
        count = len(parameters)
        width = self.tile
        axis = self._axis
        last_step = jnp.minimum(jnp.int32(most_steps), self.steps)
        run = self.in_one_piece(EpisodeKernel._run)
        summary = jax.vmap(_summary, axis)
        waiting = jax.vmap(self._begin, out_axes=axis)(parameters, seeds)
        if count <= width:
            return summary(run(self, waiting, jnp.int32(0), last_step))

        def taken(rows: Int[Array, " lanes"]) -> _Lanes:
            index = (..., rows) if axis else rows
            lanes = jax.tree.map(lambda part: part.at[index].get(mode="clip"), waiting)
            return lanes._replace(
                now=lanes.now._replace(running=lanes.now.running & (rows < count))
            )

        def turn(carry: tuple[_Lanes, Array, Array, Array]) -> tuple[_Lanes, Array, Array, Array]:
            lanes, rows, begun, table = carry
            least = jnp.where(begun < count, int((1 - _IDLE_SHARE) * width), 0)
            lanes = run(self, lanes, least, last_step)
            idle = ~lanes.now.running
            table = table.at[rows].set(summary(lanes), mode="drop")
            rows = jnp.where(idle, begun + jnp.cumsum(idle, dtype=jnp.int32) - 1, rows)
            lanes = self._where(idle, taken(rows), lanes)
            return lanes, rows, begun + idle.sum(dtype=jnp.int32), table

        rows = jnp.arange(width, dtype=jnp.int32)
        start = taken(rows), rows, jnp.int32(width), summary(waiting)
        return jax.lax.while_loop(lambda carry: (carry[1] < count).any(), turn, start)[-1]

    def costs(
        self,
        parameters: Float[Array, "batch size"],
        states: object,
        horizon: Scalar,
        seeds: Integer[Array, " batch"],
        ceiling: Scalar = math.inf,
    ) -> Float[Array, " batch"]:
        return self.outcomes(parameters, seeds)[:, 0]

    def pairs(
        self,
        parameters: Float[Array, "*batch size"],
        directions: Float[Array, "batch size"],
        states: object,
        radius: Scalar,
        horizon: Scalar,
        seeds: Integer[Array, " batch"],
    ) -> tuple[Float[Array, " batch"], Float[Array, " batch"]]:
        both = jnp.concatenate([parameters + radius * directions, parameters - radius * directions])
        plus, minus = self.outcomes(both, jnp.tile(seeds, 2))[:, 0].reshape(2, -1)
        return (plus + minus) / 2, (plus - minus) / (2 * radius)

    @property
    def digest(self) -> str:
        return f"{self.reset.digest.hex()} {self.step.digest.hex()} {self.steps}"

    def explain_failure(self) -> str:
        return "the environment's reward was NaN before the episode ended"

    @property
    def _axis(self) -> int:
        """Of the lanes. Fused code vectorises along the last, and a physics engine the first."""
        return -1 if self.fused else 0

    def _begin(self, parameters: Float[Array, " size"], seed: Integer[Array, ""]) -> _Lanes:
        state, first = self.reset(jax.random.PRNGKey(seed))
        zero = jnp.zeros_like(first)
        real = ~jnp.isnan(parameters).any()
        cost = jnp.where(real, jnp.zeros(()), math.nan)
        now = _Episodes(state, first, real, jnp.int32(0), cost, zero, zero)
        return _Lanes(self.policy.unflatten(parameters), first, now)

    def _run(self, lanes: _Lanes, least: Int[Array, ""], last_step: Int[Array, ""]) -> _Lanes:
        """Step them all, until no more than `least` are running."""

        def advance(now: _Episodes) -> _Episodes:
            after = jax.vmap(self._advance, self._axis, self._axis)(lanes._replace(now=now))
            after = after._replace(running=after.running & (after.steps < last_step))
            # An episode that has ended is held, or its state could run on to NaN.
            return self._where(now.running, after, now)

        def busy(now: _Episodes) -> Array:
            return now.running.sum(dtype=jnp.int32) > least

        return lanes._replace(now=jax.lax.while_loop(busy, advance, lanes.now))

    def _advance(self, lane: _Lanes) -> _Episodes:
        weights, first, now = lane
        centred = now.observation - first
        stored = self.in_one_piece(lambda x: x)
        action = self.policy.act(weights, now.observation)
        if self.limits is not None:
            action = jnp.clip(action, *self.limits)
        state, observation, reward, over = self.step(now.state, stored(action), now.steps)
        steps = now.steps + 1
        sums = now.sums + centred
        squares = now.squares + centred**2
        cost = now.cost - reward
        running = ~over & jnp.isfinite(cost)
        return _Episodes(state, observation, running, steps, cost, sums, squares)

    def _where(self, lanes: Bool[Array, " lanes"], chosen: Any, others: Any) -> Any:
        def choose(one: Array, other: Array) -> Array:
            mask = lanes if self._axis else lanes.reshape(-1, *[1] * (one.ndim - 1))
            return jnp.where(mask, one, other)

        return jax.tree.map(choose, chosen, others)


def _summary(lane: _Lanes) -> Float[Array, " width"]:
    steps = jnp.maximum(lane.now.steps, 1).astype(float)
    shift = lane.now.sums / steps
    squares = lane.now.squares / steps
    cost = lane.now.cost
    # A reward of +∞ is a failure too, and no bargain.
    cost = jnp.where(jnp.isinf(cost), math.inf, cost)
    # A row that is not finite would count as a failure, which only the cost may decide.
    means = jnp.nan_to_num(lane.first + shift, posinf=0, neginf=0)
    variances = jnp.nan_to_num(squares - shift**2, nan=math.inf, neginf=math.inf)
    return jnp.hstack([cost, steps, means, jnp.minimum(variances, jnp.finfo(cost.dtype).max)])
