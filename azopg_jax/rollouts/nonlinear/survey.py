"""What a solver should know of a user's f(t, x, u) beforehand."""

import contextlib
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from azopg_jax.jax_support.frozen import Frozen
from azopg_jax.jax_support.runtime import bind, pytree, static
from azopg_jax.rollouts.nonlinear.field import freeze
from azopg_jax.units import optimal_rates, reached, state_scales

_SPANS = 8.0 ** np.arange(4)
_STIFF = 1e3
"""The ratio of rates from which an implicit solver is the quicker."""
_TIMES = np.array([0, 0.7, 7, 70])
"""When the origin is looked at. A sine of a round frequency is zero at round times."""
_ROUND_OFF = 1e-6
"""Of the terms of f, whose constants may have been given in single precision."""


class Survey(NamedTuple):
    scales: Float[np.ndarray, " n"]
    rate: float
    """The fastest of the closed loop, under a good gain. Zero if none shows."""
    slowest_rate: float
    local_rate: float
    """The fastest of the plant itself, at the states that it was surveyed at."""
    stiff: bool
    drift: str | None
    """A warning, if the origin is no equilibrium."""


@pytree
class _Probe:
    field: Frozen = static()

    def slopes(self, states: Float[Array, "count n"], u: Float[Array, " m"]) -> tuple[Array, ...]:
        """With f at the first state, through time. One program compiles quicker than two."""
        jacobians = jax.jacfwd(self.field, (1, 2))
        A, B = jax.vmap(jacobians, (None, 0, None))(jnp.zeros(()), states, u)
        return A, B, self.at_rest(states[0], u)

    def at_rest(self, x: Float[Array, " n"], u: Float[Array, " m"]) -> Float[Array, "times n"]:
        return jax.vmap(self.field, (0, None, None))(jnp.asarray(_TIMES), x, u)

    def values(self, x: Float[Array, "count n"], u: Float[Array, "count m"]) -> Array:
        return jax.vmap(self.field, (None, 0, 0))(jnp.zeros(()), x, u)


def survey(
    field: Frozen,
    Q: np.ndarray,
    R: np.ndarray,
    states: Float[np.ndarray, "count n"],
    discrete: bool = False,
) -> Survey:
    """From the linearisation. It guides the solver's steps, and no method sees it."""
    n = len(Q)
    m = len(R)
    if discrete:  # The change in one step stands for the derivative.
        field = freeze(functools.partial(_change, field), n, m)
    points = np.vstack([np.zeros(n), np.resize(states[:3], (3, n))])
    try:
        *found, rest = bind(_Probe.slopes, _Probe(field))(points, np.zeros(m))
        A, B = (np.nan_to_num(np.asarray(part, float), posinf=0, neginf=0) for part in found)
    except Exception:  # Not every function can be differentiated.
        A = np.zeros((1, n, n))
        B = np.zeros((1, n, m))
        rest = np.zeros((len(_TIMES), n))
        with contextlib.suppress(Exception):
            rest = bind(_Probe.at_rest, _Probe(field))(points[0], np.zeros(m))
    if (cut_off := ~reached(A[0] != 0, B[0].any(axis=1))).any():
        # A dead zone or a relay has no slope, and without its link the scales would be absurd.
        links = np.hstack([A[0], B[0]])
        links = np.where(cut_off[:, None] & (links == 0), _secants(field, Q, R, points), links)
        A[0], B[0] = np.hsplit(links, [n])
    terms = np.abs(A[-1]) @ np.abs(points).max(axis=0) + np.abs(B[0]).sum(axis=1)
    d = state_scales(A[0], B[0], Q, R)
    A = A * d / d[:, None]
    slowest, fastest = optimal_rates(A[0], B[0] / d[:, None], Q * d * d[:, None], R)
    modes = np.linalg.eigvals(A)
    stiff = bool(-modes.real.min() > _STIFF * slowest)
    drift = _drift(np.asarray(rest, float), terms)
    return Survey(d, fastest, slowest, float(np.abs(modes).max()), stiff, drift)


def noisy_rates(
    field: Frozen, Q: np.ndarray, R: np.ndarray, W: np.ndarray, found: Survey
) -> tuple[float, float]:
    """The slowest and the fastest rate, also at the states to which the noise will drive it."""
    if not found.rate:
        return found.slowest_rate, found.rate
    reach = np.sqrt(2 * np.diag(W) / found.slowest_rate)
    driven = survey(field, Q, R, np.array([reach, -reach]))
    return found.slowest_rate, max(found.rate, driven.local_rate)


def _change(step: Frozen, t: Array, x: Array, u: Array) -> Array:
    return step(t, x, u) - x


def _drift(rest: Float[np.ndarray, "times n"], terms: Float[np.ndarray, " n"]) -> str | None:
    moving = ~(np.abs(rest) <= _ROUND_OFF * terms).all(axis=1)
    if not moving.any():
        return None
    rates = ", ".join(f"{rate:.3g}" for rate in rest[moving.argmax()])
    return (
        f"The state changes by [{rates}] at t = {_TIMES[moving.argmax()]:g}, at the origin or the "
        "trim point. So that is no equilibrium, and yet the cost and the gain both aim at it. "
        "Unless that is a disturbance, give your operating point as trim=(x0, u0)."
    )


def _secants(
    field: Frozen, Q: np.ndarray, R: np.ndarray, points: Float[np.ndarray, "count n"]
) -> Float[np.ndarray, "n variables"]:
    """The slopes of f in x and u, over the least of some growing spans that shows any."""
    n = len(Q)
    weights = np.abs(np.concatenate([np.diag(Q), np.diag(R)]))
    centres = np.pad(points, ((0, 0), (0, len(R))))
    cost = (centres**2 @ weights).max() or 1.0
    # A variable starts at the size that would cost as much as the states do.
    sizes = np.sqrt(np.divide(cost, weights, out=(centres**2).max(axis=0), where=weights > 0))
    spans = np.where(sizes > 0, sizes, 1) * _SPANS[:, None]
    moves = spans[:, None, :, None] * np.eye(len(weights))
    probes = np.stack([centres[:, None] + moves, centres[:, None] - moves])
    x, u = np.hsplit(probes.reshape(-1, len(weights)), [n])
    try:
        values = np.asarray(bind(_Probe.values, _Probe(field))(x, u), float)
    except Exception:  # A callback may refuse values that no rollout would give it.
        return np.zeros((n, len(weights)))
    plus, minus = values.reshape(*probes.shape[:-1], n)
    with np.errstate(all="ignore"):
        slopes = np.nan_to_num((plus - minus) / (2 * spans[:, None, :, None]), posinf=0, neginf=0)
    slopes = slopes.reshape(-1, len(weights), n)
    return np.take_along_axis(slopes, (slopes != 0).argmax(axis=0)[None], axis=0)[0].T
