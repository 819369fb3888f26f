"""A function of a batch as a function of one row, which `vmap` turns back into the batch's."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from azopg_jax.jax_support.jaxprs import pruned

Function = Callable[[Any, Any], Any]


def on_one_row(
    function: Function, shared: Any, row: Any, wrap: Callable[[Function], Function] | None = None
) -> Any:
    """`function(shared, rows)` gives a result for each row. All three are pytrees.

    Under any number of `vmap`s it is called once, with all their rows. That call is traced later,
    so anything that must surround it goes in `wrap`.
    """
    function = pruned(function)
    function = wrap(function) if wrap else function
    batched = jax.custom_batching.custom_vmap(function)

    @batched.def_vmap
    def merged(size: int, is_mapped: list[Any], shared: Any, rows: Any) -> tuple[Any, Any]:
        def flat(part: Any, mapped: bool) -> Any:
            part = part if mapped else jnp.broadcast_to(part, (size, *part.shape))
            return part.reshape(size * part.shape[1], *part.shape[2:])

        if any(jax.tree.leaves(is_mapped[0])):
            axes = jax.tree.map(lambda mapped: 0 if mapped else None, tuple(is_mapped))
            found = jax.vmap(function, axes)(shared, rows)
        else:
            found = batched(shared, jax.tree.map(flat, rows, is_mapped[1]))
            found = jax.tree.map(lambda part: part.reshape(size, -1, *part.shape[1:]), found)
        return found, jax.tree.map(lambda _: True, found)

    found = batched(shared, jax.tree.map(lambda part: jnp.asarray(part)[None], row))
    return jax.tree.map(lambda part: part[0], found)
