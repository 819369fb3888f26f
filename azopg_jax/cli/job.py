"""One run of the command: the same objects that a researcher builds in Python."""

import contextlib
from pathlib import Path

from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, OmegaConf

from azopg_jax.cli import config, options, targets
from azopg_jax.cli.messages import say
from azopg_jax.cli.plants import build_plant
from azopg_jax.cli.process import tune_process
from azopg_jax.engines.base import usable_cores
from azopg_jax.rollouts.choices import Diffrax
from azopg_jax.runs import archive, plot_process


def run_job(settings: DictConfig, folder: Path, quiet: bool, started: float | None) -> int:
    values = config.plain(settings)
    # Relative paths start where the command was typed, even if Hydra has changed the directory.
    home = Path(HydraConfig.get().runtime.cwd)
    plant = values["plant"]
    resuming = values["resume"] is not None
    if resuming:
        folder = home / config.run_folder(values["resume"])
        header = archive.read(folder)[0]
        # A linear plant is in the checkpoint, so its file need not be there any more.
        plant = None if header["problem"] == "LQR" else header["plant"]
        values = config.with_stored_targets(values, header.get("targets", {}))
    with contextlib.chdir(home):
        keywords = options.keywords(values)

    if started and values["plots"] and usable_cores() > 1 and values["engine"]["name"] != "mpi":
        plot_process.start()
    with keywords["engine"].setting_up(), contextlib.chdir(home):
        problem = build_plant(plant) if plant else None
    if problem and not problem.integrated and keywords["rollout"] == Diffrax():
        keywords["rollout"] = None  # Hydra always composes one.

    tune_process(started)
    from azopg_jax import learning
    from azopg_jax.output import Reporting
    from azopg_jax.runs.checkpoint import Checkpoint
    from azopg_jax.runs.progress import summary

    extras = {} if resuming else _hydra_files(settings)
    reporting = Reporting(
        folder,
        progress=True,
        plots=values["plots"],
        plant=plant,
        targets=targets.named_in(values),
        extras=extras,
    )
    if resuming:
        result = learning.restart(Checkpoint(folder), problem, reporting, **keywords)
    else:
        result = learning.start(problem, reporting, **keywords)
    if not quiet:
        where = folder.relative_to(home) if folder.is_relative_to(home) else folder
        state = "incomplete in " if result.output_error else ""
        say(f"{summary(result)}\nfiles {state}{where}")
    return result.exit_code


def _hydra_files(settings: DictConfig) -> dict[str, str]:
    return {
        ".hydra/config.yaml": OmegaConf.to_yaml(settings),
        ".hydra/overrides.yaml": OmegaConf.to_yaml(HydraConfig.get().overrides.task),
    }
