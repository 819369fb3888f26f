"""What a gain may see and change, and how the initial states are spread."""

import numpy as np
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike

from azopg_jax.errors import InputError
from azopg_jax.problems.matrices import as_array, as_weight, show

_ROUND_OFF = 1e-6
"""Of a correlation, which may have been saved in single precision."""


def as_outputs(outputs: object, n: int) -> Float[np.ndarray, "p n"] | None:
    if outputs is None:
        return None
    if isinstance(outputs, str | bool):
        raise InputError(
            f"outputs is {outputs!r}. Give the matrix C of y = Cx. Only LQR.from_system and "
            "load_plant can look it up by name."
        )
    C = np.atleast_2d(as_array("outputs", outputs))
    if C.shape[1] != n:
        raise InputError(
            f"outputs must have {n} columns, one for each state, but it is {show(C.shape)}."
            + (" Transpose it." if len(C) == n else " Give the matrix C of y = Cx.")
        )
    if not C.any():
        raise InputError("outputs is zero, so the gain would see nothing. Give the C of y = Cx.")
    return C


def as_pattern(pattern: object, shape: tuple[int, ...]) -> Bool[np.ndarray, "m p"] | None:
    if pattern is None:
        return None
    mask = as_array("pattern", pattern)
    if 1 in shape and mask.size == max(mask.shape, default=1) == max(shape):
        mask = mask.reshape(shape)
    if mask.shape != shape:
        raise InputError(
            f"pattern must have the shape of the gain, {show(shape)}, but it is {show(mask.shape)}."
            + (" Transpose it." if mask.shape == shape[::-1] else " Give a 0 or 1 for each entry.")
        )
    if not mask.any():
        raise InputError("pattern is zero, so no entry could change. Mark the free ones with 1.")
    return mask != 0


def as_covariance(
    covariance: object, n: int, name: str = "covariance"
) -> Float[np.ndarray, "n n"] | None:
    if covariance is None:
        return None
    W = as_weight(name, covariance, n)
    if not W.any():
        raise InputError(
            f"{name} is zero, so every gain costs nothing. Excite some state, or leave it out."
        )
    # Scaled by its diagonal, so that the units of the states do not matter.
    sizes = np.sqrt(np.abs(np.diag(W)))
    scale = np.where(sizes > 0, sizes, 1e-8 * sizes.max() or 1)
    if np.linalg.eigvalsh(W / np.outer(scale, scale))[0] < -_ROUND_OFF * n:
        raise InputError(
            f"{name} must be positive semidefinite, but its least eigenvalue is "
            f"{np.linalg.eigvalsh(W)[0]:.3g}. For noise that enters through G, give G Gᵀ."
        )
    return W


def check_no_feedthrough(D: ArrayLike, name: str = "D") -> None:
    if np.any(D):
        raise InputError(
            f"{name} is not zero, so the outputs depend on the input, and u = −Ky would be an "
            "algebraic loop. Give the actuator a fast state of its own, or subtract Du from the "
            "measurement and set D to zero."
        )
