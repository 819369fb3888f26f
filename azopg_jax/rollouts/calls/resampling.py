"""Logs of any length and uneven times, and the one even grid that they are compared on.

A log is kept as it came. So the grid can change as more come in, and nothing is lost by that.
"""

import dataclasses
import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from azopg_jax.errors import InputError, suggest
from azopg_jax.rollouts.calls.forms import INDEX, Form

Row = Float[np.ndarray, " _"]

FULL_LENGTH = 0.9
"""A log that lasts a smaller share of the duration has tripped. Others hold their last values."""
_SHORT_STEPS = 0.1
_MOST_OVERSAMPLING = 8
"""The grid's spacing is near that quantile of a log's steps, up to so many times its samples."""
_REFINEMENT = 2
"""A later log changes the grid only if it needs so many times the samples."""
_TIMES = ("time", "t")


def likely_time(parts: Mapping[str, Any]) -> str | None:
    """The part that is named as a time and never falls, or an index that is no count of rows."""
    rising = [
        name for name, part in parts.items() if np.ndim(part) == 1 and (np.diff(part) >= 0).all()
    ]
    named = [name for name in rising if re.split(r"[^a-z]", name.strip().lower())[0] in _TIMES]
    if INDEX in rising and (np.diff(parts[INDEX]) != 1).any():
        named.append(INDEX)
    return next(iter(named), None)


def as_log(form: Form, time: str) -> Form:
    """The same, knowing its time, and the parts that are sampled in it."""
    name = _named(form, time)
    shape = form.shapes[form.names.index(name)]
    if len(shape) != 1:
        raise InputError(f"The time {time!r} has the shape {shape}. Give one time for each sample.")
    parts = zip(form.names, form.shapes, strict=True)
    along = {each: other.index(shape[0]) for each, other in parts if shape[0] in other}
    return form.with_details(axis=name, along=form.details.along or along)


def conformed(grid: Form, form: Form, row: Row) -> Row:
    """A log's numbers in the grid's order. A part that it lacks is NaN, and any other is left."""
    parts = form.parts(row)
    expected = _with_samples(grid, np.size(parts[_named(form, grid.details.axis)]))
    shapes = dict(zip(expected.names, expected.shapes, strict=True))
    for name, part in parts.items():
        if np.shape(part) != shapes.get(name, np.shape(part)):
            raise InputError(
                f"{name!r} has the shape {np.shape(part)}, where the times and the earlier logs "
                f"call for {shapes[name]}. Give it a sample for each time."
            )
    found = [np.ravel(parts.get(name, np.full(shape, math.nan))) for name, shape in shapes.items()]
    row = np.concatenate(found)
    _check_times(grid, row)
    return row


def is_same(grid: Form, kept: Row, form: Form, row: Row) -> bool:
    """Whether those signals are the ones that are kept, as a log or not."""
    try:
        row = conformed(grid, form, row) if grid.details.along else row
    except InputError:
        return False
    return np.array_equal(kept, row, equal_nan=True)


def fitted(grid: Form, logs: Sequence[Row], duration: float | None) -> Form:
    """The grid that suits those logs, of which the first sets the standard."""
    times = [_elapsed(grid, row) for row in logs]
    duration = duration or _usual_duration(np.array([each[-1] for each in times]))
    count = 0
    for each in times:
        if each[-1] >= FULL_LENGTH * duration > 0:
            wanted = _samples_for(each, duration)
            count = wanted if wanted > _REFINEMENT * count else count
    return _with_samples(grid, max(count, 2)).with_details(duration=duration)


def duration_of(grid: Form, log: Row) -> float:
    return float(_elapsed(grid, log)[-1])


def has_tripped(grid: Form, log: Row) -> bool:
    return not duration_of(grid, log) >= FULL_LENGTH * grid.details.duration > 0


