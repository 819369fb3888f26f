"""A user's f(t, x, u), traced once into a form that the kernels can fuse."""

import contextlib
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Literal, jaxpr_as_fun
from jax.typing import ArrayLike
from jaxtyping import Array

from azopg_jax.errors import InputError, describe
from azopg_jax.frozen import Frozen, afresh

Rules = Mapping[str, Callable[[Array], Array]]
"""What stands in for some of JAX's primitives, in float64."""

MOST_STATES_FUSED = 32


def freeze(function: Callable[..., object], n: int, m: int, rules: Rules | None = None) -> Frozen:
    arguments = [jax.ShapeDtypeStruct(shape, float) for shape in ((), (n,), (m,))]
    try:
        with contextlib.nullcontext() if isinstance(function, Frozen) else afresh():
            traced = jax.make_jaxpr(lambda t, x, u: jnp.asarray(function(t, x, u)))(*arguments)
        field = Frozen(lambda *inputs: _spelled_out(traced, rules or {}, *inputs)[0], *arguments)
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


def _spelled_out(traced: ClosedJaxpr, rules: Rules, *inputs: ArrayLike) -> list[ArrayLike]:
    """Evaluate it, with sums for small matrix products, which then vectorise over rollouts."""
    jaxpr = traced.jaxpr
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*traced.consts, *inputs], strict=True))

    def read(atom: Any) -> Any:
        return atom.val if isinstance(atom, Literal) else values[atom]

    equation: Any  # Newer versions of JAX give its values a type that has no dtype.
    for equation in jaxpr.eqns:
        operands, name = list(map(read, equation.invars)), equation.primitive.name
        results: list[ArrayLike]
        if name == "dot_general" and _is_small_product(equation):
            ((left,), (right,)), (a, b) = equation.params["dimension_numbers"][0], operands
            a, b = jnp.moveaxis(a, left, 0), jnp.moveaxis(b, right, 0)
            spread = a.reshape(a.shape + (1,) * (b.ndim - 1)) * jnp.expand_dims(b, range(1, a.ndim))
            results = [spread.sum(0).astype(equation.outvars[0].aval.dtype)]
        elif name == "jit":
            results = _spelled_out(equation.params["jaxpr"], rules, *operands)
        elif name in rules and equation.outvars[0].aval.dtype == np.float64:
            results = [rules[name](*map(jnp.asarray, operands))]
        else:
            alone = jaxpr.replace(
                constvars=[],
                eqns=[equation],
                outvars=equation.outvars,
                effects=equation.effects,
                invars=list(
                    dict.fromkeys(v for v in equation.invars if not isinstance(v, Literal))
                ),
            )
            results = jaxpr_as_fun(ClosedJaxpr(alone, []))(*map(read, alone.invars))
        values.update(zip(equation.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def _is_small_product(equation: Any) -> bool:
    (contracted, _), (batched, _) = equation.params["dimension_numbers"]
    largest = max(size for atom in equation.invars for size in (1, *atom.aval.shape))
    return len(contracted) == 1 and not batched and largest <= MOST_STATES_FUSED
