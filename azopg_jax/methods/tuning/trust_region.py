"""The trust region: how far from the best trial a surrogate is believed, and its kernel there."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from azopg_jax.methods.base import Indices, Vector
from azopg_jax.methods.tuning import constants
from azopg_jax.methods.tuning.gaussian_process import KernelParameters
from azopg_jax.methods.tuning.ranking import Ranking, n_trials
from azopg_jax.methods.tuning.trial_log import Purpose


class Proposal(NamedTuple):
    point: Vector
    purpose: Purpose
    predicted_reduction: float = 0.0


class TrustRegion(NamedTuple):
    kernel: KernelParameters
    centre: int = 0
    """A trial."""
    radius: float = constants.INITIAL_RADIUS
    failures: float = 0.0
    """Steps that were no better, since the radius last changed."""
    training_set: Indices = np.zeros(0, int)
    """The trials that the kernel was fitted to. It is empty while a new fit is due."""

    @classmethod
    def around(
        cls, d: int, centre: int = 0, radius: float = constants.INITIAL_RADIUS
    ) -> "TrustRegion":
        return cls(KernelParameters.isotropic(d, 3 * radius), centre, radius)

    @property
    def aspect(self) -> Vector:
        logs = np.log(self.kernel.length_scales)
        return np.exp(logs - logs.mean()).clip(1 / constants.MAX_ASPECT, constants.MAX_ASPECT)

    def box(self, ranking: Ranking, radius: float) -> Float[np.ndarray, "2 d"]:
        """As offsets from the centre, within the bounds. It reaches the next whole numbers."""
        half_widths = radius * self.aspect
        centre = ranking.points[self.centre]
        below, above = np.maximum(np.abs(ranking.scales.neighbours(centre) - centre), half_widths)
        low = (ranking.scales.low - centre).clip(-below, 0)
        high = (ranking.scales.high - centre).clip(0, above)
        return np.array([low, high])

    def norm(self, step: Vector) -> float:
        """The radius that such a step needs."""
        return float(np.abs(step / self.aspect).max())

    def fitted(self, kernel: KernelParameters, training_set: Indices) -> "TrustRegion":
        return self._replace(kernel=kernel, training_set=training_set)

    def unfitted(self) -> "TrustRegion":
        return self._replace(training_set=self.training_set[:0])

    def centred_on(self, trial: int) -> "TrustRegion":
        return self._replace(centre=trial).unfitted()

    def with_radius(self, radius: float) -> "TrustRegion":
        return self._replace(radius=radius).unfitted()

    def after_cost_step(self, norm: float, improved: bool, others: int) -> "TrustRegion":
        """After a step of that norm, while so many other trials are under way."""
        if improved:
            return self._grown(constants.COST_GROWTH * norm)
        failures = self.failures + 1 / math.sqrt(1 + others)
        if failures < n_trials(constants.COST_FAILURES, len(self.aspect)):
            return self._replace(failures=failures)
        return self._replace(radius=constants.SHRINKAGE * self.radius, failures=0.0)

    def after_signal_step(
        self, norm: float, actual: float, predicted: float, others: int
    ) -> "TrustRegion":
        """The same, with that actual and predicted reduction, while other steps are under way."""
        if not is_poor(actual, predicted):
            return self._grown(
                constants.SIGNAL_GROWTH * norm
                if actual > constants.GOOD_RATIO * predicted
                else norm
            )
        failures = self.failures + 1 / (1 + others)
        if failures < 1:
            return self._replace(failures=failures)
        radius = constants.SHRINKAGE * min(
            self.radius, max(norm, constants.SHRINKAGE * self.radius)
        )
        return self._replace(radius=radius, failures=0.0)

    def _grown(self, radius: float) -> "TrustRegion":
        return self._replace(
            radius=min(max(self.radius, radius), constants.MAX_RADIUS), failures=0.0
        )


def is_poor(actual: float, predicted: float) -> bool:
    return not actual > constants.POOR_RATIO * predicted
