"""Scales that take the user's units out of a problem. They follow any change of those units."""

import numpy as np
from jaxtyping import Bool, Float

Square = Float[np.ndarray, "n n"]
States = Bool[np.ndarray, " n"]

_SWEEPS = 30
_FAINT = 1e-10
"""Of a link between balanced states, as a share of the plant's pace."""
_HARMLESS = 64
"""Scales that differ by less than this factor are left as they are."""


def input_whitener(R: Float[np.ndarray, "m m"]) -> Float[np.ndarray, "m m"]:
    """An S with SᵀRS = I."""
    return np.linalg.inv(np.linalg.cholesky(R)).T


def unit_free_eigh(X: Square) -> tuple[Float[np.ndarray, " n"], Float[np.ndarray, " n"], Square]:
    """Scales s, and the eigenvalues and vectors of X / ssᵀ, which has ones on its diagonal."""
    scale = np.sqrt(np.where(np.diag(X) > 0, np.diag(X), 1))
    return scale, *np.linalg.eigh((X + X.T) / 2 / np.outer(scale, scale))


def square_root(covariance: Square) -> Square:
    """An L with LLᵀ equal to it. If it is singular, some columns are zero."""
    scale, values, vectors = unit_free_eigh(covariance)
    sizes = np.where(np.diag(covariance) > 0, scale, 0)
    return sizes[:, None] * vectors * np.sqrt(np.where(values > 1e-14 * len(values), values, 0))


def state_scales(
    A: Square, B: Float[np.ndarray, "n m"], Q: Square, R: Float[np.ndarray, "m m"]
) -> Float[np.ndarray, " n"]:
    """Powers of two d, such that the states x / d are alike in size under a good gain.

    This is Osborne's balancing, of the Hamiltonian matrix, started from the units of the cost.
    """
    with np.errstate(all="ignore"):
        seen = np.sqrt(np.abs(np.diag(Q)))
        driven = np.linalg.norm(B @ input_whitener(R), axis=1)
        links = np.abs(A - np.diag(np.diag(A)))
        rate = max(np.abs(np.diag(A)).max(), seen @ driven)
        d = _scales(links, seen, driven, rate)
        # Round-off, as from a discretisation, may be all that drives a disturbance. That would
        # make it so small that the cost could not see it.
        felt = reached(_FAINT * rate < (links * d / d[:, None]).T, seen > 0)
        if (faint := reached(links.T > 0, seen > 0) & ~felt).any():
            d = _scales(np.where(np.outer(faint, ~faint), 0, links), seen, driven * ~faint, rate)
        d /= np.exp(np.log(d).mean())
        if not np.isfinite(np.log(d)).all() or d.max() < _HARMLESS * d.min():
            return np.ones(len(A))
    return 2.0 ** np.round(np.log2(d))


def optimal_rates(
    A: Square, B: Float[np.ndarray, "n m"], Q: Square, R: Float[np.ndarray, "m m"]
) -> tuple[float, float]:
    """The slowest and the fastest mode under the best gain. With none, infinity and zero."""
    inputs = B @ input_whitener(R)
    hamiltonian = np.block([[A, -inputs @ inputs.T], [-Q, -A.T]])
    rates = np.abs(np.linalg.eigvals(hamiltonian))
    return float(rates[rates > 1e-12 * rates.max()].min(initial=np.inf)), float(rates.max())


def reached(links: Bool[np.ndarray, "n n"], first: States) -> States:
    """Those states, and all that a chain of links leads to. A link goes from column to row."""
    found = first.copy()
    new = first
    while new.any():
        new = links[:, new].any(axis=1) & ~found
        found |= new
    return found


def _scales(
    links: Square, seen: np.ndarray, driven: np.ndarray, rate: float
) -> Float[np.ndarray, " n"]:
    starts = _first_scales(links, seen, driven), np.ones(len(links))
    d, plain = (_balance(links, seen, driven, rate, start) for start in starts)
    # Weights that fade along a chain are a poor start, from which balancing is slow.
    mutual = np.where(links.T > 0, links, 0)
    own, other = (np.linalg.norm(mutual * x / x[:, None]) for x in (d, plain))
    return plain if other < 0.995 * own else d


def _balance(
    links: Square, seen: np.ndarray, driven: np.ndarray, rate: float, d: Float[np.ndarray, " n"]
) -> Float[np.ndarray, " n"]:
    for _ in range(_SWEEPS):
        flows = (links * d / d[:, None]) ** 2
        weight = (seen * d) ** 2
        push = (driven / d) ** 2
        # A flow one way only could be scaled to nothing. It is left at the plant's own pace.
        floor = 1e-2 * max(rate**2, np.sqrt(flows * flows.T).max(), 1e-6 * flows.max())
        inward = 2 * flows.sum(axis=1) + push * push.sum() + floor
        outward = 2 * flows.sum(axis=0) + weight * weight.sum() + floor
        change = np.nan_to_num((inward / outward) ** 0.125, nan=1, posinf=1)
        d = d * change
        if np.abs(change - 1).max() < 1e-3:
            break
    return d


def _first_scales(links: Square, seen: np.ndarray, driven: np.ndarray) -> Float[np.ndarray, " n"]:
    """From a state's weight, or else from what drives it, or from what it drives."""
    d = np.where(seen > 0, 1 / seen, 0)
    for _ in range(len(d)):
        if d.all():
            break
        sources = np.maximum(links @ d, driven)
        targets = np.where(d > 0, 1 / d, 0) @ links
        found = np.where(sources > 0, sources, np.where(targets > 0, 1 / targets, 0))
        if not found[d == 0].any():
            break
        d = np.where(d > 0, d, found)
    return np.where(d > 0, d, 1)
