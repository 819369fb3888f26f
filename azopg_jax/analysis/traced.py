"""The cost of a linear problem under `jit`, `vmap` and `grad`.

JAX has no Lyapunov solver on every device, so the host's is called back. That also keeps its test
of stability, and its double precision.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from azopg_jax.analysis import truth
from azopg_jax.jax_support.callbacks import on_the_host
from azopg_jax.problems.lqr import LQR

Square = Float[Array, "n n"]


def cost(problem: LQR, K: Float[Array, "m p"]) -> Float[Array, ""]:
    """Infinite if K does not stabilise. Its derivatives, of any order, are then NaN."""
    with jax.default_matmul_precision("highest"):
        M = truth.closed_drift(problem, K)
        W = truth.running_cost(problem, K)
        total = jnp.vdot(_value(M, W, bool(problem.dt)), problem.state_covariance)
    return jnp.where(jnp.isnan(total) & ~jnp.isnan(K).any(), jnp.inf, total)


def _value(M: Square, W: Square, is_sampled: bool) -> Square:
    """The integral, or the sum, of the form W along a loop whose drift is M."""

    def decay(P: Square) -> Square:
        change = M.T @ P + P @ M
        return -(change + M.T @ P @ M) if is_sampled else -change

    def solve(drift: Square, weight: Square) -> Square:
        solver = _sums if is_sampled else _integrals
        return on_the_host(solver, weight.shape, drift, weight, vmap_method="broadcast_all")

    return jax.lax.custom_linear_solve(
        decay, W, lambda _, weight: solve(M, weight), lambda _, weight: solve(M.T, weight)
    )


def _totals(drifts: Any, weights: Any, is_sampled: bool) -> np.ndarray:
    found = np.full(weights.shape, np.nan)
    drifts = drifts.astype(float)
    weights = weights.astype(float)
    for index in np.ndindex(found.shape[:-2]):
        if (total := truth.total(drifts[index], weights[index], is_sampled)) is not None:
            found[index] = total
    return found


def _integrals(drifts: Any, weights: Any) -> np.ndarray:
    return _totals(drifts, weights, False)


def _sums(drifts: Any, weights: Any) -> np.ndarray:
    return _totals(drifts, weights, True)
