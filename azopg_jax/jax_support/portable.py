"""Kernels for a caller's own `jit` on a CPU, which lacks this package's compiler options.

Two passes of XLA that those turn off would break `as_one_kernel`. One hands sums to a library,
which is slower too. It does not know a − (−b) for a sum, and LLVM makes the same code of that. The
other spreads a kernel's last operation over threads, unless that operation makes a tuple.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import jaxpr_as_fun
from jaxtyping import Array

from azopg_jax.jax_support.jaxprs import transformed

_REDUCERS: dict[str, tuple[float, Callable[[Array, Array], Array]]] = {
    "reduce_sum": (0.0, lambda a, b: a - (-b)),
    "reduce_max": (-math.inf, lambda a, b: -jax.lax.min(-a, -b)),
    "reduce_min": (math.inf, lambda a, b: -jax.lax.max(-a, -b)),
}


def portable(function: Callable[..., Any]) -> Callable[..., Any]:
    return transformed(function, _rewritten)


def _rewritten(value: Any) -> Any:
    """Any parameter of an equation, of which only the jaxprs change."""
    if type(value) is tuple:
        return tuple(map(_rewritten, value))
    if not hasattr(value, "eqns"):
        return value
    if getattr(value, "jaxpr", value) is not value:
        return value.replace(jaxpr=_rewritten(value.jaxpr))
    tags = (each for each in value.eqns if each.primitive.name == "xla_metadata_value")
    tagged = {id(tag.invars[0]) for tag in tags}
    return value.replace(eqns=[_equation(each, tagged) for each in value.eqns])


def _equation(equation: Any, tagged: set[int]) -> Any:
    """`tagged` identifies the results of kernels."""
    name = equation.primitive.name
    results = equation.outvars
    if name in _REDUCERS and jnp.issubdtype(results[0].aval.dtype, jnp.floating):
        return _as_call(equation, functools.partial(_reduced, name, equation.params["axes"]))
    params = {key: _rewritten(value) for key, value in equation.params.items()}
    if name == "jit" and len(results) == 1 and id(results[0]) in tagged:
        kernel = jaxpr_as_fun(params["jaxpr"])
        return _as_call(equation, lambda *operands: (*kernel(*operands), jnp.zeros(2)))
    return equation.replace(params=params)


def _as_call(equation: Any, function: Callable[..., Any]) -> Any:
    """In that equation's place. Any further results of the function go unused."""
    (call,) = jax.make_jaxpr(jax.jit(function))(*(each.aval for each in equation.invars)).eqns
    results = [*equation.outvars, *call.outvars[len(equation.outvars) :]]
    return call.replace(invars=equation.invars, outvars=results)


def _reduced(name: str, axes: tuple[int, ...], x: Array) -> Array:
    identity, reducer = _REDUCERS[name]
    return jax.lax.reduce(x, np.array(identity, x.dtype), reducer, axes)
