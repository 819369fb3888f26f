"""The `plant` group. Each choice is a function, whose parameters are its keys and defaults."""

import importlib
import inspect
import runpy
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

from azopg_jax.errors import InputError, check_choice, describe, suggest
from azopg_jax.problems.builtin import mass_spring_damper, pendulum
from azopg_jax.problems.files import load_plant, resolve
from azopg_jax.problems.lqr import DISTRIBUTIONS
from azopg_jax.problems.unmodelled import Dynamics, Problem, Simulator

PLANTS: dict[str, Callable[..., Problem]] = {
    "mass_spring_damper": mass_spring_damper,
    "file": load_plant,
    "pendulum": pendulum,
    "dynamics": Dynamics,
    "simulator": Simulator,
}


def defaults(name: str) -> dict[str, Any]:
    """None also stands for a key that must be given."""
    parameters = inspect.signature(PLANTS[name]).parameters.items()
    return {key: None if p.default is p.empty else p.default for key, p in parameters}


def build_plant(config: dict[str, Any]) -> Problem:
    values = dict(config)
    name = values.pop("name", None)
    check_choice("plant", name, PLANTS)
    parameters = inspect.signature(PLANTS[name]).parameters
    for key in values.keys() - parameters:
        raise InputError(f"There is no setting plant.{key}.{suggest(key, parameters)}")
    for key, parameter in parameters.items():
        if parameter.default is parameter.empty and values.get(key) is None:
            raise InputError(f"plant={name} needs plant.{key}. Add plant.{key}=… to the command.")
    for key in values.keys() & {"Q", "R", "N", "initial_gain", "initial_states"}:
        if name != "file" and values[key] not in DISTRIBUTIONS:  # It knows its own variables.
            values[key] = resolve(key, values[key])
    if "path" in values:
        values["path"] = str(values["path"])
    if "function" in values:
        values["function"] = _import_function(str(values["function"]))
    return PLANTS[name](**values)


def _import_function(reference: str) -> Callable[..., Any]:
    """`file.py:name`, `module:name` or `module.name`."""
    source, _, name = reference.rpartition(":" if ":" in reference else ".")
    try:
        folder = str(Path(source).resolve().parent if source.endswith(".py") else Path.cwd())
        if folder not in sys.path:
            sys.path.append(folder)
        if source.endswith(".py"):
            return runpy.run_path(source, run_name=Path(source).stem)[name]
        return getattr(importlib.import_module(source), name)
    except Exception as error:
        raise InputError(
            f"Cannot load plant.function={reference} ({describe(error)}). Write it as "
            "file.py:name or module:name."
        ) from None
