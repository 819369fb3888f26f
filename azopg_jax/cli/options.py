"""The command's keys, with their defaults and their checks. Nothing here imports Hydra."""

import dataclasses
import string
from pathlib import Path
from typing import Any

import yaml

from azopg_jax.cli import plants, targets
from azopg_jax.errors import InputError, check_choice
from azopg_jax.registry import GROUPS, PLANTS
from azopg_jax.settings import Settings, build, choose, plain_fields, replaced
from azopg_jax.stop import Stop

TOP_LEVEL = ("seed", "precision", "device")
OTHER_KEYS = ("resume", "plots")
BAD_INPUT = 2
"""The exit code."""

Config = dict[str, Any]
"""Composed settings, as plain data."""


def config_folder() -> Path:
    """A wheel has `conf` inside the package, and a checkout has it beside."""
    package = Path(__file__).resolve().parents[1]
    return package / "conf" if (package / "conf").is_dir() else package.parent / "conf"


def read_yaml(name: str) -> Config:
    text = (config_folder() / f"{name}.yaml").read_text("utf-8")
    return yaml.load(text, getattr(yaml, "CSafeLoader", yaml.SafeLoader))


def experiments() -> list[str]:
    return sorted(path.stem for path in (config_folder() / "experiment").glob("*.yaml"))


def top_defaults() -> Config:
    top = {name: getattr(Settings, name) for name in TOP_LEVEL}
    return top | {"stop": dataclasses.asdict(Stop())}


def group_defaults() -> dict[str, dict[str, Config]]:
    """By group and choice."""
    groups = {
        group: {name: plain_fields(cls()) for name, cls in choices.items()}
        for group, choices in GROUPS.items()
    }
    return groups | {"plant": {name: plants.defaults(name) for name in PLANTS}}


def known_keys() -> dict[str, list[str]]:
    """Every key, with the choices that have it."""
    keys: dict[str, list[str]] = {key: [] for key in (*GROUPS, "plant", *TOP_LEVEL, *OTHER_KEYS)}
    keys |= {f"stop.{key}": [] for key in vars(Stop())}
    for group, choices in group_defaults().items():
        for name, fields in choices.items():
            for key in fields:
                keys.setdefault(f"{group}.{key}", []).append(f"{group}={name}")
    return keys


def keywords(config: Config) -> dict[str, Any]:
    """The settings in a composed configuration, checked, as keywords of `learn`."""
    for key in config.keys() - {*GROUPS, *TOP_LEVEL, *OTHER_KEYS, "stop", "plant"}:
        raise InputError(f"There is no setting {key}. `azopg --help` lists them.")
    own = {key: targets.instantiate(key, each) for key, each in targets.named_in(config).items()}
    config = replaced(config, own)
    values = {group: choose(group, config[group]) for group in GROUPS}
    values |= {name: config[name] for name in TOP_LEVEL}
    values["stop"] = build(Stop, "stop", config["stop"])
    Settings(**values)
    check_choice("plots", config["plots"], (True, False))
    return values


def help_text(config: Config) -> str:
    """Hydra's own takes seconds to list the groups."""
    listed = sorted(group_defaults().items())
    groups = "".join(f"{group}: {', '.join(sorted(choices))}\n" for group, choices in listed)
    groups += f"+experiment: {', '.join(experiments())}\n"
    settings = yaml.safe_dump(config, sort_keys=False, allow_unicode=True)
    template = string.Template(read_yaml("hydra/help/azopg")["template"])
    return template.substitute(APP_CONFIG_GROUPS=groups, CONFIG=settings)
