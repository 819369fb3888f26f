"""Sine and cosine in plain arithmetic. XLA would call the C library for each number.

The error is a few times the round-off of 1, or the spacing of the arguments where that is more.
"""

import math

import jax.numpy as jnp
from jaxtyping import Array, Float

_PI = {
    "float64": (3.1415926218032837, 3.1786509424591713e-08, 1.2246467991473532e-16),
    "float32": (3.140625, 9.67502593994140625e-4, 1.509957990978376432e-7),
}
"""In parts, whose products with a whole number are exact (Cody and Waite)."""
_DEGREE = {"float64": 22, "float32": 14}


def sin(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    sign, angle = _reduce(x)
    return sign * angle * _series(angle, odd=1)


def cos(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    sign, angle = _reduce(x)
    return sign * _series(angle, odd=0)


def _reduce(x: Float[Array, "*shape"]) -> tuple[Float[Array, "*shape"], Float[Array, "*shape"]]:
    """(−1)ᵏ and x − kπ, for the nearest k."""
    k = jnp.round(x * (1 / math.pi))
    for part in _PI[x.dtype.name]:
        x = x - k * part
    # Once x is too large to have a phase, round-off can leave any remainder.
    return 1 - 2 * (k - 2 * jnp.floor(k / 2)), jnp.clip(x, -2, 2)


def _series(angle: Float[Array, "*shape"], odd: int) -> Float[Array, "*shape"]:
    square = angle * angle
    rest = jnp.zeros_like(angle)
    for power in range(_DEGREE[angle.dtype.name] - odd, 1, -2):
        rest = (rest + (-1) ** (power // 2) / math.factorial(power)) * square
    return 1 + rest
