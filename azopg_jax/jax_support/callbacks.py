"""Calling Python from a compiled function, with no loss of digits."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array


def on_the_host(
    function: Callable[..., Any], shape: tuple[int, ...], *arrays: Any, vmap_method: str
) -> Array:
    """`function(*arrays)`, in NumPy. It gives real numbers of that shape, as precise as the first.

    They travel as bytes. A callback may run on a thread that has float64 off, and would round them.
    """
    given = list(map(jnp.asarray, arrays))
    dtypes = tuple(array.dtype for array in given)
    like = jax.ShapeDtypeStruct((*shape, dtypes[0].itemsize), np.uint8)
    encoded = [jax.lax.bitcast_convert_type(array, np.uint8) for array in given]
    found = jax.pure_callback(_OnBytes(function, dtypes), like, *encoded, vmap_method=vmap_method)
    return jax.lax.bitcast_convert_type(found, dtypes[0])


@dataclasses.dataclass(frozen=True)
class _OnBytes:
    """Equal ones share their compiled code."""

    function: Callable[..., Any]
    dtypes: tuple[np.dtype, ...]

    def __call__(self, *encoded: Any) -> np.ndarray:
        each = zip(encoded, self.dtypes, strict=True)
        found = self.function(*(np.array(part).view(dtype)[..., 0] for part, dtype in each))
        return np.array(found, self.dtypes[0])[..., None].view(np.uint8)
