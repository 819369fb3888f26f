"""A user's f(t, x, u), traced once into a form that the kernels can fuse."""

import contextlib
from collections.abc import Callable

import jax
import jax.numpy as jnp

from azopg_jax.errors import InputError, describe
from azopg_jax.jax_support.frozen import Frozen, afresh, real
from azopg_jax.jax_support.fusing import Rules, spelled_out


def freeze(function: Callable[..., object], n: int, m: int, rules: Rules | None = None) -> Frozen:
    arguments = real(), real(n), real(m)
    try:
        with contextlib.nullcontext() if isinstance(function, Frozen) else afresh():
            traced = jax.make_jaxpr(lambda t, x, u: jnp.asarray(function(t, x, u)))(*arguments)
        field = Frozen(lambda *inputs: spelled_out(traced, rules or {}, *inputs)[0], *arguments)
    except Exception as error:
        raise InputError(
            f"JAX cannot trace the plant's f(t, x, u) with {n} states and {m} inputs "
            f"({describe(error).splitlines()[0]}). Write it with jax.numpy, and jnp.where in "
            "place of `if`, or pass a Simulator."
        ) from error
    returned = field.returns
    if returned.shape != (n,) or not jnp.issubdtype(returned.dtype, jnp.floating):
        raise InputError(
            f"The plant's f(t, x, u) must return {n} real numbers, one for each row of Q, but "
            f"it returns {returned.dtype} of shape {returned.shape}. Check both."
        )
    return field
