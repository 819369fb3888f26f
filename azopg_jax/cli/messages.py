"""Hydra's errors, reworded for someone who has never heard of Hydra."""

import re

from azopg_jax.cli import plants
from azopg_jax.errors import suggest
from azopg_jax.registry import GROUPS, PLANTS
from azopg_jax.stop import Stop


def known_keys() -> dict[str, list[str]]:
    """Every key, with the choices that have it."""
    keys: dict[str, list[str]] = {
        key: [] for key in (*GROUPS, "plant", "seed", "precision", "device", "resume", "plots")
    }
    keys |= {f"stop.{key}": [] for key in vars(Stop())}
    options = {
        (g, name): vars(cls()) for g, choices in GROUPS.items() for name, cls in choices.items()
    }
    options |= {("plant", name): plants.defaults(name) for name in PLANTS}
    for (group, name), fields in options.items():
        for key in fields:
            keys.setdefault(f"{group}.{key}", []).append(f"{group}={name}")
    return keys


def explain(error: Exception) -> str:
    text = str(error)
    if found := re.search(r"Could not override '([^']+)'", text):
        key, keys = found[1], known_keys()
        if keys.get(key):
            return f"{key} is a setting of {' or '.join(keys[key])}. Choose that, or leave it out."
        nested = [known for known in keys if known.endswith(f".{key}")]
        hint = f" Did you mean {nested[0]}?" if nested else suggest(key, keys)
        return f"There is no setting {key}.{hint} `azopg --help` lists them."
    if found := re.search(r"Could not find '(\w+)/([^']*)'", text):
        group, name = found.groups()
        choices = list(GROUPS.get(group, PLANTS))
        return f"{group} is {name!r}.{suggest(name, choices)} Choose from: {', '.join(choices)}."
    if "Ambiguous value" in text:
        return (
            f"{text.splitlines()[0]}. Add -m for one run with each value, or write a list as [1,2]."
        )
    return text.strip().split("\n\n")[0]


def explain_syntax(argument: str) -> str:
    key, equals, value = argument.partition("=")
    if not equals:
        return f"{argument!r} is not of the form key=value. For a file: plant=file plant.path=…"
    return f"Cannot read {argument!r}. Put the value in inner quotes: \"{key}='{value}'\""
