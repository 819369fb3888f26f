"""A JAX environment's `reset` and `step`, traced once into a form that a loop can carry."""

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun
from jax.interpreters.partial_eval import dce_jaxpr
from jaxtyping import Array

from azopg_jax.errors import InputError, describe, words
from azopg_jax.jax_support.frozen import Frozen, afresh, real
from azopg_jax.jax_support.fusing import MOST_STATES_FUSED, PLAIN, WAVES, spelled_out
from azopg_jax.jax_support.runtime import as_one_kernel
from azopg_jax.jax_support.scalars import interpreter, values
from azopg_jax.rollouts.episodes.interfaces import Interface

_RANDOM = words("bitcast_convert erf erf_inv shift_left shift_right_logical while xor")
"""The operations of JAX's random numbers."""
_BRANCHES = words("case")
"""Under `vmap`, a choice between branches is a selection."""
_TOO_LONG_TO_FUSE = 2000
"""Equations. A physics engine has many more, and operations that no one kernel can hold."""


class Transitions(NamedTuple):
    """The state is a list of only those arrays that a reward or an observation depends on."""

    reset: Frozen
    step: Frozen
    plain: bool
    """Whether `step` can be part of one kernel."""
    as_stored: Callable[[], tuple[Frozen, Frozen]]
    """Both again, in the form whose digests checkpoints hold. That must not change."""


def observed(interface: Interface) -> dict[str, int]:
    """The size of each part of an observation, by name, in the order that they are flattened."""
    # A real key would start JAX's backend, before an engine could say how it takes memory.
    key = jax.eval_shape(lambda: jax.random.PRNGKey(0))
    _traced(interface, interface.reset, key)
    parts = jax.tree.leaves_with_path(_traced(interface, interface.observe, key)[1])
    return {jax.tree_util.keystr(at, simple=True, separator="."): part.size for at, part in parts}


def freeze(interface: Interface, fuse: bool) -> Transitions:
    key = jax.random.PRNGKey(0)
    number = jax.ShapeDtypeStruct((), jnp.int32)
    action = real(len(interface.actions.low))
    begin, (state, _) = _traced(interface, interface.reset, key)
    # A reset may give a whole number, or a weak type, for what a step makes a float.
    advance, (after, *_) = _traced(interface, interface.step, state, action, number)
    kinds = jax.tree.leaves(settled := _common(state, after))
    if kinds != jax.tree.leaves(_common(state, state)):
        advance, (after, *_) = _traced(interface, interface.step, settled, action, number)
    whole = _Traced(begin, advance, kinds).pruned()
    small = sum(kind.size for kind in whole.kinds) <= 2 * MOST_STATES_FUSED
    if not (fuse and small and len(whole.step.eqns) < _TOO_LONG_TO_FUSE):
        both = whole.frozen()
        return Transitions(*both, False, lambda: both)
    reset, step = whole.in_scalars().pruned().frozen()
    if step.operations <= PLAIN | _RANDOM | _BRANCHES:
        return Transitions(reset, step, True, whole.spelled_out)
    both = whole.spelled_out()
    return Transitions(*both, False, lambda: both)


