"""MATLAB and Octave scripts. Their arithmetic is evaluated here, and nothing is ever executed."""

from azopg_jax.problems.files.script.statements import read_script

__all__ = ["read_script"]
