"""How a tuner stands between two results. Every part is immutable."""

import enum
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from azopg_jax.errors import log as logger
from azopg_jax.methods.base import Indices, Vector
from azopg_jax.methods.shared.scales import Scales
from azopg_jax.methods.tuning import constants
from azopg_jax.methods.tuning.config import Config
from azopg_jax.methods.tuning.fallback import Fallback
from azopg_jax.methods.tuning.ranking import Ranking
from azopg_jax.methods.tuning.trial_log import Purpose, Sample, TrialLog
from azopg_jax.methods.tuning.trust_region import Proposal, TrustRegion


class Stage(enum.IntEnum):
    """`stages.STAGES` has the function of each."""

    INITIAL_DESIGN = enum.auto()
    SIGNAL_SURROGATE = enum.auto()
    COST_SURROGATE = enum.auto()
    GLOBAL_SEARCH = enum.auto()
    CHECK = enum.auto()
    FALLBACK = enum.auto()
    FINAL_REPEATS = enum.auto()
    ENDED = enum.auto()


class Noise(enum.IntEnum):
    """Whether a call repeats, on the same seed if it takes one. A checkpoint holds the numbers."""

    UNKNOWN = 1
    NONE = 2
    RANDOM = 4


FEW_SEEDS = "few seeds"
"""The verdict on a minimum of too small a sample."""
NO_SAFE_STEP = "no safe step"
"""That of a safe tuning, which makes no final check."""


class StageState(NamedTuple):
    """What the stages decide by."""

    stage: int = Stage.INITIAL_DESIGN
    first_trial: int = 0
    """Of this stage."""
    best_at_last_progress: int = 0
    trials_without_progress: int = 0
    global_searches: int = 0
    """Those that have found nothing."""
    checks: int = 0
    fallbacks: int = 0
    costs_only: bool = False
    """Whether the signals have proved too rough for a surrogate, or there are none."""
    all_noise: bool = False
    """Whether they have no shape to regress, so that only measured values can be compared."""
    poor_step: bool = False
    """Whether the last trial to come back was a step that fell far short of its prediction."""


class TunerState(NamedTuple):
    parameters: Vector
    """Those to return if the run ended now."""
    log: TrialLog
    asinh_scales: Vector
    region: TrustRegion
    fallback: Fallback
    progress: StageState
    sample: Sample
    """The seeds on which trials are compared."""
    tolerance: float
    bounds: Float[np.ndarray, "2 d"]
    """Those that the stages have gone by. A resumed run may have others."""
    noise: int = Noise.UNKNOWN
    parallelism: int = 1
    retry_balance: int = 0
    """The retries that have worked, less those that have not."""
    fault: str = ""
    """Why the run cannot go on until the user has mended something."""
    verdict: str = ""
    """The final check's `Outcome`, once it has had the last word."""
    idle: Indices = np.zeros(0, int)
    """The parameters that it found to have no effect."""
    n_asked: int = 0
    """In a study, the open calls with a lower ticket have been handed out."""

    @property
    def stage(self) -> Stage:
        return Stage(self.progress.stage)

    def ranking(self, config: Config) -> Ranking:
        return config.rank(self.log, self.asinh_scales, self.sample)

    def with_progress(self, **changes: int) -> "TunerState":
        return self._replace(progress=self.progress._replace(**changes))  # type: ignore[arg-type]

    def entering(self, stage: Stage) -> "TunerState":
        logger.debug("The stage is %s, after %d trials.", stage.name, len(self.log))
        return self._replace(region=self.region.unfitted()).with_progress(
            stage=stage,
            first_trial=len(self.log),
            best_at_last_progress=self.region.centre,
            trials_without_progress=0,
        )

    def entering_local_stage(self) -> "TunerState":
        """That of the surrogate which suits."""
        has_signals = not self.progress.costs_only and self.log.has_signals(self.region.centre)
        return self.entering(Stage.SIGNAL_SURROGATE if has_signals else Stage.COST_SURROGATE)

    def with_trial(
        self,
        config: Config,
        parameters: Vector,
        purpose: Purpose,
        sample: Sample | None = None,
        predicted_reduction: float = 0.0,
    ) -> "TunerState":
        if sample is None or not config.seeded:
            sample = self.sample
        origin = self.region.centre
        parameters = config.rounded(parameters)
        log = self.log.with_trial(parameters, sample, purpose, origin, predicted_reduction)
        return self._replace(log=log)

    def with_proposal(self, config: Config, scales: Scales, proposal: Proposal) -> "TunerState":
        """As a trial, moved onto a bound that it all but touches, or off an earlier trial."""
        point, purpose, predicted_reduction = proposal
        radius = self.region.radius
        if purpose == Purpose.STEP:
            for bound in (scales.low, scales.high):
                point = np.where(
                    np.abs(point - bound) < constants.SNAP * min(radius, 1), bound, point
                )
        random = config.random(self.log)
        parameters = scales.parameters(point)
        widest = np.minimum((scales.high - scales.low) / 2, constants.MAX_RADIUS)
        # Whole numbers may need a long way to a point that is new.
        for attempt in range(constants.MAX_SIDESTEPS):
            if not self.log.at(config.rounded(parameters)).any():
                break
            size = constants.SIDESTEP * radius * constants.SIDESTEP_GROWTH**attempt
            step = np.minimum(size, widest) * random.standard_normal(config.d)
            outside = (point + step < scales.low) | (point + step > scales.high)
            parameters = scales.parameters(point + np.where(outside, -step, step))
        return self.with_trial(config, parameters, purpose, predicted_reduction=predicted_reduction)
