"""The parameters of a compiled `Tuning`, which may be any pytree."""

import dataclasses
import inspect
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from azopg_jax.jax_support.trees import Layout
from azopg_jax.problems.tuning.parameters import Parameter, ParameterSpace
from azopg_jax.rollouts.calls.forms import Form


@dataclasses.dataclass(frozen=True, kw_only=True)
class TreeForm(Form):
    """Its names are the paths of the leaves."""

    layout: Layout
    top_keys: tuple[str, ...]

    @property
    def keywords(self) -> tuple[str, ...]:
        return self.top_keys

    def build(self, row: np.ndarray) -> Any:
        return self.layout.as_given(row)

    def traced(self, row: Any) -> Any:
        return self.layout.build(self.layout.parts(row))


def space(
    function: Callable[..., Any], given: Any, bounds: object, others: dict[str, Any]
) -> ParameterSpace:
    """`others` are further keywords that the function takes."""
    named = isinstance(given, Mapping)
    by_keywords = named and _takes_keywords(function, given)
    values = given.values() if named else [given]
    if all(map(_is_array, values)) and by_keywords == named:
        plain = ParameterSpace.of(given, bounds)
        if not hasattr(given, "_fields") or _can_trace(function, plain, others):
            return plain

    # A `Parameter` is a leaf. In the layout, an array of its shape stands for it.
    layout = Layout.of(jax.tree.map(_example, given))
    leaves = jax.tree.leaves(given)
    parts = {name: leaves[i] for name, i in zip(layout.names, layout.learned, strict=True)}
    flat = ParameterSpace.of(parts, bounds)
    keys = tuple(given) if by_keywords else ()
    form = TreeForm(layout.names, layout.shapes, layout=layout, top_keys=keys)
    return dataclasses.replace(flat, form=form)


def _example(leaf: Any) -> Any:
    if not isinstance(leaf, Parameter):
        return leaf
    shape = np.broadcast_shapes(*map(np.shape, vars(leaf).values()))
    return np.zeros(shape) if shape else 0.0


def _is_array(value: Any) -> bool:
    """Whether it is one leaf, or lists of numbers or arrays that stack."""
    if not isinstance(value, list | tuple):
        return jax.tree_util.treedef_is_leaf(jax.tree.structure(value))
    shapes = {np.shape(jax.tree.map(_example, x)) if _is_array(x) else None for x in value}
    return len(shapes) <= 1 and None not in shapes


def _takes_keywords(function: Callable[..., Any], given: Mapping[Any, Any]) -> bool:
    """A function of one parameter, whose name is none of the keys, takes the dict whole."""
    try:
        taken = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return True
    own = [each for each in taken if each.name not in ("key", "case")]
    required = [each for each in own if each.default is each.empty]
    whole = len(required) == 1 and required[0].kind is not inspect.Parameter.VAR_KEYWORD
    return not whole or any(each.name in given for each in own)


def _can_trace(function: Callable[..., Any], plain: ParameterSpace, others: dict[str, Any]) -> bool:
    """A named tuple of numbers is one array, unless the function needs its fields."""

    def call(row: jax.Array) -> Any:
        keyed = "key" in inspect.signature(function).parameters
        chance = {"key": jax.random.PRNGKey(0)} if keyed else {}
        return function(plain.form.traced(row), **others, **chance)

    try:
        jax.eval_shape(call, plain.initial_guess)
    except Exception:
        return False
    return True
