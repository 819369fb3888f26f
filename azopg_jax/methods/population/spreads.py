"""The spread of the observations, which scales the steps. No episode that explodes may set it.

If the initial gain's episodes explode, the search begins with short ones, and lengthens them as the
gain improves. Whole ones would all overflow, or all meet the same penalty.
"""

import numpy as np

from azopg_jax.methods.base import Parameters, Steps
from azopg_jax.methods.population.config import CHECK, PopulationConfig
from azopg_jax.methods.population.coordinates import ObservationStatistics
from azopg_jax.methods.population.rounds import WHOLE, RoundResults
from azopg_jax.methods.population.state import Population
from azopg_jax.methods.shared.cma import Fitness

_SHORTENING = 4
_EXPLOSION = 500.0
_GROWTH = 30.0
"""An episode explodes if a spread is the first factor wider than in its first quarter, which a
pole that falls over does not reach. It is then cut until the factor is below the second."""
_FEWEST_STEPS = 2
_ONLY = np.zeros(1, int)


def at_first(
    config: PopulationConfig, parameters: Parameters, whole: RoundResults
) -> Steps[tuple[ObservationStatistics, int]]:
    """Of as much of the initial gain's episodes as comes before they explode, and its steps."""
    longer = whole.observed_in(_ONLY)
    steps = int(whole.observed[..., 0].max())
    most_steps = WHOLE
    while (steps := steps // _SHORTENING) >= _FEWEST_STEPS:
        count = whole.costs.shape[1]
        part = yield from config.rounds.run(parameters[None], (CHECK, 0), count, most_steps=steps)
        shorter = part.observed_in(_ONLY)
        factor = _EXPLOSION if most_steps == WHOLE else _GROWTH
        if longer.steps and not _is_wider(longer, shorter, factor):
            break
        longer = shorter
        most_steps = steps
    return longer, most_steps


def of_generation(
    expected: ObservationStatistics, results: RoundResults, fitness: Fitness
) -> ObservationStatistics:
    """Of its better half. The best gain may see somewhat more than was expected."""
    best = results.observed_in(fitness.order[:1])
    most = np.where(expected.variance > 0, _GROWTH**2 * expected.variance, np.inf)
    usual = best._replace(variance=best.variance.clip(expected.variance, most))
    return results.observed_in(fitness.better_half, usual)


def lengthen(
    config: PopulationConfig, state: Population, results: RoundResults, fitness: Fitness
) -> None:
    """After a generation of short episodes: if its better half are calm, or it has had its time."""
    observed = results.observed_in(fitness.better_half)
    finite = fitness.median_cost < np.inf and observed.steps > 0
    overdue = state.strategy.generation - state.last_check >= config.window(state)
    if overdue or (finite and not _is_wider(observed, state.statistics, _GROWTH)):
        ended = finite and results.observed[..., 0].max() < state.most_steps
        state.most_steps = WHOLE if ended else min(2 * state.most_steps, WHOLE)
        state.last_check = state.strategy.generation
        if ended:  # The gain now sees other spreads, which are to replace the first.
            state.statistics = state.statistics._replace(steps=0.0)


def _is_wider(one: ObservationStatistics, other: ObservationStatistics, factor: float) -> bool:
    return bool(((one.variance > factor**2 * other.variance) & (other.variance > 0)).any())
