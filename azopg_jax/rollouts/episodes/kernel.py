"""Episodes of a JAX environment, side by side in lanes. A lane whose episode ends takes another."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Integer

from azopg_jax.jax_support.frozen import Frozen
from azopg_jax.jax_support.runtime import Runtime, as_one_kernel, pytree, static
from azopg_jax.rollouts.base import Actors, Kernel, Sampled, Scalar, mean_and_slope
from azopg_jax.rollouts.episodes import transitions
from azopg_jax.rollouts.episodes.interfaces import Interface
from azopg_jax.rollouts.episodes.observers import Moments, Observer, Reservoir
from azopg_jax.rollouts.policies.base import Parametrisation
from azopg_jax.rollouts.policies.linear import LinearGain

_ENGINE_LANES = 8
_CPU_LANES = 64
_NETWORK_LANES = 128
"""On a CPU, their activations still fit the cache."""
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
    inputs: Array
    """The observation, and then the policy's own state."""
    running: Array
    steps: Array
    cost: Array
    notes: Any
    """The `Observer`'s."""


class _Lanes(NamedTuple):
    weights: Any
    now: _Episodes


@dataclasses.dataclass(frozen=True)
class _Digest:
    """It takes another trace, so it waits for a checkpoint. All are equal: no kernel reads it."""

    functions: Callable[[], tuple[Frozen, Frozen]] = dataclasses.field(compare=False, repr=False)
    runtime: Runtime = dataclasses.field(compare=False, repr=False)

    @functools.cached_property
    def text(self) -> str:
        with self.runtime.active():
            return " ".join(function.digest.hex() for function in self.functions())


