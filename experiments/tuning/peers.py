"""The peers, each set up as a competent user would.

They get the log of the cost, frozen noise, and our own coordinates, in which the bounds are a box
and a step of one is a fair one. One that stops early is started again from its best point.
"""

import contextlib
import math
import warnings
from collections.abc import Callable

import cma
import numpy as np
import optuna
import scipy.optimize
from jaxtyping import Float

import azopg_jax as az
from azopg_jax.methods.shared.scales import Scales, initial_asinh_scales

Vector = Float[np.ndarray, " _"]
_STEP, _PENALTY, _FAILED = 0.7, 10.0, 30.0


class Over(Exception):
    """Raised by a simulator to end a peer's run."""


class Box:
    """`simulate` gives the cost and the constraints, or else residuals."""

    def __init__(self, problem: az.Tuning, simulate: Callable[[Vector], Vector]) -> None:
        start, bounds = problem.initial_gain[0], problem.bounds[:, 0]
        self.scales = Scales(
            start, bounds, problem.logarithmic, initial_asinh_scales(start, bounds)
        )
        self.low, self.high, self.best = self.scales.low, self.scales.high, 0 * start
        self.bounds = scipy.optimize.Bounds(self.low, self.high)
        self.constrained = bool(problem.constraints)
        self._simulate, self._least, self._seen = simulate, math.inf, {}

    def values(self, point: Vector) -> Vector:
        """A repeated call is free."""
        if (key := point.tobytes()) not in self._seen:
            self._seen[key] = self._simulate(self.scales.parameters(point))
        return self._seen[key]

    def level(self, point: Vector) -> float:
        cost = self.values(point)[0]
        return min(math.log(cost), _FAILED) if 0 < cost < math.inf else _FAILED

    def merit(self, point: Vector) -> float:
        point = np.array(point, float)
        misses = np.nan_to_num(self.values(point)[1:], nan=1e6).clip(0, 1e6).sum()
        merit = self.level(point) + math.log1p(_PENALTY * misses)
        if merit < self._least:
            self._least, self.best = merit, point
        return merit


def cobyqa(box: Box, attempt: int) -> None:
    limits = scipy.optimize.NonlinearConstraint(
        lambda u: np.tanh(box.values(u)[1:]), -np.inf, -1e-4
    )
    scipy.optimize.minimize(
        lambda point: (box.merit(point), box.level(point))[1],
        box.best,
        method="COBYQA",
        bounds=box.bounds,
        constraints=limits if box.constrained else (),
        options={"initial_tr_radius": _STEP / (1 + attempt / 7), "final_tr_radius": 1e-3},
    )


def nelder_mead(box: Box, attempt: int) -> None:
    step = _STEP / (1 + attempt / 7)
    steps = np.diag(np.where(box.best + step <= box.high, step, -step))
    options = {"initial_simplex": np.vstack([box.best, box.best + steps]), "adaptive": True}
    options |= {"xatol": 1e-2, "fatol": 1e-3}
    scipy.optimize.minimize(
        box.merit, box.best, method="Nelder-Mead", bounds=box.bounds, options=options
    )


def pycma(box: Box, attempt: int) -> None:
    options = {"bounds": [box.low, box.high], "seed": attempt + 1, "verbose": -9, "tolfun": 1e-4}
    cma.CMAEvolutionStrategy(box.best, _STEP, options).optimize(box.merit)


def tpe(box: Box, attempt: int) -> None:
    optuna.logging.set_verbosity(optuna.logging.CRITICAL)
    study = optuna.create_study(sampler=optuna.samplers.TPESampler(seed=attempt, multivariate=True))
    ranges = dict(enumerate(zip(box.low, box.high, strict=True)))
    study.enqueue_trial({str(index): value for index, value in enumerate(box.best)})
    study.optimize(
        lambda trial: box.merit([trial.suggest_float(str(i), *ranges[i]) for i in ranges])
    )


def least_squares(box: Box, attempt: int) -> None:
    """It is given residuals. It would not move from zero or a bound, so it starts elsewhere."""
    inside = (box.best + 0.1 * attempt).clip(box.low + 0.01, box.high - 0.01)
    shift = np.full(len(inside), 1 / math.sqrt(len(inside))) - inside  # Its first radius is |x|.
    scipy.optimize.least_squares(
        lambda point: np.nan_to_num(box.values(point - shift), nan=1e6).clip(-1e6, 1e6),
        inside + shift,
        bounds=(box.low + shift, box.high + shift),
    )


Peer = Callable[[Box, int], None]
PEERS: dict[str, Peer] = {
    "COBYQA": cobyqa,
    "Nelder–Mead": nelder_mead,
    "pycma": pycma,
    "Optuna": tpe,
}
_MOST_ATTEMPTS = 20


def run(peer: Peer, box: Box, first_attempt: int = 0) -> None:
    with contextlib.suppress(Over), warnings.catch_warnings(action="ignore"):
        for attempt in range(first_attempt, first_attempt + _MOST_ATTEMPTS):
            peer(box, attempt)
