"""The signals of several trials without their noise, by a Wiener filter over trials and time.

What the parameters do to a signal is smooth from trial to trial, and noise is not. So the trials
are rotated into the eigenvectors of their kernel matrix, and those of small eigenvalue hold noise
alone. Each is split into octaves by the à trous transform, as noise and signal both have colour.
In each octave the noise is taken to be stationary, and the signal's power is estimated over time.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.ndimage
from jaxtyping import Float

from azopg_jax.methods.shared.objective import Objective
from azopg_jax.methods.tuning import constants
from azopg_jax.methods.tuning.trial_log import TrialLog

Rows = Float[np.ndarray, "trials numbers"]
Band = Float[np.ndarray, "trials channels samples"]

_MEDIAN_OF_A_SQUARE = 0.455
"""Of a standard normal variable."""
_RATIOS = np.logspace(-10, 3, 40)
"""Of the noise's variance to the signal's, among which the likelihood chooses."""


class Series(NamedTuple):
    """A named signal of one call, within the row of its trial."""

    part: slice
    shape: tuple[int, ...]
    axis: int
    """That of time."""

    def of(self, rows: Rows) -> Band:
        array = rows[:, self.part].reshape(len(rows), *self.shape)
        return np.moveaxis(array, self.axis + 1, -1).reshape(len(rows), -1, self.shape[self.axis])

    def flat(self, series: Band) -> Rows:
        others = np.delete(self.shape, self.axis)
        array = series.reshape(len(series), *others, -1)
        return np.moveaxis(array, -1, self.axis + 1).reshape(len(series), -1)


def series_of(objective: Objective, log: TrialLog, trial: int) -> list[Series]:
    """Those that the cost or a constraint reads."""
    found = []
    start = 0
    reads: dict[int, list[bool]] = {}
    for call in log.calls_of(trial).tolist():
        signals = log.signals_of_call(call)
        form = signals.form
        case = log.case_of(call).position
        reads[case] = reads.get(case) or objective.reads(signals)
        for name, part, shape, is_read in zip(
            form.names, form.slices, form.shapes, reads[case], strict=True
        ):
            axis = form.details.along.get(name, int(np.argmax(shape or 1)))
            if is_read and part.stop > part.start:
                found.append(
                    Series(slice(start + part.start, start + part.stop), shape or (1,), axis)
                )
        start += form.size
    return found


def is_rough(row: Float[np.ndarray, " numbers"], series: list[Series]) -> bool:
    """Whether a signal changes from sample to sample as noise does, and most of the time."""
    for each in series:
        (samples,) = np.nan_to_num(each.of(row[None]), posinf=0, neginf=0)
        if samples.shape[1] >= constants.MIN_SAMPLES:
            # Smooth channels that take turns in one array are smooth at some stride.
            strides = range(1, min(constants.MAX_INTERLEAVED, samples.shape[1] // 4) + 1)
            bends = np.min([_usual_difference(samples[:, ::k], 2) for k in strides], axis=0)
            rough = bends > constants.ROUGHNESS * _usual_difference(samples, 1)
            if (rough & (bends > constants.LEAST_NOISE * samples.std(axis=1))).any():
                return True
    return False


def is_all_noise(rows: Rows, series: list[Series]) -> bool:
    """Whether no signal has a shape that the trials share, as under random disturbances alone."""
    if len(rows) < constants.MIN_TRIALS_TO_COMPARE:
        return False
    shared = []
    for each in series:
        samples = np.nan_to_num(each.of(rows), posinf=0, neginf=0).clip(-1e100, 1e100)
        if samples.shape[2] < constants.MIN_SAMPLES:
            return False
        shapes = samples - samples.mean(axis=2, keepdims=True)
        sizes = np.linalg.norm(shapes, axis=2, keepdims=True)
        shapes /= np.where(np.ptp(samples, axis=2, keepdims=True) > 0, sizes, np.inf)
        correlations = np.einsum("ict,jct->ijc", shapes, shapes)[np.triu_indices(len(rows), 1)]
        shared.append(np.median(np.abs(correlations), axis=0).max())
    return bool(0 < max(shared) < constants.SHARED_SHAPE)


def _usual_difference(samples: np.ndarray, order: int) -> Float[np.ndarray, " channels"]:
    return np.asarray(np.median(np.abs(np.diff(samples, order)), axis=1))


def contrasts(
    kernel: Float[np.ndarray, "trials trials"],
) -> tuple[Float[np.ndarray, " contrasts"], Float[np.ndarray, "trials contrasts"]]:
    """The eigenvalues, largest first, and the eigenvectors, apart from the trials' unknown mean."""
    basis = scipy.linalg.null_space(np.ones((1, len(kernel))))
    eigenvalues, eigenvectors = np.linalg.eigh(basis.T @ kernel @ basis)
    return eigenvalues[::-1].clip(1e-12), basis @ eigenvectors[:, ::-1]


def denoised(rows: Rows, series: list[Series], kernel: Float[np.ndarray, "trials trials"]) -> Rows:
    """`kernel` is the covariance of the trials' true signals, up to a factor."""
    count = len(rows)
    eigenvalues, eigenvectors = contrasts(kernel)
    rotation = np.column_stack([np.full(count, count**-0.5), eigenvectors])
    found = rows.copy()
    for each in series:
        given = each.of(rows)
        finite = np.isfinite(given).all(axis=0)
        safe = np.where(finite, given, 0).clip(-1e100, 1e100)
        levels = rotation.T**2 @ noise_levels(safe)
        filtered = _filtered(np.tensordot(rotation.T, safe, 1), eigenvalues, levels)
        found[:, each.part] = each.flat(
            np.where(finite, np.tensordot(rotation, filtered, 1), given)
        )
    return found


