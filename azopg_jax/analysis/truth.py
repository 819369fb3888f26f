"""The cost, its gradient and the optimum of a linear problem, from A and B."""

import contextlib
import math
import warnings
from typing import NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Float
from scipy.linalg import lapack

from azopg_jax.blas import serial_if_small
from azopg_jax.problems.lqr import LQR
from azopg_jax.problems.matrices import Matrix
from azopg_jax.units import input_whitener

Gain = Float[np.ndarray, "m p"]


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


def closed_loop(
    problem: LQR, K: Float[np.ndarray, "*count m p"]
) -> Float[np.ndarray, "*count n n"]:
    return problem.A - problem.B @ problem.on_states(K)


def running_cost(
    problem: LQR, K: Float[np.ndarray, "*count m p"]
) -> Float[np.ndarray, "*count n n"]:
    """The W for which xᵀWx is the running cost under that gain."""
    K = problem.on_states(K)
    cross = problem.N @ K
    return problem.Q + K.mT @ problem.R @ K - cross - cross.mT


def value(problem: LQR, K: Gain) -> Matrix | None:
    """P(K), or None if K does not stabilise."""
    with np.errstate(over="ignore", invalid="ignore"):
        return lyapunov(closed_loop(problem, K), running_cost(problem, K))


def cost(problem: LQR, K: Gain) -> float:
    """f(K), which is infinite if K does not stabilise."""
    P = value(problem, K)
    return math.inf if P is None else float(np.vdot(P, problem.state_covariance))


def costs(problem: LQR, gains: Float[np.ndarray, "count m p"]) -> Float[np.ndarray, " count"]:
    """f(K) for many gains, in a few batched products that leave the GIL to the workers.

    This is Smith's iteration. If it converges at once, and with no large transient, the gain is
    stabilising and the result is good to round-off. Any other gain goes to `cost`.
    """
    identity, M = np.eye(problem.n), closed_loop(problem, gains)
    with np.errstate(all="ignore"), contextlib.suppress(np.linalg.LinAlgError):
        shift = np.linalg.norm(M, axis=(1, 2), keepdims=True) / (2 * math.sqrt(problem.n))
        inverse = np.linalg.inv(shift * identity - M)
        F, X = 2 * shift * inverse - identity, 2 * shift * inverse @ inverse.mT
        if problem.covariance is not None:  # Unit states still show any transient.
            X = np.stack([X, 2 * shift * inverse @ problem.covariance @ inverse.mT])
        for doubling in range(12):
            X += F @ X @ F.mT.copy()  # A transposed view takes NumPy's slow path.
            F = F @ F
            # What is left of X is of the order of the square of F.
            if doubling > 2 and (settled := np.einsum("bij,bij->b", F, F) < 1e-16).all():
                break
        unit, X = (X, X) if problem.covariance is None else X
        trusted = settled & (np.trace(unit * shift, axis1=1, axis2=2) < 1e3 * problem.n)
        values = (running_cost(problem, gains) * X).sum(axis=(1, 2))
        values[~trusted] = [cost(problem, K) for K in gains[~trusted]]
        return values
    return np.array([cost(problem, K) for K in gains])


def natural_gradient(problem: LQR, K: Gain, P: Matrix) -> Float[np.ndarray, "m n"]:
    return problem.R @ problem.on_states(K) - problem.N.T - problem.B.T @ P


def gradient(problem: LQR, K: Gain) -> Gain:
    """∇f(K) = 2(RKC − Nᵀ − BᵀP)XCᵀ within the pattern, or NaN if K does not stabilise."""
    P = value(problem, K)
    X = lyapunov(closed_loop(problem, K).T, problem.state_covariance)
    if P is None or X is None:
        return np.full(K.shape, np.nan)
    full = 2 * natural_gradient(problem, K, P) @ X
    seen = full if problem.outputs is None else full @ problem.outputs.T
    return seen if problem.pattern is None else np.where(problem.pattern, seen, 0)


def poles(problem: LQR, K: Gain) -> np.ndarray:
    return np.linalg.eigvals(closed_loop(problem, K))


def optimum(problem: LQR) -> Optimum | None:
    """The stabilising solution of the Riccati equation, or None if none can be verified."""
    problem = problem.unstructured
    # SciPy's solver is sensitive to units, so try it in several, and trust none unchecked.
    inputs = input_whitener(problem.R)
    B, N = problem.B @ inputs, problem.N @ inputs
    size = math.sqrt(np.abs(problem.Q).max()) or 1.0
    speed = max(np.abs(problem.A).max(), size * np.abs(B).max()) or 1.0
    for time, unit, balanced in ((speed, size, True), (1.0, 1.0, True), (speed, size, False)):
        scaled = problem.A / time, B * unit / time, problem.Q / unit**2, np.eye(problem.m)
        try:
            with warnings.catch_warnings(action="ignore"), serial_if_small(2 * problem.n):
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
            return Optimum(K, float(np.vdot(refined, problem.state_covariance)))
        P = refined
    return None
