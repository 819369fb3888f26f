"""Several plants that share one gain."""

from __future__ import annotations

import hashlib
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float

from azopg_jax.errors import InputError, check_choice
from azopg_jax.methods.base import CostWeights
from azopg_jax.problems.base import Problem, QuadraticProblem, as_gain
from azopg_jax.problems.bounds import check_within
from azopg_jax.problems.dynamics import Dynamics
from azopg_jax.problems.lqr import LQR
from azopg_jax.problems.matrices import GainLike
from azopg_jax.traits import PlantTrait

if TYPE_CHECKING:  # Importing these would import JAX.
    from azopg_jax.jax_support.runtime import Runtime
    from azopg_jax.rollouts.choices import Diffrax, Exact
    from azopg_jax.rollouts.ensemble import EnsembleKernel

_SHARED = {
    "n": "number of states",
    "m": "number of inputs",
    "dt": "dt",
    "outputs": "outputs",
    "pattern": "pattern",
    "bounds": "bounds",
    "covariance": "covariance",
}
"""Attributes, with what a message calls them."""


class Ensemble(Problem):
    """One gain for the mean cost of several plants. `result.plant_costs` has that of each.

    >>> import azopg_jax as az
    >>> plants = [az.LQR(A=a, B=1, Q=1, R=1) for a in (-1, 1)]
    >>> result = az.learn(az.Ensemble(plants))
    >>> result.status, result.plant_costs.round(1).tolist()
    ('converged', [0.9, 2.5])

    Args:
        plants: `LQR`s, or else `Dynamics`. They may differ in their dynamics, weights, trim point
            and the size of their noise, and must agree in all else.
        by_worker: Whether worker i sees only plant i mod their number, as in federated learning.
            Every plant counts alike, however fast its workers are.
        initial_gain: K to begin with, or an earlier result. None is the one that the plants have.
    """

    stored = ("fingerprints", "by_worker", "initial_gain")

    def __init__(
        self,
        plants: Iterable[LQR | Dynamics],
        *,
        by_worker: bool = False,
        initial_gain: GainLike | None = None,
    ) -> None:
        check_choice("by_worker", by_worker, (False, True))
        self.plants = _as_plants(plants)
        self.n_plants = len(self.plants)
        self.by_worker = by_worker
        first = self.plants[0]
        for name in (*_SHARED, "seeded", "chosen_policy"):
            setattr(self, name, getattr(first, name))
        for index, plant in enumerate(self.plants):
            _check_alike(first, plant, index, initial_gain is None)
        self.traits = (first.traits - {PlantTrait.MODEL}) | {PlantTrait.ENSEMBLE}
        self.initial_states = first.starts
        self._share_a_trim = all(_same(first.at_rest, plant.at_rest) for plant in self.plants)
        if all(_same(first.origin, plant.origin) for plant in self.plants):
            self.origin = first.origin
            self.initial_states = first.initial_states
        if initial_gain is None:
            self.initial_gain = first.initial_gain
        elif self.chosen_policy:
            self.initial_gain = self.chosen_policy.initial_row(initial_gain)
        else:
            self.initial_gain = as_gain(initial_gain, first.initial_gain.shape[1], self.m)
            check_within(self.bounds, self.initial_gain, "initial_gain")

    @property
    def fingerprints(self) -> str:
        """Of what a checkpoint would keep of each plant."""
        return " ".join(map(_fingerprint, self.plants))

    @property
    def models(self) -> tuple[LQR, ...]:
        return tuple(model for plant in self.plants for model in plant.models)

    @property
    def noise_free(self) -> Ensemble:
        is_shared = all(_same(self.plants[0].noise, plant.noise) for plant in self.plants)
        if not (self.seeded and self.models and is_shared):
            return self
        return Ensemble(self.models, by_worker=self.by_worker, initial_gain=self.initial_gain)

    @property
    def weights(self) -> CostWeights:
        """Their means."""
        each = zip(*(plant.weights for plant in self.plants), strict=True)
        return CostWeights(*(np.mean(matrices, axis=0) for matrices in each))

    @property
    def state_sizes(self) -> Float[np.ndarray, " n"] | None:
        return self.plants[0].state_sizes

    @property
    def action_sizes(self) -> Float[np.ndarray, " m"]:
        return np.mean([plant.action_sizes for plant in self.plants], axis=0)

    @property
    def at_rest(self) -> tuple[Any, Any]:
        return self.plants[0].at_rest if self._share_a_trim else super().at_rest

    @property
    def remark(self) -> str:
        if self._share_a_trim:
            return ""
        return "The trim points differ, so the policy takes and gives deviations from them."

    def rollouts(self, choice: Diffrax | Exact | None, runtime: Runtime) -> EnsembleKernel:
        from azopg_jax.rollouts.ensemble import EnsembleKernel

        return EnsembleKernel.of([plant.rollouts(choice, runtime) for plant in self.plants])

    def __repr__(self) -> str:
        return f"Ensemble({self.n_plants} of {self.plants[0]!r})"


def _as_plants(plants: Any) -> tuple[LQR | Dynamics, ...]:
    listed = tuple(plants) if isinstance(plants, Iterable) else ()
    if not listed:
        raise InputError(f"plants is {plants!r:.60}. Give a list of LQRs, or of Dynamics.")
    for kind in (LQR, Dynamics):
        if all(isinstance(plant, kind) for plant in listed):
            return listed
    kinds = " and ".join(sorted({type(plant).__name__ for plant in listed}))
    raise InputError(
        f"An Ensemble takes only LQRs or only Dynamics, and these are {kinds}. Write a linear "
        "plant as a Dynamics to mix them. For other simulators, use a Tuning with cases."
    )


def _check_alike(
    first: QuadraticProblem, plant: QuadraticProblem, index: int, with_gain: bool
) -> None:
    differences = [
        label
        for name, label in _SHARED.items()
        if not _same(getattr(first, name), getattr(plant, name))
    ]
    if not differences and not _same_states(first.starts, plant.starts):
        differences.append("initial_states")
    if first.seeded != plant.seeded:
        differences.append("having noise")
    if not differences and first.policy != plant.policy:
        differences.append("policy")
    if differences:
        raise InputError(
            f"Plants 0 and {index} differ in {differences[0]}, which an Ensemble's must share. "
            "Give them the same."
        )
    if with_gain and not _same(first.initial_gain, plant.initial_gain):
        raise InputError(
            f"Plants 0 and {index} have different initial gains. Give the Ensemble an initial_gain."
        )


def _same(one: Any, other: Any) -> bool:
    if isinstance(one, tuple):
        return all(map(_same, one, other))
    return np.array_equal(one, other)


def _same_states(one: np.ndarray | str, other: np.ndarray | str) -> bool:
    """Subtracting two trim points leaves round-off."""
    if isinstance(one, str) or isinstance(other, str) or one.shape != other.shape:
        return _same(one, other)
    return bool((np.abs(one - other) <= 1e-9 * np.abs(one).max(axis=0)).all())


def _fingerprint(plant: Problem) -> str:
    values = [np.asarray(getattr(plant, name)).tolist() for name in plant.stored]
    return hashlib.sha256(repr(values).encode()).hexdigest()
