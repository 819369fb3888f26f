"""The two methods as the user chooses them. JAX is imported only once one is built."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from azopg_jax.errors import CUSTOM, InputError, check_choice, check_function, check_number, log
from azopg_jax.methods.base import (
    Accuracy,
    DefaultValue,
    Estimating,
    Expert,
    Method,
    MethodChoice,
    ProblemInfo,
    Tree,
)
from azopg_jax.methods.paper.constants import MIN_RADIUS
from azopg_jax.rollouts.policies.linear import LinearGain
from azopg_jax.traits import MethodTrait, Need, PlantTrait


@dataclass(frozen=True, kw_only=True)
class Paper(MethodChoice):
    """Algorithm 1 of Sha, Zhao and You, with the constants of their experiment.

    It needs an initial gain that stabilises the plant.

    >>> import azopg_jax as az
    >>> az.learn(az.mass_spring_damper(1), method=az.Paper(step_size=0.01), rollout="exact").status
    'converged'

    Args:
        step_size: η, the optimizer's learning rate.
        radius: r, by which the two gains of a pair are perturbed. Noise needs a far larger one.
        horizon: τ, the time that a rollout runs for.
        batch_size: N, the estimates in an update. None is the number of free entries in the gain.
        estimator: `two_point`, or `one_point` for a simulator that cannot repeat an initial state.
            Or your own `estimator(cost, gain, key)`, which returns one gradient estimate in the
            gain's shape. `cost` is as from `cost_function`.
    """

    traits = frozenset(MethodTrait)
    gap = 1e-3

    step_size: float = 2e-3
    radius: float = 1e-5
    horizon: float = 100.0
    batch_size: int | None = None
    estimator: str | Callable[..., Any] = "two_point"

    def __post_init__(self) -> None:
        check_number("method.step_size", self.step_size, above=0)
        check_number("method.radius", self.radius, above=0)
        check_number("method.horizon", self.horizon, above=0)
        check_number("method.batch_size", self.batch_size, least=1, whole=True, optional=True)
        if isinstance(self.estimator, str) and self.estimator != CUSTOM:
            check_choice("method.estimator", self.estimator, ("two_point", "one_point"))
        else:
            check_function("method.estimator", self.estimator, "estimator(cost, gain, key)")

    def build(self, info: ProblemInfo) -> Method[Tree]:
        from azopg_jax.methods.paper import algorithm, federated, measured, stepping

        if info.policy is None:
            raise InputError("A Tuning has no gain for method=paper to step. Use method=auto.")
        batch_size = self.batch_size or len(info.free)
        one_point = self.estimator == "one_point"
        estimator = self._estimator(info, batch_size, one_point)
        if not callable(info.optimizer) and self.step_size != Paper.step_size:
            raise InputError(
                "This optimizer holds its own learning rate, so step_size would be ignored. Leave "
                "step_size out, or pass a function of it, such as optimizer=optax.adam."
            )
        stepper = stepping.Stepper.checked(
            info.optimizer, self.step_size, info.policy, info.initial_parameters
        )
        parts = float(self.step_size), info.pattern, info.bounds, stepper, one_point
        updater = algorithm.Updater(*parts)
        if info.by_worker:
            estimator = federated.LabelledEstimator(estimator, info.n_plants)
            updater = federated.FederatedUpdater(*parts, info.n_plants)
        if PlantTrait.MODEL in info.traits:
            return algorithm.PaperMethod(estimator, updater, batch_size)
        horizon = float(self.horizon)
        method = measured.MeasuredPaper(estimator, updater, batch_size, info, horizon)
        return _on_every_plant(method, info, horizon)

    def as_used(self, method: Method[Tree]) -> dict[str, object]:
        return {"batch_size": method.batch_size}

    def _estimator(self, info: ProblemInfo, batch_size: int, one_point: bool) -> Estimating:
        from azopg_jax.methods.paper import algorithm, custom

        horizon = float(self.horizon)
        if callable(self.estimator):
            if self.radius != Paper.radius:
                log.warning("An estimator of your own has its own radius: method.radius is unused.")
            return custom.CustomEstimator.checked(self.estimator, horizon, info)
        self._check(info, batch_size, one_point)
        return algorithm.Estimator(float(self.radius), horizon, info.bounds, one_point)

    def _check(self, info: ProblemInfo, batch_size: int, one_point: bool) -> None:
        least = MIN_RADIUS * info.round_off * max(1, np.abs(info.initial_parameters).max())
        if PlantTrait.LINEAR not in info.traits and self.radius < least:
            raise InputError(
                f"method.radius={self.radius:g} is lost in round-off when this plant's two costs "
                f"are subtracted. Raise it, to {max(info.round_off ** (1 / 3), 2 * least):.0e} say."
            )
        reach = 2 * self.radius * np.sqrt(len(info.free))  # Of a pair, in any one entry.
        if info.bounds is not None and np.ptp(info.bounds, axis=0)[info.free].min() < reach:
            raise InputError(
                f"With method.radius={self.radius:g}, the two gains of a pair can differ by "
                f"{reach:.3g} in an entry, which is more than its bounds allow. Lower the radius."
            )
        if one_point and batch_size < 2:
            raise InputError("The one-point estimator needs a method.batch_size of 2 or more.")
        if one_point and self.radius < 1e-3:
            log.warning(
                "The one-point estimator's noise grows as 1/radius, so method.radius=%g is likely "
                "to diverge. Try a tenth of the size of the gain's entries.",
                self.radius,
            )


@dataclass(frozen=True, kw_only=True)
class Auto(MethodChoice):
    """The self-tuning method. It needs no step size, horizon, radius or stabilising gain.

    >>> import azopg_jax as az
    >>> az.learn(az.mass_spring_damper(1), method=az.Auto(tolerance=1e-8)).gap < 1e-6
    True

    Args:
        tolerance: `converged` means that (f − f*)/f* is at most this, for a local minimum f*. If it
            is not given, or is None, a noisy cost may converge within ten times as much.
        samples: The initial states that a `Dynamics`'s cost is averaged over. With noise, it
            limits the rollouts that one gain gets.
        horizon: The cost is that up to this time. None is all time, or as long as matters.
            With process noise, it is a hundred of the closed loop's time constants.
        starts: The searches to make, from different gains, of which the best is kept. None is one,
            or three for a structured gain of up to 50 free entries on a linear plant.
        population: The rollouts in one update, for an `Environment`, a policy or a compiled
            `Tuning`. None suits the device and the budget.
        radius: For the same: the first perturbation, as a share of half the actions' range, or of
            a `Tuning`'s parameters. It then adapts.
    """

    rollout = "exact"
    fixed = ("samples",)

    tolerance: float = DefaultValue(1e-3)
    samples: int = 128
    horizon: float | None = None
    starts: int | None = None
    population: int | None = None
    radius: float | None = None

    def __post_init__(self) -> None:
        if self.tolerance is None:
            object.__setattr__(self, "tolerance", Auto.tolerance)
        check_number("method.tolerance", self.tolerance, least=1e-10, most=0.1)
        check_number("method.samples", self.samples, least=1, whole=True)
        check_number("method.horizon", self.horizon, above=0, optional=True)
        check_number("method.starts", self.starts, least=1, whole=True, optional=True)
        check_number("method.population", self.population, least=4, whole=True, optional=True)
        check_number("method.radius", self.radius, above=0, optional=True)
        if self.population and self.population % 2:
            raise InputError(f"method.population is {self.population}, in pairs. Make it even.")

    @property
    def over_all_time(self) -> bool:
        return self.horizon is None

    @property
    def follows_to_rest(self) -> bool:
        return self.horizon is None

    def remark(self, info: ProblemInfo) -> str:
        if self.horizon or not info.noise_horizon or info.is_judged:
            return ""
        return f"The cost is the mean up to t = {info.noise_horizon:g}. (method.horizon sets that.)"

    def needs(self) -> list[Need]:
        remedy = "An episode, or a Tuning's simulator, sets its own length, so leave it out."
        return [] if self.horizon is None else [Need("method.horizon", PlantTrait.TIMED, remedy)]

    def as_used(self, method: Method[Tree]) -> dict[str, object]:
        return {"tolerance": float(self.tolerance)} | method.as_used()

    def build(self, info: ProblemInfo) -> Method[Tree]:
        horizon = self.horizon or info.noise_horizon
        return _on_every_plant(self._for_one_plant(info, horizon), info, horizon)

    def _for_one_plant(self, info: ProblemInfo, horizon: float | None) -> Method[Tree]:
        from azopg_jax.methods.costs_only.method import CostsOnlyMethod
        from azopg_jax.methods.linear.newton import NewtonMethod
        from azopg_jax.methods.linear.structured import StructuredMethod
        from azopg_jax.methods.shared.restarts import LocalMethod, Restarts

        strict = not isinstance(self.tolerance, DefaultValue)
        accuracy = Accuracy(float(self.tolerance), strict, self.samples)
        is_tuned = info.objective and PlantTrait.COMPILED not in info.traits
        if not (is_tuned or (info.timed and isinstance(info.policy, LinearGain))):
            return self._population(info, accuracy, horizon)
        for key in ("population", "radius"):
            if getattr(self, key) is not None:
                raise InputError(
                    f"method.{key} is for an Environment, a policy or a compiled Tuning. This "
                    "problem's method has none, so leave it out."
                )
        if is_tuned:
            return self._tuner(info, accuracy)
        local: LocalMethod[Tree]
        if PlantTrait.GRAMIANS not in info.traits or horizon is not None:
            local = CostsOnlyMethod(info, accuracy, horizon)
        elif PlantTrait.MODEL not in info.traits:
            local = StructuredMethod(info, self.tolerance)
        else:
            if (self.starts or 1) > 1:
                log.warning("Full state feedback has one minimum, so method.starts is ignored.")
            return NewtonMethod(info, self.tolerance)
        return Restarts(local, info, self.starts)

    def _population(
        self, info: ProblemInfo, accuracy: Accuracy, horizon: float | None
    ) -> Method[Tree]:
        """The natural gradient learns sooner. Only CMA-ES can show a minimum, of few entries."""
        from azopg_jax.methods.natural_gradient.method import NaturalGradientMethod
        from azopg_jax.methods.population.method import PopulationMethod
        from azopg_jax.methods.shared.constants import MAX_FULL_COVARIANCE
        from azopg_jax.methods.shared.handover import Handover
        from azopg_jax.methods.shared.restarts import Restarts
        from azopg_jax.methods.shared.scales import are_weights

        if info.by_worker:
            raise InputError(
                "method=auto cannot learn a policy with a plant for each worker. Use method=paper, "
                "or leave by_worker out."
            )
        if info.timed and horizon is None:
            raise InputError("A policy is learned for a given time. Set method.horizon to it.")
        expert = Expert(self.population, self.radius)
        if info.objective:
            by_cma = info.size <= MAX_FULL_COVARIANCE
            by_gradient = not by_cma or are_weights(info.objective.form.shapes)
        else:
            by_cma = isinstance(info.policy, LinearGain)
            is_free = info.pattern is None and info.bounds is None
            by_gradient = not by_cma or (is_free and PlantTrait.COMPILED in info.traits)
        if not by_cma and (self.starts or 1) > 1:
            raise InputError("So many weights get one search. Use seeds in place of method.starts.")
        methods: list[Method[Tree]] = []
        if by_gradient:
            first = NaturalGradientMethod(info, accuracy.tolerance, expert, horizon, by_cma)
            methods.append(first)
        if by_cma:
            methods.append(Restarts(PopulationMethod(info, accuracy, expert), info, self.starts))
        return Handover(methods[0], methods[1], info.budget) if len(methods) > 1 else methods[0]

    def _tuner(self, info: ProblemInfo, accuracy: Accuracy) -> Method[Tree]:
        from azopg_jax.methods.costs_only.method import CostsOnlyMethod
        from azopg_jax.methods.tuning.method import TuningMethod, configure

        if (self.starts or 1) > 1:
            raise InputError(
                "A Tuning looks for other minima by itself, so leave out method.starts."
            )
        return TuningMethod(configure(info, accuracy, CostsOnlyMethod), info.parallelism)


def _on_every_plant(method: Method[Tree], info: ProblemInfo, horizon: float | None) -> Method[Tree]:
    from azopg_jax.methods.shared.over_plants import OverPlants

    return OverPlants(method, info, horizon) if PlantTrait.ENSEMBLE in info.traits else method
