"""`make research`: the public kernel, an estimator of one's own, process noise and ensembles."""

import logging
from pathlib import Path

import azopg_jax as az
from experiments.common import launch, table
from experiments.research import federation, kernel, noise


def main(
    parts: tuple = ("kernel", "estimator", "plants", "sde", "federation"),
    folder: str = "",
    seeds: int = 3,
) -> None:
    """`folder` has the plants that noise is added to."""
    logging.getLogger("azopg_jax").setLevel(logging.ERROR)
    if "plants" in parts and not (folder and Path(folder).is_dir()):
        raise az.InputError(f"{folder!r} is not a folder. Use: make research PLANTS=folder")
    if "kernel" in parts:
        table("kernel", kernel.public_kernel(rounds=9))
    if "estimator" in parts:
        table("estimator", kernel.own_estimator(seeds))
    if "plants" in parts:
        table("plants", [noise.on_a_plant(path) for path in sorted(Path(folder).glob("*.npz"))])
    if "sde" in parts:
        table("sde", noise.races())
    if "federation" in parts:
        table("federation", federation.excess_costs(seeds))


if __name__ == "__main__":
    launch(main, "research")
