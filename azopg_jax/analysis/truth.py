"""The cost, its gradient and the optimum of a linear problem, from A and B."""

import contextlib
import math
import warnings
from typing import NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Float
from scipy.linalg import lapack

from azopg_jax.problems.lqr import LQR
from azopg_jax.problems.matrices import Matrix, as_matrix
from azopg_jax.units import input_whitener

Gain = Float[np.ndarray, "m n"]


class Optimum(NamedTuple):
    gain: Gain
    cost: float


def lyapunov(M: Matrix, W: Matrix) -> Matrix | None:
    """The P with MᵀP + PM + W = 0, or None unless M is Hurwitz.

    A Lyapunov solver alone returns a plausible answer for an unstable M. This one reads stability
    off the same Schur form, and calls LAPACK directly because it can run at every update.
    """
    if not math.isfinite(M.sum() + W.sum()):
        return None
    balanced, _, _, scale, _ = lapack.dgebal(M, scale=1)
    T, _, real_parts, _, Z, _, failed = lapack.dgees(_no_ordering, balanced)
    if failed or real_parts.max() >= -1e-15 * np.abs(T).max():
        return None
    forward, back = Z * scale[:, None], Z / scale[:, None]
    Y, factor, _ = lapack.dtrsyl(T, T, forward.T @ W @ forward, trana="T")
    return back @ Y @ back.T / -factor


def _no_ordering(real: float, imaginary: float) -> bool:
    return False


def running_cost(
    problem: LQR, K: Float[np.ndarray, "*count m n"]
) -> Float[np.ndarray, "*count n n"]:
    """The W for which xᵀWx is the running cost under u = −Kx."""
    cross = problem.N @ K
    return problem.Q + K.mT @ problem.R @ K - cross - cross.mT


def value(problem: LQR, K: Gain) -> Matrix | None:
    """P(K), or None if K does not stabilise."""
    with np.errstate(over="ignore", invalid="ignore"):
        return lyapunov(problem.A - problem.B @ K, running_cost(problem, K))


def cost(problem: LQR, K: Gain) -> float:
    """f(K), which is infinite if K does not stabilise."""
    P = value(problem, K)
    return math.inf if P is None else float(P.trace())


def costs(problem: LQR, gains: Float[np.ndarray, "count m n"]) -> Float[np.ndarray, " count"]:
    """f(K) for many gains, in a few batched products that leave the GIL to the workers.

    This is Smith's iteration. If it converges at once, and with no large transient, the gain is
    stabilising and the result is good to round-off. Any other gain goes to `cost`.
    """
    identity, M = np.eye(problem.n), problem.A - problem.B @ gains
    with np.errstate(all="ignore"), contextlib.suppress(np.linalg.LinAlgError):
        shift = np.linalg.norm(M, axis=(1, 2), keepdims=True) / (2 * math.sqrt(problem.n))
        inverse = np.linalg.inv(shift * identity - M)
        F, X = 2 * shift * inverse - identity, 2 * shift * inverse @ inverse.mT
        for doubling in range(12):
            X += F @ X @ F.mT.copy()  # A transposed view takes NumPy's slow path.
            F = F @ F
            # What is left of X is of the order of the square of F.
            if doubling > 2 and (settled := np.einsum("bij,bij->b", F, F) < 1e-16).all():
                break
        trusted = settled & (np.trace(X * shift, axis1=1, axis2=2) < 1e3 * problem.n)
        values = (running_cost(problem, gains) * X).sum(axis=(1, 2))
        values[~trusted] = [cost(problem, K) for K in gains[~trusted]]
        return values
    return np.array([cost(problem, K) for K in gains])


def natural_gradient(problem: LQR, K: Gain, P: Matrix) -> Gain:
    return problem.R @ K - problem.N.T - problem.B.T @ P


def gradient(problem: LQR, K: Gain) -> Gain:
    """∇f(K) = 2(RK − Nᵀ − BᵀP)X, or NaN if K does not stabilise."""
    P = value(problem, K)
    X = lyapunov((problem.A - problem.B @ K).T, np.eye(problem.n))
    if P is None or X is None:
        return np.full(K.shape, np.nan)
    return 2 * natural_gradient(problem, K, P) @ X


def poles(problem: LQR, K: Gain) -> np.ndarray:
    return np.linalg.eigvals(problem.A - problem.B @ as_matrix("gain", K, problem.m, problem.n))


def optimum(problem: LQR) -> Optimum | None:
    """The stabilising solution of the Riccati equation, or None if none can be verified."""
    # SciPy's solver is sensitive to units, so try it in several, and trust none unchecked.
    inputs = input_whitener(problem.R)
    B, N = problem.B @ inputs, problem.N @ inputs
    size = math.sqrt(np.abs(problem.Q).max()) or 1.0
    speed = max(np.abs(problem.A).max(), size * np.abs(B).max()) or 1.0
    for time, unit, balanced in ((speed, size, True), (1.0, 1.0, True), (speed, size, False)):
        scaled = problem.A / time, B * unit / time, problem.Q / unit**2, np.eye(problem.m)
        try:
            with warnings.catch_warnings(action="ignore"):
                P = scipy.linalg.solve_continuous_are(*scaled, s=N / unit, balanced=balanced)
        except (np.linalg.LinAlgError, ValueError):
            continue
        if found := _refine(problem, P * unit**2 / time):
            return found
    return None


def _refine(problem: LQR, P: Matrix) -> Optimum | None:
    """Kleinman's iteration, until the cost is a fixed point."""
    for _ in range(8):
        K = np.linalg.solve(problem.R, problem.B.T @ P + problem.N.T)
        refined = value(problem, K)
        if refined is None:
            return None
        if abs(refined.trace() - P.trace()) <= 1e-7 * np.abs(refined.diagonal()).sum():
            return Optimum(K, float(refined.trace()))
        P = refined
    return None
