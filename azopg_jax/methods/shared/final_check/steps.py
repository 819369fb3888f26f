"""The steps that a quadratic suggests, which are believed only once they have been called."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from azopg_jax.methods.base import Points, Vector
from azopg_jax.methods.shared import subproblem
from azopg_jax.methods.shared.final_check import constants
from azopg_jax.methods.shared.final_check.claim import CallCache, Checking
from azopg_jax.methods.shared.final_check.quadratic import Quadratic

Offset = Float[np.ndarray, " k"]
Box = Float[np.ndarray, "2 k"]
Polish = Callable[[subproblem.Surrogate, Offset, Box], Offset]
"""From a point within a box to a better one, on a model that may be very badly conditioned."""


def call_suggested(
    calls: CallCache, model: Quadratic, rise: float, margin: float, polish: Polish
) -> Checking[None]:
    """In ever smaller trust regions, until one is better or no reduction is predicted."""
    centre = model.centre
    radii = np.full(len(model.lines), constants.TRUST_RADIUS)
    if model.evaluate:
        sizes = (np.abs(model.basis) > 0) @ calls.claim.sizes(centre.parameters)
        lengths = np.abs(model.basis).max(axis=1)
        radii = np.maximum(radii, constants.RELATIVE_TRUST_RADIUS * sizes / lengths)
    else:  # A line that could not be made short enough would spoil the solver's scaling.
        radii /= np.sqrt(np.maximum(model.metric(rise).diagonal() / constants.BAND, 1))
    while radii.max() >= constants.MIN_RADIUS:
        back_off = np.zeros(len(centre.values))
        for _ in range(1 + constants.CORRECTIONS):
            offset = _solve(calls, model, rise, radii, back_off, polish)
            predicted = model.values(offset[None])[0]
            if not predicted[0] < centre.cost - margin:
                if back_off.any():
                    break
                return
            found = yield from calls.one(_onto_bounds(calls, model, offset))
            if calls.better_than(centre, margin) is found:
                return
            if not (found.cost < centre.cost - margin and np.isfinite(found.values).all()):
                break
            if found.feasible:
                return
            errors = np.maximum(found.values - predicted, 0)
            back_off[1:] = np.maximum(back_off, constants.CORRECTION_FACTOR * errors)[1:]
        used = np.abs(offset / radii).max() or 1
        radii = radii * used / constants.SHRINKAGE


def _solve(
    calls: CallCache,
    model: Quadratic,
    rise: float,
    radii: Offset,
    back_off: np.ndarray,
    polish: Polish,
) -> Offset:
    centre = model.centre
    basis = model.basis
    distances = calls.limits - centre.parameters
    box = np.array([-radii, radii])
    # A bound on an entry that one line alone moves is a side of the box. Any other is a constraint.
    movers = (basis != 0).sum(axis=0)
    for line, entry in zip(*np.nonzero(basis * (movers == 1)), strict=True):
        low, high = np.sort(distances[:, entry] / basis[line, entry])
        box[:, line] = box[:, line].clip(low, high)
    reach = radii @ np.abs(basis)
    sides, entries = np.nonzero((np.abs(distances) < reach) & (movers > 1))
    signs = 2 * sides - 1
    half_widths = np.abs(box).max(axis=0)
    shift = back_off - np.eye(len(back_off))[0] * centre.cost

    def with_bounds(offsets: Points) -> np.ndarray:
        beyond = signs * ((offsets @ basis)[:, entries] - distances[sides, entries])
        return np.hstack([model.values(offsets) + shift, beyond / reach[entries]])

    spans = np.append(rise, model.spans[1:]) * min(radii.max(), constants.TRUST_RADIUS)
    units = np.append(np.where(spans > 0, spans, 1), np.ones(len(entries)))
    found, _ = subproblem.solve(
        lambda shares: with_bounds(shares * half_widths),
        units,
        box / half_widths,
        np.eye(len(radii)),
        calls.random,
        thorough=model.evaluate is not None,
    )
    offset = found * half_widths
    if not model.evaluate:
        return offset
    return polish(lambda offsets: model.values(offsets) + back_off, offset, box)


def _onto_bounds(calls: CallCache, model: Quadratic, offset: Offset) -> Vector:
    parameters = model.parameters(offset[None])[0]
    near = constants.SNAP * np.abs(model.basis).max(axis=0)
    for bound in calls.limits:
        parameters = np.where(np.abs(parameters - bound) < near, bound, parameters)
    return parameters
