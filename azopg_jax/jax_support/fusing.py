"""What lets a user's JAX function become part of one piece of machine code."""

from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr
from jax.typing import ArrayLike
from jaxtyping import Array

from azopg_jax.errors import words
from azopg_jax.jax_support import trigonometry
from azopg_jax.jax_support.jaxprs import evaluate

Rules = Mapping[str, Callable[[Array], Array]]
"""What stands in for some of JAX's primitives."""

WAVES: Rules = {"sin": trigonometry.sin, "cos": trigonometry.cos}
MOST_STATES_FUSED = 32
JUMPS = words("sign compare floor ceil round_nearest_even round_nearest_afz")
PLAIN = JUMPS | words(
    "abs add and atan2 broadcast_in_dim clamp concatenate constant convert cosine divide "
    "dynamic_slice exponential exponential_minus_one iota is_finite log log_plus_one logistic "
    "maximum minimum multiply negate not or pad power reduce remainder reshape return reverse "
    "rsqrt select sine slice sqrt square subtract tan tanh transpose"
)
"""The operations that can be part of one kernel."""


def spelled_out(traced: ClosedJaxpr, rules: Rules, *inputs: ArrayLike) -> list[ArrayLike]:
    """Evaluate it, with sums for small matrix products, which then vectorise over rollouts."""

    def rewritten(equation: Any, operands: list[Any]) -> list[ArrayLike] | None:
        name = equation.primitive.name
        if name == "dot_general" and _is_small_product(equation):
            ((left,), (right,)) = equation.params["dimension_numbers"][0]
            a, b = operands
            a = jnp.moveaxis(a, left, 0)
            b = jnp.moveaxis(b, right, 0)
            spread = a.reshape(a.shape + (1,) * (b.ndim - 1)) * jnp.expand_dims(b, range(1, a.ndim))
            return [spread.sum(0).astype(equation.outvars[0].aval.dtype)]
        if name == "jit":
            return spelled_out(equation.params["jaxpr"], rules, *operands)
        if name in rules and equation.outvars[0].aval.dtype in (np.float32, np.float64):
            return [rules[name](*map(jnp.asarray, operands))]
        return None

    return evaluate(traced, rewritten, *inputs)


def _is_small_product(equation: Any) -> bool:
    (contracted, _), (batched, _) = equation.params["dimension_numbers"]
    largest = max(size for atom in equation.invars for size in (1, *atom.aval.shape))
    return len(contracted) == 1 and not batched and largest <= MOST_STATES_FUSED
