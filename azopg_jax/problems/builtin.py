"""The plants that come with the package."""

from __future__ import annotations

import functools
import math
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float

from azopg_jax.errors import check_number
from azopg_jax.problems.bounds import BoundsLike
from azopg_jax.problems.dynamics import Dynamics
from azopg_jax.problems.lqr import LQR
from azopg_jax.problems.matrices import MAX_STATES, GainLike, MatrixLike, as_weight

if TYPE_CHECKING:  # Importing it would import JAX.
    from jaxtyping import Array


def mass_spring_damper(
    masses: int = 4,
    *,
    Q: MatrixLike = 1.0,
    R: MatrixLike = 1.0,
    N: MatrixLike | None = None,
    initial_gain: GainLike | None = None,
    initial_states: str = "normal",
    outputs: MatrixLike | None = None,
    pattern: MatrixLike | None = None,
    covariance: MatrixLike | None = None,
    noise: MatrixLike | None = None,
) -> LQR:
    """The paper's chain of masses, each with its own force. The state is positions, then speeds.

    >>> mass_spring_damper()
    LQR(n=8, m=4)

    Args:
        masses: How many there are.
        Q: As for an `LQR`, like `R`, `N`, `initial_gain`, `initial_states`, `outputs`, `pattern`,
            `covariance` and `noise`.
    """
    check_number("plant.masses", masses, least=1, most=MAX_STATES // 2, whole=True)
    zero = np.zeros((masses, masses))
    identity = np.eye(masses)
    coupling = 2 * identity - np.eye(masses, k=1) - np.eye(masses, k=-1)
    A = np.block([[zero, identity], [-coupling, -coupling]])
    B = np.vstack([zero, identity])
    return LQR(
        A,
        B,
        Q,
        R,
        N,
        initial_gain=initial_gain,
        initial_states=initial_states,
        outputs=outputs,
        pattern=pattern,
        covariance=covariance,
        noise=noise,
    )


def _pendulum(
    max_torque: float, t: Float[Array, ""], x: Float[Array, "2"], u: Float[Array, "1"]
) -> Float[Array, "2"]:
    import jax.numpy as jnp

    return jnp.stack([x[1], jnp.sin(x[0]) + max_torque * jnp.tanh(u[0] / max_torque)])


def pendulum(
    max_torque: float = 1.5,
    *,
    Q: MatrixLike = (1.0, 1.0),
    R: MatrixLike = 1.0,
    initial_gain: GainLike = (2.0, 2.0),
    pattern: MatrixLike | None = None,
    bounds: BoundsLike | None = None,
    noise: MatrixLike | None = None,
) -> Dynamics:
    """An inverted pendulum whose motor saturates: θ̈ = sin θ + c tanh(u / c).

    It is released within 90° of upright, turning at up to 0.5 rad/s.

    >>> pendulum(max_torque=2)
    Dynamics(n=2, m=1)

    Args:
        max_torque: c, as a multiple of the most that gravity exerts.
        Q: As for a `Dynamics`, like `R`, `initial_gain`, `pattern`, `bounds` and `noise`.
    """
    check_number("plant.max_torque", max_torque, above=0)
    states = np.random.default_rng(0).uniform(-1, 1, (4096, 2)) * [math.pi / 2, 0.5]
    Q = as_weight("Q", Q, 2)
    function = functools.partial(_pendulum, max_torque)
    options: dict[str, Any] = {"initial_gain": initial_gain, "pattern": pattern, "bounds": bounds}
    return Dynamics(function, Q, R, initial_states=states, noise=noise, **options)
