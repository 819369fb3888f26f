"""A drawn function in its disguise, as a `Tuning` or as a `Simulator`."""

import dataclasses
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas

import azopg_jax as az
from experiments.truth.disguises import IDLE_GUESS, Disguise
from experiments.truth.functions import Function, Signals
from experiments.truth.posed import Posed

BUDGETS = {"costs": 3000, "signals": 3000, "compiled": 200_000, "Simulator": 20_000}
_RANDOM_BUDGET_FACTOR = 5
_FAR = 1.5
"""Times the guess's distance from the minimum."""


@dataclasses.dataclass(frozen=True)
class _Disguised:
    function: Function
    disguise: Disguise

    @functools.cached_property
    def guess(self) -> np.ndarray:
        given = self.function.guess if self.disguise.guess is None else self.disguise.guess
        return given.clip(*self.function.bounds)

    def stated(self, plain: np.ndarray, idle: float) -> np.ndarray:
        return np.append(plain * self.disguise.parameter_units, [idle] * self.disguise.idle)

    def plain(self, parameters: Any) -> Any:
        return parameters[: self.function.d] / self.disguise.parameter_units

    def is_far(self, parameters: Any) -> Any:
        best = self.function.best
        return abs(self.plain(parameters) - best).max() > _FAR * np.abs(self.guess - best).max()

    def signals(self, parameters: Any, case: int, event: Any) -> Signals:
        """`event` is 1 or 0. Its mean gives the mean cost, and it is worst for the constraints."""
        x = self.plain(parameters)
        found = self.function.signals(x, case)
        if chance := self.disguise.chance:
            found["tilt"] += (event - chance) * (1 + 0.5 * (x - self.function.best).sum())
            found["limits"] += 0.3 * (event - 1)
        return {name: self.disguise.signal_unit * part for name, part in found.items()}

    def cost(self, signals: Signals) -> Any:
        plain = {name: part / self.disguise.signal_unit for name, part in signals.items()}
        return self.disguise.cost(self.function.cost(plain))

    def values(self, gain: np.ndarray) -> np.ndarray:
        cases = range(len(self.function.slopes))
        cost = max(self.cost(self.signals(gain[0], case, self.disguise.chance)) for case in cases)
        return np.append(cost, self.signals(gain[0], 0, 1)["limits"])

    def gap(self, gain: np.ndarray, round_off: float) -> float:
        x = self.plain(gain[0])
        met = (self.function.signals(x)["limits"] <= round_off).all()
        return self.function.worst_cost(x) - 1 if met else math.inf

    def packed(self, signals: Signals) -> Any:
        row = np.hstack(list(signals.values()))
        columns = {"time": np.arange(len(row)) + 100.0, "y": row}
        if self.disguise.container == "frame":
            return pandas.DataFrame(columns).set_index("time")
        if self.disguise.container == "records":
            return np.rec.fromarrays(list(columns.values()), names=list(columns))
        return row if self.disguise.container == "array" else signals

    def unpacked(self, given: Any) -> Signals:
        if self.disguise.container == "dict":
            return dict(given)
        row = given if self.disguise.container == "array" else np.asarray(given["y"])
        d = self.function.d
        return {"residuals": row[:d], "tilt": row[d], "limits": row[d + 1 :]}


def pose(form: str, function: Function, disguise: Disguise, float32: bool) -> Posed:
    disguised = _Disguised(function, disguise)
    guess = disguised.stated(disguised.guess, IDLE_GUESS)
    bounds = [
        disguised.stated(side, idle)
        for side, idle in zip(function.bounds, (-np.inf, np.inf), strict=True)
    ]
    far = disguise.bound * np.maximum(disguised.stated(np.ones(function.d), 1), 1)
    low, high = np.clip(bounds, -far, far)
    if form == "Simulator":
        problem: Any = az.Simulator(_gain_simulator(disguised), guess, bounds=(low, high))
    else:
        problem = _tuning(form, disguised, az.Parameter(guess, low, high))
    budget = BUDGETS[form] * (_RANDOM_BUDGET_FACTOR if disguise.chance else 1)
    accuracy = 1e-4 if float32 else 1e-9
    gap = functools.partial(disguised.gap, round_off=accuracy / 10)
    return Posed(problem, budget, gap, disguised.values, bool(disguise.chance), accuracy)


def _event(disguise: Disguise, seed: int | None) -> bool:
    return seed is not None and np.random.default_rng(seed).random() < disguise.chance


def _gain_simulator(disguised: _Disguised) -> Any:
    disguise = disguised.disguise

    def simulate(gain: np.ndarray, state: object, horizon: float, seed: int | None = None) -> float:
        if disguise.failure is not None and disguised.is_far(gain[0]):
            return disguise.cost_unit * disguise.failure
        event = _event(disguise, seed)
        cases = range(len(disguised.function.slopes))
        return max(disguised.cost(disguised.signals(gain[0], case, event)) for case in cases)

    return simulate if disguise.chance else functools.partial(simulate, seed=None)


def _tuning(form: str, disguised: _Disguised, parameter: az.Parameter) -> az.Tuning:
    disguise = disguised.disguise
    function = disguised.function

    def simulate(x: np.ndarray, case: int = 0, seed: int | None = None) -> Any:
        if disguise.failure is not None and disguised.is_far(x):
            # Beside signals, a number that is finite would be signals of another shape.
            penalised = form == "signals" and math.isfinite(disguise.failure)
            return math.inf if penalised else disguise.cost_unit * disguise.failure
        signals = disguised.signals(x, case, _event(disguise, seed))
        return disguised.packed(signals) if form == "signals" else disguised.cost(signals)

    def compiled(x: jax.Array, case: int = 0, key: jax.Array | None = None) -> Signals:
        event = 0 if key is None else jax.random.bernoulli(key, disguise.chance)
        signals = disguised.signals(x, case, event)
        if disguise.failure is not None:
            signals["tilt"] += (
                jnp.where(disguised.is_far(x), disguise.failure, 0) * disguise.signal_unit
            )
        return signals

    def limit(index: int) -> Any:
        return lambda given: disguised.unpacked(given)["limits"][index]

    options: dict[str, Any] = {"compiled": form == "compiled"}
    if len(function.slopes) > 1:
        options |= {"cases": range(len(function.slopes)), "worst": True}
    if form != "costs":
        options["cost"] = lambda given: disguised.cost(disguised.unpacked(given))
        options["constraints"] = {f"limit {i}": limit(i) for i in range(len(function.normals))}
    chosen: Any = compiled if form == "compiled" else simulate
    if not disguise.chance:
        chosen = functools.partial(chosen, **{"key" if form == "compiled" else "seed": None})
    return az.Tuning(chosen, parameter, **options)
