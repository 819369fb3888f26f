"""A policy that the user has written in JAX."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from azopg_jax.errors import InputError, describe
from azopg_jax.jax_support.frozen import Frozen, afresh, real
from azopg_jax.jax_support.fusing import spelled_out
from azopg_jax.jax_support.rows import split_row
from azopg_jax.jax_support.trees import Layout
from azopg_jax.rollouts.policies.base import Parametrisation


class CustomPolicy(Parametrisation):
    """Equal to another if it computes the same. It is traced when it is first used."""

    def __init__(
        self, apply: Callable[..., Any], layout: Layout, state: Any, n: int, shape: tuple[int, ...]
    ) -> None:
        """It observes n numbers, and `shape` is that of its output."""
        self._arguments = apply, layout, state, n, shape
        self.apply = apply
        self.layout = layout
        self.state = state
        self._n = n
        self._shape = shape

    @property
    def size(self) -> int:
        return self.layout.size

    @functools.cached_property
    def initial_state(self) -> Float[np.ndarray, " memory"]:
        return np.concatenate([np.zeros(0), *map(np.ravel, jax.tree.leaves(self.state))])

    @property
    def digest(self) -> str:
        return f"{self._frozen.digest.hex()} {self.initial_state.tobytes().hex()}"

    def unflatten(self, parameters: Float[Any, "*batch size"]) -> list[Any]:
        return self.layout.parts(parameters)

    def act(self, weights: list[Any], inputs: Float[Any, "n *lanes"]) -> Float[Any, "m *lanes"]:
        if isinstance(inputs, np.ndarray) and inputs.ndim == 1:
            return np.asarray(self._compiled(weights, inputs), float)
        function: Callable[..., Any] = self._frozen
        for _ in inputs.shape[1:]:
            function = jax.vmap(function, -1, -1)
        return function(weights, inputs)

    def as_given(self, parameters: Float[np.ndarray, " size"]) -> Any:
        return self.layout.as_given(parameters)

    def check(self) -> None:
        """Refuse it if it cannot be traced, or gives the wrong shapes."""
        self._trace()

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        return CustomPolicy, self._arguments

    def __eq__(self, other: object) -> bool:
        return isinstance(other, CustomPolicy) and self.digest == other.digest

    def __hash__(self) -> int:
        return hash(self.digest)

    def __repr__(self) -> str:
        return f"CustomPolicy({self.digest})"

    @functools.cached_property
    def _compiled(self) -> Callable[..., Array]:
        return jax.jit(self._step)

    @functools.cached_property
    def _frozen(self) -> Frozen:
        traced = self._trace()
        return Frozen(lambda w, x: spelled_out(traced, {}, *w, x)[0], *self._examples())

    def _examples(self) -> tuple[Any, ...]:
        weights = [real(*shape) for shape in self.layout.shapes]
        return weights, real(self._n + len(self.initial_state))

    def _trace(self) -> Any:
        try:
            with afresh():
                return jax.make_jaxpr(lambda *given: self._step(*given))(*self._examples())
        except InputError:
            raise
        except Exception as error:
            signature = (
                "params, observation" if self.state is None else "params, state, observation"
            )
            raise InputError(
                f"JAX cannot trace the policy on an observation of shape ({self._n},) "
                f"({describe(error).splitlines()[0]}). It is called as apply({signature}), or as "
                "module(observation). Check its sizes, and write it with jax.numpy."
            ) from error

    def _step(self, weights: list[Array], inputs: Float[Array, " n"]) -> Float[Array, " m"]:
        parameters = self.layout.build(weights)
        if self.state is None:
            return self._as_action(self.apply(parameters, inputs)).astype(inputs.dtype)
        before = self._unflatten_state(inputs[self._n :])
        returned = self.apply(parameters, before, inputs[: self._n])
        if not (isinstance(returned, tuple) and len(returned) == 2):
            raise InputError("A policy with state must return (state, action). Return both.")
        after, action = returned
        shapes = [jax.tree.map(jnp.shape, each) for each in (before, after)]
        if shapes[0] != shapes[1]:
            raise InputError(
                f"The policy's state has the shape {shapes[0]}, and comes back as {shapes[1]}. "
                "Return (state, action), in that order, with the state in the form that it had."
            )
        parts = self._as_action(action), *map(jnp.ravel, jax.tree.leaves(after))
        return jnp.concatenate([part.astype(inputs.dtype) for part in parts])

    def _unflatten_state(self, flat: Float[Array, " memory"]) -> Any:
        leaves, structure = jax.tree.flatten(self.state)
        parts = split_row(flat, list(map(np.shape, leaves)))
        rebuilt = []
        for part, leaf in zip(parts, leaves, strict=True):
            is_count = hasattr(leaf, "dtype") and not jnp.issubdtype(leaf.dtype, jnp.floating)
            dtype = jax.dtypes.canonicalize_dtype(leaf.dtype) if is_count else part.dtype
            rebuilt.append(part.astype(dtype))
        return jax.tree.unflatten(structure, rebuilt)

    def _as_action(self, returned: Any) -> Float[Array, " m"]:
        size = math.prod(self._shape)
        shape = getattr(returned, "shape", None)
        if shape not in (self._shape, (size,)) and not (size == 1 and shape == ()):
            found = f"a {type(returned).__name__}" if shape is None else f"the shape {shape}"
            raise InputError(
                f"The policy returns {found}, where an array of shape {self._shape} is needed. "
                "Give it one output for each input of the plant, or for each discrete action."
            )
        return jnp.ravel(returned)
