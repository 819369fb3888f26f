"""Help and refusals for a plain command line, without the wait for Hydra. No run starts here."""

import re

from azopg_jax.cli import messages, options
from azopg_jax.cli.options import Config
from azopg_jax.errors import InputError

_OVERRIDE = re.compile(r"([a-z_]+(?:\.\w+)?)=([-\w./]+)", re.ASCII)
_NUMBER = re.compile(r"-?(0|[1-9][0-9]*)(\.[0-9]+)?(e-?[1-9][0-9]*)?")
_WORDS = {"null": None, "true": True, "false": False}
_PLANTS_CHOICE = re.compile(r"override /(\w+)@_global_\.\1")


class _NotPlain(Exception):
    """It takes Hydra to tell what this means."""


def answer(arguments: list[str]) -> int | None:
    """Print the help or the refusal that these call for, and return its exit code. Else None."""
    overrides = [argument for argument in arguments if argument not in ("--help", "-h")]
    try:
        config = compose(overrides)
        if overrides != arguments:
            messages.say(options.help_text(config))
            return 0
        options.keywords(config)
    except InputError as error:
        return messages.refuse(str(error))
    except _NotPlain:
        pass
    return None


def compose(overrides: list[str]) -> Config:
    """What Hydra would."""
    given = dict(map(_parse, overrides))
    if given.get("resume") or given.get("engine") == "mpi":  # Other settings, or other ranks.
        raise _NotPlain
    primary = options.read_yaml("config")
    groups = options.group_defaults()
    chosen = _choices(primary.pop("defaults"))
    chosen = {group: chosen[group] for group in groups}
    chosen |= _implied("plant", given.get("plant", chosen["plant"]), groups)
    config = options.top_defaults()
    for group, usual in chosen.items():
        name = given.pop(group, usual)
        _implied(group, name, groups)
        config[group] = {"name": name, **groups[group][str(name)]}
    for key in primary.keys() - {"hydra", *options.OTHER_KEYS}:
        raise _NotPlain(key)
    config |= {key: primary[key] for key in options.OTHER_KEYS}

    for key, value in given.items():
        group, _, field = key.rpartition(".")
        values = config.get(group, {}) if group else config
        if key == "stop" or key.startswith("hydra") or not isinstance(values, dict):
            raise _NotPlain
        if field not in values:
            raise InputError(messages.unknown_key(key))
        values[field] = value
    return config


def _choices(defaults: list[object]) -> dict[str, object]:
    return {
        key: name for entry in defaults if isinstance(entry, dict) for key, name in entry.items()
    }


def _implied(group: str, name: object, groups: dict[str, dict[str, Config]]) -> dict[str, object]:
    """The other choices that this one makes. A file that a user has added to is left to Hydra."""
    if name not in groups[group] or (file := options.read_yaml(f"{group}/{name}")).keys() - {
        "defaults"
    }:
        raise _NotPlain
    entries = _choices(file["defaults"]).items()
    return {found[1]: choice for key, choice in entries if (found := _PLANTS_CHOICE.fullmatch(key))}


def _parse(override: str) -> tuple[str, object]:
    if not (found := _OVERRIDE.fullmatch(override)):
        raise _NotPlain
    key, text = found.groups()
    if number := _NUMBER.fullmatch(text):
        return key, float(text) if number[2] or number[3] else int(text)
    if text in _WORDS or (text[0].isalpha() and text.lower() not in (*_WORDS, "inf", "nan")):
        return key, _WORDS.get(text, text)
    raise _NotPlain
