"""The quantities in the paper's lemmas, computed from the model."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from azopg_jax.analysis import truth
from azopg_jax.problems.lqr import LQR


def papers_delay_bound(workers: int, batch_size: int, ratio: float) -> int:
    """Lemma 2 as printed, where `ratio` is the longest duration over the shortest."""
    return math.ceil(workers / batch_size) * math.floor(ratio) + 1


def delay_bound(workers: int, batch_size: int, ratio: float, chunk: int = 1) -> int:
    """Lemma 2, corrected: during one pull and push, each other worker can push ⌊ratio⌋ + 1 times.

    A chunk can also straddle updates, which adds its own length.
    """
    ahead = (workers - 1) * (math.floor(ratio) + 1) * chunk + chunk - 1
    return math.ceil(ahead / batch_size)


def state_slopes(
    problem: LQR,
    K: truth.Gain,
    directions: Float[np.ndarray, "count m n"],
    states: Float[np.ndarray, "count n"],
) -> Float[np.ndarray, " count"]:
    """⟨∇f_ζ(K), U⟩: what a two-point quotient becomes as r → 0 and τ → ∞."""
    M = truth.closed_loop(problem, K)
    identity = np.eye(problem.n)
    P = truth.value(problem, K)
    if P is None:
        return np.full(len(states), np.nan)
    starts = (states[:, :, None] * states[:, None]).reshape(len(states), -1)
    gramians = np.linalg.solve(np.kron(M, identity) + np.kron(identity, M), -starts.T).T
    gradients = 2 * truth.natural_gradient(problem, K, P) @ gramians.reshape(-1, *M.shape)
    return (gradients * directions).sum(axis=(1, 2))


class Lemma3(NamedTuple):
    initial_state: bool
    staleness: bool
    alignment: bool
    size_ratio: float
    """‖Ĝ‖ over the largest recent ‖∇f‖. The lemma bounds it by a constant that it never gives."""


def lemma_3(
    problem: LQR,
    gains: Float[np.ndarray, "versions m n"],
    delays: Int[np.ndarray, " count"],
    directions: Float[np.ndarray, "count m n"],
    states: Float[np.ndarray, "count n"],
) -> Lemma3:
    """The four inequalities, for one batch whose estimate i was made at `gains[-1 - delays[i]]`."""
    recent = np.array([truth.gradient(problem, K) for K in gains[::-1][: delays.max() + 1]])
    slopes = np.empty(len(delays))
    for delay in np.unique(delays):
        chosen = delays == delay
        slopes[chosen] = state_slopes(
            problem, gains[-1 - delay], directions[chosen], states[chosen]
        )
    now, stale = (
        (gradient * directions).sum(axis=(1, 2)) for gradient in (recent[0], recent[delays])
    )
    sizes, drifts = (np.linalg.norm(part, axis=(1, 2)) for part in (recent, recent - recent[0]))
    estimate = (slopes[:, None, None] * directions).mean(axis=0)
    return Lemma3(
        initial_state=bool(abs(np.mean((slopes - stale) * now)) <= sizes[0] * sizes.max() / 8),
        staleness=bool(abs(np.mean((stale - now) * now)) <= 2 * sizes[0] * drifts.max()),
        alignment=bool(np.mean(now * now) >= sizes[0] ** 2 / 2),
        size_ratio=float(np.linalg.norm(estimate) / sizes.max()),
    )


class DescentLemma(NamedTuple):
    gradient_ratio: Float[np.ndarray, " updates"]
    """‖∇f(Kⱼ)‖² / ‖∇f(Kⱼ₊₁)‖², which Lemma 5 bounds by 1 + 1/T."""
    alignment: Float[np.ndarray, " updates"]
    """⟨∇f, Ḡ⟩ / ‖∇f‖², which Lemma 6 puts above 1/16."""
    cost: Float[np.ndarray, " versions"]
    """Lemma 7 keeps it within the sublevel set of the start."""


def lemmas_5_to_7(
    problem: LQR, gains: Float[np.ndarray, "versions m n"], step_size: float
) -> DescentLemma:
    """Along a run of plain gradient descent."""
    gradients = np.array([truth.gradient(problem, K) for K in gains])
    squares = (gradients**2).sum(axis=(1, 2))
    estimates = -np.diff(gains, axis=0) / step_size
    alignment = (gradients[:-1] * estimates).sum(axis=(1, 2)) / squares[:-1]
    return DescentLemma(squares[:-1] / squares[1:], alignment, truth.costs(problem, gains))
