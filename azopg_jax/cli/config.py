"""Hydra's side of the settings: the defaults that it composes, and what a resumed run restates."""

import dataclasses
import json
import string
from pathlib import Path
from typing import Any

import hydra
from hydra.core.config_store import ConfigStore
from omegaconf import OmegaConf

from azopg_jax.cli import plants
from azopg_jax.engines.base import Engine
from azopg_jax.errors import InputError
from azopg_jax.registry import GROUPS, PLANTS
from azopg_jax.runs import archive
from azopg_jax.runs.folder import CHECKPOINT
from azopg_jax.settings import CUSTOM, Settings, build, choose
from azopg_jax.stop import Stop

TOP_LEVEL = ("seed", "precision", "device")


def config_folder() -> Path:
    """A wheel has `conf` inside the package, and a checkout has it beside."""
    package = Path(__file__).resolve().parents[1]
    return package / "conf" if (package / "conf").is_dir() else package.parent / "conf"


def register_defaults() -> None:
    store = ConfigStore.instance()
    top = {name: getattr(Settings, name) for name in TOP_LEVEL}
    store.store("defaults_top", top | {"stop": dataclasses.asdict(Stop())})
    for choices in GROUPS.values():
        for name, cls in choices.items():
            store.store(f"defaults_{name}", {"name": name, **dataclasses.asdict(cls())})
    for name in PLANTS:
        store.store(f"defaults_{name}", {"name": name, **plants.defaults(name)})


def help_text(overrides: list[str]) -> str:
    """Hydra's own takes seconds to list the groups."""
    with hydra.initialize_config_dir(str(config_folder()), version_base="1.3"):
        composed = hydra.compose("config", overrides, return_hydra_config=True)
    choices: dict[str, Any] = {**GROUPS, "plant": PLANTS}
    groups = "".join(f"{group}: {', '.join(sorted(choices[group]))}\n" for group in sorted(choices))
    settings = OmegaConf.masked_copy(composed, [str(key) for key in composed if key != "hydra"])
    template = string.Template(composed.hydra.help.template)
    return template.substitute(APP_CONFIG_GROUPS=groups, CONFIG=OmegaConf.to_yaml(settings))


def keywords(config: dict[str, Any]) -> dict[str, Any]:
    """The settings in a composed configuration, checked, as keywords of `learn`."""
    for key in config.keys() - {*GROUPS, *TOP_LEVEL, "stop", "plant", "resume", "plots"}:
        raise InputError(f"There is no setting {key}. `azopg --help` lists them.")
    values = {group: choose(group, config[group]) for group in GROUPS}
    values |= {name: config[name] for name in TOP_LEVEL}
    values["stop"] = build(Stop, "stop", config["stop"])
    Settings(**values)
    return values


def run_folder(resume: object) -> Path:
    """The folder that `resume=` names, itself or by its checkpoint."""
    path = Path(str(resume)).expanduser()
    return path.parent if path.name == CHECKPOINT else path


def stored_overrides(folder: Path, given: dict[str, str]) -> list[str]:
    """Overrides that restate the settings of the run in `folder`, but for the `given` ones."""
    for key in given:
        if key.partition(".")[0] == "plant":
            raise InputError(
                f"A resumed run keeps its plant, so leave out {key}. For another plant, start a "
                f"new run with plant.initial_gain={folder}"
            )
    stored = archive.read(folder)[0]["settings"]
    if stored["optimizer"]["name"] == CUSTOM:
        raise InputError(
            "This run has an optimizer from Python. Continue it with azopg_jax.resume."
        )
    values = {name: json.dumps(stored[name]) for name in TOP_LEVEL}
    for group in (*GROUPS, "stop"):
        fields = dict(stored[group] or {})
        if name := fields.pop("name", None):
            values[group] = name
        if given.get(group, name) != name:
            # Another choice has other keys. Engines share some, but not their number of workers.
            shared = {field.name for field in dataclasses.fields(Engine)} - {"workers", "chunk"}
            fields = {key: value for key, value in fields.items() if key in shared}
        values |= {f"{group}.{key}": json.dumps(value) for key, value in fields.items()}
    return [f"{key}={value}" for key, value in values.items() if key not in given]
