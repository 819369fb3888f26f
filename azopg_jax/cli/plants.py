"""The `plant` group. Each choice is a function, whose parameters are its keys and defaults."""

import inspect
import os
from typing import Any

from azopg_jax.errors import InputError, check_choice, suggest
from azopg_jax.problems.base import DISTRIBUTIONS, Problem
from azopg_jax.problems.files import resolve
from azopg_jax.registry import PLANTS
from azopg_jax.system.references import Reference

_MATRICES = {"Q", "R", "N", "initial_gain", "initial_states", "outputs", "pattern", "covariance"}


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
    matrices = values.keys() & _MATRICES
    whole = name in ("gymnasium", "gymnax") or values.get("policy")
    if whole and os.path.isdir(str(values.get("initial_gain"))):
        from azopg_jax.runs.files import load_result

        values["initial_gain"] = load_result(str(values["initial_gain"]))  # It may have an offset.
        matrices.remove("initial_gain")
    for key in matrices:
        if name != "file" and values[key] not in DISTRIBUTIONS:  # It knows its own variables.
            values[key] = resolve(key, values[key])
    if isinstance(values.get("bounds"), list):  # A bound may be a file, as any matrix may.
        values["bounds"] = [
            resolve("bounds", bound) if isinstance(bound, str) else bound
            for bound in values["bounds"]
        ]
    if "path" in values:
        values["path"] = str(values["path"])
    if "function" in values:
        values["function"] = Reference("plant.function", str(values["function"]))
    return PLANTS[name](**values)
