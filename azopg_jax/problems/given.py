"""A problem as the user hands it over: an object, or on the command line the name of one."""

from azopg_jax.errors import InputError
from azopg_jax.problems.base import Problem
from azopg_jax.problems.lqr import LQR
from azopg_jax.system.references import ProblemReference


def as_problem(problem: object) -> Problem:
    if isinstance(problem, Problem):
        return problem
    if hasattr(problem, "dt"):
        return LQR.from_system(problem)
    raise InputError(
        f"A {type(problem).__name__} is not a problem. Pass an LQR, a Dynamics, a Simulator, a "
        "Tuning, an Environment or an Ensemble. load_plant(path) reads one from a file."
    )


def from_python(problem: str, **keywords: object) -> Problem:
    """`file.py:name` or `module:name`, of a problem or of a function that makes one of these."""
    reference = ProblemReference("plant.problem", str(problem), None, keywords)
    found = as_problem(reference.problem)
    if reference.function is not None:  # Each worker process then loads a simulator of its own.
        vars(found)["function"] = reference
    return found
