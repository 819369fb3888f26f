"""What the command says, with Hydra's errors reworded for someone who has never heard of it."""

import os
import re
import sys

from azopg_jax.cli.options import BAD_INPUT, experiments, known_keys
from azopg_jax.errors import suggest
from azopg_jax.registry import GROUPS, PLANTS


def say(text: str) -> None:
    """Print, even to a reader that has gone, as `head` does."""
    try:
        print(text, flush=True)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def refuse(message: str) -> int:
    print(f"azopg: error: {message}", file=sys.stderr, flush=True)
    return BAD_INPUT


def unknown_key(key: str) -> str:
    keys = known_keys()
    if key == "experiment":
        return "An experiment is added with a plus, as in +experiment=speedup."
    if keys.get(key):
        return f"{key} is a setting of {' or '.join(keys[key])}. Choose that, or leave it out."
    nested = [known for known in keys if known.endswith(f".{key}")]
    hint = f" Did you mean {nested[0]}?" if nested else suggest(key, keys)
    if key.startswith("plant.") and not hint:
        hint = f" For an argument of your own function, write +{key}=…"
    return f"There is no setting {key}.{hint} `azopg --help` lists them."


def explain(error: Exception) -> str:
    text = str(error)
    if found := re.search(r"Could not override '([^']+)'", text):
        return unknown_key(found[1])
    if found := re.search(r"Could not find '(\w+)/([^']*)'", text):
        group, name = found.groups()
        choices = experiments() if group == "experiment" else list(GROUPS.get(group, PLANTS))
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
