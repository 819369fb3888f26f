"""One run of the command: the same objects that a researcher builds in Python."""

import contextlib
import gc
import os
from pathlib import Path
from typing import Any

import platformdirs
from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, OmegaConf

from azopg_jax.cli import config
from azopg_jax.cli.plants import build_plant
from azopg_jax.engines.world import World
from azopg_jax.errors import InputError, check_choice
from azopg_jax.runs import archive
from azopg_jax.settings import MPI, Diffrax


def run_job(settings: DictConfig, folder: Path, quiet: bool) -> int:
    values: Any = OmegaConf.to_container(settings, resolve=True)
    keywords, plant = config.keywords(values), values["plant"]
    check_choice("plots", values["plots"], (True, False))
    resuming = values["resume"] is not None
    if resuming:
        folder = config.run_folder(values["resume"])
        header = archive.read(folder)[0]
        # A linear plant is in the checkpoint, so its file need not be there any more.
        plant = None if header["problem"] == "LQR" else header["plant"]

    with World().together() if isinstance(keywords["engine"], MPI) else contextlib.nullcontext():
        problem = build_plant(plant) if plant else None
    if plant and plant["name"] == "simulator":
        if keywords["rollout"] != Diffrax():
            raise InputError("A simulator does its own rollouts. Leave out the rollout settings.")
        keywords["rollout"] = None

    tune_process()
    from azopg_jax import learning
    from azopg_jax.driver import Reporting
    from azopg_jax.runs.progress import summary

    extras = {} if resuming else _hydra_files(settings)
    reporting = Reporting(folder, progress=True, plots=values["plots"], plant=plant, extras=extras)
    result = (learning.restart if resuming else learning.start)(problem, reporting, **keywords)
    if not quiet:
        where = folder.relative_to(Path.cwd()) if folder.is_relative_to(Path.cwd()) else folder
        state = "incomplete in " if result.output_error else ""
        print(f"{summary(result)}\nfiles {state}{where}", flush=True)
    return result.exit_code


def tune_process() -> None:
    """Settings for the whole process, which the library must leave to its caller."""
    # Importing and tracing make a million objects that live on, and are not worth scanning.
    gc.set_threshold(100_000, 50, 50)
    import jax

    # A worker then runs its kernel itself, and does not hand it to another thread and wait.
    jax.config.update("jax_cpu_enable_async_dispatch", False)
    # Compiled code is kept in the user's own folder, since whoever can write there can run code.
    if not jax.config.values["jax_compilation_cache_dir"]:
        cache = platformdirs.user_cache_path("azopg-jax")
        try:
            cache.mkdir(mode=0o700, parents=True, exist_ok=True)
        except OSError:
            return
        owner = cache.stat()
        if os.name == "posix" and (owner.st_uid != os.getuid() or owner.st_mode & 0o022):
            return
        jax.config.update("jax_compilation_cache_dir", str(cache))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def _hydra_files(settings: DictConfig) -> dict[str, str]:
    return {
        ".hydra/config.yaml": OmegaConf.to_yaml(settings),
        ".hydra/overrides.yaml": OmegaConf.to_yaml(HydraConfig.get().overrides.task),
    }
