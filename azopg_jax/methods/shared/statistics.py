"""What samples of a cost say of its mean, and of which candidate is the best."""

import math

import numpy as np
import scipy
from jaxtyping import Float

from azopg_jax.methods.shared import constants


def mean_and_error(costs: Float[np.ndarray, " count"]) -> tuple[float, float]:
    """With its standard error. A failure makes the mean infinite."""
    if not np.isfinite(costs).all():
        return math.inf, math.nan
    with np.errstate(over="ignore", invalid="ignore"):
        error = costs.std(ddof=1) / math.sqrt(len(costs)) if len(costs) > 1 else math.nan
        return float(costs.mean()), float(error)


def error_inflation(samples: Float[np.ndarray, " samples"], degrees_of_freedom: int) -> float:
    """A factor on a standard error, so that three cover the truth with few and skewed samples."""
    scaled = (samples - samples.mean()) / (np.ptp(samples) or 1)
    skewness = abs(np.mean(scaled**3)) / (np.mean(scaled**2) ** 1.5 or 1)
    student = scipy.special.stdtrit(degrees_of_freedom, constants.THREE_SIGMA) / 3
    return float(student * (1 + 2 * (1 + skewness) / math.sqrt(len(samples))))


def estimate(costs: Float[np.ndarray, " count"]) -> tuple[float, float]:
    """The mean cost on fresh seeds, and its standard error, which is NaN if they are too few."""
    mean, error = mean_and_error(costs)
    if not math.isfinite(mean) or len(costs) < constants.MIN_SAMPLES_FOR_AN_ERROR:
        return mean, math.nan
    if not np.ptp(costs):
        return float(costs[0]), 0.0 if len(costs) >= constants.RARE_EVENT_SAMPLES else math.nan
    return mean, error * error_inflation(costs, len(costs) - 1)


def tail_margins(
    constraints: Float[np.ndarray, "seeds constraints"],
) -> Float[np.ndarray, " constraints"]:
    """By how much each constraint may exceed its worst on these seeds, on as many again.

    The gap below the worst overstates that for a rare event, and a normal fit does for a bounded
    spread, so the smaller of the two is taken.
    """
    ordered = np.sort(constraints, axis=0)
    with np.errstate(invalid="ignore"):
        by_spacing = ordered[-1] - ordered[-min(constants.TAIL_RANK, len(ordered))]
        median = np.median(ordered, axis=0)
        deviation = np.median(np.abs(ordered - median), axis=0) / scipy.special.ndtri(0.75)
        by_spread = median + constants.TAIL_DEVIATIONS * deviation - ordered[-1]
        margins = np.minimum(constants.TAIL_SPACINGS * by_spacing, by_spread)
    return np.nan_to_num(margins, posinf=0, neginf=0).clip(0)


def fitness(
    costs: Float[np.ndarray, "candidates samples"],
) -> tuple[Float[np.ndarray, " candidates"], Float[np.ndarray, " candidates"]]:
    """Each candidate's failure rate, which counts first, and the mean of its finite costs."""
    finite = np.isfinite(costs)
    with np.errstate(over="ignore"):
        means = np.where(finite, costs, 0).sum(axis=1) / np.maximum(finite.sum(axis=1), 1)
    return 1 - finite.mean(axis=1), np.clip(means, -1e300, 1e300)


def best_of(costs: Float[np.ndarray, "candidates samples"], ends_with_initial: bool = True) -> int:
    """The first has had the most work, so it yields only to the initial guess or to a clear win."""
    failure_rates, means = fitness(costs)
    best = int(np.lexsort((means, failure_rates))[0])
    initial_wins = ends_with_initial and not failure_rates[-1] and means[-1] < means[0]
    if failure_rates[0] > failure_rates[best] or initial_wins:
        return best
    if failure_rates[0]:
        return 0
    lead, error = mean_and_error(costs[0] - costs[best])
    return best if lead > 2 * error else 0


def has_outliers(costs: Float[np.ndarray, " count"], tolerance: float) -> bool:
    """As when an episode ends early now and then, which better parameters might prevent."""
    median = np.median(costs)
    excess = costs - median
    rare = excess > constants.OUTLIER_FACTOR * np.median(np.abs(excess))
    return bool(excess[rare].sum() / len(costs) > tolerance * abs(median))


def exactly(cost: float) -> tuple[float, float]:
    """A cost that no seed can change, and its error."""
    return (float(cost), 0.0) if math.isfinite(cost) else (math.inf, math.nan)
