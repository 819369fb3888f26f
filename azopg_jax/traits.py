"""What the parts of a run offer and need, and the one place that compares them."""

import enum
from collections.abc import Collection, Iterable
from typing import NamedTuple

from azopg_jax.errors import InputError


class PlantTrait(enum.Enum):
    """Each value completes the sentence "… needs", for a refusal."""

    COMPILED = "rollouts that this package compiles"
    TIMED = "rollouts that run to a given horizon"
    TUNED = "named parameters, whose calls are chosen one by one"
    CONTINUOUS = "a plant in continuous time, without a `dt`"
    LINEAR = "a linear plant"
    GRAMIANS = "rollouts that give state Gramians"
    MODEL = "the optimal cost, which takes a linear model and full state feedback"
    ENSEMBLE = "several plants"


class MethodTrait(enum.Enum):
    OPTIMIZER = "a method that follows a gradient with a step size"
    STALE_ESTIMATES = "a method that uses stale estimates"


class Need(NamedTuple):
    option: str
    """As the user would type it."""
    trait: PlantTrait | MethodTrait
    remedy: str = "Drop that option, or use method=paper."


def check(needs: Iterable[Need], kind: type, offered: Collection[enum.Enum], by: str) -> None:
    """Refuse the first need of that kind of trait that is not offered."""
    for option, trait, remedy in needs:
        if isinstance(trait, kind) and trait not in offered:
            raise InputError(f"{option} needs {trait.value}, so it cannot go with {by}. {remedy}")
