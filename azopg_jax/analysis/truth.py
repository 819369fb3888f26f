"""The cost, its gradient and the optimum of a linear problem, from A and B."""

import contextlib
import math
import warnings
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Float
from scipy.linalg import lapack

from azopg_jax.problems.lqr import LQR
from azopg_jax.problems.matrices import Matrix
from azopg_jax.system.blas import serial_if_small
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
    forward = Z * scale[:, None]
    back = Z / scale[:, None]
    Y, factor, _ = lapack.dtrsyl(T, T, forward.T @ W @ forward, trana="T")
    return back @ Y @ back.T / -factor


def _no_ordering(real: float, imaginary: float) -> bool:
    return False


def closed_loop(
    problem: LQR, K: Float[np.ndarray, "*count m p"]
) -> Float[np.ndarray, "*count n n"]:
    return problem.A - problem.B @ problem.on_states(K)


def closed_drift(problem: LQR, K: Float[Any, "m p"]) -> Float[Any, "n n"]:
    """The change of the state under that gain: in unit time, or in one step."""
    return problem.drift - problem.B @ problem.on_states(K)


def running_cost(problem: LQR, K: Float[Any, "*count m p"]) -> Float[Any, "*count n n"]:
    """The W for which xᵀWx is the running cost under that gain."""
    K = problem.on_states(K)
    cross = problem.N @ K
    return problem.Q + K.mT @ problem.R @ K - cross - cross.mT


def total(drift: Matrix, W: Matrix, is_sampled: bool) -> Matrix | None:
    """The integral of the form W along ẋ = drift·x, or its sum along x⁺ = x + drift·x."""
    with np.errstate(over="ignore", invalid="ignore"), contextlib.suppress(np.linalg.LinAlgError):
        if not is_sampled:
            return lyapunov(drift, W)
        # Cayley's transform, of a matrix that still has the digits of its slow modes.
        inverse = np.linalg.inv(2 * np.eye(len(drift)) + drift)
        return lyapunov(inverse @ drift, 2 * inverse.T @ W @ inverse)
    return None


def _total(problem: LQR, K: Gain, W: Matrix, transposed: bool = False) -> Matrix | None:
    """Along the closed loop, or along its transpose."""
    with np.errstate(over="ignore", invalid="ignore"):
        drift = closed_drift(problem, K)
    return total(drift.T if transposed else drift, W, bool(problem.dt))


def value(problem: LQR, K: Gain) -> Matrix | None:
    """P(K), or None if K does not stabilise."""
    with np.errstate(over="ignore", invalid="ignore"):
        return _total(problem, K, running_cost(problem, K))


def cost(problem: LQR, K: Gain) -> float:
    """f(K), which is infinite if K does not stabilise."""
    P = value(problem, K)
    return math.inf if P is None else float(np.vdot(P, problem.state_covariance))


def costs(problem: LQR, gains: Float[np.ndarray, "count m p"]) -> Float[np.ndarray, " count"]:
    """f(K) for many gains, in a few batched products that leave the GIL to the workers.

    This is Smith's iteration. If it converges at once, and with no large transient, the gain is
    stabilising and the result is good to round-off. Any other gain goes to `cost`.
    """
    identity = np.eye(problem.n)
    M = closed_loop(problem, gains)
    with np.errstate(all="ignore"), contextlib.suppress(np.linalg.LinAlgError):
        if problem.dt:
            F = M
            inverse = np.broadcast_to(identity, M.shape)
            shift = np.full((len(M), 1, 1), 0.5)
        else:
            shift = np.linalg.norm(M, axis=(1, 2), keepdims=True) / (2 * math.sqrt(problem.n))
            inverse = np.linalg.inv(shift * identity - M)
            F = 2 * shift * inverse - identity
        X = 2 * shift * inverse @ inverse.mT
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
    curvature, pull = _normal_equations(problem, P)
    return curvature @ problem.on_states(K) - pull


def _normal_equations(problem: LQR, P: Matrix) -> tuple[Matrix, Matrix]:
    """H and G, where the gain that is best against the value P has HK = G."""
    if not problem.dt:
        return problem.R, problem.B.T @ P + problem.N.T
    return problem.R + problem.B.T @ P @ problem.B, problem.B.T @ P @ problem.A + problem.N.T


def gradient(problem: LQR, K: Gain) -> Gain:
    """∇f(K) = 2(HKC − G)XCᵀ within the pattern, or NaN if K does not stabilise."""
    P = value(problem, K)
    X = _total(problem, K, problem.state_covariance, transposed=True)
    if P is None or X is None:
        return np.full(K.shape, np.nan)
    full = 2 * natural_gradient(problem, K, P) @ X
    seen = full if problem.outputs is None else full @ problem.outputs.T
    return seen if problem.pattern is None else np.where(problem.pattern, seen, 0)


def poles(problem: LQR, K: Gain) -> np.ndarray:
    return np.linalg.eigvals(closed_loop(problem, K))


def growths(problem: LQR, modes: np.ndarray) -> np.ndarray:
    """Of poles. A mode dies out if its growth is negative."""
    return np.abs(modes) - 1 if problem.dt else modes.real


def least_stable(problem: LQR, K: Gain) -> str:
    worst = growths(problem, poles(problem, K)).max()
    return f"magnitude {1 + worst:.6g}" if problem.dt else f"real part {worst:.3g}"


def optimum(problem: LQR) -> Optimum | None:
    """The stabilising solution of the Riccati equation, or None if none can be verified."""
    problem = problem.unstructured
    # SciPy's solver is sensitive to units, so try it in several, and trust none unchecked.
    inputs = input_whitener(problem.R)
    B = problem.B @ inputs
    N = problem.N @ inputs
    size = math.sqrt(np.abs(problem.Q).max()) or 1.0
    speed = max(np.abs(problem.A).max(), size * np.abs(B).max()) or 1.0
    solve = scipy.linalg.solve_discrete_are if problem.dt else scipy.linalg.solve_continuous_are
    speed = 1.0 if problem.dt else speed  # A step cannot be rescaled.
    for time, unit, balanced in ((speed, size, True), (1.0, 1.0, True), (speed, size, False)):
        scaled = problem.A / time, B * unit / time, problem.Q / unit**2, np.eye(problem.m)
        try:
            with warnings.catch_warnings(action="ignore"), serial_if_small(2 * problem.n):
                P = solve(*scaled, s=N / unit, balanced=balanced)
        except (np.linalg.LinAlgError, ValueError):
            continue
        if found := _refine(problem, P * unit**2 / time):
            return found
    return None


def _refine(problem: LQR, P: Matrix) -> Optimum | None:
    """Kleinman's iteration, or in discrete time Hewer's, until the cost is a fixed point."""
    for _ in range(8):
        K = np.linalg.solve(*_normal_equations(problem, P))
        refined = value(problem, K)
        if refined is None:
            return None
        if abs(refined.trace() - P.trace()) <= 1e-7 * np.abs(refined.diagonal()).sum():
            return Optimum(K, float(np.vdot(refined, problem.state_covariance)))
        P = refined
    return None
