"""The spread of the observations, which scales the steps. No episode that explodes may set it."""

import numpy as np

from azopg_jax.methods.base import Parameters, Steps
from azopg_jax.methods.population.config import CHECK, PopulationConfig
from azopg_jax.methods.population.coordinates import ObservationStatistics
from azopg_jax.methods.population.rounds import RoundResults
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
) -> Steps[ObservationStatistics]:
    """Of as much of the initial gain's episodes as comes before they explode.

    Statistics of less than the whole have no steps, so that the first others replace them.
    """
    longer = whole.observed_in(_ONLY)
    steps = int(whole.observed[..., 0].max())
    is_whole = True
    while (steps := steps // _SHORTENING) >= _FEWEST_STEPS:
        count = whole.costs.shape[1]
        part = yield from config.rounds.run(parameters[None], (CHECK, 0), count, most_steps=steps)
        shorter = part.observed_in(_ONLY)
        factor = _EXPLOSION if is_whole else _GROWTH
        grown = (longer.variance > factor**2 * shorter.variance) & (shorter.variance > 0)
        if longer.steps and not grown.any():
            break
        longer = shorter
        is_whole = False
    return longer if is_whole else longer._replace(steps=0.0)


def of_generation(
    expected: ObservationStatistics, results: RoundResults, fitness: Fitness
) -> ObservationStatistics:
    """Of its better half. The best gain may see more than expected, once any has been stable."""
    usual = expected
    if expected.steps or not expected.variance.any():
        best = results.observed_in(fitness.order[:1])
        usual = best._replace(variance=np.maximum(best.variance, expected.variance))
    return results.observed_in(fitness.better_half, usual)
