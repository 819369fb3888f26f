"""The `plant` group. Each choice is a function, whose parameters are its keys and defaults."""

import inspect
import os
from typing import Any

from azopg_jax.cli import targets
from azopg_jax.errors import InputError, check_choice, suggest
from azopg_jax.problems.base import DISTRIBUTIONS, Problem
from azopg_jax.problems.files import resolve
from azopg_jax.registry import PLANTS
from azopg_jax.system.references import Reference

_MATRICES = {
    "Q",
    "R",
    "N",
    "initial_gain",
    "initial_states",
    "outputs",
    "pattern",
    "covariance",
    "noise",
}


def defaults(name: str) -> dict[str, Any]:
    """None also stands for a key that must be given."""
    return {
        key: None if p.default is p.empty else p.default for key, p in _parameters(name).items()
    }


def build_plant(config: dict[str, Any]) -> Problem:
    """Keys that are not the choice's own go to the user's function."""
    values = {key: targets.instantiate(f"plant.{key}", value) for key, value in config.items()}
    name = values.pop("name", None)
    check_choice("plant", name, PLANTS)
    parameters = _parameters(name)
    extras = {key: values.pop(key) for key in [*values] if key not in parameters}
    has_function = name == "python" or "function" in values or ".py:" in str(values.get("id"))
    for key in () if has_function else extras:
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
        values["function"] = Reference("plant.function", str(values["function"]), None, extras)
    elif name == "python":
        values |= extras
    elif extras:
        values["id"] = Reference("plant.id", values["id"], None, extras)
    return PLANTS[name](**values)


def _parameters(name: str) -> dict[str, inspect.Parameter]:
    parameters = inspect.signature(PLANTS[name]).parameters.items()
    return {key: each for key, each in parameters if each.kind is not each.VAR_KEYWORD}
