"""Steps from a surrogate of the signals, on which the user's cost and constraints are minimised.

The signals are smooth in the parameters even where the cost is not, and one call shows thousands
of them. So after d + 1 calls the surrogate knows the cost's curvature, and its kinks.
"""

import numpy as np
from jaxtyping import Float

from azopg_jax.methods.base import Points, Vector
from azopg_jax.methods.shared import subproblem
from azopg_jax.methods.shared.objective import Objective
from azopg_jax.methods.tuning import constants, gaussian_process
from azopg_jax.methods.tuning.gaussian_process import GaussianProcess
from azopg_jax.methods.tuning.ranking import Ranking, n_trials
from azopg_jax.methods.tuning.trial_log import Purpose, TrialLog
from azopg_jax.methods.tuning.trust_region import Proposal, TrustRegion


class SignalSurrogate:
    def __init__(
        self, objective: Objective, log: TrialLog, ranking: Ranking, region: TrustRegion
    ) -> None:
        trials = region.training_set
        if not len(trials):
            calls_kept = np.bincount(log.calls[list(log.signals), 0], minlength=len(log))
            usable = ranking.finite & (calls_kept == len(log.calls_of(region.centre)))
            most = n_trials(constants.SIGNAL_TRAINING_SET, ranking.d)
            trials = ranking.nearest(region.centre, usable, region.kernel.metric, most)
        self._objective = objective
        self._ranking = ranking
        self._back_off = _repeated_misses(log, ranking)
        self._forms = log.forms_of(region.centre)
        self._parts = log.signal_parts(region.centre)
        self._origin = ranking.points[region.centre]
        self._points = ranking.points[trials] - self._origin
        rows = np.array([np.hstack(log.signals_of(trial) or ()) for trial in trials.tolist()])
        # An entry that is not finite, as a margin may be, is taken to stay as it is.
        self._changes = np.nan_to_num(rows - rows[0], posinf=0, neginf=0).clip(-1e100, 1e100)

        normalised = self._normalised(self._changes)
        gram = normalised @ normalised.T
        distances = np.linalg.norm(self._points, axis=1)
        outlier_ratios = _outlier_ratios(np.sqrt(gram.diagonal()), distances)
        self._inliers = outlier_ratios < constants.MAX_OUTLIER_RATIO
        self._changes /= outlier_ratios[:, None]
        length_scale = constants.SIGNAL_LENGTH_SCALE * max(np.median(distances), region.radius)
        excess = (outlier_ratios - 1).clip(max=constants.MAX_OUTLIER_RATIO)
        self._noise_variances = (
            constants.OUTLIER_VARIANCE * excess**2 * distances**2 / length_scale**2
        )
        if not len(region.training_set):
            gram = gram / np.outer(outlier_ratios, outlier_ratios)
            kernel = gaussian_process.fit(
                self._points, gram, region.kernel, length_scale, self._noise_variances
            )
            region = region.fitted(kernel, trials)
        self.region = region
        """The one that it was given, with its kernel fitted."""
        self._process = self._process_of(self._changes, self._points[:0])
        # With this, the prediction passes through the centre's own signals.
        self._intercept = rows[0] - self._process.mean(self._points[:1])[0]

    def predict(self, offsets: Points) -> Float[np.ndarray, "points outputs"]:
        """The cost and the constraints, at those offsets from the centre."""
        rows = self._process.mean(offsets) + self._intercept
        return self._objective.evaluate_rows(self._forms, rows) + self._ranking.margins

    def step(self, radius: float, random: np.random.Generator) -> Proposal:
        """To the least predicted cost within that radius."""
        ranking = self._ranking
        at_centre = ranking.values[self.region.centre]
        changes = ranking.values[self.region.training_set, 1:] - at_centre[1:]
        changes = np.nan_to_num(changes, posinf=0, neginf=0)
        amplitudes = [self._process.amplitude_of(each * self._inliers) for each in changes.T]
        margins = constants.BACK_OFF * np.array([0, *amplitudes])
        std_at_centre = self._process.posterior_std(self._points[:1])

        def with_margins(offsets: Points) -> np.ndarray:
            values = self.predict(offsets) + self._back_off
            if not amplitudes:
                return values
            return (
                values + margins * (self._process.posterior_std(offsets) - std_at_centre)[:, None]
            )

        units = np.append(abs(at_centre[0]) or ranking.unit, ranking.constraint_scales)
        box = self.region.box(ranking, radius)
        basis = self._whitening_basis()
        offset, predicted = subproblem.solve(with_margins, units, box, basis, random)
        return Proposal(self._origin + offset, Purpose.STEP, predicted)

    def propose(
        self,
        pending_steps: Points,
        parallelism: int,
        random: np.random.Generator,
        after_poor_step: bool = False,
    ) -> Proposal:
        """A step, or a probe if that would teach more."""
        region = self.region
        if after_poor_step and not len(self._ranking.pending) and not self._is_poised():
            return self.probe(self._origin, random)
        if len(pending_steps) < max(constants.STEP_SHARE * parallelism, 1):
            factor = random.choice(constants.STEP_RADII) if len(pending_steps) else 1
            step = self.step(region.radius * factor, random)
            least = constants.DISTINCT_STEPS * region.norm(step.point - self._origin)
            if all(region.norm(step.point - other) > least for other in pending_steps):
                return step
        # By the time that a step is back, the surrogate will know the slopes there too.
        return self.probe(pending_steps[-1] if len(pending_steps) else self._origin, random)

    def probe(self, around: Vector, random: np.random.Generator) -> Proposal:
        """Where the posterior variance is the greatest, near a point."""
        ranking = self._ranking
        d = ranking.d
        radius = constants.PROBE_RADIUS * self.region.radius
        steps = np.vstack(
            [np.eye(d), -np.eye(d), random.standard_normal((constants.CANDIDATES, d))]
        )
        steps *= radius * self.region.aspect / np.linalg.norm(steps, axis=1, keepdims=True)
        candidates = (around + steps).clip(ranking.scales.low, ranking.scales.high)
        failed = ranking.points[ranking.done & ~ranking.finite][-4 * d :]
        visited = np.vstack([ranking.pending, failed]) - self._origin
        stds = self._process_of(self._changes[:, :0], visited).posterior_std(
            candidates - self._origin
        )
        return Proposal(candidates[stds.argmax()], Purpose.PROBE)

    def _is_poised(self) -> bool:
        """Whether the trials near the centre spread in every direction."""
        offsets = self._points / (self.region.radius * self.region.aspect)
        distances = np.linalg.norm(offsets, axis=1, keepdims=True)
        weighted = offsets / np.maximum(distances / constants.POISED_WITHIN, 1) ** 2
        return not np.linalg.eigvalsh(weighted.T @ weighted)[0] < constants.MIN_POISEDNESS**2

    def _process_of(self, outputs: np.ndarray, pending: Points) -> GaussianProcess:
        kernel = self.region.kernel
        return GaussianProcess(self._points, outputs, kernel, self._noise_variances, pending)

    def _normalised(self, changes: np.ndarray) -> np.ndarray:
        """Each named signal has units of its own, so each is given the same weight."""
        parts = []
        for part in self._parts:
            sizes = np.linalg.norm(self._changes[:, part], axis=1)
            parts.append(changes[:, part] / (np.median(sizes[sizes > 0]) if sizes.any() else 1))
        return np.hstack(parts)

    def _whitening_basis(self) -> Float[np.ndarray, "d d"]:
        """Directions that change the signals alike, and each in another way."""
        step = 0.1 * self.region.radius * np.eye(len(self._origin))
        jacobian = self._normalised(self._process.mean(step) - self._process.mean(-step))
        eigenvalues, eigenvectors = np.linalg.eigh(jacobian @ jacobian.T)
        return eigenvectors / np.sqrt(np.maximum(eigenvalues / (eigenvalues[-1] or 1), 1e-3))


def _repeated_misses(log: TrialLog, ranking: Ranking) -> Float[np.ndarray, " outputs"]:
    """Steps can close in on a constraint from outside for ever, and so never count as progress."""
    steps = np.flatnonzero((log.purposes == Purpose.STEP) & ranking.finite)[-constants.MISSES :]
    if len(steps) < constants.MISSES or not ranking.feasible:
        return np.zeros(ranking.values.shape[1])
    return np.append(0, np.nan_to_num(ranking.values[steps, 1:].min(axis=0), posinf=0).clip(0))


def _outlier_ratios(changes: np.ndarray, distances: np.ndarray) -> np.ndarray:
    """By how much each trial's rate of change exceeds what is plausible, or 1."""
    rates = changes / np.maximum(distances, 1e-12)
    usual = np.median(rates[rates > 0]) if rates.any() else 1.0
    return np.maximum(rates / (constants.OUTLIER_RATE * usual), 1)