@pytree
class EpisodeKernel(Kernel):
    policy: Parametrisation = static()
    reset: Frozen = static()
    step: Frozen = static()
    steps: int = static()
    stored: _Digest = static()
    skips_nan = True

    @classmethod
    def of(cls, interface: Interface, policy: Parametrisation, runtime: Runtime) -> "EpisodeKernel":
        reset, step, plain, as_stored = transitions.freeze(interface, runtime.on_cpu)
        call = int(np.clip(2 ** round(math.log2(_STEPS_IN_A_CALL / interface.steps)), 64, 1024))
        is_heavy = step.length > _PHYSICS_ENGINE and not plain
        is_linear = isinstance(policy, LinearGain)
        if not runtime.on_cpu:
            tile = _GPU_LANES
        elif is_heavy:
            tile = _ENGINE_LANES
            call = _CPU_LANES
        elif interface.steps > _WORTH_A_REFILL:
            tile = _CPU_LANES
        else:
            tile = call if is_linear else _NETWORK_LANES
        traits: dict[str, Any] = {"tile": tile, "on_a_cpu": call, "is_heavy": is_heavy}
        traits |= {"plain": plain, "fused": plain and is_linear}
        return cls(policy, reset, step, interface.steps, _Digest(as_stored, runtime), **traits)

    def outcomes(
        self,
        parameters: Float[Array, "batch size"],
        seeds: Integer[Array, " batch"],
        observations: int = 0,
        most_steps: Integer[Array, ""] | int = 2**31 - 1,
    ) -> Float[Array, "batch width"]:
        real = ~jnp.isnan(parameters).any(axis=1)
        last_step = jnp.minimum(jnp.int32(most_steps), self.steps)
        return self._episodes(Actors.of(self.policy, parameters), Moments(), seeds, real, last_step)

    def sampled(
        self, actors: Actors, seeds: Integer[Array, " batch"], states: object, longest: Scalar
    ) -> Sampled:
        last_step = jnp.ceil(jnp.minimum(longest, self.steps)).astype(jnp.int32)
        rows = self._episodes(actors, Reservoir(), seeds, jnp.ones(len(seeds), bool), last_step)
        return Sampled(rows[:, :1], rows[:, 1], rows[:, None, 2:])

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
        return mean_and_slope(plus, minus, radius)

    @property
    def digest(self) -> str:
        return f"{self.stored.text} {self.steps}{self.policy.digest}"

    def explain_failure(self) -> str:
        return "the environment's reward was NaN before the episode ended"

    @property
    def _axis(self) -> int:
        """Of the lanes. Plain code vectorises along the last, and a physics engine the first."""
        return -1 if self.plain else 0

    def _episodes(
        self,
        actors: Actors,
        observer: Observer,
        seeds: Integer[Array, " batch"],
        real: Bool[Array, " batch"],
        last_step: Int[Array, ""],
    ) -> Float[Array, "batch width"]:
        """Each row has the cost, the steps, and the observer's summary."""
        count = len(seeds)
        width = self.tile
        axis = self._axis

        def begin(seed: Array, is_real: Array, lane: Array) -> _Episodes:
            state, observation = self.reset(jax.random.PRNGKey(seed))
            inputs = jnp.append(observation, self.policy.initial_state.astype(observation.dtype))
            cost = jnp.where(is_real, jnp.zeros(()), math.nan)
            notes = observer.begin(inputs, 2 * seed.astype(jnp.int32) + lane % 2)
            return _Episodes(state, inputs, is_real, jnp.int32(0), cost, notes)

        def summary(now: _Episodes) -> Float[Array, " width"]:
            steps = jnp.maximum(now.steps, 1).astype(float)
            # A reward of +∞ is a failure too, and no bargain.
            cost = jnp.where(jnp.isinf(now.cost), math.inf, now.cost)
            return jnp.hstack([cost, steps, observer.summary(now.notes, steps)])

        def run(lanes: _Lanes, least: Array) -> _Episodes:
            return self._run(actors, observer, lanes, least, last_step)

        summaries = jax.vmap(summary, axis)
        first = jax.vmap(begin, out_axes=axis)(seeds, real, jnp.arange(count, dtype=jnp.int32))
        waiting = _Lanes(jax.tree.map(lambda part: jnp.moveaxis(part, 0, axis), actors.own), first)
        if count <= width:
            return summaries(run(waiting, jnp.int32(0)))

        def taken(rows: Int[Array, " lanes"]) -> _Lanes:
            index = (..., rows) if axis else rows
            weights, now = jax.tree.map(lambda part: part.at[index].get(mode="clip"), waiting)
            return _Lanes(weights, now._replace(running=now.running & (rows < count)))

        def turn(carry: tuple[_Lanes, Array, Array, Array]) -> tuple[_Lanes, Array, Array, Array]:
            lanes, rows, begun, table = carry
            least = jnp.where(begun < count, int((1 - _IDLE_SHARE) * width), 0)
            now = run(lanes, least)
            idle = ~now.running
            table = table.at[rows].set(summaries(now), mode="drop")
            rows = jnp.where(idle, begun + jnp.cumsum(idle, dtype=jnp.int32) - 1, rows)
            lanes = self._where(idle, taken(rows), lanes._replace(now=now))
            return lanes, rows, begun + idle.sum(dtype=jnp.int32), table

        rows = jnp.arange(width, dtype=jnp.int32)
        start = taken(rows), rows, jnp.int32(width), summaries(first)
        return jax.lax.while_loop(lambda carry: (carry[1] < count).any(), turn, start)[-1]

    def _run(
        self,
        actors: Actors,
        observer: Observer,
        lanes: _Lanes,
        least: Int[Array, ""],
        last_step: Int[Array, ""],
    ) -> _Episodes:
        """Step them all, until no more than `least` are running."""
        act = actors.act
        assert act
        axis = self._axis
        fused = self.plain and actors.fusable
        stored = as_one_kernel(lambda x: x) if fused else lambda x: x
        n_actions = self.step.arguments[1].size

        def advance_one(now: _Episodes, outputs: Array) -> _Episodes:
            state, observation, reward, over = self.step(now.state, outputs[:n_actions], now.steps)
            inputs = jnp.concatenate([observation, outputs[n_actions:]])
            notes = observer.note(now.notes, now.inputs, now.steps)
            steps = now.steps + 1
            cost = now.cost - reward
            running = ~over & jnp.isfinite(cost) & (steps < last_step)
            return _Episodes(state, inputs, running, steps, cost, notes)

        def advance_all(now: _Episodes, outputs: Array) -> _Episodes:
            after = jax.vmap(advance_one, (axis, -1), axis)(now, outputs)
            # An episode that has ended is held, or its state could run on to NaN.
            return self._where(now.running, after, now)

        if self.plain and not fused:
            advance_all = as_one_kernel(advance_all)

        def loop(lanes: _Lanes, least: Array) -> _Episodes:
            weights = jax.tree.map(lambda part: jnp.moveaxis(part, axis, -1), lanes.weights)

            def advance(now: _Episodes) -> _Episodes:
                outputs = stored(act(weights, jnp.moveaxis(now.inputs, axis, -1)))
                return advance_all(now, outputs)

            def busy(now: _Episodes) -> Array:
                return now.running.sum(dtype=jnp.int32) > least

            return jax.lax.while_loop(busy, advance, lanes.now)

        return (as_one_kernel(loop) if fused else loop)(lanes, least)

    def _where(self, lanes: Bool[Array, " lanes"], chosen: Any, others: Any) -> Any:
        def choose(one: Array, other: Array) -> Array:
            mask = lanes if self._axis else lanes.reshape(-1, *[1] * (one.ndim - 1))
            return jnp.where(mask, one, other)

        return jax.tree.map(choose, chosen, others)
