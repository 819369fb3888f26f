"""A jaxpr on the entries of its small arrays. What has no rule is done on whole arrays."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr
from jaxtyping import Array

from azopg_jax.jax_support import jaxprs
from azopg_jax.jax_support.scalars.primitives import by_entries
from azopg_jax.jax_support.scalars.values import Value, flatten, is_small, joined, split, unflatten

_CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr"}
"""With the parameter that holds each one's body."""


def evaluate(traced: ClosedJaxpr, inputs: Sequence[Value]) -> list[Value]:
    jaxpr = traced.jaxpr
    # Its constants become arguments, so that they can be split too.
    opened = jaxpr.replace(constvars=[], invars=[*jaxpr.constvars, *jaxpr.invars])
    given = *map(split, traced.consts), *inputs
    results = functools.partial(_results, jaxpr)
    return jaxprs.evaluate(ClosedJaxpr(opened, []), results, *given, literal=_literal)


def _literal(atom: Any) -> Value:
    return split(np.asarray(atom.val, atom.aval.dtype))


def _results(jaxpr: Any, equation: Any, operands: list[Value]) -> list[Value]:
    name = equation.primitive.name
    if name in _CALLS:
        return evaluate(equation.params[_CALLS[name]], operands)
    if name == "scan":
        return _scan(equation, operands)
    if name == "cond":
        return _cond(equation, operands)
    atoms = *equation.invars, *equation.outvars
    if len(equation.outvars) == 1 and all(is_small(atom.aval) for atom in atoms):
        result = by_entries(equation, operands)
        if result is not None:
            return [result]
    return list(map(split, jaxprs.applied(jaxpr, equation, list(map(joined, operands)))))


def _scan(equation: Any, operands: list[Value]) -> list[Value]:
    body = equation.params["jaxpr"]
    n_fixed, n_carried = jaxprs.scan_arity(equation)
    kinds = body.out_avals[:n_carried]

    def step(carry: list[Any], slices: list[Array]) -> tuple[list[Any], list[Array]]:
        inputs = *operands[:n_fixed], *unflatten(carry, kinds), *map(split, slices)
        results = evaluate(body, inputs)
        return flatten(results[:n_carried]), list(map(joined, results[n_carried:]))

    first = flatten(operands[n_fixed : n_fixed + n_carried])
    sequences = list(map(joined, operands[n_fixed + n_carried :]))
    options = {name: equation.params[name] for name in ("length", "reverse")}
    last, stacked = jax.lax.scan(step, first, sequences, **options)
    return [*unflatten(last, kinds), *map(split, stacked)]


def _cond(equation: Any, operands: list[Value]) -> list[Value]:
    def branch(body: ClosedJaxpr) -> list[Any]:
        return flatten(evaluate(body, operands[1:]))

    branches = [functools.partial(branch, body) for body in equation.params["branches"]]
    results = jax.lax.switch(joined(operands[0]), branches)
    return unflatten(results, [atom.aval for atom in equation.outvars])
