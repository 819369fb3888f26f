"""Plants from files. Reading never runs code from a file, and never guesses silently."""

from azopg_jax.problems.files.loading import load_plant, resolve

__all__ = ["load_plant", "resolve"]