def noise_levels(series: Band) -> Float[np.ndarray, "trials channels"]:
    """Each trial's beside their mean, since a high gain amplifies noise."""
    if series.shape[2] < constants.MIN_SAMPLES:
        return np.ones(series.shape[:2])
    levels = np.median(np.diff(series, 2) ** 2, axis=2)
    levels += constants.LEAST_LEVEL * levels.mean(axis=0) + 1e-300
    return np.asarray(levels / levels.mean(axis=0))


def _filtered(
    rotated: Band,
    eigenvalues: Float[np.ndarray, " contrasts"],
    levels: Float[np.ndarray, "trials channels"],
) -> Band:
    """The first row is of the mean. `levels` are those of the noise in each row."""
    total = np.zeros_like(rotated)
    sizes = eigenvalues[:, None] / levels[1:]
    white = np.zeros(rotated.shape[1])
    for octave, (band, share, is_last) in enumerate(_octaves(rotated)):
        power = band**2 / levels[..., None]
        if not (octave or is_last):
            white = np.median(power[-1], axis=1) / _MEDIAN_OF_A_SQUARE / share
        noise = np.maximum(_noise(power[1:].mean(axis=2), sizes), share * white)[:, None]
        window = constants.WINDOW * 2**octave + 1
        if not is_last:
            local = scipy.ndimage.uniform_filter1d(power[0], window)
            threshold = constants.MEAN_THRESHOLD * noise
            band[0] *= _gain(local - threshold, threshold)
        if len(eigenvalues):
            expected = sizes[..., None] * _amplitude(power[1:], sizes, noise, window)
            # What is far above the noise is signal, whatever the kernel says.
            local = scipy.ndimage.uniform_filter1d(power[1:], 2 * window)
            band[1:] *= _gain(np.maximum(expected, local - constants.THRESHOLD * noise), noise)
        total += band
    return total


def _octaves(series: Band) -> Iterator[tuple[Band, float, bool]]:
    """They add up to the series. Each has its share of white noise, and if it is the last."""
    count = series.shape[2]
    levels = (
        int(math.log2(count / constants.MIN_SAMPLES) + 2) if count >= constants.MIN_SAMPLES else 0
    )
    impulse = np.ones(1)
    for level in range(levels):
        reach = 2**level
        padded = np.pad(series, ((0, 0), (0, 0), (reach, reach)), mode="symmetric")
        smooth = (padded[..., : -2 * reach] + padded[..., 2 * reach :]) / 4 + series / 2
        wider = np.pad(impulse, reach)
        impulse = (np.roll(wider, reach) + np.roll(wider, -reach)) / 4 + wider / 2
        yield series - smooth, float(np.sum((wider - impulse) ** 2)), False
        series = smooth
    yield series.copy(), float(impulse @ impulse), True


def _noise(
    powers: Float[np.ndarray, "contrasts channels"], sizes: Float[np.ndarray, "contrasts channels"]
) -> Float[np.ndarray, " channels"]:
    """Its variance, by maximum likelihood, once the eigenvalues differ enough to show it."""
    if len(sizes) < 2 or (sizes[-1] > constants.REDUNDANCY * sizes[0]).all():
        return np.zeros(powers.shape[1])
    nuggets = _RATIOS[:, None] * sizes[0]
    variances = sizes + nuggets[:, None]
    amplitudes = (powers / variances).mean(axis=1)
    best = (np.log(amplitudes + 1e-300) + np.log(variances).mean(axis=1)).argmin(axis=0)
    found = np.take_along_axis(amplitudes * nuggets, best[None], axis=0)[0]
    # The likelihood takes an oscillating trial's misfit for noise, which the quiet rows lack.
    quiet = np.quantile(powers[len(powers) // 2 :], constants.QUIET_QUANTILE, axis=0)
    return np.asarray(np.minimum(found, constants.QUIET_FACTOR * quiet))


def _amplitude(
    power: Float[np.ndarray, "contrasts channels samples"],
    sizes: Float[np.ndarray, "contrasts channels"],
    noise: Float[np.ndarray, "channels 1"],
    window: int,
) -> Float[np.ndarray, "channels samples"]:
    """The signal's variance for an eigenvalue of one, as it changes over time."""
    eigenvalues = sizes[..., None]
    excess = power - noise
    overall = (excess.mean(axis=2, keepdims=True).sum(axis=0) / eigenvalues.sum(axis=0)).clip(0)
    # Each row counts as much as it shows of the signal (Fisher's scoring).
    expected = overall * eigenvalues + noise
    weights = eigenvalues / np.maximum(expected / (expected[0] + 1e-300), 1e-100) ** 2
    weights /= (weights * eigenvalues).sum(axis=0)
    error = noise * np.linalg.norm(weights, axis=0)
    local = scipy.ndimage.uniform_filter1d((weights * excess).sum(axis=0), window)
    local = np.maximum(local - error, 0)
    return np.asarray(local + constants.STATIONARY_SHARE * (overall - local))


def _gain(signal: np.ndarray, noise: np.ndarray) -> np.ndarray:
    signal = np.maximum(signal, 0)
    return np.where(noise > 0, signal / (signal + noise + 1e-300), 1)
