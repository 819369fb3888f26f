"""evosax, as well set up as we could.

It gets our initial weights, standardised observations, actions scaled to their range, one key for
both sides of a pair, and a compiled loop of many generations.
"""

import functools
import itertools
import time
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from evosax.algorithms import CMA_ES, PGPE, Open_ES
from jaxtyping import Array, Float

from experiments.networks.episodes import Task


class Point(NamedTuple):
    """Of a learning curve."""

    seconds: float
    episodes: int
    parameters: Float[np.ndarray, " size"]


class Setting(NamedTuple):
    kind: type
    population: int
    radius: float
    step: float
    """Adam's, in radii."""

    def __str__(self) -> str:
        step = "" if self.kind is CMA_ES else f", step {self.step * self.radius:.2g}"
        return f"{self.kind.__name__} of {self.population}, σ {self.radius:g}{step}"


class _State(NamedTuple):
    search: Any
    key: Array
    count: Array
    mean: Array
    variance: Array


def settings(task: Task) -> Iterator[Setting]:
    """18 for a network, and 24 for a linear gain."""
    if task.is_linear:
        grid = itertools.product((16, 64, 256), (0.03, 0.1, 0.3, 1.0))
        for (population, radius), kind in itertools.product(grid, (CMA_ES, Open_ES)):
            yield Setting(kind, population, radius, 0.3)
        return
    for population, radius in itertools.product((64, 256), (0.02, 0.06, 0.2)):
        yield Setting(Open_ES, population, radius, 0.1)
        yield Setting(Open_ES, population, radius, 0.3)
        yield Setting(PGPE, population, radius, 0.2)


def learn(task: Task, setting: Setting, seed: int, seconds: float) -> list[Point]:
    """Its calls grow as ours do, to a quarter of the time so far."""
    generations = compiled(task, setting.kind, setting.population)
    scalars = np.float32(setting.radius), np.float32(setting.step)
    state = first_state(task, setting, seed)
    jax.block_until_ready(generations(*scalars, state, 0))
    curve: list[Point] = []
    done = 0
    start = time.perf_counter()
    while (elapsed := time.perf_counter() - start) < seconds:
        count = max(min(done // 4, int((seconds - elapsed) * done / elapsed) + 1), 1)
        state, parameters = generations(*scalars, state, count)
        parameters = np.asarray(parameters)
        done += count
        curve.append(Point(time.perf_counter() - start, done * setting.population, parameters))
    return curve


def first_state(task: Task, setting: Setting, seed: int) -> _State:
    weights = jnp.asarray(task.network.untrained(seed, np.zeros(task.problem.m)), float)
    strategy, parameters = _strategy(task, setting)
    key = jax.random.PRNGKey(seed)
    zero = jnp.zeros(task.problem.n)
    state = _State(strategy.init(key, weights, parameters), key, jnp.zeros(()), zero, zero)
    return jax.tree.map(lambda leaf: jnp.asarray(np.asarray(leaf), jnp.result_type(leaf)), state)


@functools.cache
def compiled(task: Task, kind: type, population: int) -> Any:
    def generations(radius: Array, step: Array, state: _State, count: Array) -> tuple[Any, Array]:
        with jax.ensure_compile_time_eval():
            strategy, parameters = _strategy(task, Setting(kind, population, radius, step))
        advance = functools.partial(_generation, task, strategy, parameters)
        state = jax.lax.fori_loop(0, count, lambda _, state: advance(state), state)
        return state, _in_user_units(task, state, state.search.mean)

    return jax.jit(generations)


def _strategy(task: Task, setting: Setting) -> tuple[Any, Any]:
    kind, population, radius, step = setting
    options: dict[str, Any] = {} if kind is CMA_ES else {"optimizer": optax.adam(step * radius)}
    if kind is Open_ES:
        options["std_schedule"] = lambda _: jnp.float32(radius)
    strategy = kind(population, jnp.zeros(task.network.size), **options)
    parameters = strategy.default_params
    return strategy, parameters if kind is Open_ES else parameters.replace(std_init=radius)


def _generation(task: Task, strategy: Any, parameters: Any, state: _State) -> _State:
    key, ask, tell, episode = jax.random.split(state.key, 4)
    weights, search = strategy.ask(ask, state.search, parameters)
    keys = jnp.tile(jax.random.split(episode, len(weights) // 2), (2, 1))
    if isinstance(strategy, CMA_ES):  # It has no pairs, so all must meet the same episode.
        keys = jnp.broadcast_to(episode, keys.shape)
    actions = task.interface.actions

    def cost(own: Array, key: Array) -> tuple[Array, Any]:
        def act(observation: Array) -> Array:
            outputs = task.act(own, (observation - state.mean) * _scales(state))
            return actions.centres + actions.sizes * outputs

        return task.episode(act, key, state.mean)

    costs, seen = jax.vmap(cost)(weights, keys)
    costs = jnp.nan_to_num(costs, nan=1e30)
    if isinstance(strategy, PGPE):  # It takes costs as they come, so they must have no unit.
        costs = jnp.argsort(jnp.argsort(costs)) / len(costs) - 0.5
        costs = costs * parameters.std_init**2 * 10
    search = strategy.tell(tell, weights, costs, search, parameters)[0]
    count = state.count + seen.count.sum()
    shift = seen.sums.sum(0) / count
    variance = (state.count * state.variance + seen.squares.sum(0)) / count - shift**2
    return _State(search, key, count, state.mean + shift, variance)


def _scales(state: _State) -> Float[Array, " n"]:
    varies = state.variance > 1e-6 * state.mean**2
    return jnp.where(varies, 1 / jnp.sqrt(state.variance), 0)


def _in_user_units(task: Task, state: _State, weights: Array) -> Float[Array, " size"]:
    layers = task.network.unflatten(weights)
    matrix = layers[0][:, :-1] * _scales(state)
    layers[0] = jnp.column_stack([matrix, layers[0][:, -1] - matrix @ state.mean])
    actions = task.interface.actions
    layers[-1] = (layers[-1] * actions.sizes[:, None]).at[:, -1].add(actions.centres)
    return jnp.concatenate([layer.ravel() for layer in layers])
