"""The `azopg` command: Hydra in, `learn` called, exit code out."""

from azopg_jax.cli.command import main

__all__ = ["main"]