def resampled(grid: Form, log: Row) -> Row:
    """By linear interpolation, with the time counted from zero."""
    details = grid.details
    parts = _parts(grid, log)
    times = parts[details.axis] - np.nanmin(parts[details.axis])
    (count,) = grid.shapes[grid.names.index(details.axis)]
    even = np.linspace(0, details.duration, count)
    for name, axis in details.along.items():
        if name == details.axis:
            parts[name] = even
        elif name == INDEX and details.dtypes.get(INDEX, "").startswith("int"):
            parts[name] = np.arange(count)
        else:
            parts[name] = np.apply_along_axis(_interpolated, axis, parts[name], times, even)
    return np.concatenate([np.ravel(part) for part in parts.values()], dtype=float)


def _interpolated(samples: Row, times: Row, even: Row) -> Row:
    """Missing readings are bridged, unless the signal never comes back."""
    known = ~np.isnan(samples + times)
    if not known.any() or times[known][-1] < FULL_LENGTH * even[-1]:
        return np.full(len(even), math.nan)
    return np.asarray(np.interp(even, times[known], samples[known]))


def _usual_duration(durations: Float[np.ndarray, " logs"]) -> float:
    """That at which most logs end, or the longer of two such, and no less than the first log's.

    Trips end anywhere, and so does a log that was left running.
    """
    near = durations >= FULL_LENGTH * durations[:, None]
    near &= near.T
    counts = np.where(durations >= FULL_LENGTH * durations[0], near.sum(axis=1), 0)
    most_shared = np.lexsort((durations, counts))[-1]
    return float(durations[near[most_shared].argmax()])


def _samples_for(times: Row, duration: float) -> int:
    """A whole fraction of the usual step, so that the grid meets a logger's regular samples."""
    steps = np.diff(times)
    short, usual = np.quantile(steps[steps > 0], [_SHORT_STEPS, 0.5])
    count = round(duration / usual) * min(round(usual / short), _MOST_OVERSAMPLING) + 1
    return int(min(count, _MOST_OVERSAMPLING * len(times)))


def _elapsed(grid: Form, log: Row) -> Row:
    times = _parts(grid, log)[grid.details.axis]
    times = times[~np.isnan(times)]
    return np.asarray(times - times[0])


def _parts(grid: Form, log: Row) -> dict[str, Any]:
    fixed = _with_samples(grid, 0).size
    each = _with_samples(grid, 1).size - fixed
    return _with_samples(grid, (len(log) - fixed) // each).parts(log)


def _with_samples(grid: Form, count: int) -> Form:
    along = grid.details.along
    shapes = tuple(
        tuple(count if axis == along.get(name) else size for axis, size in enumerate(shape))
        for name, shape in zip(grid.names, grid.shapes, strict=True)
    )
    return dataclasses.replace(grid, shapes=shapes)


def _named(form: Form, time: str) -> str:
    """Spaces round a name are passed over."""
    details = form.details
    if not form.named:
        raise InputError(f"time={time!r} needs signals with names. Give a dict or a DataFrame.")
    names = {name.strip(): name for name in form.names}
    if details.labels:
        names = {"index": INDEX, str(details.labels[0]).strip(): INDEX} | names
    if time.strip() in names:
        return names[time.strip()]
    if time.strip() in map(str.strip, details.passed_over):
        raise InputError(f"The time {time!r} is text. Make it numbers, or use pandas.to_datetime.")
    known = [name for name in form.names if name != INDEX]
    raise InputError(
        f"The signals have no time {time!r}, but only {', '.join(map(repr, known))}."
        f"{suggest(time, known)}"
    )


def _check_times(grid: Form, log: Row) -> None:
    name = grid.details.axis
    times = _parts(grid, log)[name]
    if np.isnan(times).all() or np.isinf(times).any():
        raise InputError(f"The time {name!r} is not finite. Give a time for each sample.")
    known = times[~np.isnan(times)]
    if (falls := np.diff(known) < 0).any():
        before, after = known[falls.argmax() :][:2]
        raise InputError(
            f"The time {name!r} falls from {before:g} to {after:g}. Give the log of one "
            "experiment, in the order of its times."
        )
