"""Any pytree of parameters as one flat row, and back. What is no real number stays as it is."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from azopg_jax.jax_support.rows import split_row


class Packing(NamedTuple):
    """How a pytree of arrays of one type lies in the row that `pack` makes of it."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]

    @classmethod
    def of(cls, tree: Any) -> "Packing":
        leaves, structure = jax.tree.flatten(tree)
        return cls(structure, tuple(leaf.shape for leaf in leaves))

    def unpack(self, row: Float[Any, " size"]) -> Any:
        return jax.tree.unflatten(self.structure, split_row(row, self.shapes))


def pack(tree: Any) -> Float[Any, " size"]:
    leaves = [leaf.reshape(-1) for leaf in jax.tree.leaves(tree)]
    return leaves[0].__array_namespace__().concatenate(leaves)


@dataclasses.dataclass(frozen=True, eq=False)
class Layout:
    structure: Any
    leaves: list[Any]
    """As they were given."""
    learned: list[int]
    """The indices of those that are parameters."""
    names: tuple[str, ...]

    @classmethod
    def of(cls, tree: Any) -> "Layout":
        """Inside a module, such as Equinox's, a Python number is a setting and no parameter."""
        paths, structure = jax.tree.flatten_with_path(tree)
        flags = []
        for node in jax.tree.leaves(tree, is_leaf=callable):
            flags += [_is_learned(leaf, callable(node)) for leaf in jax.tree.leaves(node)]
        learned = np.flatnonzero(flags).tolist()
        names = [jax.tree_util.keystr(paths[i][0], simple=True, separator=".") for i in learned]
        leaves = [leaf for _, leaf in paths]
        return cls(structure, leaves, learned, tuple(name or "x" for name in names))

    @functools.cached_property
    def shapes(self) -> tuple[tuple[int, ...], ...]:
        return tuple(np.shape(self.leaves[index]) for index in self.learned)

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    def row(self) -> Float[np.ndarray, " size"]:
        """Of the tree that it was made from."""
        return np.concatenate([np.zeros(0), *(np.ravel(self.leaves[i]) for i in self.learned)])

    def parts(self, rows: Float[Any, "*batch size"]) -> list[Any]:
        return split_row(rows, self.shapes)

    def build(self, parts: list[Any]) -> Any:
        leaves = list(self.leaves)
        for index, part in zip(self.learned, parts, strict=True):
            leaves[index] = part
        return jax.tree.unflatten(self.structure, leaves)

    def as_given(self, row: Float[np.ndarray, " size"]) -> Any:
        """Each leaf is the kind of array or number that it was."""
        given = [self.leaves[index] for index in self.learned]
        return self.build(list(map(_like, self.parts(row.copy()), given)))


def _is_learned(leaf: Any, in_a_module: bool) -> bool:
    if hasattr(leaf, "dtype"):
        return bool(jax.dtypes.issubdtype(leaf.dtype, jnp.floating))
    return isinstance(leaf, int | float) and not (in_a_module or isinstance(leaf, bool))


def _like(part: np.ndarray, leaf: Any) -> Any:
    if isinstance(leaf, jax.Array):
        return jnp.asarray(part, leaf.dtype)
    return part if isinstance(leaf, np.ndarray) else float(part)
