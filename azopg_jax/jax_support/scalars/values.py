"""Small arrays as their entries, and back."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from azopg_jax.jax_support.fusing import MOST_STATES_FUSED

Value = Any
"""A NumPy array of objects, each of them a scalar or a `Key`. A large array stays as it is."""

_THREEFRY = "threefry2x32"


class Key(NamedTuple):
    """The two words of a key of JAX's default generator."""

    high: Any
    low: Any


def is_key(kind: Any) -> bool:
    return str(kind.dtype) == "key<fry>"


def is_small(kind: Any) -> bool:
    is_known = is_key(kind) or not jax.dtypes.issubdtype(kind.dtype, jax.dtypes.extended)
    return is_known and 0 < math.prod(kind.shape) <= MOST_STATES_FUSED


def split(array: Any) -> Value:
    """A constant's entries are NumPy's, so that rules can tell them."""
    if not is_small(array):
        return array
    if is_key(array):
        words = jax.random.key_data(array)
        return each(Key, split(words[..., 0]), split(words[..., 1]))
    if not isinstance(array, jax.core.Tracer):
        array = np.asarray(array)
    return _objects([array[at] if at else array for at in np.ndindex(array.shape)], array.shape)


def joined(value: Value) -> Array:
    if not _is_split(value):
        return value
    if isinstance(value.flat[0], Key):
        words = jnp.array(list(value.flat)).reshape(*value.shape, 2)
        return jax.random.wrap_key_data(words, impl=_THREEFRY)
    return jnp.stack(list(value.flat)).reshape(value.shape) if value.shape else value[()]


def flatten(values: Sequence[Value]) -> list[Any]:
    """As a pytree, which a loop can carry."""
    return [part for value in values for part in (value.flat if _is_split(value) else [value])]


def unflatten(parts: Sequence[Any], kinds: Sequence[Any]) -> list[Value]:
    left = iter(parts)

    def taken(kind: Any) -> Value:
        if not is_small(kind):
            return next(left)
        return _objects([next(left) for _ in range(kind.size)], kind.shape)

    return list(map(taken, kinds))


def each(function: Callable[..., Any], *operands: Value) -> Value:
    """Entry by entry, with broadcasting."""
    entries = np.broadcast(*operands)
    return _objects([function(*scalars) for scalars in entries], entries.shape)


def _objects(scalars: list[Any], shape: tuple[int, ...]) -> Value:
    return np.fromiter(scalars, object, len(scalars)).reshape(shape)


def _is_split(value: Value) -> bool:
    return isinstance(value, np.ndarray) and value.dtype == object
