"""A user's own objects in a configuration, named by Hydra's `_target_`."""

import functools
import inspect
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from azopg_jax.errors import InputError, describe
from azopg_jax.settings import FUNCTION_KEYS
from azopg_jax.system import references

TARGET = "_target_"


def named_in(config: Mapping[str, Any]) -> dict[str, Any]:
    """By key, the descriptions of the user's own functions and optimizer."""
    found: dict[str, Any] = {}
    for key in FUNCTION_KEYS:
        group, name = key.split(".")
        value = config[group].get(name)
        if isinstance(value, str) and ":" in value:
            found[key] = {TARGET: value, "_partial_": True}
        elif isinstance(value, Mapping):
            found[key] = value
    if TARGET in config["optimizer"]:
        found["optimizer"] = {k: value for k, value in config["optimizer"].items() if k != "name"}
    return found


def instantiate(key: str, value: Any) -> Any:
    """Anything without a target is returned as it is.

    Hydra's own cannot load `file.py:name`, or tell that a target which lacks arguments is partial.
    """
    if not (isinstance(value, Mapping) and TARGET in value):
        return value

    target = references.load(f"{key}.{TARGET}", str(value[TARGET]), Path.cwd())
    given = {name: instantiate(f"{key}.{name}", part) for name, part in value.items()}
    arguments = given.get("_args_", ())
    keywords = {name: part for name, part in given.items() if not name.startswith("_")}
    try:
        signature = inspect.signature(target)
        bound = signature.bind_partial(*arguments, **keywords)
        bound.apply_defaults()
        is_partial = given.get("_partial_", len(bound.arguments) < len(signature.parameters))
        function = functools.partial(target, *arguments, **keywords)
        return function if is_partial else function()
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"Cannot make {key} from {value[TARGET]} ({describe(error)}). Check its keys."
        ) from None
