"""A user's JAX function, fixed as it behaves now."""

import contextlib
import hashlib
import itertools
import re
import uuid
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun
from jax.interpreters.partial_eval import dce_jaxpr

_TRACE = jax.make_user_context()
_TRACES = itertools.count()


def afresh() -> contextlib.AbstractContextManager[None]:
    """Here JAX takes nothing from earlier traces, as of a jitted helper or a branch of `cond`."""
    return _TRACE(next(_TRACES))


def real(*shape: int) -> jax.ShapeDtypeStruct:
    """An example of an array, in the precision that is active."""
    return jax.ShapeDtypeStruct(shape, jax.dtypes.canonicalize_dtype(float))


class Frozen:
    """Equal to another if it computes the same, so compiled code is reused, and is never stale.

    JAX goes by a function's identity, which stays the same when a value that it reads changes.
    """

    def __init__(self, function: Callable[..., Any], *examples: Any) -> None:
        self.arguments = examples
        # A new wrapper each time, or JAX would answer from its last trace.
        traced, self.returns = jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(*examples)
        constants = [c if isinstance(c, jax.Array) else np.array(c) for c in traced.consts]
        self._function = jaxpr_as_fun(ClosedJaxpr(traced.jaxpr, constants))
        self.reads: list[bool] = dce_jaxpr(traced.jaxpr, [True] * len(traced.out_avals))[1]
        """For each leaf of the arguments, whether the result can depend on it."""

        lowered = jax.jit(self._function, keep_unused=True).lower(*jax.tree.leaves(examples))
        text = lowered.as_text()
        operations = re.findall(r"\b(?:stablehlo|chlo)\.(\w+)", text)
        self.operations = frozenset(operations)
        self.length = len(operations)
        structures = jax.tree.structure(examples), jax.tree.structure(self.returns)
        digest = hashlib.sha256(f"{structures}{text}".encode())
        for constant in constants:
            if not jax.dtypes.issubdtype(constant.dtype, jax.dtypes.extended):
                digest.update(np.asarray(constant).tobytes())
        # The text does not show what a callback into Python does.
        self.digest = uuid.uuid4().bytes if "callback" in text else digest.digest()

    def __call__(self, *arguments: Any) -> Any:
        leaves = self._function(*jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(self.returns), leaves)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Frozen) and self.digest == other.digest

    def __repr__(self) -> str:
        return f"Frozen({self.digest.hex()})"

    def __hash__(self) -> int:
        return hash(self.digest)
