"""Evaluating a traced function with changes, and collecting the values that were marked in it."""

import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.ad_checkpoint import checkpoint_name
from jax.extend.core import ClosedJaxpr, Literal, jaxpr_as_fun
from jax.interpreters.partial_eval import dce_jaxpr
from jaxtyping import Array, Float

Rewrite = Callable[[Any, list[Any]], list[Any] | None]
"""From an equation and its operands to its results, or to None to leave it as it is."""

_MARK = "azopg_jax.marked"


class Uncountable(Exception):
    """A mark is inside this kind of operation, so how often it is met is not known beforehand."""


def evaluate(
    traced: ClosedJaxpr,
    rewrite: Rewrite,
    *inputs: Any,
    literal: Callable[[Literal], Any] = operator.attrgetter("val"),
) -> list[Any]:
    jaxpr = traced.jaxpr
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*traced.consts, *inputs], strict=True))

    def read(atom: Any) -> Any:
        return literal(atom) if isinstance(atom, Literal) else values[atom]

    for equation in jaxpr.eqns:
        operands = list(map(read, equation.invars))
        results = rewrite(equation, operands)
        if results is None:
            results = applied(jaxpr, equation, operands)
        values.update(zip(equation.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def applied(jaxpr: Any, equation: Any, operands: list[Any]) -> list[Any]:
    """The results of one of its equations, for those operands."""
    pairs = zip(equation.invars, operands, strict=True)
    given = {atom: operand for atom, operand in pairs if not isinstance(atom, Literal)}
    alone = jaxpr.replace(
        constvars=[],
        eqns=[equation],
        outvars=equation.outvars,
        effects=equation.effects,
        invars=list(given),
    )
    return list(jaxpr_as_fun(ClosedJaxpr(alone, []))(*given.values()))


def scan_arity(equation: Any) -> tuple[int, int]:
    """Its operands that are fixed, and those that are carried.

    They are told by their shapes, since the parameters that say so differ between versions of JAX.
    """
    body = equation.params["jaxpr"]

    def unstacked(outside: list[Any], inside: list[Any]) -> int:
        return sum(one.aval.ndim == other.ndim for one, other in zip(outside, inside, strict=True))

    n_carried = unstacked(equation.outvars, body.out_avals)
    return unstacked(equation.invars, body.in_avals) - n_carried, n_carried


def transformed(function: Callable[..., Any], change: Callable[[Any], Any]) -> Callable[..., Any]:
    """The function whose jaxpr is that change of this one's."""

    def changed(*arguments: Any) -> Any:
        traced, returns = jax.make_jaxpr(function, return_shape=True)(*arguments)
        call = jaxpr_as_fun(ClosedJaxpr(change(traced.jaxpr), traced.consts))
        return jax.tree.unflatten(jax.tree.structure(returns), call(*jax.tree.leaves(arguments)))

    return changed


def pruned(function: Callable[..., Any]) -> Callable[..., Any]:
    """XLA aborts on a kernel's unused argument, and JAX prunes none in a loop or `custom_vmap`."""
    return transformed(
        function, lambda jaxpr: dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars), True)[0]
    )


def marked(value: Array) -> Array:
    """The same value. A list on the side could not collect it from inside `vmap` or `scan`."""
    return checkpoint_name(value, _MARK)


def count_marked(jaxpr: Any) -> int:
    """The numbers that are marked in one evaluation."""
    return sum(map(_count_in, jaxpr.eqns))


def with_marked_sum(traced: ClosedJaxpr, *inputs: Any) -> tuple[list[Any], Float[Array, ""]]:
    """Its results, and the sum of all that is marked in it."""
    sums = [jnp.zeros(())]

    def collecting(equation: Any, operands: list[Any]) -> list[Any] | None:
        if not _count_in(equation):
            return None
        if equation.primitive.name == "name":
            results, total = operands, operands[0].sum()
        elif equation.primitive.name == "jit":
            results, total = with_marked_sum(equation.params["jaxpr"], *operands)
        else:
            results, total = _scan_with_marked_sum(equation, operands)
        sums.append(total)
        return results

    return evaluate(traced, collecting, *inputs), jnp.stack(sums).sum()


def _count_in(equation: Any) -> int:
    name = equation.primitive.name
    if name == "name":
        return equation.outvars[0].aval.size if equation.params["name"] == _MARK else 0
    count = sum(map(count_marked, _bodies(equation)))
    if count and name not in ("jit", "scan"):
        raise Uncountable(name)
    return count * equation.params["length"] if name == "scan" else count


def _bodies(equation: Any) -> list[Any]:
    """The jaxprs of a call, a loop or a choice."""
    groups = (value if isinstance(value, tuple) else (value,) for value in equation.params.values())
    return [part for group in groups for part in group if hasattr(part, "eqns")]


def _scan_with_marked_sum(equation: Any, operands: list[Any]) -> tuple[list[Any], Array]:
    body = equation.params["jaxpr"]
    n_fixed, n_carried = scan_arity(equation)

    def step(carry: list[Any], slices: list[Any]) -> Any:
        results, total = with_marked_sum(body, *operands[:n_fixed], *carry, *slices)
        return results[:n_carried], (results[n_carried:], total)

    first = operands[n_fixed : n_fixed + n_carried]
    options = {name: equation.params[name] for name in ("length", "reverse")}
    last, (stacked, sums) = jax.lax.scan(step, first, operands[n_fixed + n_carried :], **options)
    return [*last, *stacked], sums.sum()
