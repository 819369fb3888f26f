"""Steps from a surrogate of the signals, on which the user's cost and constraints are minimised.

The signals are smooth in the parameters even where the cost is not, and one call shows thousands
of them. So after d + 1 calls the surrogate knows the cost's curvature, and its kinks.
"""

import functools
from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from azopg_jax.methods.base import Indices, Points, Vector
from azopg_jax.methods.shared import subproblem
from azopg_jax.methods.shared.objective import Objective
from azopg_jax.methods.shared.subproblem import Surrogate
from azopg_jax.methods.tuning import constants, denoising, gaussian_process
from azopg_jax.methods.tuning.gaussian_process import GaussianProcess
from azopg_jax.methods.tuning.ranking import Ranking, n_trials
from azopg_jax.methods.tuning.trial_log import Purpose, TrialLog
from azopg_jax.methods.tuning.trust_region import Proposal, TrustRegion

Row = Float[np.ndarray, " signals"]


class SignalSurrogate:
    _training_set = constants.SIGNAL_TRAINING_SET

    def __init__(
        self, objective: Objective, log: TrialLog, ranking: Ranking, region: TrustRegion
    ) -> None:
        trials = region.training_set
        if not len(trials):
            usable = ranking.finite & log.with_all_signals
            usable[region.centre] = False
            most = n_trials(self._training_set, ranking.d) - 1
            others = ranking.nearest(region.centre, usable, region.kernel.metric, most)
            trials = np.append(region.centre, others)
        self._objective = objective
        self._ranking = ranking
        self._back_off = _repeated_misses(log, ranking)
        self._forms = log.forms_of(region.centre)
        self._series = denoising.series_of(objective, log, region.centre)
        self._origin = ranking.points[region.centre]
        self._points = ranking.points[trials] - self._origin
        distances = np.linalg.norm(self._points, axis=1)
        length_scale = constants.SIGNAL_LENGTH_SCALE * max(np.median(distances), region.radius)

        rows = np.array([log.signals_of(trial) for trial in trials.tolist()])
        self._changes = _changes(rows)
        outlier_ratios = self._outlier_ratios(distances)
        self._inliers = outlier_ratios < constants.MAX_OUTLIER_RATIO
        self._is_scaled = outlier_ratios > 1
        excess = (outlier_ratios - 1).clip(max=constants.MAX_OUTLIER_RATIO)
        self._noise_variances = (
            constants.OUTLIER_VARIANCE * excess**2 * distances**2 / length_scale**2
        )
        normalised = self._normalised(self._changes) / outlier_ratios[:, None]
        self._changes /= outlier_ratios[:, None]
        self.region = region
        """The one that it was given, with its kernel fitted."""
        centre = self._fit(rows[0], normalised, trials, length_scale)
        self._process = self._process_of(self._changes, self._points[:0])
        # With this, the prediction passes through the centre's own signals.
        self._intercept = centre - self._process.mean(self._points[:1])[0]

    def predict(self, offsets: Points) -> Float[np.ndarray, "points outputs"]:
        """The cost and the constraints, at those offsets from the centre."""
        rows = self._process.mean(offsets) + self._intercept
        return self._objective.evaluate_rows(self._forms, rows) + self._ranking.margins

    def with_margins(self, offsets: Points) -> Float[np.ndarray, "points outputs"]:
        """The same, with each constraint raised by what the prediction may be wrong by."""
        values = self.predict(offsets) + self._back_off
        if not self._objective.constraints:
            return values
        stds = self._process.posterior_std(np.vstack([self._points[:1], offsets]))
        return values + self._margins * (stds[1:] - stds[0])[:, None]

    def step(self, radius: float, random: np.random.Generator) -> Proposal:
        """To the least predicted cost within that radius."""
        ranking = self._ranking
        scales = ranking.scales
        if self._objective.safe:
            radius = min(radius, constants.SAFE_MAX_RADIUS)
        cost = self._values[0, 0]
        units = np.append(abs(cost) or ranking.unit, ranking.constraint_scales)
        solve = functools.partial(
            subproblem.solve,
            units=units,
            box=self.region.box(ranking, radius),
            basis=self._whitening_basis(),
            random=random,
        )
        offset, predicted = solve(self.with_margins)
        if scales.integer.any():
            offset, predicted = self._with_whole_numbers(solve, offset, units[0])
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
            is_distinct = all(region.norm(step.point - other) > least for other in pending_steps)
            # One that has been tried would be moved at random, with no prediction.
            if is_distinct and not (self._objective.safe and self._has_been_tried(step.point)):
                return step
        # By the time that a step is back, the surrogate will know the slopes there too.
        return self.probe(pending_steps[-1] if len(pending_steps) else self._origin, random)

    def probe(self, around: Vector, random: np.random.Generator) -> Proposal:
        """Where the posterior variance is the greatest, near a point."""
        ranking = self._ranking
        d = ranking.d
        candidates = self._candidates(around, random)
        if self._objective.safe:
            candidates = self._safe_among(candidates)
        failed = ranking.points[ranking.done & ~ranking.finite][-4 * d :]
        visited = np.vstack([ranking.pending, failed]) - self._origin
        stds = self._explorer(visited).posterior_std(candidates - self._origin)
        return Proposal(candidates[stds.argmax()], Purpose.PROBE)

    def _candidates(self, around: Vector, random: np.random.Generator) -> Points:
        return self._on_a_sphere(around, constants.PROBE_RADIUS * self.region.radius, random)

    def _explorer(self, visited: Points) -> GaussianProcess:
        return self._process_of(self._changes[:, :0], visited)

    def _on_a_sphere(self, around: Vector, radius: float, random: np.random.Generator) -> Points:
        ranking = self._ranking
        d = ranking.d
        steps = np.vstack(
            [np.eye(d), -np.eye(d), random.standard_normal((constants.CANDIDATES, d))]
        )
        below, above = np.abs(ranking.scales.neighbours(around) - around)
        reach = np.maximum(np.where(steps > 0, above, below), radius * self.region.aspect)
        steps *= reach / np.linalg.norm(steps, axis=1, keepdims=True)
        return self._within_bounds(around + steps)

    def compensated_axes(self) -> Float[np.ndarray, "d d"]:
        """A step of one along each axis, with those along the others that keep the signals best."""
        matrix = self._gauss_newton_matrix()
        inverse = np.linalg.inv(matrix / (matrix.trace() or 1) + 1e-6 * np.eye(len(matrix)))
        return np.asarray(inverse / inverse.diagonal()[:, None])

    @property
    def _values(self) -> Float[np.ndarray, "trials outputs"]:
        """Of the training set, which begins with the centre."""
        return self._ranking.values[self.region.training_set]

    @functools.cached_property
    def _margins(self) -> Float[np.ndarray, " outputs"]:
        """For a posterior standard deviation of one."""
        changes = np.nan_to_num(self._values[:, 1:] - self._values[0, 1:], posinf=0, neginf=0)
        amplitudes = [self._process.amplitude_of(each * self._inliers) for each in changes.T]
        factor = constants.SAFE_BACK_OFF if self._objective.safe else constants.BACK_OFF
        return factor * np.array([0, *amplitudes])

    def _fit(
        self, centre: Row, normalised: np.ndarray, trials: Indices, length_scale: float
    ) -> Row:
        """The kernel, unless that has been done. It returns the signals to expect at the centre."""
        region = self.region
        if not len(region.training_set):
            gram = normalised @ normalised.T
            kernel = gaussian_process.fit(
                self._points, gram, region.kernel, length_scale, self._noise_variances
            )
            self.region = region.fitted(kernel, trials)
        return centre

    def _outlier_ratios(self, distances: np.ndarray) -> np.ndarray:
        """By how much each trial's rate of change exceeds what is plausible, or 1."""
        changes = np.linalg.norm(self._normalised(self._changes), axis=1)
        rates = changes / np.maximum(distances, 1e-12)
        usual = np.median(rates[rates > 0]) if rates.any() else 1.0
        return np.maximum(rates / (constants.OUTLIER_RATE * usual), 1)

    def _with_whole_numbers(
        self, solve: Callable[[Surrogate], tuple[Vector, float]], offset: Vector, unit: float
    ) -> tuple[Vector, float]:
        """Those are rounded or left as they are, and the other parameters make up for that."""
        ranking = self._ranking
        integer = ranking.scales.integer
        rounded = integer * (ranking.scales.snapped(self._origin + offset) - self._origin)

        def best_with(whole: Vector) -> Vector:
            others, _ = solve(lambda offsets: self.with_margins(np.where(integer, whole, offsets)))
            return np.where(integer, whole, others)

        offsets = np.array([0 * offset, *map(best_with, np.unique([0 * rounded, rounded], axis=0))])
        values = self.with_margins(offsets)
        violations = ranking.constraint_violation(values)
        best = np.lexsort((values[:, 0], violations))[0]
        if violations[0]:
            return offsets[best], float(1 - violations[best] / violations[0])
        return offsets[best], float((values[0, 0] - values[best, 0]) / unit)

    def _within_bounds(self, points: Points) -> Points:
        scales = self._ranking.scales
        return scales.snapped(points.clip(scales.low, scales.high))

    def _safe_among(self, candidates: Points) -> Points:
        """Those that are predicted to meet the constraints, once drawn in far enough for any to."""
        for _ in range(constants.MAX_SAFE_HALVINGS):
            values = self.with_margins(np.vstack([self._origin, candidates]) - self._origin)
            violations = self._ranking.constraint_violation(values)
            if (is_safe := violations[1:] <= violations[0]).any():
                return candidates[is_safe]
            candidates = self._within_bounds((candidates + self._origin) / 2)
        return candidates

    def _has_been_tried(self, point: Vector) -> bool:
        distances = np.abs(self._ranking.points - point).max(axis=1)
        return bool(distances.min() < constants.SNAP * self.region.radius)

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
        for part, _, _ in self._series:
            sizes = np.linalg.norm(self._changes[:, part], axis=1)
            parts.append(changes[:, part] / (np.median(sizes[sizes > 0]) if sizes.any() else 1))
        return np.hstack(parts)

    def _gauss_newton_matrix(self) -> Float[np.ndarray, "d d"]:
        step = 0.1 * self.region.radius * np.eye(len(self._origin))
        jacobian = self._normalised(self._process.mean(step) - self._process.mean(-step))
        return jacobian @ jacobian.T

    def _whitening_basis(self) -> Float[np.ndarray, "d d"]:
        """Directions that change the signals alike, and each in another way."""
        eigenvalues, eigenvectors = np.linalg.eigh(self._gauss_newton_matrix())
        return eigenvectors / np.sqrt(np.maximum(eigenvalues / (eigenvalues[-1] or 1), 1e-3))


def _repeated_misses(log: TrialLog, ranking: Ranking) -> Float[np.ndarray, " outputs"]:
    """Steps can close in on a constraint from outside for ever, and so never count as progress."""
    steps = np.flatnonzero((log.purposes == Purpose.STEP) & ranking.finite)[-constants.MISSES :]
    if len(steps) < constants.MISSES or not ranking.feasible:
        return np.zeros(ranking.values.shape[1])
    return np.append(0, np.nan_to_num(ranking.values[steps, 1:].min(axis=0), posinf=0).clip(0))


def _changes(rows: np.ndarray) -> np.ndarray:
    """An entry that is not finite, as a margin may be, is taken to stay as it is."""
    return np.asarray(np.nan_to_num(rows - rows[0], posinf=0, neginf=0).clip(-1e100, 1e100))
