"""A snapshot changes with everything that a function can read, or there is none."""

import dataclasses
import functools
import os
import pathlib
import time
import types
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

from azopg_jax.jax_support import snapshots

RATE = 1.0


@dataclasses.dataclass
class Motor:
    rate: float = 1.0
    poles = 2

    @property
    def twice(self):
        return 2 * self.rate

    def field(self, x):
        return self.twice * self.poles * x

    def __getstate__(self):
        return {}


class Slotted:
    __slots__ = ("rate",)

    def __call__(self, x):
        return self.rate * x


class Parts(NamedTuple):
    table: np.ndarray


def helper(x):
    return RATE * x


def edits():
    """Functions, each with a change to what it reads."""
    motor, slotted, parts, rates = Motor(), Slotted(), Parts(np.ones(3)), {"a": [1.0]}
    module, space = types.ModuleType("parameters"), types.SimpleNamespace(rate=jnp.ones(1))
    slotted.rate = module.rate = 1.0

    def with_default(x, rate=1.0):
        return rate * x

    def of_global(function):
        return function, lambda patch: patch.setitem(globals(), "RATE", 2.0)

    yield of_global(helper)
    yield of_global(lambda x: [helper(y) for y in x])
    yield of_global(jax.jit(helper))
    yield of_global(jax.vmap(jax.grad(helper)))
    yield of_global(jax.custom_jvp(helper))
    yield of_global(functools.partial(jax.lax.cond, True, helper, helper))
    yield motor.field, lambda patch: patch.setattr(motor, "rate", 2.0)
    yield motor.field, lambda patch: patch.setattr(Motor, "poles", 4)
    yield slotted, lambda patch: patch.setattr(slotted, "rate", 2.0)
    yield lambda x: np.sum(parts.table) * x, lambda patch: parts.table.put(1, 2)
    yield lambda x: rates.get("a")[0] * x, lambda patch: rates["a"].insert(0, 2.0)
    yield lambda x: space.rate * x, lambda patch: patch.setattr(space, "rate", jnp.zeros(1))
    yield (
        functools.partial(lambda given, x: given.rate * x, module),
        lambda patch: patch.setattr(module, "rate", 2.0),
    )
    yield with_default, lambda patch: patch.setattr(with_default, "__defaults__", (2.0,))
    yield with_default, lambda patch: patch.setattr(with_default, "__code__", helper.__code__)
    yield lambda x: scipy.linalg.expm(x), lambda patch: patch.setattr(scipy.linalg, "expm", helper)


@pytest.mark.parametrize("case", range(16))
def test_an_edit_changes_it_and_nothing_else_does(case, monkeypatch):
    function, edit = list(edits())[case]
    before = snapshots.take(function)
    assert snapshots.take(function).digest == before.digest
    edit(monkeypatch)
    assert snapshots.take(function).digest != before.digest


def imports_a_module():
    import parameters

    return parameters.rate


PATH, CACHED, LOAD = pathlib.Path("rate"), functools.cache(helper), np.load


@pytest.mark.parametrize(
    "function",
    [
        lambda: np.loadtxt("rate"),
        lambda: LOAD("rate"),
        lambda: np.random.default_rng(),
        lambda: open("rate"),  # noqa: SIM115
        lambda: PATH.read_text(),
        lambda: os.environ["RATE"],
        lambda: time.time(),
        lambda: globals()["RATE"],
        lambda: CACHED(1),
        lambda: pytest.approx(1),
        imports_a_module,
    ],
)
def test_what_cannot_be_seen_through_has_none(function):
    assert snapshots.take(function) is None
