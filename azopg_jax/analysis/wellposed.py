"""Refuse a linear problem that has no optimal stabilising gain, and name the mode at fault."""

import numpy as np
import scipy.linalg

from azopg_jax.analysis import truth
from azopg_jax.errors import InputError, log
from azopg_jax.problems.lqr import LQR
from azopg_jax.problems.matrices import Matrix

_EPSILON = float(np.finfo(float).eps)
_RANK_TOLERANCE = 1e-7  # A repeated eigenvalue is known to about √ε.


def state_feedback(problem: LQR) -> truth.Optimum | None:
    """The Riccati solution, whatever the structure. A plant that none stabilises is refused."""
    optimum = truth.optimum(problem)
    if optimum is None:
        for mode, _ in _hidden_modes(problem, problem.A.T, problem.B.T):
            raise InputError(
                f"The plant is not stabilisable: no input reaches its mode at {_show(mode)}. "
                "Check B, add an actuator, or take that mode out of the model."
            )
    return optimum


def obstacle(problem: LQR) -> str:
    """A sentence on a mode that does not decay and that the structure cannot move, or nothing."""
    if not problem.structured:
        return ""
    if problem.outputs is not None:
        for mode, _ in _hidden_modes(problem, problem.A, problem.outputs):
            return f" The outputs cannot see the plant's mode at {_show(mode)}."
    if problem.pattern is None:
        return ""
    # A fixed mode (Wang and Davison) is one that random gains leave where it is.
    K = problem.initial_gain
    random = np.random.default_rng(0)
    seen = np.linalg.norm(problem.on_states(np.eye(K.shape[1])), axis=1)
    reach = np.outer(np.linalg.norm(problem.B, axis=0), seen)
    modes = truth.poles(problem, K)
    pace = np.abs(modes).max() or 1.0
    fixed = modes[truth.growths(problem, modes) > -1e-9 * pace]
    for size in (1e-2, 1, 1e2):
        change = problem.pattern * random.standard_normal(K.shape) / np.where(reach > 0, reach, 1)
        moved = truth.poles(problem, K + size * pace * change)
        fixed = fixed[np.abs(fixed[:, None] - moved).min(axis=1, initial=np.inf) < 1e-9 * pace]
    for mode in fixed[fixed.imag >= 0]:
        return f" No gain with this pattern can move the mode at {_show(mode)}."
    return ""


def checked_optimum(problem: LQR) -> truth.Optimum | None:
    """The optimum. None, with a warning, if it should exist but is beyond SciPy's solver."""
    optimum = state_feedback(problem)
    feedthrough = np.linalg.solve(problem.R, problem.N.T)
    A = problem.A - problem.B @ feedthrough
    Q = problem.Q - problem.N @ feedthrough
    weights = np.linalg.eigvalsh(Q)
    singular = np.abs(weights).min() <= _RANK_TOLERANCE * np.abs(weights).max()
    for mode, marginal in _hidden_modes(problem, A, Q) if singular else []:
        if optimum is not None and _moved(problem, optimum, mode) and marginal:
            continue
        unseen = f"The cost does not see the plant's mode at {_show(mode)}"
        remedy = "Give the states of that mode a positive weight in Q."
        if marginal:
            raise InputError(f"{unseen}, so no stabilising gain is optimal. {remedy}")
        log.warning("%s, so nothing but stability calls for moving it. %s", unseen, remedy)

    if optimum is None:
        if weights[0] < -_RANK_TOLERANCE * np.abs(weights).max():
            raise InputError(
                "Q is so indefinite that the Riccati equation has no stabilising solution. "
                "Make Q (or with a cross term, Q − N R⁻¹ Nᵀ) positive semidefinite."
            )
        log.warning("The Riccati equation is too ill-conditioned to solve: the optimum is unknown.")
    return optimum


def _moved(problem: LQR, optimum: truth.Optimum, mode: complex) -> bool:
    """Whether the optimum clearly shifts a mode, which shows that the cost does see it, faintly."""
    distance = np.abs(truth.poles(problem, optimum.gain) - mode).min()
    return bool(distance > _RANK_TOLERANCE * np.abs(problem.A).max())


def _hidden_modes(problem: LQR, A: Matrix, C: Matrix) -> list[tuple[complex, bool]]:
    """The modes that do not decay and that C misses (Hautus), each with whether it is marginal."""
    A, (scale, _) = scipy.linalg.matrix_balance(A, permute=False, separate=True)
    A_size = np.abs(A).max() or 1.0
    C = C * scale
    sizes = np.abs(C).max(axis=1, keepdims=True)
    C = C / np.where(sizes > 1e-14 * sizes.max(), sizes, np.inf)
    modes, left, right = scipy.linalg.eig(A, left=True)
    alignment = np.abs(np.sum(left.conj() * right, axis=0))
    round_off = 10 * _EPSILON * A_size / np.maximum(alignment, _EPSILON**0.5)
    hidden = []
    for mode, index in zip(*np.unique(modes, return_index=True), strict=True):
        if (growth := truth.growths(problem, modes)[index]) >= -round_off[index] and mode.imag >= 0:
            pencil = np.vstack([(A - mode * np.eye(len(A))) / A_size, C])
            if scipy.linalg.svdvals(pencil)[-1] < _RANK_TOLERANCE:
                marginal = bool(abs(growth) <= round_off[index])
                hidden.append((1j * mode.imag if marginal and not problem.dt else mode, marginal))
    return hidden


def _show(mode: complex) -> str:
    return f"{mode.real + 0:.4g}" + (f" ± {mode.imag:.4g}j" if mode.imag else "")
