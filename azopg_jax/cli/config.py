"""Hydra's side of the settings: the defaults that it composes, and what a resumed run restates."""

import contextlib
import dataclasses
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any, cast

import hydra
from hydra.core.config_store import ConfigStore
from hydra.core.global_hydra import GlobalHydra
from omegaconf import DictConfig, OmegaConf

from azopg_jax.cli import options
from azopg_jax.cli.options import TOP_LEVEL, Config
from azopg_jax.cli.targets import TARGET
from azopg_jax.engines.base import Engine
from azopg_jax.errors import CUSTOM, InputError
from azopg_jax.registry import GROUPS
from azopg_jax.runs import archive
from azopg_jax.runs.folder import CHECKPOINT
from azopg_jax.settings import replaced


def register_defaults() -> None:
    store = ConfigStore.instance()
    store.store("defaults_top", options.top_defaults())
    for choices in options.group_defaults().values():
        for name, fields in choices.items():
            store.store(f"defaults_{name}", {"name": name, **fields})


def plain(settings: DictConfig, resolve: bool = True) -> Config:
    return cast(Config, OmegaConf.to_container(settings, resolve=resolve))


def compose(overrides: list[str]) -> Config:
    with _hydra():
        return plain(hydra.compose("config", overrides), resolve=False)


def run_once(task: Callable[[DictConfig], int], overrides: list[str]) -> None:
    """`hydra.main` composes everything twice, the first time to see if this is a multirun."""
    with _hydra():
        running = GlobalHydra.instance().hydra
        assert running is not None
        running.run("config", task, overrides)


def _hydra() -> contextlib.AbstractContextManager[None]:
    return hydra.initialize_config_dir(str(options.config_folder()), version_base="1.3")


def run_folder(resume: object) -> Path:
    """The folder that `resume=` names, itself or by its checkpoint."""
    path = Path(str(resume)).expanduser()
    return path.parent if path.name == CHECKPOINT else path


def with_stored_targets(values: Config, targets: dict[str, Any]) -> Config:
    """A resumed run's settings, with the `_target_` of each function that it still has."""

    def is_kept(key: str) -> bool:
        group, _, name = key.partition(".")
        return values[group].get(name) == CUSTOM if name else TARGET not in values[group]

    return replaced(values, {key: target for key, target in targets.items() if is_kept(key)})


def stored_overrides(folder: Path, given: dict[str, str]) -> list[str]:
    """Overrides that restate the settings of the run in `folder`, but for the `given` ones."""
    for key in given:
        if key.partition(".")[0] == "plant":
            raise InputError(
                f"A resumed run keeps its plant, so leave out {key}. For another plant, start a "
                f"new run with plant.initial_gain={folder}"
            )
    header = archive.read(folder)[0]
    stored = header["settings"]
    if stored["optimizer"]["name"] == CUSTOM:
        if "optimizer" not in header.get("targets", ()):
            raise InputError(
                "This run has an optimizer from Python. Continue it with azopg_jax.resume."
            )
        stored["optimizer"] = None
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
