"""From a seed to a problem, plain and disguised, and to what each run has claimed and done."""

import logging
import math
import time
from typing import NamedTuple

import jax
import numpy as np

import azopg_jax as az
from experiments.truth import disguises, functions, plants, tunings
from experiments.truth.posed import Posed

TOLERANCE = 1e-3
RANDOM_TOLERANCE = 1e-2
FALSE_FACTOR = 2.0
"""What `converged` promises, without and with noise. It is false beyond that factor of it."""
REACHED = 1e-2
RANDOM_REACHED = 5e-2
"""The gap within which a run has reached the answer, whatever it says."""

_COMMON = "units", "tiny guess", "huge bounds"
_OF_FUNCTIONS = *_COMMON, "constant", "zero guess", "far failure", "idle parameter", "rare event"
_UNCONSTRAINED = tuple(family for family in functions.FAMILIES if family != "constraint")


class Kind(NamedTuple):
    form: str
    share: float
    families: tuple[str, ...]
    disguises: tuple[str, ...]


KINDS = (
    Kind("costs", 0.22, _UNCONSTRAINED, _OF_FUNCTIONS),
    Kind("signals", 0.26, functions.FAMILIES, (*_OF_FUNCTIONS, "container")),
    Kind("compiled", 0.18, functions.FAMILIES, _OF_FUNCTIONS),
    Kind("Simulator", 0.16, _UNCONSTRAINED, _OF_FUNCTIONS),
    Kind("Simulator", 0.06, ("plant",), (*_COMMON, "far failure", "idle parameter")),
    Kind("Dynamics", 0.04, ("plant",), _COMMON),
    Kind(
        "Environment",
        0.08,
        ("plant", "noisy plant"),
        (*_COMMON, "constant", "far failure", "idle parameter"),
    ),
)


class Run(NamedTuple):
    seed: int
    form: str
    family: str
    disguise: str
    is_random: bool
    status: str
    rollouts: int
    seconds: float
    gap: float
    false: bool
    reached: bool
    reported_truly: bool
    """Within three standard errors, or without noise the same as a fresh call's."""
    idle_at_guess: bool
    message: str

    @property
    def is_smooth(self) -> bool:
        return not self.is_random and self.family in (*functions.SMOOTH, "plant")


def kind_of(seed: int) -> Kind:
    shares = [kind.share for kind in KINDS]
    return KINDS[np.random.default_rng([seed, 0]).choice(len(KINDS), p=shares)]


def pair(seed: int) -> list[Run]:
    """For a worker. A run's warnings would bury the table."""
    logging.getLogger("azopg_jax").setLevel(logging.ERROR)
    np.seterr(all="ignore")
    return [run(seed, disguised) for disguised in (False, True)]


def run(seed: int, disguised: bool) -> Run:
    """A disguised run has one disguise, or two."""
    kind = kind_of(seed)
    random = np.random.default_rng([seed, 1])
    family = str(random.choice(kind.families))
    names = random.choice(kind.disguises, random.integers(1, 3), replace=False).tolist()
    names = sorted(names) if disguised else []
    ill_conditioned = family in ("quadratic", "valley")
    compiled = kind.form in ("compiled", "Environment")
    float32 = compiled and not ill_conditioned and bool(random.random() < 0.6)
    with jax.enable_x64(not float32):
        if "plant" in family:
            plant = plants.draw(random, noisy=family == "noisy plant")
            disguise = disguises.draw(names, plant.n, random, mild=True)
            posed = plants.pose(kind.form, plant, disguise)
        else:
            function = functions.draw(family, random)
            disguise = disguises.draw(names, function.d, random, float32 or "rare event" in names)
            posed = tunings.pose(kind.form, function, disguise, float32)
        began = time.perf_counter()
        result = posed.learn(seed)
    seconds = time.perf_counter() - began
    gap = posed.gap(result.gain)
    promised = RANDOM_TOLERANCE if posed.is_random else TOLERANCE
    # The tolerance is a share of the cost as it was posed. One of zero is held to a millionth.
    promised *= max(abs(1 + disguise.constant), TOLERANCE)
    falsely_converged = result.status == "converged" and not gap <= FALSE_FACTOR * promised
    return Run(
        seed,
        kind.form,
        family,
        " + ".join(names),
        posed.is_random,
        result.status,
        result.rollouts,
        seconds,
        gap,
        false=falsely_converged or result.status == "diverged",
        reached=gap <= (RANDOM_REACHED if posed.is_random else REACHED),
        reported_truly=_is_reported_truly(posed, result, disguise),
        idle_at_guess=not disguise.idle or bool(result.gain[0, -1] == disguises.IDLE_GUESS),
        message=result.message,
    )


def _is_reported_truly(posed: Posed, result: az.Result, disguise: disguises.Disguise) -> bool:
    cost, *constraints = posed.values(result.gain)
    if result.cost is None or not math.isfinite(cost):
        return result.cost == cost
    if posed.is_random:
        return abs(result.cost - cost) <= 3 * (result.cost_error or 0)
    size = disguise.cost_unit * (1 + abs(disguise.constant))
    reported = list((result.constraints or {}).values())
    sizes = np.append(size, [disguise.signal_unit] * len(constraints))
    differences = np.abs(np.subtract([result.cost, *reported], [cost, *constraints]))
    return bool(
        (differences <= posed.accuracy * np.maximum(sizes, np.abs([cost, *constraints]))).all()
    )
