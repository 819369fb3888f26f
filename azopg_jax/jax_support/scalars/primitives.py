"""JAX's primitives on the entries of small arrays. Each gives None where it has no rule."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.random import threefry2x32_p

from azopg_jax.errors import words
from azopg_jax.jax_support.fusing import WAVES
from azopg_jax.jax_support.scalars.values import Key, Value, each, is_key

_ELEMENTWISE = words(
    "abs acos add add_any and asin atan atan2 bitcast_convert_type cbrt ceil clamp "
    "convert_element_type cos cosh div eq erf erf_inv exp exp2 expm1 floor ge gt integer_pow "
    "is_finite le log log1p logistic lt max min mul ne neg not or pow rem round rsqrt select_n "
    "shift_left shift_right_logical sign sin sinh sqrt square sub tan tanh xor"
)
_REDUCTIONS = {
    "reduce_sum": jax.lax.add,
    "reduce_prod": jax.lax.mul,
    "reduce_max": jax.lax.max,
    "reduce_min": jax.lax.min,
    "reduce_and": jax.lax.bitwise_and,
    "reduce_or": jax.lax.bitwise_or,
}
_SCATTERS: dict[str, Callable[[Any, Any], Any]] = {
    "scatter": lambda _, update: update,
    "scatter-add": jax.lax.add,
    "scatter-mul": jax.lax.mul,
}
_MOST_DRAWS = 8
"""From one key. Each is a loop of its own, which takes a while to compile."""


def by_entries(equation: Any, operands: list[Value]) -> Value | None:
    for rules in (_moved, _indexed, _random, _computed):
        if (result := rules(equation, operands)) is not None:
            return result
    return None


def _moved(equation: Any, operands: list[Value]) -> Value | None:
    options = equation.params
    shape = equation.outvars[0].aval.shape
    match equation.primitive.name, operands:
        case (("copy" | "squeeze" | "stop_gradient"), [x]):
            return x.reshape(shape)
        case "reshape", [x] if options["dimensions"] is None:
            return x.reshape(shape)
        case "transpose", [x]:
            return x.transpose(options["permutation"])
        case "slice", [x]:
            steps = options["strides"] or [1] * x.ndim
            return x[*map(slice, options["start_indices"], options["limit_indices"], steps), ...]
        case "broadcast_in_dim", [x]:
            new = [at for at in range(len(shape)) if at not in options["broadcast_dimensions"]]
            return np.broadcast_to(np.expand_dims(x, new), shape)
        case "concatenate", _:
            return np.concatenate(operands, options["dimension"])
        case "stack", _:
            return np.stack(operands, options["axis"])
    return None


def _indexed(equation: Any, operands: list[Value]) -> Value | None:
    """`x.at[i].set(u)` and the like, at constant indices. JAX scatters the updates' positions."""
    combine = _SCATTERS.get(equation.primitive.name)
    if combine is None or not all(map(_is_constant, operands[1].flat)):
        return None
    x, indices, updates = operands
    options = {name: equation.params[name] for name in ("dimension_numbers", "mode")}
    with jax.ensure_compile_time_eval():
        positions = np.arange(updates.size, dtype=np.int32).reshape(updates.shape)
        untouched = np.full(x.shape, -1, np.int32)
        places = indices.astype(np.int32)
        sources = np.asarray(jax.lax.scatter(untouched, places, positions, **options))
    if (sources >= 0).sum() != updates.size:  # Some are out of bounds, or share an entry.
        return None
    return each(lambda old, at: old if at < 0 else combine(old, updates.flat[at]), x, sources)


def _random(equation: Any, operands: list[Value]) -> Value | None:
    """The same numbers as JAX's own, which are Threefry's hash of the key and a count."""
    result = equation.outvars[0].aval

    def hashed(key: Key, count: Any) -> Key:
        return Key(*threefry2x32_p.bind(*key, np.uint32(0), jnp.asarray(count, np.uint32)))

    def drawn(key: Value) -> Value:
        return each(hashed, key, np.arange(result.size).reshape(result.shape))

    is_counted = jax.config.values["jax_threefry_partitionable"] and result.size <= _MOST_DRAWS
    match equation.primitive.name, operands:
        case "random_wrap", [x] if is_key(result):
            return each(Key, x[..., 0], x[..., 1])
        case "random_unwrap", [keys]:
            return np.stack([each(lambda k: k.high, keys), each(lambda k: k.low, keys)], -1)
        case "random_fold_in", [keys, counts]:
            return each(hashed, keys, counts)
        case "random_split", [key] if is_counted and not key.shape:
            return drawn(key)
        case "random_bits", [key] if is_counted and not key.shape and result.dtype == np.uint32:
            return each(lambda bits: bits.high ^ bits.low, drawn(key))
    return None


def _computed(equation: Any, operands: list[Value]) -> Value | None:
    name = equation.primitive.name
    result = equation.outvars[0].aval
    if any(is_key(atom.aval) for atom in equation.invars):
        return None
    if name == "dot_general":
        left, right = operands
        return _product(left, right, equation.params["dimension_numbers"], result.dtype)
    if name in _REDUCTIONS:
        return _reduced(_REDUCTIONS[name], operands[0], equation.params["axes"])
    # A bitcast to another width has an axis more, or one less.
    if name not in _ELEMENTWISE or np.broadcast(*operands).shape != result.shape:
        return None
    if result.dtype in (np.float32, np.float64):
        if name in WAVES:
            return each(lambda x: WAVES[name](jnp.asarray(x)), *operands)
        if name == "pow":
            return each(_power, *operands)
    return each(functools.partial(equation.primitive.bind, **equation.params), *operands)


def _power(base: Any, exponent: Any) -> Any:
    """XLA would call the C library for each number. The error is that of rounding the logarithm."""
    if _is_constant(base) and 0 < base < math.inf and base != 1:
        return jnp.exp(exponent * math.log(base)).astype(base.dtype)
    if _is_constant(exponent) and 0 < exponent % 1 < 1:
        return jnp.exp(exponent * jnp.log(base))
    return jax.lax.pow(base, exponent)


def _is_constant(scalar: Any) -> bool:
    return not isinstance(scalar, jax.core.Tracer)


def _product(a: Value, b: Value, dimensions: Any, dtype: Any) -> Value | None:
    (left, right), (batched, _) = dimensions
    if len(left) != 1 or batched:
        return None
    a = np.moveaxis(a, left[0], 0)
    b = np.moveaxis(b, right[0], 0)
    terms = each(
        lambda x, y: jnp.asarray(x, dtype) * jnp.asarray(y, dtype),
        a.reshape(a.shape + (1,) * (b.ndim - 1)),
        np.expand_dims(b, tuple(range(1, a.ndim))),
    )
    return _reduced(jnp.add, terms, (0,))


def _reduced(combine: Callable[..., Any], x: Value, axes: Sequence[int]) -> Value:
    x = np.moveaxis(x, axes, range(len(axes)))
    rows = x.reshape(-1, *x.shape[len(axes) :])
    terms = (rows[row, ...] for row in range(len(rows)))
    return functools.reduce(functools.partial(each, combine), terms)