class _Traced(NamedTuple):
    """The results of both begin with the parts of the state, and so do the step's arguments."""

    reset: ClosedJaxpr
    step: ClosedJaxpr
    kinds: list[Any]
    """Those of the parts."""

    def pruned(self) -> "_Traced":
        needed, acts = _needed(self.step.jaxpr, len(self.kinds))
        if not acts:
            raise InputError(
                "No reward or observation of the environment depends on the action, so there is "
                "nothing to learn. Check that its step uses the action, and returns the new state."
            )
        reset = _pruned(self.reset, needed, [True])
        step = _pruned(self.step, needed, [*needed, True, True])
        return _Traced(reset, step, list(itertools.compress(self.kinds, needed)))

    def in_scalars(self) -> "_Traced":
        """With a state of scalars, so that all of a step vectorises over the lanes."""
        whole = jax.make_jaxpr(self._typed(jaxpr_as_fun(self.step)))(*self._step_examples)

        def begin(key: Array) -> tuple[list[Any], Array]:
            state, observation = self._typed(jaxpr_as_fun(self.reset))(key)
            return values.flatten(list(map(values.split, state))), observation

        def advance(state: list[Any], *others: Array) -> tuple[Any, ...]:
            inputs = *values.unflatten(state, self.kinds), *map(values.split, others)
            *state, observation, reward, over = interpreter.evaluate(whole, inputs)
            return values.flatten(state), _gathered(observation), reward[()], over[()]

        reset, (state, _) = jax.make_jaxpr(begin, return_shape=True)(*self.reset.in_avals)
        step = jax.make_jaxpr(advance)(state, *self._step_examples[1:])
        return _Traced(reset, step, jax.tree.leaves(state))

    def frozen(self, step: Callable[..., list[Any]] | None = None) -> tuple[Frozen, Frozen]:
        reset = Frozen(self._typed(jaxpr_as_fun(self.reset)), *self.reset.in_avals)
        return reset, Frozen(self._typed(step or jaxpr_as_fun(self.step)), *self._step_examples)

    def spelled_out(self) -> tuple[Frozen, Frozen]:
        return self.frozen(functools.partial(spelled_out, self.step, WAVES))

    @property
    def _step_examples(self) -> tuple[Any, ...]:
        return self.kinds, *self.step.in_avals[-2:]

    def _typed(self, evaluate: Callable[..., list[Any]]) -> Callable[..., tuple[Any, ...]]:
        """Its first result is the state, in its kinds."""

        def function(*arguments: Any) -> tuple[Any, ...]:
            results = evaluate(*jax.tree.leaves(arguments))
            return list(map(_as_kind, results, self.kinds)), *results[len(self.kinds) :]

        return function


def _gathered(observation: values.Value) -> Array:
    """By selection from stored entries. XLA vectorises that, and no concatenation."""
    if not isinstance(observation, np.ndarray):
        return observation
    entries = as_one_kernel(lambda x: x)(list(observation))
    gathered = jnp.reshape(entries[0], 1)
    for index, entry in enumerate(entries[1:], 1):
        gathered = jnp.where(jnp.arange(len(entries)) == index, entry, gathered)
    return gathered


def _pruned(traced: ClosedJaxpr, needed: list[bool], inputs: list[bool]) -> ClosedJaxpr:
    """Without the parts of the state that are not needed, or what only they depend on."""
    outputs = needed + [True] * (len(traced.out_avals) - len(needed))
    return ClosedJaxpr(dce_jaxpr(traced.jaxpr, outputs, instantiate=inputs)[0], traced.consts)


def _traced(interface: Interface, function: Callable[..., Any], *examples: Any) -> tuple[Any, Any]:
    try:
        with afresh():
            return jax.make_jaxpr(lambda *given: function(*given), return_shape=True)(*examples)
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"JAX cannot trace the environment's {function.__name__} "
            f"({describe(error).splitlines()[0]}). {interface.remedy}"
        ) from error


def _common(state: Any, after: Any) -> Any:
    """The kind of array that holds each part of the state, both at first and later."""

    def common(first: Any, later: Any) -> jax.ShapeDtypeStruct:
        if first.size != later.size and first.shape:
            raise ValueError(f"one part has the shape {first.shape}, and then {later.shape}")
        same = first.dtype == later.dtype
        dtype = first.dtype if same else jnp.promote_types(first.dtype, later.dtype)
        return jax.ShapeDtypeStruct(later.shape, dtype)

    try:
        return jax.tree.map(common, state, after)
    except ValueError as error:
        raise InputError(
            f"The environment's step changes the form of its state ({error!s:.200}). Have reset "
            "give every part, in the shape that it has later."
        ) from None


def _as_kind(leaf: Any, kind: jax.ShapeDtypeStruct) -> Array:
    if jax.dtypes.issubdtype(kind.dtype, jax.dtypes.prng_key):
        return leaf
    leaf = jax.lax.convert_element_type(leaf, kind.dtype)
    return leaf.reshape(kind.shape) if leaf.size == kind.size else jnp.full(kind.shape, leaf)


def _needed(step: Any, count: int) -> tuple[list[bool], bool]:
    """Which of the state's parts can reach an observation, a reward or the end; and the action."""
    needed = [False] * count
    while True:
        read = dce_jaxpr(step, needed + [True] * (len(step.outvars) - count))[1]
        if (more := [a or b for a, b in zip(needed, read[:count], strict=True)]) == needed:
            return needed, read[count]
        needed = more
